"""Closing a route set: giving each pair the network's quickest route where that beats all of its own.

A set is closed at some link times if no pair has a route outside it that is over 1% quicker than its best.
A model closes its set by solving, calling `add_quicker_routes`, and repeating until no pair grows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, islice

import numpy as np

from distroute.arrays import Flags, Floats, Ints, members, offsets, owners
from distroute.assignment.solvers.column_generation import SearchCosts, ShortestRoutes, search_block
from distroute.executor import IN_PROCESS, Executor
from distroute.network.alternatives import shortest_routes
from distroute.network.graph import Network
from distroute.network.paths import root_blocks
from distroute.network.routes import RouteSet, joined
from distroute.network.stored_routes import StoredRoutes, rewritten, shared_with

SLACK = 1.01
MAX_PASSES = 60  # of solving and adding; real networks need under ten
ROUND_OFF = 1e-9  # in time units, so that a route of no time does not beat its twin
_FALLBACK_ROUTES = 10  # tried for a pair whose quickest route is not admissible

Admissible = Callable[[RouteSet], Flags]  # for each route, whether travellers may take it


@dataclass(frozen=True, eq=False)
class GrownRoutes:
    """A route set after `add_quicker_routes`. A pair's old routes keep their order and come first."""

    routes: RouteSet
    earlier_start: Ints  # the `pair_start` of the set before

    @cached_property
    def grew(self) -> Flags:
        """By pair."""
        return np.diff(self.routes.pair_start) > np.diff(self.earlier_start)

    @cached_property
    def position(self) -> Ints:
        """Where each old route is now."""
        added_before = (self.routes.pair_start - self.earlier_start)[:-1]
        return np.arange(self.earlier_start[-1]) + np.repeat(added_before, np.diff(self.earlier_start))

    def carry(self, values: Floats, new: float = 0.0) -> Floats:
        """A value of each old route, such as its offer, on the grown set. Added routes get `new`."""
        carried = np.full((self.routes.route_count, *values.shape[1:]), new)
        carried[self.position] = values
        return carried

    def carry_with_means(self, values: Floats) -> Floats:
        """As `carry`, but an added route gets the mean of its pair's old routes."""
        pair = owners(self.earlier_start)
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
    `executor` takes the searches of a set that is not stored in parts.
    """
    in_parts = isinstance(routes, StoredRoutes)
    costs = [SearchCosts.of(network, time, routes.origin, in_parts=in_parts) for time in np.atleast_2d(times)]
    grown, _ = rewritten(
        routes,
        _with_quicker_routes,
        shared_with(routes, network.unlabelled),
        shared_with(routes, costs),
        admissible,
        IN_PROCESS if in_parts else executor,
    )
    return GrownRoutes(grown if grown.route_count > routes.route_count else routes, routes.pair_start)


def admissible_routes(
    network: Network, routes: RouteSet, admissible: Admissible, time: Floats | None = None
) -> RouteSet:
    """The set without the routes that are not admissible, which may leave a pair with none.

    With link times, such a pair gets the first admissible one of its ten quickest routes, if there is one.
    """
    searched = shared_with(routes, network.unlabelled)
    return rewritten(routes, _admissible_routes, searched, admissible, time)[0]


def least_times(routes: RouteSet, time: Floats) -> Floats:
    """The time of each pair's quickest route within the set."""
    return np.minimum.reduceat(routes.along(time), routes.pair_start[:-1])


def _admissible_routes(
    routes: RouteSet, network: Network, admissible: Admissible, time: Floats | None
) -> tuple[RouteSet, None]:
    kept = routes.select(np.flatnonzero(admissible(routes)))
    empty = np.flatnonzero(np.diff(kept.pair_start) == 0)
    if time is None or not len(empty):
        return kept, None
    found = shortest_routes(network, time, routes.origin[empty], routes.destination[empty], _FALLBACK_ROUTES)
    found = _first_of_each(found, admissible(found))
    return merged_routes(kept, found, empty[found.pair]), None


def _with_quicker_routes(
    routes: RouteSet,
    network: Network,
    times: Sequence[SearchCosts],
    admissible: Admissible | None,
    executor: Executor,
) -> tuple[RouteSet, None]:
    for costs in times:
        time = costs.cost
        to_beat = (least_times(routes, time) - ROUND_OFF) / SLACK
        found, pair = _quickest_below(network, costs, routes, to_beat, executor)
        if admissible is not None and len(pair) and not admissible(found).all():
            ends = found.origin, found.destination
            found = shortest_routes(network, time, *ends, _FALLBACK_ROUTES, executor)
            quick = found.along(time) < to_beat[pair][found.pair]
            found = _first_of_each(found, admissible(found) & quick)
        if found.route_count:
            routes = merged_routes(routes, found, pair[found.pair])
    return routes, None


def _quickest_below(
    network: Network, time: SearchCosts, routes: RouteSet, to_beat: Floats, executor: Executor
) -> tuple[RouteSet, Ints]:
    """The network's quickest route for each pair in which that takes less than `to_beat`, and those pairs."""
    rooted, place = root_blocks(routes.origin, routes.destination, network.link_count)
    limits = np.split(to_beat[np.argsort(place)], offsets([len(block.ends) for block in rooted])[1:-1])
    blocks = [(block, limit, time) for block, limit in zip(rooted, limits, strict=True)]
    parts = executor.map(search_block, blocks, executor.share(network))
    found = ShortestRoutes(*map(np.concatenate, zip(*parts, strict=True)))
    pair = np.flatnonzero(found.length[place])
    # The search writes each route backwards, so all of them read forwards from the end.
    forwards = members(offsets(found.length[::-1]), len(place) - 1 - place[pair])
    quickest = RouteSet(
        origin=routes.origin[pair],
        destination=routes.destination[pair],
        pair_start=np.arange(len(pair) + 1),
        route_start=offsets(found.length[place[pair]]),
        links=found.links[::-1][forwards].astype(np.int32),
        link_count=routes.link_count,
    )
    return quickest, pair


def _first_of_each(routes: RouteSet, fit: Flags) -> RouteSet:
    chosen = np.flatnonzero(fit)
    return routes.select(chosen[np.unique(routes.pair[chosen], return_index=True)[1]])


def merged_routes(routes: RouteSet, found: RouteSet, pair: Ints) -> RouteSet:
    """The set with each found route after those of its pair."""
    if routes.route_ids is not None:
        taken = set(routes.route_ids)
        free = (label for number in count(1) if (label := f"added-{number}") not in taken)
        found = replace(found, route_ids=tuple(islice(free, found.route_count)))
    owner = np.concatenate([routes.pair, pair])
    order = np.argsort(owner, kind="stable")
    return joined([routes, found]).select(order, owner).take(slice(routes.pair_count))
