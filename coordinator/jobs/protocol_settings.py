"""Fits the settings of a negotiation to what its protocol declares."""

from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

from actors.capabilities import Capabilities
from coordinator.plugins import find_class
from distroute.errors import DistrouteError, InputError
from distroute.io.settings import ConfigPath, load_settings, merged, settings_from, stored_settings
from distroute.negotiation.settings import OPTIONS_WITH_FLAGS, NegotiateSettings


def load_for_protocol(
    folder: Path | None,
    config: ConfigPath,
    given: Mapping[str, Any],
    defaults: Mapping[str, Any] | None = None,
) -> NegotiateSettings:
    """The settings with the protocol's defaults and its checked options.

    Raises InputError for a setting that the protocol cannot honour.
    """
    settings = load_settings(NegotiateSettings, folder, config, given, defaults)
    protocol: type[Capabilities] = find_class("protocol", given.get("protocol", settings.protocol))
    stated = merged(stored_settings(folder, config)[1].get("negotiate", {}), given)
    if own := _unstated(protocol.default_settings, stated):
        settings = load_settings(NegotiateSettings, folder, config, merged(own, given), defaults)
    if refused := [name for name in protocol.unsupported if _is_changed(settings, name, protocol)]:
        raise InputError(
            f"{settings.protocol} has no {' or '.join(refused)}; drop that, or use another protocol"
        )
    if protocol.personal_offers and settings.user_tables == "none":
        raise InputError(f"{settings.protocol} makes personal offers, which need user_tables; drop `none`")
    return _with_options(settings, protocol)


def without_rivals_options(settings: Mapping[str, Any], rivals: Sequence[Any]) -> dict[str, Any]:
    """For one of several protocols that share their settings: without the options that only others have."""

    def declared(protocol: Any) -> set[str]:
        try:
            return set(find_class("protocol", protocol).Options.model_fields)
        except DistrouteError:  # its own run will say why
            return set()

    kept = dict(settings)
    if not rivals:
        return kept
    foreign = set[str]().union(*map(declared, rivals)) - declared(settings["protocol"])
    if isinstance(options := kept.get("options"), Mapping):
        kept["options"] = {name: value for name, value in options.items() if name not in foreign}
    return {name: value for name, value in kept.items() if name not in foreign & set(OPTIONS_WITH_FLAGS)}


def _unstated(defaults: Mapping[str, Any], stated: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults that no file, flag or keyword overrides, nested like the settings."""
    found: dict[str, Any] = {}
    for key, value in defaults.items():
        table, _, name = key.rpartition(".")
        if not table and name not in stated:
            found[name] = value
        elif isinstance(stated.get(table), Mapping) and name not in stated[table]:
            found.setdefault(table, {})[name] = value
    return found


def _is_changed(settings: NegotiateSettings, key: str, protocol: type[Capabilities]) -> bool:
    *tables, name = key.split(".")
    section: Any = reduce(getattr, tables, settings)
    if section is None:
        return False
    default = protocol.default_settings.get(key, type(section).model_fields[name].default)
    return bool(getattr(section, name) != default)


def _with_options(settings: NegotiateSettings, protocol: type[Capabilities]) -> NegotiateSettings:
    """An option that has a flag of its own is recorded under that name alone."""
    flagged = {name: getattr(settings, name) for name in OPTIONS_WITH_FLAGS if getattr(settings, name)}
    if twice := sorted(flagged.keys() & settings.options.keys()):
        raise InputError(f"{twice[0]} is given both by itself and among the options; give it once")
    values = flagged | settings.options
    declared = protocol.Options.model_fields
    if unknown := [name for name in values if name not in declared]:
        known = f"its options are {', '.join(declared)}" if declared else "it has no options"
        raise InputError(f"{settings.protocol} has no use for {unknown[0]}, and {known}; drop that")
    options = settings_from(protocol.Options, None, {}, values)
    recorded = options.model_dump(mode="json", exclude=set(OPTIONS_WITH_FLAGS), exclude_none=True)
    flagged = {name: getattr(options, name) for name in OPTIONS_WITH_FLAGS if name in values}
    return settings.model_copy(update=flagged | {"options": recorded}).with_checked_options(options)
