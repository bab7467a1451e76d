"""What a set of personal offers and preferences amounts to, recomputed from them alone."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from distroute.arrays import Floats, Ints, members, offsets
from distroute.negotiation.problem import Costs, Problem

TOLERANCE = 1e-6  # of the logit and no-envy guarantees


@dataclass(frozen=True, eq=False)
class Offers:
    """One cell for each user and route: user after user, each with the routes of its pair."""

    preference: Floats
    incentive: Floats


@dataclass(frozen=True, eq=False)
class Audit:
    costs: Costs
    link_flow: Floats
    link_time: Floats
    route_flow: Floats
    route_time: Floats
    route_paid: Floats
    trip_time: Floats  # each user's expected time
    least_incentive: float
    max_logit_error: float
    max_envy: float

    @property
    def failures(self) -> list[str]:
        checks = {
            f"an incentive is negative ({self.least_incentive:.3g})": self.least_incentive >= 0,
            f"a preference is {self.max_logit_error:.3g} from its logit": self.max_logit_error <= TOLERANCE,
            f"a user envies another's offer by {self.max_envy:.3g}": self.max_envy <= TOLERANCE,
        }
        return [failure for failure, holds in checks.items() if not holds]


def cell_start(problem: Problem) -> Ints:
    """Where each pair's cells start."""
    return offsets(problem.users.counts * np.diff(problem.routes.pair_start))


def shared_offers(problem: Problem, offers: Floats, link_time: Floats) -> Offers:
    """The cells when everyone in a pair gets the same offer, given by route, and meets these times."""
    routes, users = problem.routes, problem.users
    incentive = _repeat(users.start, routes.pair_start, offers, cell_start(problem)[-1])
    time = routes.incidence @ link_time
    return Offers(_logit_cells(users.start, routes.pair_start, users.beta, time, incentive), incentive)


def audit(problem: Problem, offers: Offers) -> Audit:
    routes, users = problem.routes, problem.users
    layout = users.start, routes.pair_start
    route_flow, route_paid = _route_sums(*layout, offers.preference, offers.incentive)
    link_flow = routes.incidence.T @ route_flow
    link_time = problem.costs.time(link_flow)
    time = routes.incidence @ link_time
    trip_time = _trip_times(*layout, offers.preference, time)
    error = _logit_cells(*layout, users.beta, time, offers.incentive)
    error -= offers.preference
    costs = Costs(float(trip_time.sum()), float(route_paid.sum()), inequity(problem, trip_time))
    return Audit(
        costs,
        link_flow,
        link_time,
        route_flow,
        time,
        route_paid,
        trip_time,
        least_incentive=float(offers.incentive.min()),
        max_logit_error=float(np.abs(error, out=error).max()),
        max_envy=_greatest_envy(problem, offers.incentive, time),
    )


def site_times(problem: Problem, trip_time: Floats) -> list[Floats]:
    """The expected times of each site group's members."""
    groups = np.split(problem.membership.indices, problem.membership.indptr[1:-1])[: len(problem.sites)]
    return [trip_time[members(problem.users.start, pairs)] for pairs in groups]


def inequity(problem: Problem, trip_time: Floats) -> float:
    total = 0.0
    for site, times in zip(problem.sites, site_times(problem, trip_time), strict=True):
        # Equal times may differ by round-off, which must not become the yardstick E0.
        if len(times) and times.var() > 1e-12 * (times**2).mean():
            total += site.weight * 2 * len(times) ** 2 * float(times.var())
    return total


def gini(values: Floats) -> float:
    if not values.any():
        return 0.0
    rank = 2 * np.arange(len(values)) + 1 - len(values)
    return float(rank @ np.sort(values) / (len(values) * values.sum()))


def _greatest_envy(problem: Problem, incentive: Floats, route_time: Floats) -> float:
    """Only a pair with more than one offer can hold envy."""
    users, pair_start, cells = problem.users, problem.routes.pair_start, cell_start(problem)
    envy = 0.0
    for pair in _unequal_pairs(cells, pair_start, incentive):
        time = route_time[pair_start[pair] : pair_start[pair + 1]]
        own = incentive[cells[pair] : cells[pair + 1]].reshape(-1, len(time))
        beta = users.beta[users.start[pair] : users.start[pair + 1]]
        envy = max(envy, _envy(own, np.unique(own, axis=0), beta, time))
    return envy


@njit(cache=True)
def _unequal_pairs(cells: Ints, pair_start: Ints, incentive: Floats) -> Ints:
    unequal = np.zeros(len(cells) - 1, dtype=np.bool_)
    for pair in range(len(unequal)):
        width = pair_start[pair + 1] - pair_start[pair]
        for cell in range(cells[pair] + width, cells[pair + 1]):
            unequal[pair] |= incentive[cell] != incentive[cell - width]
    return np.flatnonzero(unequal)


def _envy(own: Floats, distinct: Floats, beta: Floats, time: Floats) -> float:
    disutility = np.outer(beta, time)
    value = np.logaddexp.reduce(own - disutility, axis=1)
    return max(float((np.logaddexp.reduce(other - disutility, axis=1) - value).max()) for other in distinct)


@njit(cache=True)
def _repeat(user_start: Ints, pair_start: Ints, by_route: Floats, size: int) -> Floats:
    cells, cell = np.empty(size), 0
    for pair in range(len(pair_start) - 1):
        for _ in range(user_start[pair], user_start[pair + 1]):
            for route in range(pair_start[pair], pair_start[pair + 1]):
                cells[cell] = by_route[route]
                cell += 1
    return cells


@njit(cache=True)
def _logit_cells(user_start: Ints, pair_start: Ints, beta: Floats, time: Floats, incentive: Floats) -> Floats:
    share, first = np.empty(len(incentive)), 0
    for pair in range(len(pair_start) - 1):
        route, width = pair_start[pair], pair_start[pair + 1] - pair_start[pair]
        for user in range(user_start[pair], user_start[pair + 1]):
            best, total = -np.inf, 0.0
            for p in range(width):
                share[first + p] = incentive[first + p] - beta[user] * time[route + p]
                best = max(best, share[first + p])
            for cell in range(first, first + width):
                share[cell] = np.exp(share[cell] - best)
                total += share[cell]
            for cell in range(first, first + width):
                share[cell] /= total
            first += width
    return share


@njit(cache=True)
def _route_sums(
    user_start: Ints, pair_start: Ints, share: Floats, incentive: Floats
) -> tuple[Floats, Floats]:
    flow, paid, cell = np.zeros(pair_start[-1]), np.zeros(pair_start[-1]), 0
    for pair in range(len(pair_start) - 1):
        for _ in range(user_start[pair], user_start[pair + 1]):
            for route in range(pair_start[pair], pair_start[pair + 1]):
                flow[route] += share[cell]
                paid[route] += share[cell] * incentive[cell]
                cell += 1
    return flow, paid


@njit(cache=True)
def _trip_times(user_start: Ints, pair_start: Ints, share: Floats, time: Floats) -> Floats:
    trip, cell = np.zeros(user_start[-1]), 0
    for pair in range(len(pair_start) - 1):
        for user in range(user_start[pair], user_start[pair + 1]):
            for route in range(pair_start[pair], pair_start[pair + 1]):
                trip[user] += share[cell] * time[route]
                cell += 1
    return trip
