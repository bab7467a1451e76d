"""Where a calibration starts, and the settings file that it ends with."""

from collections.abc import Mapping
from typing import Any

from distroute.io.observations import Observations
from distroute.io.settings import merged
from distroute.negotiation.calibration.search import Values
from distroute.negotiation.settings import CODE_SETTINGS, NegotiateSettings, is_registered_name

_FACTORS = ("demand_factor", "capacity_factor")


def starting_values(settings: NegotiateSettings, logit_scale: float, observations: Observations) -> Values:
    """The parameters that these observations bear on, the easiest to settle first."""
    start = {"demand_factor": settings.demand_factor}
    middle = sum(settings.beta_range) / 2
    if middle and not settings.choice_model:
        start["time_sensitivity"] = float(f"{logit_scale * middle:.12g}")
    capacity = {"capacity_factor": settings.capacity_factor} if len(observations.times.time) else {}
    return start | capacity if len(observations.counts.link) else capacity | start


def calibrated_toml(
    stored: Mapping[str, Any], settings: NegotiateSettings, given: Mapping[str, Any], values: Values
) -> dict[str, Any]:
    """`--config` replaces a scenario's file, so this repeats its `stored` tables and the `given` flags."""
    flags = settings.model_dump(mode="json", include=set(given), exclude_unset=True, exclude_none=True)
    if "max_detour" in given and settings.max_detour is None:
        flags["max_detour"] = "none"
    own = dict(stored.get("negotiate", {}))
    if any(name in flags for name in settings.alternatives):
        own = {name: value for name, value in own.items() if name not in settings.alternatives}
    own = {name: value for name, value in own.items() if name not in given or name in flags}  # as --no-peak
    negotiate: dict[str, Any] = merged(own, flags) | values
    if "time_sensitivity" in values:
        negotiate.pop("logit_scale", None)
    if settings.choice_model:  # a settings file names it relative to itself
        negotiate["choice_model"] = str(settings.choice_model.resolve())
        if not settings.choice_model.exists():
            del negotiate["choice_model"]
    for name in CODE_SETTINGS:
        if not is_registered_name(negotiate.get(name, "logit")):
            del negotiate[name]
    factors = {name: negotiate[name] for name in _FACTORS if name in negotiate}
    return merged({**stored, "negotiate": negotiate}, {"assign": factors})
