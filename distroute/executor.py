"""How a solver hands out its blocks of work.

Blocks depend on the problem alone and results come back in block order, so an answer is the same
on any number of workers.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from distroute.arrays import Floats, Ints

R = TypeVar("R")
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Stored(Protocol[T_co]):
    """A value that stays where it was made. The handle is small, and any task or actor may be sent it."""

    def get(self) -> T_co: ...


@dataclass(frozen=True, eq=False)
class Held(Generic[T_co]):
    """A `Stored` value in this process."""

    value: T_co

    def get(self) -> T_co:
        return self.value


class Executor(Protocol):
    def share(self, value: Any) -> Any:
        """Store a large constant once, and return a handle to pass to `map` as a common argument."""

    def map(self, function: Callable[..., R], blocks: Iterable[Any], *common: Any) -> Iterator[R]:
        """Yield `function(block, *common)` for each block, in order.

        The function must be importable and free of side effects: it may run twice after a failure,
        and its array arguments may be read-only.
        """

    def store(
        self, function: Callable[..., tuple[T, R]], blocks: Iterable[Any], *common: Any
    ) -> Iterator[tuple[Stored[T], R]]:
        """As `map`, for a function that returns two values. The first stays where it was made."""


class InProcess:
    """Runs each block here and now."""

    def share(self, value: Any) -> Any:
        return value

    def map(self, function: Callable[..., R], blocks: Iterable[Any], *common: Any) -> Iterator[R]:
        return (function(block, *common) for block in blocks)

    def store(
        self, function: Callable[..., tuple[T, R]], blocks: Iterable[Any], *common: Any
    ) -> Iterator[tuple[Stored[T], R]]:
        return ((Held(kept), value) for kept, value in self.map(function, blocks, *common))


IN_PROCESS = InProcess()


class Threads(InProcess):
    """Runs blocks on threads of this process, for compiled work that is too short to send to a worker."""

    def __init__(self, count: int):
        self._pool = ThreadPoolExecutor(count)

    def map(self, function: Callable[..., R], blocks: Iterable[Any], *common: Any) -> Iterator[R]:
        return self._pool.map(lambda block: function(block, *common), blocks)


def blocks_of(count: int, size: int) -> list[slice]:
    """Consecutive blocks of `size` items; the last may be shorter."""
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def balanced_blocks(work: Floats | Ints, count: int) -> list[slice]:
    """At most `count` consecutive, non-empty blocks of about equal total work."""
    total = np.cumsum(work)
    if not len(total):
        return []
    cuts = np.searchsorted(total - np.asarray(work) / 2, total[-1] * np.arange(1, count) / count)
    return [slice(a, b) for a, b in pairwise(np.unique([0, *cuts, len(total)]).tolist())]
