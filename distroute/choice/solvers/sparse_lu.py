"""No constraint and one scale: factor I - M once, and solve for eight destinations at a time."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.linalg import splu

from distroute.arrays import Floats, Ints, owners
from distroute.choice.moves import Moves
from distroute.choice.problem import RecursiveLogit
from distroute.choice.solvers.batches import Batch, Solution, in_range
from distroute.compiler import njit
from distroute.numerics.simd import broadcast, load, store, vector_array, vector_sum

_LEAST_PIVOT = 1e-12  # below this, a pivot is 0 but for rounding
_MOST_RETURNS = 1e4  # beyond this, taking away the routes that pass the destination loses too many digits


def factor(matrix: csr_array | csc_array, ordering: str = "MMD_AT_PLUS_A") -> Any | None:
    """The LU factors of I - matrix, or None unless its spectral radius is below 1.

    With a symmetric ordering and no pivoting, that holds exactly when every pivot is positive.
    """
    # A pivot is at most its diagonal entry, and SuperLU can crash on a diagonal entry of 0.
    if not np.isfinite(matrix.data).all() or (1 - matrix.diagonal() <= _LEAST_PIVOT).any():
        return None
    system = (eye_array(matrix.shape[0], format="csc") - matrix).tocsc()
    try:
        # relax=1 would be faster, but then SuperLU crashes when the elimination overflows.
        lu = splu(system, ordering, 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular
        return None
    return lu if (lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > _LEAST_PIVOT).all() else None


def elimination_order(moves: Moves) -> Ints:
    """A position for each place that keeps the factors sparse, whatever the coefficients."""
    lu: Any = factor(moves.matrix(0.5 / np.diff(moves.start)[moves.source]))
    return lu.perm_c.astype(np.int64)


class Triangle(NamedTuple):
    """The rows of a triangular matrix, negated and without the diagonal, and that diagonal's inverse."""

    start: Ints
    indices: Ints
    entry: Floats
    inverse: Floats


@dataclass(frozen=True, eq=False)
class Factors:
    position: Ints  # (places,) in the factored matrix
    weight: Floats  # (moves,) the entries of M
    direct: tuple[Triangle, Triangle]  # lower, then upper
    transposed: tuple[Triangle, Triangle]

    def solve(self, columns: Floats, *, transposed: bool = False) -> Floats:
        """In place."""
        lower, upper = self.transposed if transposed else self.direct
        _substitute(*lower, False, columns)
        _substitute(*upper, True, columns)
        return columns


def factor_moves(moves: Moves, order: Ints, utility: Floats) -> Factors | None:
    with np.errstate(over="ignore"):
        weight = np.exp(utility)
    shape = (moves.place_count,) * 2
    lu = factor(csc_array((weight, (order[moves.source], order[moves.target])), shape=shape), "NATURAL")
    if lu is None:
        return None
    lower, upper = lu.L, lu.U
    direct = _triangle(lower.tocsr()), _triangle(upper.tocsr())
    return Factors(lu.perm_c[order].astype(np.int64), weight, direct, (_triangle(upper), _triangle(lower)))


def _triangle(matrix: Any) -> Triangle:
    """Of a CSR matrix; of a CSC matrix, its transpose."""
    off = matrix.indices != owners(matrix.indptr)
    start = matrix.indptr - np.arange(len(matrix.indptr))
    indices = matrix.indices[off].astype(np.int32)
    return Triangle(start.astype(np.int64), indices, -matrix.data[off], 1 / matrix.data[~off])


class LuSolver:
    """With G the inverse of I - M, Z = G b.

    Under `absorb`, b on the links S that enter the destination is chosen so that Z is 1 there:
    b = G[S, S]^-1 1. In the same way, sinks on S make the adjoint 0 there.
    """

    def __init__(self, model: RecursiveLogit, factors: Factors):
        self._model, self._factors = model, factors
        self._ends = factors.position[model.moves.source], factors.position[model.moves.target]
        self._z, self._adjoint = (vector_array(model.moves.place_count) for _ in range(2))

    def __call__(self, batch: Batch, volume: Floats) -> Solution | None:
        factors, z, adjoint = self._factors, self._z, self._adjoint
        stop_column = batch.stop_columns(self._model.moves)
        links = np.flatnonzero(stop_column >= 0)
        stops = [
            factors.position[links[stop_column[links] == column]] for column in range(len(batch.destinations))
        ]
        rows = factors.position[batch.journeys.place]
        starts = [batch.column == column for column in range(len(stops))]
        blocks = self._blocks(stops, [rows[own] for own in starts]) if self._model.absorb else None
        if blocks and not all((square < _MOST_RETURNS).all() for square, _ in blocks):
            return None
        z.fill(0)
        for column, stop in enumerate(stops):
            z[stop, column] = np.linalg.solve(blocks[column][0], np.ones(len(stop))) if blocks else 1
        sums = factors.solve(z)[rows, batch.column]
        if not in_range(sums):
            return None
        seed = volume / sums
        adjoint.fill(0)
        np.add.at(adjoint, (rows, batch.column), seed)
        for column, (square, from_starts) in enumerate(blocks or ()):
            adjoint[stops[column], column] -= np.linalg.solve(square.T, seed[starts[column]] @ from_starts)
        use = np.empty(len(factors.weight))
        _move_use(*self._ends, factors.solve(adjoint, transposed=True), z, use)
        return Solution(np.log(sums), np.maximum(use, 0) * factors.weight)

    def _blocks(self, stops: list[Ints], starts: list[Ints]) -> list[tuple[Floats, Floats]]:
        """G[S, S] and G[starts, S] of each destination."""
        blocks = [
            (np.empty((len(s),) * 2), np.empty((len(r), len(s)))) for s, r in zip(stops, starts, strict=True)
        ]
        for k in range(max(map(len, stops))):
            columns = [column for column, stop in enumerate(stops) if k < len(stop)]
            self._z.fill(0)
            self._z[[stops[column][k] for column in columns], columns] = 1
            inverse = self._factors.solve(self._z)
            for column in columns:
                blocks[column][0][:, k] = inverse[stops[column], column]
                blocks[column][1][:, k] = inverse[starts[column], column]
        return blocks


@njit(cache=True)
def _substitute(start: Ints, indices: Ints, entry: Floats, inverse: Floats, upward: bool, x: Floats) -> None:
    for count in range(len(x)):
        row = len(x) - 1 - count if upward else count
        columns = load(x, row)
        for at in range(np.uintp(start[row]), np.uintp(start[row + 1])):
            columns = columns + broadcast(entry[at]) * load(x, indices[at])
        store(x, row, broadcast(inverse[row]) * columns)


@njit(cache=True)
def _move_use(source: Ints, target: Ints, adjoint: Floats, z: Floats, use: Floats) -> None:
    for move in range(len(use)):
        use[move] = vector_sum(load(adjoint, source[move]) * load(z, target[move]))
