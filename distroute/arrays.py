"""Array types, and the offsets that cut a flat array into runs."""

from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Flags = NDArray[np.bool_]
T = TypeVar("T", bound=np.generic)


def offsets(sizes: ArrayLike) -> Ints:
    """Where each run starts, then the total: sizes [2, 3] give [0, 2, 5]."""
    return np.concatenate(([0], np.cumsum(sizes, dtype=np.int64)))


def owners(start: Ints) -> Ints:
    """The run of each entry: offsets [0, 2, 5] give [0, 0, 1, 1, 1]."""
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def members(start: Ints, runs: Ints) -> Ints:
    """The entries of the given runs, run after run."""
    sizes = start[runs + 1] - start[runs]
    return np.repeat(start[runs] - offsets(sizes)[:-1], sizes) + np.arange(sizes.sum())


def chunks_of_runs(start: Ints, entries: int = 2_000_000) -> list[slice]:
    """Consecutive runs with about so many entries together, for work that needs much memory for each."""
    cuts = np.searchsorted(start, np.arange(start[0] + entries, start[-1], entries))
    return [slice(*ends) for ends in pairwise(np.unique([0, *cuts, len(start) - 1]).tolist())]


def take_runs(values: NDArray[T], start: Ints, runs: Ints) -> NDArray[T]:
    """`values[members(start, runs)]`, without an index as long as the answer."""
    new_start = offsets(start[runs + 1] - start[runs])
    taken = np.empty(new_start[-1], values.dtype)
    for some in chunks_of_runs(new_start):
        taken[new_start[some.start] : new_start[some.stop]] = values[members(start, runs[some])]
    return taken


def sum_by(labels: Ints, values: Floats, count: int) -> Floats:
    """The total of the values under each label below `count`."""
    return np.asarray(np.bincount(labels, values, count), dtype=float)
