"""The consensus projection of link-admm: onto x = A'h for flows, and tau = A y for times.

Each half is one sparse, positive definite system over the links, factorised once a refresh.
"""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import coo_array, csc_array, diags_array
from scipy.sparse.linalg import splu

from coordinator.negotiation.post import BreakdownError
from distroute.arrays import Floats, Ints


def assemble(parts: Iterable[tuple[Ints, Ints, Floats]], diagonal: Floats) -> csc_array:
    """The upper triangle, from each block's links, its (2, n) cells among them, and their values."""
    rows, columns, values = zip(*((*links[cells], values) for links, cells, values in parts), strict=True)
    cells = np.concatenate(rows), np.concatenate(columns)
    return (
        coo_array((np.concatenate(values), cells), shape=(len(diagonal),) * 2) + diags_array(diagonal)
    ).tocsc()


class LinkSystem:
    def __init__(self, upper: csc_array):
        self.upper = upper
        diagonal = upper.diagonal()
        matrix = csc_array(upper + upper.T - diags_array(diagonal))
        options = {"SymmetricMode": True}
        try:
            self._factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        except RuntimeError as error:
            raise BreakdownError(str(error)) from None

    def solve(self, right: Floats) -> Floats:
        return self._factors.solve(right)
