"""The settings of `evaluate`: those of `[negotiate]`, and the file of offers."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from distroute.errors import InputError
from distroute.negotiation.settings import NegotiateSettings

# These say how parties arrive at offers, and given offers take no rounds.
OF_THE_ROUNDS = (
    *("protocol", "options", "radio", "faults", "quorum", "privacy_epsilon", "privacy_seed"),
    *("tolerance", "max_rounds", "starts", "trace", "floor", "spread_remainder", "memory_limit", "resume"),
)


class EvaluateSettings(NegotiateSettings):
    offers: Path = Field(description="A table of route_id and incentive, or of link_id and incentive.")


def without_rounds(settings: NegotiateSettings, given: Mapping[str, Any]) -> NegotiateSettings:
    """What a settings file says about rounds is meant for `negotiate`, but a flag would be a mistake."""
    if mistaken := [name for name in OF_THE_ROUNDS if given.get(name)]:
        raise InputError(f"given offers are not negotiated, so {mistaken[0]} has no effect; drop it")
    return at_defaults(settings, {*OF_THE_ROUNDS, "checkpoint", "true_objective"})


def at_defaults(settings: NegotiateSettings, names: Iterable[str]) -> NegotiateSettings:
    fields = NegotiateSettings.model_fields
    defaults = {name: fields[name].get_default(call_default_factory=True) for name in names}
    return settings.model_copy(update=defaults)
