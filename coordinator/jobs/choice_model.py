"""The setting `choice_model`, which joins two models that do not import each other."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from coordinator.jobs.protocol_settings import load_for_protocol
from distroute.io.results import Result
from distroute.io.scenario import Scenario
from distroute.io.settings import ConfigPath
from distroute.negotiation.problem import ChoiceModel
from distroute.negotiation.settings import NegotiateSettings

STORED = "choice_model"  # the folder in a result's scenario/


def settings_and_choice_model(
    source: Scenario, config: ConfigPath, given: Mapping[str, Any], defaults: Mapping[str, Any] | None = None
) -> tuple[NegotiateSettings, ChoiceModel | None]:
    """`choice_model` is an estimate in memory or a folder. A settings file names files relative to itself."""
    estimate: Any = given.get("choice_model")
    if isinstance(estimate, Result) and estimate.command == "choice estimate":
        given = {**given, "choice_model": "(in memory)"}
    options = load_for_protocol(source.folder, config, given, defaults)
    is_named = "time_unit" in options.model_fields_set
    unit = source.time_unit(options.time_unit if is_named else None)
    if not is_named and source.layout.units.time:
        # Read anew, since the default values of time depend on the unit.
        given = {**given, "time_unit": f"{unit}s"}
        options = load_for_protocol(source.folder, config, given, defaults)
    folder = Path(config).parent if config else source.folder or Path()
    if options.radio and options.radio.fcd and "fcd" not in dict(given.get("radio") or {}):
        radio = options.radio.model_copy(update={"fcd": folder / options.radio.fcd})
        options = options.model_copy(update={"radio": radio})
    if options.choice_model is None:
        return options, None
    from distroute.choice.route_utility import read_route_utility  # slow to load

    if estimate is None:
        options = options.model_copy(update={"choice_model": folder / options.choice_model})
    estimate = estimate if isinstance(estimate, Result) else options.choice_model
    return options, read_route_utility(estimate, source)


def stored_choice_model(result: Path) -> ChoiceModel | None:
    """The model that a stored negotiation used, if any, from the copy in its scenario."""
    folder = result / "scenario" / STORED
    if not folder.is_dir():
        return None
    from distroute.choice.route_utility import read_route_utility  # slow to load

    return replace(read_route_utility(folder, Scenario(folder)), notes=())
