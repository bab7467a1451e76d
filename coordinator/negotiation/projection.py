"""The consensus projection of link-admm: onto x = A'h for flows, and tau = A y for times.

Each half is one sparse, positive definite system over the links, factorised once a refresh.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csc_array, diags_array
from scipy.sparse.linalg import SuperLU, splu

from coordinator.negotiation.post import BreakdownError
from distroute.arrays import Floats, Ints

_WORTH_A_THREAD = 50_000  # entries


def assemble(parts: Iterable[tuple[Ints, Ints, Floats]], diagonal: Floats) -> csc_array:
    """The upper triangle, from each block's links, its (2, n) cells among them, and their values."""
    rows, columns, values = zip(*((*links[cells], values) for links, cells, values in parts), strict=True)
    cells = np.concatenate(rows), np.concatenate(columns)
    return (
        coo_array((np.concatenate(values), cells), shape=(len(diagonal),) * 2) + diags_array(diagonal)
    ).tocsc()


class Projection:
    """The two halves. Every worker waits for them, so large ones run side by side."""

    def __init__(self, flow_matrix: csc_array, time_matrix: csc_array):
        self.matrices = (flow_matrix, time_matrix)
        self._factors: list[SuperLU] = self._both(_factorise, self.matrices)

    def solve(self, excess: Floats, pull: Floats) -> list[Floats]:
        """The links' prices and times."""
        return self._both(SuperLU.solve, self._factors, (excess, pull))

    def _both(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
        if self.matrices[0].nnz < _WORTH_A_THREAD:
            return list(map(function, *arguments))
        with ThreadPoolExecutor(2) as threads:
            return list(threads.map(function, *arguments))


def _factorise(upper: csc_array) -> SuperLU:
    matrix = csc_array(upper + upper.T - diags_array(upper.diagonal()))
    try:
        return splu(
            matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError as error:
        raise BreakdownError(str(error)) from None
