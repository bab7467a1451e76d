"""How well modelled flows and times fit what was observed, by the criteria that appraisals use."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from distroute.arrays import Flags, Floats, Ints
from distroute.io.diagnostics import Assumption
from distroute.io.observations import Counts, Observations
from distroute.io.results import Result
from distroute.network.demand import pair_keys
from distroute.network.paths import pair_costs
from distroute.network.routes import RouteSet

GOOD_GEH = 5.0
GOOD_SHARE = 0.85  # of the counts, and of the times, that a validated model is usually asked to fit
TIME_TOLERANCE = 0.15
FIGURES = ("geh_below_5", "count_rmse_share", "times_within_15_percent")
NOT_OBSERVED = "there are no counts, so the fit is to the scenario's own routes, which are not observations"

_ANOTHER_PERIOD = 1.6  # counts so many times above or below the flows are no error of an ordinary model
_SURELY_ANOTHER_PERIOD = 3.0
_ANOTHER_UNIT = 10.0


@dataclass(frozen=True, kw_only=True, eq=False)
class ResultWithFit(Result):
    """A result whose baseline is compared with the scenario's counts and observed times, if it has any."""

    geh_below_5: float | None = None
    count_rmse_share: float | None = None
    times_within_15_percent: float | None = None  # or within a minute
    counts_are_observed: bool | None = None  # false if they are a SUMO scenario's own routes
    fit: pl.DataFrame | None = None


class RouteTimes(NamedTuple):
    """The flow and the time of each route."""

    routes: RouteSet
    flow: Floats
    time: Floats

    def by_pair(self) -> tuple[Ints, Floats]:
        """The sorted keys of the pairs that have trips, and the mean time of those."""
        routes = self.routes
        keys, pair = np.unique(pair_keys(routes.origin, routes.destination), return_inverse=True)
        owner = pair[routes.pair]
        trips = np.bincount(owner, self.flow, len(keys))
        spent = np.bincount(owner, self.flow * self.time, len(keys))
        return keys[trips > 0], spent[trips > 0] / trips[trips > 0]


class Mismatch(NamedTuple):
    """A sign that the observations are of something else than the model is."""

    message: str
    is_sure: bool


def modelled_values(
    observations: Observations, total_flow: Floats, link_time: Floats, routes: RouteTimes
) -> Floats:
    """The model's figure for each observation. A pair without trips takes the time of its quickest route."""
    times = observations.times
    time = link_time[times.link]
    if len(trips := np.flatnonzero(times.link < 0)):
        origin = times.origin[trips]
        destination = times.destination[trips]
        keys, mean_time = routes.by_pair()
        wanted = pair_keys(origin, destination)
        place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        time[trips] = mean_time[place]
        if (lacks := keys[place] != wanted).any():
            time[trips[lacks]] = pair_costs(
                observations.network, link_time, origin[lacks], destination[lacks]
            )
    return np.concatenate([observations.counts.of(total_flow), time])


def fit_table(observations: Observations, modelled: Floats) -> pl.DataFrame:
    """A row for each observation."""
    observed = observations.values
    is_count = observations.is_count
    # GEH = sqrt(2 (m - c)^2 / (m + c)), with m and c in vehicles an hour
    hourly = 60 / observations.period_minutes
    geh = np.sqrt(2 * hourly * (modelled - observed) ** 2 / np.maximum(modelled + observed, 1e-300))
    is_on_time = np.abs(modelled - observed) <= np.maximum(TIME_TOLERANCE * observed, observations.minute)
    return pl.DataFrame(
        {
            "kind": np.where(is_count, "count", "time"),
            **observations.places().to_dict(),
            "observed": observed,
            "modelled": modelled,
            "geh": pl.Series(np.where(is_count, geh, np.nan), nan_to_null=True),
            "fits": np.where(is_count, geh < GOOD_GEH, is_on_time),
        }
    )


def fit_figures(fit: pl.DataFrame) -> dict[str, float | None]:
    """`FIGURES`, from the table. Those of a kind that was not observed are None."""
    counts = fit.filter(kind="count")
    times = fit.filter(kind="time")
    observed = counts["observed"].to_numpy()
    error = counts["modelled"].to_numpy() - observed
    return {
        "geh_below_5": float(counts["fits"].to_numpy().mean()) if len(counts) else None,
        "count_rmse_share": float(np.sqrt(np.mean(error**2)) / observed.mean()) if observed.any() else None,
        "times_within_15_percent": float(times["fits"].to_numpy().mean()) if len(times) else None,
    }


