"""Route sets too large for one process: parts of consecutive origins, which stay where the workers are.

The functions here treat a plain `RouteSet` as one part in this process, so each algorithm is written once.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from distroute.arrays import Floats, Ints, offsets
from distroute.executor import IN_PROCESS, Executor, Held, Stored, balanced_blocks
from distroute.network.routes import RouteSet, joined

R = TypeVar("R")

_SEARCHED_LINKS_A_PAIR = 100  # a pair's routes cost about as much as a tree search over so many links
_LEAST_WORK = 12_000_000  # in searched links; below it, starting tasks costs more than they save
_PART_WORK = 4_000_000  # a task's fixed cost is then a few hundredths of a search from all its origins


class Part(NamedTuple):
    pairs: slice
    routes: Stored[RouteSet]


class PartOutline(NamedTuple):
    """What the holder of a `StoredRoutes` knows of a part."""

    route_counts: Ints  # by pair
    entries: int  # links along all its routes

    @classmethod
    def of(cls, routes: RouteSet) -> "PartOutline":
        return cls(np.diff(routes.pair_start).astype(np.int32), len(routes.links))


class StoredRoutes(RouteSet):
    """The pairs and their numbers of routes are at hand. Asking for any route's links gathers all parts."""

    parts: Sequence[Part]
    executor: Executor
    _entries: int
    _has_ids: bool

    def __init__(
        self,
        like: RouteSet,
        parts: Sequence[Part],
        outlines: Sequence[PartOutline],
        executor: Executor,
    ):
        """`like` gives the pairs, the number of links and whether routes have ids."""
        vars(self).update(
            origin=like.origin,
            destination=like.destination,
            pair_start=offsets(np.concatenate([outline.route_counts for outline in outlines])),
            link_count=like.link_count,
            parts=parts,
            executor=executor,
            _entries=sum(outline.entries for outline in outlines),
            _has_ids=like.has_ids,
        )

    def __repr__(self) -> str:
        return f"<{self.route_count:,} routes in {len(self.parts)} parts>"

    @property
    def entries(self) -> int:
        return self._entries

    @property
    def has_ids(self) -> bool:
        return self._has_ids

    @cached_property
    def whole(self) -> RouteSet:
        return joined([part.routes.get() for part in self.parts])

    @property
    def route_start(self) -> Ints:
        return self.whole.route_start

    @property
    def links(self) -> Ints:
        return self.whole.links

    @property
    def route_ids(self) -> tuple[str, ...] | None:
        return self.whole.route_ids if self._has_ids else None

    def along(self, link_values: Floats) -> Floats:
        return np.concatenate(list(map_parts(self, RouteSet.along, link_values)))

    def onto_links(self, route_values: Floats) -> Floats:
        return np.sum(list(map_parts(self, RouteSet.onto_links, by_route=[route_values])), axis=0)

    def in_process(self) -> "StoredRoutes":
        """The same parts, copied here so that they outlive the workers."""
        if self.executor is IN_PROCESS:
            return self
        # A fetched array is a view of the store's memory, which a cluster reuses once the job has left.
        fetched = map(deepcopy, map_parts(self, RouteSet.bare))
        parts = [Part(part.pairs, Held(routes)) for part, routes in zip(self.parts, fetched, strict=True)]
        return StoredRoutes(self, parts, [PartOutline.of(part.routes.get()) for part in parts], IN_PROCESS)


def origin_cuts(origin: Ints, link_count: int) -> list[slice]:
    """Parts of pairs that are sorted by origin. They depend on the problem alone; a small one has one."""
    first_pairs = np.flatnonzero(np.diff(origin, prepend=-1))
    start = np.append(first_pairs, len(origin))
    work = link_count + _SEARCHED_LINKS_A_PAIR * np.diff(start)
    if work.sum() < _LEAST_WORK:
        return [slice(0, len(origin))]
    count = 2 ** int(np.ceil(np.log2(work.sum() / _PART_WORK)))
    return [slice(int(start[cut.start]), int(start[cut.stop])) for cut in balanced_blocks(work, count)]


def stored(routes: RouteSet, executor: Executor) -> RouteSet:
    """A large set in the executor's store. A small one stays as it is."""
    cuts = origin_cuts(routes.origin, routes.link_count)
    if len(cuts) == 1 or isinstance(routes, StoredRoutes):
        return routes
    return assembled(routes, cuts, executor.store(_outlined, map(routes.take, cuts)), executor)


def with_parts(like: RouteSet, parts: Sequence[RouteSet]) -> RouteSet:
    """The set of these consecutive parts, stored where the routes of `like` are."""
    if len(parts) == 1:
        return parts[0]
    executor = _executor_of(like)
    cuts = [slice(*ends) for ends in pairwise(offsets([part.pair_count for part in parts]).tolist())]
    pairs = RouteSet.none(
        origin=np.concatenate([part.origin for part in parts]),
        destination=np.concatenate([part.destination for part in parts]),
        link_count=like.link_count,
    )
    pairs = replace(pairs, route_ids=() if like.has_ids else None)
    return assembled(pairs, cuts, executor.store(_outlined, parts), executor)


