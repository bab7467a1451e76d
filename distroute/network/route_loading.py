"""Logit loading of a route set and its derivatives, as sums over blocks of pairs."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints, offsets
from distroute.compiler import njit
from distroute.executor import IN_PROCESS, Executor, Stored, balanced_blocks
from distroute.network.route_kernels import along, onto_links, read_only
from distroute.network.routes import RouteSet
from distroute.network.stored_routes import StoredRoutes
from distroute.numerics.logit import flow_change, logit_shares

BLOCK_WORK = 400_000  # routes plus their links: a few milliseconds, about the cost of sending a task
_MAX_BLOCKS = 32


class Load(NamedTuple):
    flow: Floats  # on each link
    logsum: float  # over pairs, volume times the log-sum of utilities
    best: float  # over pairs, volume times the highest sum of link utilities that a route has


class _Routes(NamedTuple):
    pair_start: Ints
    route_start: Ints
    links: Ints
    volume: Floats
    base: Floats

    @classmethod
    def of(cls, routes: RouteSet, volume: Floats, base: Floats, only: Flags | None) -> "_Routes":
        start, links = read_only(routes.route_start, routes.links)
        if only is not None:
            kept = only[links]
            start, links = offsets(kept)[start], links[kept]
        return cls(routes.pair_start, start, links, volume, base)


class RouteLoader:
    """A route's utility is its `base` plus the utilities of its links.

    With `only`, the other links are left out of every route: their utility is ignored and their flow is 0.
    The parts of `StoredRoutes` stay where they are, and are its blocks.
    """

    def __init__(
        self,
        routes: RouteSet,
        volume: Floats,
        executor: Executor = IN_PROCESS,
        *,
        base: Floats | None = None,
        only: Flags | None = None,
    ):
        base = np.zeros(routes.route_count) if base is None else base
        self._parts: list[Stored[_Routes]] = []
        if isinstance(routes, StoredRoutes):
            self._executor = routes.executor
            places = [
                (part.pairs, slice(*routes.pair_start[[part.pairs.start, part.pairs.stop]]))
                for part in routes.parts
            ]
            given = [
                (part.routes, volume[pairs], base[own])
                for part, (pairs, own) in zip(routes.parts, places, strict=True)
            ]
            self._parts = [handle for handle, _ in self._executor.store(_stored_part, given, only)]
            return
        whole = _Routes.of(routes, volume, base, only)
        work = np.diff(whole.route_start[routes.pair_start] + routes.pair_start)
        self._blocks = balanced_blocks(work, int(np.clip(work.sum() // BLOCK_WORK, 1, _MAX_BLOCKS)))
        self._executor = executor if len(self._blocks) > 1 else IN_PROCESS
        self._routes = self._executor.share(whole)

    def load(self, utility: Floats) -> Load:
        parts = self._map(_load, utility)
        return reduce(lambda a, b: Load(a.flow + b.flow, a.logsum + b.logsum, a.best + b.best), parts)

    def route_flows(self, utility: Floats) -> Floats:
        return np.concatenate(list(self._map(_route_flows, utility)))

    def response(self, utility: Floats, links: Ints) -> Floats:
        """The dense, symmetric derivative of some links' flows by their utilities."""
        return reduce(np.add, self._map(_response, utility, links))

    def change(self, utility: Floats, utility_change: Floats) -> Floats:
        """The response of all links, times a vector, without forming it."""
        return reduce(np.add, self._map(_change, utility, utility_change))

    def own_response(self, utility: Floats) -> Floats:
        """The derivative of each link's flow by its own utility."""
        return reduce(np.add, self._map(_own_response, utility))

    def _map(self, function: Callable[..., Any], *common: Any) -> Iterator[Any]:
        if not self._parts:
            return self._executor.map(function, self._blocks, self._routes, *common)
        return self._executor.map(_on_part, self._parts, function, *common)


def _stored_part(part: tuple[Stored[RouteSet], Floats, Floats], only: Flags | None) -> tuple[_Routes, None]:
    return _Routes.of(part[0].get(), part[1], part[2], only), None


def _on_part(part: Stored[_Routes], function: Callable[..., Any], *common: Any) -> Any:
    routes = part.get()
    return function(slice(0, len(routes.volume)), routes, *common)


