"""The page of `calibrate`, and the sentences that open it."""

from collections.abc import Iterator

import polars as pl

from distroute.negotiation.calibration.result import SETTINGS_FILE, CalibrationResult
from distroute.negotiation.calibration.search import CONFIDENCE, FOLDS, PARAMETERS
from distroute.report.fit import fit_part
from distroute.report.page import Part, Tile, render_page

_FIT = {
    "geh_below_5": "counts with a GEH below 5",
    "count_rmse_share": "root-mean-square error of the counts, over their mean",
    "times_within_15_percent": "times within 15% or a minute",
}


def about_calibration(result: CalibrationResult) -> Iterator[str]:
    if settled := result.calibrated:
        values = (f"{name} {value:.3g} ({_interval(result, name)})" for name, value in settled.items())
        yield f"The best fit, with {CONFIDENCE:.0%} intervals, has {', '.join(values)}."
    if result.unsettled:
        keeps = "it keeps its value" if len(result.unsettled) == 1 else "they keep their values"
        yield f"The observations cannot settle {' or '.join(result.unsettled)}, so {keeps}."
    for name in ("geh_below_5", "times_within_15_percent"):
        if (after := getattr(result, name)) is not None and settled:
            before = getattr(result, f"{name}_before")
            held_out = getattr(result, f"{name}_held_out")
            yield (
                f"The share of {_FIT[name]} goes from {before:.0%} to {after:.0%}, and is {held_out:.0%} "
                "for those that are held out of the fit."
            )
    if settled:
        yield f"To use these values, give the result's {SETTINGS_FILE} as --config."


def render(result: CalibrationResult) -> str:
    tiles = [
        Tile(name.replace("_", " "), f"{value:.3g}", _interval(result, name))
        for name in PARAMETERS
        if (value := getattr(result, name)) is not None
    ]
    rows = [
        (meaning, *(_share(getattr(result, name + end)) for end in ("_before", "", "_held_out")))
        for name, meaning in _FIT.items()
        if getattr(result, name) is not None
    ]
    text = (
        f"For the last column the observations are split into {FOLDS} parts, and each is predicted from a "
        "fit to the others. The intervals allow for independent errors in the observations, and not for a "
        "wrong network or trip table."
    )
    table = pl.DataFrame(rows, ["figure", "before", "after", "held out"], orient="row")
    trials = result.trials.rename(lambda name: name.replace("_", " "))
    parts = [
        Part("Before and after", text, [table]),
        *filter(None, [fit_part(result)]),
        Part("Trials", "Each is the baseline that negotiate finds with these settings.", [trials]),
    ]
    return render_page(
        result, "Calibration of the baseline", " ".join(about_calibration(result)), tiles, parts
    )


def _interval(result: CalibrationResult, name: str) -> str:
    low = getattr(result, f"{name}_low")
    return "not fitted" if low is None else f"{low:.3g} to {getattr(result, f'{name}_high'):.3g}"


def _share(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"
