"""The inverse model once it is settled which capacities bind: a lower bound, and a local search."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize, nnls

from distroute.arrays import Flags, Floats, Ints
from distroute.capacity.inverse.capacity_terms import CapacityTerms

_MOST_VERTEX_ROUNDS = 200


@dataclass(frozen=True, eq=False)
class Estimate:
    value: float
    values: Floats  # of the free entries
    multiplier: Floats  # (rows,)
    misfit: float  # the route term


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The least route term, were binding rows free to ignore their priors."""

    misfit: float
    multiplier: Floats
    values: Floats


@dataclass(frozen=True, eq=False)
class InverseModel:
    """The route term is |offset + sum_i m_i (fixed[:, i] - by_entry[:, entries of i] @ values of i)|^2.

    A *pattern* flags the rows that bind; the others have no multiplier.
    """

    rows: tuple[CapacityTerms, ...]
    offset: Floats
    fixed: Floats
    by_entry: Floats
    entry_row: Ints
    idle_values: Floats  # what the entries are worth that no flow bears on
    idle_cost: float

    @cached_property
    def feasible_values(self) -> Floats:
        return self._gather([row.feasible for row in self.rows])

    @cached_property
    def binding_values(self) -> Floats:
        return self._gather([row.binding for row in self.rows])

    @cached_property
    def least_cost(self) -> float:
        return self.idle_cost + sum(row.cost(row.feasible) for row in self.rows)

    @cached_property
    def binding_cost(self) -> Floats:
        """What each row adds to the least cost by binding; infinite if it cannot."""
        extra = [
            row.cost(row.binding) - row.cost(row.feasible) if row.can_bind else np.inf for row in self.rows
        ]
        return np.maximum(extra, 0.0)

    def relax(self, pattern: Flags) -> Relaxation:
        """A row's multiplier times its values ranges over the cone of its vertices, so the fit is convex."""
        owner, vertices, columns = self._vertices
        kept = np.flatnonzero(pattern[owner])
        owner, vertices, columns = owner[kept], vertices[kept], columns[:, kept]
        wide = [i for i in np.flatnonzero(pattern).tolist() if len(self.rows[i].entries) > 2]
        for _ in range(_MOST_VERTEX_ROUNDS):
            weights, residual = _nonnegative_fit(columns, self.offset)
            # Two vertices span a row of two entries. Wider rows get theirs as the fit asks for them.
            pull = residual @ self.by_entry
            more = self._columns([(i, self.rows[i].vertex(pull[self.rows[i].entries])) for i in wide])
            useful = residual @ more[2] < -1e-11 * np.linalg.norm(self.offset) * np.linalg.norm(
                more[2], axis=0
            )
            if not useful.any():
                break
            owner, vertices = np.r_[owner, more[0][useful]], np.r_[vertices, more[1][useful]]
            columns = np.c_[columns, more[2][:, useful]]
        else:
            return Relaxation(0.0, pattern.astype(float), self.binding_values)
        multiplier = np.bincount(owner, weights, len(self.rows)).astype(float)
        share = multiplier[self.entry_row]
        values = np.divide(weights @ vertices, share, out=self.binding_values.copy(), where=share > 0)
        return Relaxation(float(residual @ residual), multiplier, values)

    def estimate(self, pattern: Flags, values: Floats) -> Estimate:
        """The best multipliers for the binding rows' values; the other rows take their cheapest."""
        values = np.where(pattern[self.entry_row], values, self.feasible_values)
        values = self._gather(
            [
                row.made_binding(values[row.entries]) if binds else row.feasible
                for row, binds in zip(self.rows, pattern, strict=True)
            ]
        )
        multiplier, residual = self.fit(pattern, values)
        cost = self.idle_cost + sum(row.cost(values[row.entries]) for row in self.rows)
        return Estimate(float(cost + residual @ residual), values, multiplier, float(residual @ residual))

    def fit(self, pattern: Flags, values: Floats) -> tuple[Floats, Floats]:
        columns = self.fixed - self.by_entry @ (self._membership * values[:, None])
        multiplier = np.zeros(len(pattern))
        multiplier[pattern], residual = _nonnegative_fit(columns[:, pattern], self.offset)
        return multiplier, residual

    @cached_property
    def _membership(self) -> Floats:
        return (self.entry_row[:, None] == np.arange(len(self.rows))) * 1.0

    @cached_property
    def _vertices(self) -> tuple[Ints, Floats, Floats]:
        found = []
        for i, row in enumerate(self.rows):
            ramp = np.arange(len(row.entries)) * row.flow
            found += [(i, row.vertex(sign * ramp)) for sign in (1, -1)[: 1 + (len(ramp) > 1)]]
        return self._columns(found)

    def _columns(self, found: list[tuple[int, Floats]]) -> tuple[Ints, Floats, Floats]:
        """The row of each vertex, its values among all entries, and its column of the fit."""
        owner, vertices = np.array([i for i, _ in found], int), np.zeros((len(found), len(self.entry_row)))
        for vertex, (i, values) in zip(vertices, found, strict=True):
            vertex[self.rows[i].entries] = values
        return owner, vertices, self.fixed[:, owner] - self.by_entry @ vertices.T

    def _gather(self, by_row: list[Floats]) -> Floats:
        values = self.idle_values.copy()
        for row, own in zip(self.rows, by_row, strict=True):
            values[row.entries] = own
        return values


