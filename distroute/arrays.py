"""Array types, and the offsets that cut a flat array into runs."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Flags = NDArray[np.bool_]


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


def sum_by(labels: Ints, values: Floats, count: int) -> Floats:
    """The total of the values under each label below `count`."""
    return np.asarray(np.bincount(labels, values, count), dtype=float)
