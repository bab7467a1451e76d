"""The cells' flows that users answer with themselves, and the prices of those flows.

Both are roots of a function that only a pass over the users gives exactly, while the groups know its Jacobian
roughly. So each step solves with the groups' Jacobian by GMRES, and corrects that by the secants of the steps
before it, as in Anderson's method.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from distroute.arrays import Floats
from distroute.negotiation.peak.queues import QueueJacobian, QueueLinks

_SECANTS = 12
_INNER_ACCURACY, _MOST_PRODUCTS = 0.1, 60
_MOST_STEPS, _MOST_STAGE_STEPS = 150, 25
_HALVINGS = 6
_STAGE_ERROR = 0.01  # of the flows, at which the demand is raised further
_LEAST_STAGE = 1e-3  # of the demand


class Demand(Protocol):
    """All users, in all views. Vectors have a value for each cell, and products are at the last `load`."""

    def load(self, time: Floats) -> Floats:
        """The flows that users choose at these times."""

    def diversion(self, rise: Floats) -> Floats:
        """S v: the flow that leaves each cell when times rise."""

    def transposed_diversion(self, price: Floats) -> Floats:
        """S'v."""

    def diagonal(self) -> Floats:
        """Roughly the diagonal of S."""


class Found(NamedTuple):
    flow: Floats
    residual: float  # the largest gap between a cell's flow and the users' answer, in users
    steps: int


class Secants:
    """The last few moves, and the changes that they made in the function whose root is sought."""

    def __init__(self) -> None:
        self._moves: list[Floats] = []
        self._changes: list[Floats] = []

    def __bool__(self) -> bool:
        return bool(self._moves)

    def add(self, move: Floats, change: Floats) -> None:
        if size := norm(change):
            self._moves = [*self._moves, move / size][-_SECANTS:]
            self._changes = [*self._changes, change / size][-_SECANTS:]

    def step(self, value: Floats, solve: Callable[[Floats], Floats]) -> Floats:
        """Toward the root: by the secants as far as they explain the `value`, and by `solve` for the rest."""
        if not self._moves:
            return -solve(value)
        changes = np.array(self._changes)
        gram = np.einsum("ic,jc->ij", changes, changes) + 1e-10 * np.eye(len(changes))
        weights = np.linalg.solve(gram, np.einsum("ic,c->i", changes, value))
        rest = value - np.einsum("i,ic->c", weights, changes)
        return -np.einsum("i,ic->c", weights, np.array(self._moves)) - solve(rest)


def norm(values: Floats) -> float:
    """Without BLAS, whose sums depend on its number of threads."""
    return float(np.sqrt(np.einsum("c,c", values, values)))


def gmres(product: Callable[[Floats], Floats], right: Floats, accuracy: float) -> Floats:
    """Saad and Schultz's method, without restarts. SciPy's spends a further product, and uses BLAS."""
    if not (size := norm(right)):
        return right
    basis, hessenberg = (
        np.empty((_MOST_PRODUCTS + 1, len(right))),
        np.zeros((_MOST_PRODUCTS + 1, _MOST_PRODUCTS)),
    )
    basis[0], null = right / size, np.ones(_MOST_PRODUCTS + 1)
    for count in range(1, _MOST_PRODUCTS + 1):
        vector, column = product(basis[count - 1]), hessenberg[:, count - 1]
        column[:count] = np.einsum("ic,c->i", basis[:count], vector)
        vector = vector - np.einsum("i,ic->c", column[:count], basis[:count])
        column[count] = norm(vector)
        if not column[count] > 1e-12 * norm(column):
            break
        basis[count] = vector / column[count]
        # The residual is size / |null|, where null' hessenberg = 0 and null[0] = 1.
        null[count] = -(null[:count] * column[:count]).sum() / column[count]
        if accuracy * norm(null[: count + 1]) >= 1:
            break
    weights = np.linalg.lstsq(hessenberg[: count + 1, :count], size * np.eye(count + 1)[0])[0]
    return np.einsum("i,ic->c", weights, basis[:count])


