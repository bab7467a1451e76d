"""The cars of a SUMO scenario as the users of a peak.

A car would like to arrive when it does in the static model: at its own departure, plus its pair's mean time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from distroute.arrays import Floats, Ints, offsets, owners
from distroute.assignment.problem import Problem as Assigned
from distroute.assignment.solvers.stochastic import solve_stochastic
from distroute.io.clock import DAY
from distroute.io.network_frames import node_labels
from distroute.negotiation.baseline import detour_bound
from distroute.negotiation.peak.schedule import Peak
from distroute.negotiation.problem import Problem
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.population import Users
from distroute.network.demand import Demand

ARRIVALS = (
    "Each car would like to arrive at its own departure plus its pair's time in the static baseline, with "
    "SUMO's time 0 as midnight."
)
_GAP = 1e-6
_DROPPED = -50.0  # the utility that leaves a detour without flow


class OwnDepartures(NamedTuple):
    """When each user's car leaves in the scenario, in minutes after midnight."""

    minutes: Floats

    def fit(self, peak: Peak, route_flow: Floats) -> dict[str, float]:
        """How well these flows by route and slot keep to them."""
        modelled = route_flow.reshape(-1, peak.slots).sum(axis=0) / route_flow.sum()
        position = (peak.on_this_day(self.minutes) - peak.first_slot) / peak.slot_minutes
        slot = np.floor(position + 1e-9).astype(np.int64)
        own = np.bincount(slot[(slot >= 0) & (slot < peak.slots)], minlength=peak.slots) / len(slot)
        later = modelled @ (np.arange(peak.slots) + 0.5) - position.mean()
        return {
            "departure_fit": float(np.minimum(modelled, own).sum()),
            "departure_shift_minutes": float(later * peak.slot_minutes),
        }


def with_own_arrivals(
    problem: Problem, cars: pl.DataFrame, settings: NegotiateSettings
) -> tuple[Problem, OwnDepartures]:
    """`problem` is still the static one, and `cars` is `OwnTraffic.departures`."""
    users = problem.users.in_memory
    departure = _departure_seconds(problem, cars) / 60
    arrival = departure + np.repeat(_static_times(problem, settings), users.counts) / settings.minute
    arrival = np.rint(60 * arrival) % (60 * DAY) / 60  # to the second, as a file holds it
    timed = Users(users.ids, users.start, users.alpha, users.beta, users.participates, arrival)
    return replace(problem, users=timed), OwnDepartures(departure % DAY)


def _static_times(problem: Problem, settings: NegotiateSettings) -> Floats:
    """Each pair's mean time in the logit equilibrium of travellers with the mean beta, without detours."""
    routes = problem.routes
    counts = problem.users.counts.astype(float)
    assigned = Assigned.of_demand(
        problem.network, problem.costs, Demand(routes.origin, routes.destination, counts)
    )
    sensitivity = problem.logit_scale * problem.users.mean_beta()

    def solved(utility: Floats) -> tuple[Floats, Floats]:
        found = solve_stochastic(assigned, routes, sensitivity, correction=utility, gap=_GAP)
        return found.route_flow, routes.along(problem.costs.time(found.flow))

    flow, time = solved(problem.fixed_utility)
    if (bound := detour_bound(settings)) and settings.route_method == "closed" and not routes.has_ids:
        flow, time = solved(problem.fixed_utility + _DROPPED * bound.exceeded(routes.pair_start, time))
    return np.add.reduceat(flow * time, routes.pair_start[:-1]) / counts


def _departure_seconds(problem: Problem, cars: pl.DataFrame) -> Floats:
    """A pair's users leave at evenly spaced quantiles of its cars' times, so one for each car has that car's.

    A pair without cars, as from a demand table beside the scenario, follows all cars together.
    """
    routes = problem.routes
    ends = {end: node_labels(problem.network, getattr(routes, end)) for end in ("origin", "destination")}
    known = cars.join(pl.DataFrame(ends).with_row_index("pair"), on=list(ends), maintain_order="left")
    has_cars = np.bincount(known["pair"].to_numpy(), minlength=routes.pair_count) > 0
    if not has_cars.all():
        known = pl.concat([known, cars.with_columns(pair=pl.lit(routes.pair_count, known["pair"].dtype))])
    pair, begin, number, headway, weight = (
        known[name].to_numpy() for name in ("pair", "begin", "number", "headway", "cars")
    )
    # A flow becomes its vehicles.
    pieces = np.ceil(number).astype(np.int64)
    row = owners(offsets(pieces))
    time = begin[row] + (headway * number / pieces)[row] * _ranks(offsets(pieces))
    order = np.lexsort((time, pair[row]))
    reached = np.cumsum((weight / pieces)[row][order])
    total = np.bincount(pair, weight)
    start = problem.users.start
    group = np.where(has_cars, np.arange(routes.pair_count), routes.pair_count)[owners(start)]
    quantile = (_ranks(start) + 0.5) / np.diff(start)[owners(start)]
    return time[order][np.searchsorted(reached, np.cumsum(total)[group] - (1 - quantile) * total[group])]


def _ranks(start: Ints) -> Ints:
    """Each item's place within its run."""
    return np.arange(start[-1]) - start[owners(start)]
