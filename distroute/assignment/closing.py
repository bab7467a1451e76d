"""Closing a route set: giving each pair the network's quickest route where that beats all of its own.

A set is closed at some link times if no pair has a route outside it that is over 1% quicker than its best.
A model closes its set by solving, calling `add_quicker_routes`, and repeating until no pair grows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice

import numpy as np

from distroute.arrays import Flags, Floats, Ints, members, offsets
from distroute.executor import IN_PROCESS, Executor
from distroute.network.alternatives import shortest_routes
from distroute.network.graph import Network
from distroute.network.paths import pair_costs
from distroute.network.route_loading import route_totals
from distroute.network.routes import RouteSet, joined

SLACK = 1.01
MAX_PASSES = 60  # of solving and adding; real networks need under ten
_ROUND_OFF = 1e-9  # in time units, so that a route of no time does not beat its twin
_FALLBACK_ROUTES = 10  # tried for a pair whose quickest route is not admissible

Admissible = Callable[[RouteSet], Flags]  # for each route, whether travellers may take it


@dataclass(frozen=True, eq=False)
class GrownRoutes:
    """A route set after `add_quicker_routes`. A pair's old routes keep their order and come first."""

    routes: RouteSet
    position: Ints  # (old routes,) where each is now
    grew: Flags  # (pairs,)

    def carry(self, values: Floats, new: float = 0.0) -> Floats:
        """A value of each old route, such as its offer, on the grown set. Added routes get `new`."""
        carried = np.full(self.routes.route_count, new)
        carried[self.position] = values
        return carried

    def carry_with_means(self, values: Floats) -> Floats:
        """As `carry`, but an added route gets the mean of its pair's old routes."""
        pair = self.routes.pair[self.position]
        carried = (np.bincount(pair, values) / np.bincount(pair))[self.routes.pair]
        carried[self.position] = values
        return carried


def add_quicker_routes(
    network: Network,
    routes: RouteSet,
    times: Floats | Sequence[Floats],
    *,
    admissible: Admissible | None = None,
    executor: Executor = IN_PROCESS,
) -> GrownRoutes:
    """Give each pair its quickest route, if that is over 1% quicker than all of the pair's own.

    `times` is one vector of link times or several; each is judged on the set that those before it left, so
    no route is added twice. With `admissible`, a pair gets the first of its ten quickest routes that the
    function accepts, if that one is quick enough. If the routes have ids, the new ones are `added-1` and on.
    """
    grown = GrownRoutes(routes, np.arange(routes.route_count), np.zeros(routes.pair_count, bool))
    for time in np.atleast_2d(times):
        found, pair = _quicker_routes(network, grown.routes, time, admissible, executor)
        if len(pair):
            grew = grown.grew.copy()
            grew[pair] = True
            merged, position = _merged(grown.routes, found, pair)
            grown = GrownRoutes(merged, position[grown.position], grew)
    return grown


def admissible_routes(
    network: Network, routes: RouteSet, admissible: Admissible, time: Floats | None = None
) -> RouteSet:
    """The set without the routes that are not admissible, which may leave a pair with none.

    With link times, such a pair gets the first admissible one of its ten quickest routes, if there is one.
    """
    kept = selected_routes(routes, np.flatnonzero(admissible(routes)))
    empty = np.flatnonzero(np.diff(kept.pair_start) == 0)
    if time is None or not len(empty):
        return kept
    found = shortest_routes(network, time, routes.origin[empty], routes.destination[empty], _FALLBACK_ROUTES)
    found = _first_of_each(found, admissible(found))
    return _merged(kept, found, empty[found.pair])[0]


def least_times(routes: RouteSet, time: Floats) -> Floats:
    """The time of each pair's quickest route within the set."""
    return np.minimum.reduceat(route_totals(routes, time), routes.pair_start[:-1])


def selected_routes(routes: RouteSet, chosen: Ints) -> RouteSet:
    """The same pairs with only the routes `chosen`, which are listed pair by pair."""
    return replace(
        routes,
        pair_start=offsets(np.bincount(routes.pair[chosen], minlength=routes.pair_count)),
        route_start=offsets(np.diff(routes.route_start)[chosen]),
        links=routes.links[members(routes.route_start, chosen)],
        route_ids=None if routes.route_ids is None else tuple(routes.route_ids[r] for r in chosen.tolist()),
    )


def _quicker_routes(
    network: Network, routes: RouteSet, time: Floats, admissible: Admissible | None, executor: Executor
) -> tuple[RouteSet, Ints]:
    """One route for each beaten pair, and those pairs."""
    to_beat = (least_times(routes, time) - _ROUND_OFF) / SLACK
    pair = np.flatnonzero(pair_costs(network, time, routes.origin, routes.destination, executor) < to_beat)
    ends = routes.origin[pair], routes.destination[pair]
    found = shortest_routes(network, time, *ends, 1, executor)
    if admissible is not None and len(pair) and not admissible(found).all():
        found = shortest_routes(network, time, *ends, _FALLBACK_ROUTES, executor)
        quick = route_totals(found, time) < to_beat[pair][found.pair]
        found = _first_of_each(found, admissible(found) & quick)
    return found, pair[found.pair]


def _first_of_each(routes: RouteSet, fit: Flags) -> RouteSet:
    chosen = np.flatnonzero(fit)
    return selected_routes(routes, chosen[np.unique(routes.pair[chosen], return_index=True)[1]])


def _merged(routes: RouteSet, found: RouteSet, pair: Ints) -> tuple[RouteSet, Ints]:
    """The set with each found route after those of its pair, and the new place of each old route."""
    if routes.route_ids is not None:
        taken = set(routes.route_ids)
        free = (label for number in count(1) if (label := f"added-{number}") not in taken)
        found = replace(found, route_ids=tuple(islice(free, found.route_count)))
    owner = np.concatenate([routes.pair, pair])
    order, both = np.argsort(owner, kind="stable"), joined([routes, found])
    merged = replace(
        routes,
        pair_start=offsets(np.bincount(owner, minlength=routes.pair_count)),
        route_start=offsets(np.diff(both.route_start)[order]),
        links=both.links[members(both.route_start, order)],
        route_ids=None if both.route_ids is None else tuple(both.route_ids[r] for r in order.tolist()),
    )
    return merged, np.flatnonzero(order < routes.route_count)