def solve_pattern(pattern: Flags, model: InverseModel, cutoff: float) -> Estimate | None:
    """Exact if each binding row has at most one free entry. None if the bound is not below `cutoff`."""
    relaxed = model.relax(pattern)
    bound = model.least_cost + model.binding_cost[pattern].sum() + relaxed.misfit
    if bound >= cutoff:
        return None
    best = model.estimate(pattern, model.binding_values)
    if any(len(model.rows[i].entries) > 1 for i in np.flatnonzero(pattern)):
        for start in (relaxed.values, model.binding_values):
            if not meets_bound(best.value, bound):
                found = (
                    model.estimate(pattern, values) for values in (start, local_search(model, pattern, start))
                )
                best = min(best, *found, key=lambda estimate: estimate.value)
    return best


def meets_bound(value: float, bound: float) -> bool:
    return bool(value - bound <= 1e-8 * max(1.0, value))


def local_search(model: InverseModel, pattern: Flags, start: Floats, precision: float = 1e-9) -> Floats:
    """SLSQP on the binding rows' values, with the multipliers eliminated.

    Each value is its prior plus a rise less a fall, which makes the distance from the prior linear.
    """
    rows = [row for row, binds in zip(model.rows, pattern, strict=True) if binds and len(row.entries) > 1]
    rows = [row for row in rows if (row.upper > row.lower).any()]
    if not rows:
        return start
    entries, centre, flow, lower, upper = (
        np.concatenate([getattr(row, name) for row in rows])
        for name in ("entries", "nearest", "flow", "lower", "upper")
    )
    room = np.r_[upper - centre, centre - lower]
    moves = np.c_[np.eye(len(entries)), -np.eye(len(entries))][:, room > 0]
    effect, owner, values = model.by_entry[:, entries], model.entry_row[entries], start.copy()
    full = (np.unique(owner)[:, None] == owner) * flow
    full /= full.max(axis=1, keepdims=True)
    matrix, target = full @ moves, full @ (model.binding_values[entries] - centre)

    def objective(point: Floats) -> tuple[float, Floats]:
        values[entries] = centre + moves @ point
        multiplier, residual = model.fit(pattern, values)
        return point.sum() + residual @ residual, 1 - 2 * (multiplier[owner] * (residual @ effect)) @ moves

    found = minimize(
        objective,
        np.clip((start[entries] - centre) @ moves, 0.0, room[room > 0]),
        jac=True,
        method="SLSQP",
        bounds=np.c_[np.zeros(moves.shape[1]), room[room > 0]],
        constraints={"type": "eq", "fun": lambda point: matrix @ point - target, "jac": lambda _: matrix},
        options={"maxiter": 300, "ftol": precision},
    )
    values[entries] = centre + moves @ found.x
    return values if np.isfinite(values).all() else start


def _nonnegative_fit(columns: Floats, offset: Floats) -> tuple[Floats, Floats]:
    """The weights >= 0 that bring `offset + columns @ weights` nearest to zero, and what is left."""
    if not columns.size:
        return np.zeros(columns.shape[1]), offset
    weights = nnls(columns, -offset, maxiter=50 * columns.shape[1] + 100)[0]
    return weights, offset + columns @ weights