def assembled(
    like: RouteSet,
    cuts: Sequence[slice],
    made: Iterator[tuple[Stored[RouteSet], PartOutline]],
    executor: Executor,
) -> RouteSet:
    """The set whose parts have been `made` for these cuts of the pairs of `like`."""
    handles, outlines = zip(*made, strict=True)
    if len(cuts) == 1:
        return handles[0].get()
    return StoredRoutes(like, list(map(Part, cuts, handles)), outlines, executor)


def parts_of(routes: RouteSet) -> Sequence[Part]:
    if isinstance(routes, StoredRoutes):
        return routes.parts
    return [Part(slice(0, routes.pair_count), Held(routes))]


def routes_of_pairs(parts: Sequence[Part], pairs: Ints) -> RouteSet:
    """The routes of some pairs, given in rising order. It fetches only the parts that hold them."""
    return joined([routes.get().take(own) for routes, own in _pairs_by_part(parts, pairs)])


def of_pairs(routes: RouteSet, pairs: Ints) -> RouteSet:
    """The set of some of the pairs, given in rising order, stored where `routes` are."""
    if not isinstance(routes, StoredRoutes):
        return routes.take(pairs)
    left = list(_pairs_by_part(routes.parts, pairs))
    cuts = [slice(*ends) for ends in pairwise(offsets([len(own) for _, own in left]).tolist())]
    like = RouteSet.none(routes.origin[pairs], routes.destination[pairs], routes.link_count)
    like = replace(like, route_ids=() if routes.has_ids else None)
    return assembled(like, cuts, routes.executor.store(_taken, left), routes.executor)


def map_parts(
    routes: RouteSet,
    function: Callable[..., R],
    *common: Any,
    by_part: Sequence[Sequence[Any]] = (),
    by_route: Sequence[Any] = (),
) -> Iterator[R]:
    """Yield `function(part's routes, *its item of each by_part, *its slice of each by_route, *common)`."""
    return _executor_of(routes).map(_called, _calls(routes, by_part, by_route), function, *common)


def rewritten(
    routes: RouteSet,
    function: Callable[..., tuple[RouteSet, R]],
    *common: Any,
    by_part: Sequence[Sequence[Any]] = (),
    by_route: Sequence[Any] = (),
) -> tuple[RouteSet, list[R]]:
    """As `map_parts`, for a function that returns new routes for the same pairs, and something small."""
    executor = _executor_of(routes)
    made = list(executor.store(_called_and_outlined, _calls(routes, by_part, by_route), function, *common))
    outlined = ((handle, outline) for handle, (outline, _) in made)
    cuts = [part.pairs for part in parts_of(routes)]
    return assembled(routes, cuts, outlined, executor), [value for _, (_, value) in made]


def shared_with(routes: RouteSet, value: Any) -> Any:
    """A large constant as a common argument of `map_parts` or `rewritten`."""
    return _executor_of(routes).share(value)


def _executor_of(routes: RouteSet) -> Executor:
    return routes.executor if isinstance(routes, StoredRoutes) else IN_PROCESS


def _pairs_by_part(parts: Sequence[Part], pairs: Ints) -> Iterator[tuple[Stored[RouteSet], Ints]]:
    """Each part that holds some of these rising pairs, with their places in it."""
    cuts = np.searchsorted(pairs, [*(part.pairs.start for part in parts), parts[-1].pairs.stop])
    for part, (first, end) in zip(parts, pairwise(cuts), strict=True):
        if end > first:
            yield part.routes, pairs[first:end] - part.pairs.start


def _calls(
    routes: RouteSet, by_part: Sequence[Sequence[Any]], by_route: Sequence[Any]
) -> list[tuple[Any, ...]]:
    calls = []
    for number, part in enumerate(parts_of(routes)):
        own = slice(int(routes.pair_start[part.pairs.start]), int(routes.pair_start[part.pairs.stop]))
        calls.append(
            (part.routes, *(items[number] for items in by_part), *(values[own] for values in by_route))
        )
    return calls


def _called(call: tuple[Any, ...], function: Callable[..., R], *common: Any) -> R:
    return function(call[0].get(), *call[1:], *common)


def _called_and_outlined(
    call: tuple[Any, ...], function: Callable[..., tuple[RouteSet, R]], *common: Any
) -> tuple[RouteSet, tuple[PartOutline, R]]:
    routes, value = _called(call, function, *common)
    return routes.bare(), (PartOutline.of(routes), value)


def _outlined(routes: RouteSet) -> tuple[RouteSet, PartOutline]:
    return routes.bare(), PartOutline.of(routes)


def _taken(call: tuple[Stored[RouteSet], Ints]) -> tuple[RouteSet, PartOutline]:
    return _outlined(call[0].get().take(call[1]))
