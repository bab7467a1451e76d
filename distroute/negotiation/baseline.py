"""How sharply travellers choose and how far they stray, and whether a baseline of them is believable."""

from collections.abc import Mapping
from typing import Any

from distroute.assignment.pruning import DetourBound
from distroute.errors import InputError
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.population import Population

TIME_SENSITIVITY = 0.5  # utility a minute
_MOST_EXCESS_MINUTES = 1.0
_MOST_EXCESS_SHARE = 0.05  # of the mean trip


def detour_bound(settings: NegotiateSettings) -> DetourBound | None:
    factor = settings.max_detour
    return None if factor is None else DetourBound(factor, settings.detour_allowance)


def logit_scale_of(settings: NegotiateSettings, listed: Population | None) -> tuple[float, list[str]]:
    """The logit scale without a choice model, and warnings. `listed` are users with their own betas."""
    low, high = settings.beta_range
    middle = (low + high) / 2
    sensitivity = settings.time_sensitivity
    if (scale := settings.logit_scale) is not None:
        is_ignored = sensitivity is not None and abs(scale * middle / sensitivity - 1) > 1e-9
        return scale, ["The setting time_sensitivity is ignored, since logit_scale is given."] * is_ignored
    if sensitivity is None:
        if listed is not None:
            return 1.0, []
        sensitivity = TIME_SENSITIVITY / settings.minute
        if not _is_usable(sensitivity, middle):
            return 1.0, [
                "With this beta_range the default time_sensitivity has no meaning, so logit_scale is 1."
            ]
    if not _is_usable(sensitivity, middle):
        raise InputError(
            f"time_sensitivity = {sensitivity:g}: over {middle:g}, the middle of beta_range, it gives "
            "no usable logit_scale; check the units of both"
        )
    notes = []
    if listed is not None and listed.is_at_hand and not low <= (mean := listed.mean_beta()) <= high:
        notes.append(
            f"time_sensitivity holds for a beta of {middle:.3g}, the middle of beta_range, but the listed "
            f"users' mean is {mean:.3g}; give a beta_range around that."
        )
    return sensitivity / middle, notes


def _is_usable(sensitivity: float, beta: float) -> bool:
    return 1e-6 * beta <= sensitivity <= 1e6 * beta


def replaced_by_choice_model(settings: NegotiateSettings, scale: float) -> list[str]:
    given = {
        "logit_scale": settings.logit_scale not in (None, 1, scale),
        "time_sensitivity": settings.time_sensitivity is not None,
    }
    return [
        f"The setting {name} is ignored, since choice_model gives a logit_scale of {scale:.4g}."
        for name, is_given in given.items()
        if is_given
    ]


def with_scale_in_use(settings: NegotiateSettings, scale: float, *, is_sampled: bool) -> NegotiateSettings:
    """The settings with `logit_scale` as a number, and with `time_sensitivity` only if that gave it."""
    sensitivity = settings.time_sensitivity
    if settings.logit_scale is not None or settings.choice_model:
        sensitivity = None
    elif sensitivity is None and is_sampled:
        default = TIME_SENSITIVITY / settings.minute
        sensitivity = default if _is_usable(default, sum(settings.beta_range) / 2) else None
    return settings.model_copy(update={"logit_scale": scale, "time_sensitivity": sensitivity})


def baseline_warnings(figures: Mapping[str, Any], settings: NegotiateSettings, closes: bool) -> list[str]:
    """Whether the saving in a result's `figures` comes from detours that the model made up."""
    warnings = []
    excess = figures["baseline_excess_time"] / settings.minute
    trip = figures["baseline_travel_time"] / figures["users"] / settings.minute
    if excess > _MOST_EXCESS_MINUTES and excess > _MOST_EXCESS_SHARE * trip:
        routes = "lower max_detour" if closes else "leave the detours out of the routes"
        warnings.append(
            f"In the baseline the mean traveller takes {excess:.3g} minutes longer than on the quickest "
            f"route, {excess / trip:.0%} of the trip, where observed drivers take about half a minute "
            f"longer. Raise time_sensitivity, or {routes}."
        )
    saved = figures["share_saved"]
    relief = figures["share_saved_by_relief"]
    if saved > 1e-6 and relief < saved / 2:
        warnings.append(
            f"Only {max(relief, 0.0) / saved:.0%} of the saving is relief of congestion. The rest is from "
            "paying travellers to take routes that were already quicker for them, and is real only if real "
            "travellers take such detours."
        )
    return warnings