def route_totals(routes: RouteSet, values: Floats) -> Floats:
    return routes.along(values)


def link_totals(routes: RouteSet, flows: Floats) -> Floats:
    return routes.onto_links(flows)


class _Choice(NamedTuple):
    pair_start: Ints  # from 0
    runs: tuple[Ints, Ints]  # the block's route starts, and the links of all blocks
    flow: Floats
    logsum: Floats
    link_utility: Floats  # of each route


def _choose(block: slice, routes: _Routes, utility: Floats) -> _Choice:
    pair_start = routes.pair_start[block.start : block.stop + 1]
    first, end = pair_start[0], pair_start[-1]
    pair_start, runs = pair_start - first, read_only(routes.route_start[first : end + 1], routes.links)
    summed = along(*runs, utility)
    share, logsum = logit_shares(pair_start, summed + routes.base[first:end])
    share *= routes.volume[block].repeat(pair_start[1:] - pair_start[:-1])
    return _Choice(pair_start, runs, share, logsum, summed)


def _load(block: slice, routes: _Routes, utility: Floats) -> Load:
    choice, volume = _choose(block, routes, utility), routes.volume[block]
    best = np.maximum.reduceat(choice.link_utility, choice.pair_start[:-1])
    flow = onto_links(*choice.runs, choice.flow, len(utility))
    return Load(flow, float((volume * choice.logsum).sum()), float((volume * best).sum()))


def _route_flows(block: slice, routes: _Routes, utility: Floats) -> Floats:
    return _choose(block, routes, utility).flow


def _response(block: slice, routes: _Routes, utility: Floats, links: Ints) -> Floats:
    choice, column = _choose(block, routes, utility), np.full(len(utility), -1)
    column[links] = np.arange(len(links))
    return _covariance(choice.pair_start, *choice.runs, choice.flow, column, len(links))


def _own_response(block: slice, routes: _Routes, utility: Floats) -> Floats:
    choice = _choose(block, routes, utility)
    return _variance(choice.pair_start, *choice.runs, choice.flow, len(utility))


def _change(block: slice, routes: _Routes, utility: Floats, utility_change: Floats) -> Floats:
    choice = _choose(block, routes, utility)
    moved = flow_change(choice.pair_start, choice.flow, along(*choice.runs, utility_change))
    return onto_links(*choice.runs, moved, len(utility))


@njit(cache=True)
def _variance(pair_start: Ints, route_start: Ints, links: Ints, flow: Floats, link_count: int) -> Floats:
    """The diagonal of `_covariance` where no route has a loop: q (1 - q / volume), summed over the pairs."""
    variance = np.zeros(link_count)
    own = np.zeros(link_count)
    for pair in range(len(pair_start) - 1):
        volume = 1e-300
        for route in range(pair_start[pair], pair_start[pair + 1]):
            volume += flow[route]
            for link in links[route_start[route] : route_start[route + 1]]:
                own[link] += flow[route]
        for link in links[route_start[pair_start[pair]] : route_start[pair_start[pair + 1]]]:
            variance[link] += own[link] * max(1 - own[link] / volume, 0.0)
            own[link] = 0.0
    return variance


@njit(cache=True)
def _covariance(
    pair_start: Ints, route_start: Ints, links: Ints, flow: Floats, column: Ints, size: int
) -> Floats:
    """A diag(h) A' less, for each pair, q q' / volume, where q is the pair's own link flow."""
    matrix, own = np.zeros((size, size)), np.zeros(size)
    used = np.empty(size, np.int64)  # the columns in which `own` is not zero
    for pair in range(len(pair_start) - 1):
        volume, count = 0.0, 0
        for route in range(pair_start[pair], pair_start[pair + 1]):
            volume += flow[route]
            for place in range(route_start[route], route_start[route + 1]):
                i = column[links[place]]
                if i < 0 or flow[route] == 0:
                    continue
                if own[i] == 0:
                    used[count] = i
                    count += 1
                own[i] += flow[route]
                for other in range(route_start[route], route_start[route + 1]):
                    if column[links[other]] >= 0:
                        matrix[i, column[links[other]]] += flow[route]
        for a in range(count):
            share = own[used[a]] / volume
            for b in range(count):
                matrix[used[a], used[b]] -= share * own[used[b]]
        for a in range(count):
            own[used[a]] = 0.0
    return matrix
