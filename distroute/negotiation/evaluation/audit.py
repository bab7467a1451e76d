"""What a set of personal offers and preferences amounts to, recomputed from them alone."""

from dataclasses import dataclass, replace

import numpy as np

from distroute.arrays import Flags, Floats, Ints, members, offsets, sum_by
from distroute.compiler import njit
from distroute.negotiation.equilibrium.blocks import pair_blocks
from distroute.negotiation.equilibrium.solve import direct_query, solve_equilibrium
from distroute.negotiation.problem import Costs, Problem
from distroute.numerics.logit import logit_shares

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
        return failed_guarantees(self.least_incentive, self.max_logit_error, self.max_envy)


def failed_guarantees(least_incentive: float, max_logit_error: float, max_envy: float) -> list[str]:
    checks = {
        f"an incentive is negative ({least_incentive:.3g})": least_incentive >= 0,
        f"a preference is {max_logit_error:.3g} from its logit": max_logit_error <= TOLERANCE,
        f"a user envies another's offer by {max_envy:.3g}": max_envy <= TOLERANCE,
    }
    return [failure for failure, holds in checks.items() if not holds]


def user_cells(problem: Problem, users: Ints) -> Ints:
    """The cells of the users with these numbers."""
    return members(problem.user_routes[0], users)


def cell_start(problem: Problem) -> Ints:
    """Where each pair's cells start."""
    return offsets(problem.users.counts * np.diff(problem.routes.pair_start))


def shared_offers(
    problem: Problem, offers: Floats, link_time: Floats, correction: Floats | None = None
) -> Offers:
    """The cells when all participants of a pair get the same offer, given by route, and meet these times.

    `correction` is that of an `Equilibrium` far above capacity.
    """
    _, user, route = problem.user_routes
    incentive = offers[route]
    if not problem.users.participates.all():
        incentive[~problem.users.participates[user]] = 0.0
    preference = _logit(problem, problem.routes.along(link_time), incentive)
    if correction is not None:
        rise = problem.routes.along(correction)[route]
        mean = np.bincount(user, preference * rise)
        preference *= 1 - problem.logit_scale * problem.users.beta[user] * (rise - mean[user])
    return Offers(preference, incentive)


def _logit(problem: Problem, route_time: Floats, incentive: Floats) -> Floats:
    start, user, route = problem.user_routes
    utility = incentive - problem.users.beta[user] * route_time[route]
    utility *= problem.logit_scale
    if problem.fixed_utility.any():
        utility += problem.fixed_utility[route]
    return logit_shares(start, utility)[0]


def audit(problem: Problem, offers: Offers) -> Audit:
    routes = problem.routes
    _, user, route = problem.user_routes
    share = offers.preference
    route_flow = sum_by(route, share, routes.route_count)
    route_paid = sum_by(route, share * offers.incentive, routes.route_count)
    link_flow = routes.onto_links(route_flow)
    link_time = problem.costs.time(link_flow)
    time = routes.along(link_time)
    trip_time = sum_by(user, share * time[route], len(problem.users))
    error = _logit(problem, time, offers.incentive)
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
    """Only a pair with more than one offer among its participants can hold envy, which is in money."""
    users = problem.users
    pair_start = problem.routes.pair_start
    cells = cell_start(problem)
    envy = 0.0
    for pair in _unequal_pairs(users.start, pair_start, cells, users.participates, incentive):
        routes = slice(*pair_start[pair : pair + 2])
        who = slice(*users.start[pair : pair + 2])
        inside = users.participates[who]
        scale = problem.logit_scale
        own = incentive[cells[pair] : cells[pair + 1]].reshape(len(inside), -1)[inside]
        own = scale * own + problem.fixed_utility[routes]
        beta = scale * users.beta[who][inside]
        envy = max(envy, _envy(own, np.unique(own, axis=0), beta, route_time[routes]) / scale)
    return envy


@njit(cache=True)
def _unequal_pairs(user_start: Ints, pair_start: Ints, cells: Ints, inside: Flags, incentive: Floats) -> Ints:
    unequal = np.zeros(len(cells) - 1, dtype=np.bool_)
    for pair in range(len(unequal)):
        width = pair_start[pair + 1] - pair_start[pair]
        first = -1
        for user in range(user_start[pair], user_start[pair + 1]):
            if inside[user]:
                cell = cells[pair] + (user - user_start[pair]) * width
                first = cell if first < 0 else first
                for p in range(width):
                    unequal[pair] |= incentive[cell + p] != incentive[first + p]
    return np.flatnonzero(unequal)


def _envy(own: Floats, distinct: Floats, beta: Floats, time: Floats) -> float:
    disutility = np.outer(beta, time)
    value = np.logaddexp.reduce(own - disutility, axis=1)
    return max(float((np.logaddexp.reduce(other - disutility, axis=1) - value).max()) for other in distinct)


def response_to(problem: Problem, offers: Floats) -> Offers:
    """Every user's preferences at the equilibrium under one offer a route, solved in this process."""
    problem = replace(problem, hedge=()) if problem.hedge else problem
    blocks = pair_blocks(problem)
    found = solve_equilibrium(problem, blocks, offers, direct_query(problem, blocks)).equilibrium
    return shared_offers(problem, offers, found.time, found.correction)