def find_flows(links: QueueLinks, demand: Demand, start: Floats | None, tolerance: float) -> Found:
    """Solve x = load(y(x)) from `start`. Without one, or if that fails, the demand is raised in stages.

    The caller must check the residual. The last `load` is at the times of the flows that are returned.
    """
    steps = 0
    if start is not None:
        found = _newton(links, demand, start, 1.0, tolerance, _MOST_STEPS)
        if found.residual <= tolerance:
            return found
        steps = found.steps
    flow, reached, stage = np.zeros(links.size), 0.0, 0.5
    while reached < 1 and stage > _LEAST_STAGE:
        share = min(reached + stage, 1.0)
        guess = flow if reached else share * demand.load(links.time(flow))
        rough = max(_STAGE_ERROR * guess.max(), tolerance)
        found = _newton(links, demand, guess, share, rough, _MOST_STAGE_STEPS)
        steps += found.steps
        if found.residual <= rough:
            flow, reached = found.flow, share
            stage *= 1.5 if found.steps <= _MOST_STAGE_STEPS // 4 else 1.0
        else:
            stage = (share - reached) / 3
    found = _newton(links, demand, flow, 1.0, tolerance, _MOST_STEPS)
    return found._replace(steps=steps + found.steps)


def flows_near(links: QueueLinks, demand: Demand, time: Floats) -> Floats:
    """A start from a guess of the times. Users overreact to an error in those, so it takes a step in them."""
    flow = demand.load(time)
    jacobian = links.jacobian(flow)
    moved = _solve_flows(jacobian, demand, 1.0, demand.diversion(links.time(flow) - time))
    return np.maximum(flow - moved, 0.0)


def find_prices(
    jacobian: QueueJacobian,
    demand: Demand,
    time_gradient: Callable[[Floats], Floats],
    start: Floats,
    accuracy: float,
) -> Floats:
    """What one more vehicle in each cell adds to the objective: solve price = J' time_gradient(price).

    `time_gradient` is the derivative in the cells' times of the objective plus `price . flow`. Its last
    call is at the prices that are returned.
    """
    diagonal, secants = demand.diagonal(), Secants()

    def solve(right: Floats) -> Floats:
        def product(values: Floats) -> Floats:
            price = jacobian.relieved_transposed(values, diagonal)
            return price + jacobian.transposed(demand.transposed_diversion(price))

        return jacobian.relieved_transposed(gmres(product, right, _INNER_ACCURACY), diagonal)

    price, gap = start, start - jacobian.transposed(time_gradient(start))
    for _ in range(_MOST_STAGE_STEPS):
        if norm(gap) <= accuracy * norm(price):
            break
        move = secants.step(gap, solve)
        price, before = price + move, gap
        gap = price - jacobian.transposed(time_gradient(price))
        secants.add(move, gap - before)
    return price


def _solve_flows(jacobian: QueueJacobian, demand: Demand, share: float, right: Floats) -> Floats:
    """Roughly solve (I + share S J) v = right."""
    diagonal = share * demand.diagonal()

    def product(values: Floats) -> Floats:
        change = jacobian.relieved(values, diagonal)
        return change + share * demand.diversion(jacobian.product(change))

    return jacobian.relieved(gmres(product, right, _INNER_ACCURACY), diagonal)


def _newton(
    links: QueueLinks, demand: Demand, flow: Floats, share: float, tolerance: float, most: int
) -> Found:
    """Damped steps on x - share load(y(x)) = 0."""

    def gap_at(flow: Floats) -> Floats:
        return flow - share * demand.load(links.time(flow))

    gap, secants = gap_at(flow), Secants()
    for step in range(most):
        if not np.abs(gap).max() > tolerance:
            return Found(flow, float(np.abs(gap).max()), step)
        jacobian = links.jacobian(flow)
        move = secants.step(gap, lambda right: _solve_flows(jacobian, demand, share, right))  # noqa: B023
        for length in 0.5 ** np.arange(1 if secants else _HALVINGS):
            trial = np.maximum(flow + length * move, 0.0)
            trial_gap = gap_at(trial)
            if norm(trial_gap) < norm(gap):
                break
        else:
            gap_at(flow)
            if not secants:
                break
            secants = Secants()
            continue
        # Secants from far away mislead, as the function bends.
        if length == 1:
            secants.add(trial - flow, trial_gap - gap)
        flow, gap = trial, trial_gap
    return Found(flow, float(np.abs(gap).max()), step + 1)