def measure_fit(
    observations: Observations, total_flow: Floats, link_time: Floats, routes: RouteTimes
) -> tuple[dict[str, Any], list[str]]:
    """The fields of a `ResultWithFit`, and its warnings. `total_flow` includes the background flow."""
    if not len(observations):
        return {}, []
    modelled = modelled_values(observations, total_flow, link_time, routes)
    fit = fit_table(observations, modelled)
    figures = fit_figures(fit)
    warnings = [found.message for found in mismatches(observations, modelled, total_flow)]
    warnings = warnings or list(poor_fit(observations, figures, "distroute calibrate may mend that"))
    counts = observations.counts
    if not counts.is_observed:
        warnings.append(Assumption(NOT_OBSERVED))
    is_observed = counts.is_observed if len(counts.link) else None
    return {**figures, "counts_are_observed": is_observed, "fit": fit}, warnings


def poor_fit(observations: Observations, figures: dict[str, float | None], mend: str) -> Iterator[str]:
    criteria = {"times_within_15_percent": "observed times are met within 15% or a minute"}
    if observations.counts.is_observed:
        criteria = {"geh_below_5": "counts have a GEH below 5"} | criteria
    for name, criterion in criteria.items():
        if (share := figures[name]) is not None and share < GOOD_SHARE:
            yield f"Only {share:.0%} of the {criterion}, where {GOOD_SHARE:.0%} is usually asked for; {mend}."


def mismatches(observations: Observations, modelled: Floats, total_flow: Floats) -> Iterator[Mismatch]:
    is_count = observations.is_count
    if observations.counts.is_observed and (found := _count_mismatch(observations.counts, total_flow)):
        yield found
    times = observations.times
    if len(times.time) and modelled[~is_count].any():
        ratio = times.time.sum() / modelled[~is_count].sum()
        if max(ratio, 1 / ratio) > _ANOTHER_UNIT:
            yield Mismatch(
                f"{times.name}: the times are {ratio:.3g} times the model's, so they seem to be in another "
                "unit; name it in the header, as in `time (s)`.",
                is_sure=True,
            )


def _count_mismatch(counts: Counts, total_flow: Floats) -> Mismatch | None:
    one_way = counts.of(total_flow)
    if not one_way.any():
        return None
    ratio = counts.vehicles.sum() / one_way.sum()
    could_be_two_way = (counts.opposite >= 0) & ~counts.is_two_way
    is_two_way, is_sure = _seem_two_way(counts, total_flow, could_be_two_way)
    if is_two_way:
        doubt = "" if is_sure else ", or for another period than the demand"
        return Mismatch(
            f"{counts.name}: the counts are {ratio:.2g} times the flows, and match the flows of both "
            f"directions together, so they seem to be two-way counts{doubt}; give each direction its own "
            "count, or add a column both_directions that says true.",
            is_sure,
        )
    if 1 / _ANOTHER_PERIOD <= ratio <= _ANOTHER_PERIOD:
        return None
    return Mismatch(
        f"{counts.name}: the counts are {ratio:.3g} times the flows, so they seem to be for another period "
        f"than the demand, a {'longer' if ratio > 1 else 'shorter'} one; give the counts of the demand's "
        f"period, or if the demand is that far off, set demand_factor.",
        is_sure=not 1 / _SURELY_ANOTHER_PERIOD <= ratio <= _SURELY_ANOTHER_PERIOD,
    )


def _seem_two_way(counts: Counts, total_flow: Floats, rows: Flags) -> tuple[bool, bool]:
    """Whether they do, and whether a mere factor on the flows cannot explain them as well."""
    observed = counts.vehicles[rows]
    one_way = counts.of(total_flow)[rows]
    two_way = counts.of(total_flow, two_way=True)[rows]
    if not (one_way.any() and observed.any()):
        return False, False
    ratio = observed.sum() / one_way.sum()
    two_way_ratio = observed.sum() / two_way.sum()
    error = np.abs(observed - ratio * one_way).sum()
    two_way_error = np.abs(observed - two_way_ratio * two_way).sum()
    is_near = 0.7 < two_way_ratio < 1.4 and abs(np.log(two_way_ratio)) < abs(np.log(ratio))
    is_distinct = len(observed) >= 10 and two_way_error < 0.7 * error
    is_possible = ratio > _ANOTHER_PERIOD and two_way_error < 1.3 * error + 0.02 * observed.sum()
    return bool(is_near and (is_distinct or is_possible)), bool(is_distinct)
