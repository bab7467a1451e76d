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

_SECANTS = 6
_ROUGH = 0.1  # the accuracy of a solve with the groups' Jacobian
_FINE = 0.01  # and with the exact one
_MOST_PRODUCTS = 60
_MOST_STEPS = 400
_MOST_STAGES = 120
_MOST_STAGE_STEPS = 25
# The length of an Euler step: from empty roads, from a near start, and where it is as good as Newton's.
_COLD_PACE = 0.2
_WARM_PACE = 4.0
_FULL_PACE = 1e3
_HALVINGS = 8
_DIFFERENCE = 1e-8  # the step of a finite difference, against the flows
_STAGE_ERROR = 0.002  # of the largest flow, at which the demand is raised further
_LEAST_STAGE = 1e-3  # of the demand


class Demand(Protocol):
    """All users, in all views. Vectors have a value for each cell, and products are at the last `load`."""

    def load(self, time: Floats) -> Floats:
        """The flows that users choose at these times."""

    def diversion(self, rise: Floats) -> Floats:
        """S v: the flow that leaves each cell when times rise."""

    def transposed_diversion(self, price: Floats) -> Floats:
        """S'v."""

    def diversion_diagonal(self) -> Floats:
        """Roughly the diagonal of S."""


class Found(NamedTuple):
    flow: Floats
    residual: float  # the largest gap between a cell's flow and the users' answer, as time to serve it


class Secants:
    """The last few moves, and the changes that they made in the function F whose root is sought."""

    def __init__(self) -> None:
        self._moves: list[Floats] = []
        self._changes: list[Floats] = []

    def add(self, move: Floats, change: Floats) -> None:
        self._moves = [*self._moves, move][-_SECANTS:]
        self._changes = [*self._changes, change][-_SECANTS:]

    def step(self, value: Floats, solve: Callable[[Floats], Floats], pace: float = np.inf) -> Floats:
        """Solve (F' + I / pace) step = -value: by the secants as far as they reach, and then by `solve`."""
        if not self._moves:
            return -solve(value)
        moves = np.array(self._moves)
        changes = np.array(self._changes) + moves / pace
        gram = np.einsum("ic,jc->ij", changes, changes)
        gram += np.diag(1e-10 * gram.diagonal() + 1e-300)
        weights = np.linalg.solve(gram, np.einsum("ic,c->i", changes, value))
        return -np.einsum("i,ic->c", weights, moves) - solve(value - np.einsum("i,ic->c", weights, changes))


def norm(values: Floats) -> float:
    """Without BLAS, whose sums depend on its number of threads."""
    return float(np.sqrt(np.einsum("c,c", values, values)))


def gmres(product: Callable[[Floats], Floats], right: Floats, accuracy: float) -> Floats:
    """Saad and Schultz's method, without restarts. SciPy's spends a further product, and uses BLAS."""
    if not (size := norm(right)):
        return right
    basis = np.empty((_MOST_PRODUCTS + 1, len(right)))
    basis[0] = right / size
    hessenberg = np.zeros((_MOST_PRODUCTS + 1, _MOST_PRODUCTS))
    null = np.ones(_MOST_PRODUCTS + 1)
    for count in range(1, _MOST_PRODUCTS + 1):
        vector = product(basis[count - 1])
        column = hessenberg[:, count - 1]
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
    """Solve x = load(y(x)), from `start` or from empty roads. The caller must check the residual.

    The last `load` is at the times of the flows that are returned.
    """
    found = _settle(links, demand, start, tolerance)
    return found if found.residual <= tolerance else _raise_demand(links, demand, tolerance)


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
    diagonal = demand.diversion_diagonal()
    secants = Secants()

    def solve(right: Floats) -> Floats:
        def product(values: Floats) -> Floats:
            price = jacobian.relieved_transposed(values, diagonal)
            return price + jacobian.transposed(demand.transposed_diversion(price))

        return jacobian.relieved_transposed(gmres(product, right, _ROUGH), diagonal)

    price = start
    gap = price - jacobian.transposed(time_gradient(price))
    for _ in range(_MOST_STAGE_STEPS):
        if norm(gap) <= accuracy * norm(price):
            break
        move = secants.step(gap, solve)
        price = price + move
        before = gap
        gap = price - jacobian.transposed(time_gradient(price))
        secants.add(move, gap - before)
    return price


def _residual(links: QueueLinks, gap: Floats) -> float:
    return float((np.abs(gap).reshape(-1, links.cells).max(axis=1) * links.headway).max())


def _solve_flows(jacobian: QueueJacobian, demand: Demand, share: float, right: Floats) -> Floats:
    """Roughly solve (I + share S J) v = right."""
    diagonal = share * demand.diversion_diagonal()

    def product(values: Floats) -> Floats:
        change = jacobian.relieved(values, diagonal)
        return change + share * demand.diversion(jacobian.product(change))

    return jacobian.relieved(gmres(product, right, _ROUGH), diagonal)


def _settle(links: QueueLinks, demand: Demand, start: Floats | None, tolerance: float) -> Found:
    """Follow dx/dt = load(y(x)) - x by implicit Euler steps, which lengthen into Newton's.

    This is pseudo-transient continuation (Kelley and Keyes, 1998). Unlike a line search it lets the gap
    grow on the way, and so is not caught where a queue begins or ends.
    """
    flow = np.zeros(links.size) if start is None else start
    pace = _COLD_PACE if start is None else _WARM_PACE
    gap = flow - demand.load(links.time(flow))
    secants = Secants()

    def solve(right: Floats) -> Floats:
        # (I + S J + I / pace) v = right
        share = pace / (1 + pace)
        return share * _solve_flows(links.jacobian(flow), demand, share, right)

    for _ in range(_MOST_STEPS):
        if not _residual(links, gap) > tolerance:
            break
        move = secants.step(gap, solve, pace)
        new_gap = flow + move - demand.load(links.time(flow + move))
        error = norm(new_gap + move / pace) / norm(gap)  # of the gap that the step expected
        if error < 1:
            secants.add(move, new_gap - gap)
            flow = flow + move
            gap = new_gap
            pace = min(pace * (2 if error < 0.4 else 1.2 if error < 0.7 else 0.7), _FULL_PACE)
        else:
            demand.load(links.time(flow))
            secants = Secants()
            pace = min(pace, _WARM_PACE) / 3
    return Found(flow, _residual(links, gap))


def _raise_demand(links: QueueLinks, demand: Demand, tolerance: float) -> Found:
    """Where choice is very sharp, flows circle the equilibrium. Then it is followed up from no demand."""
    flow = np.zeros(links.size)
    reached = 0.0  # the share of the demand whose equilibrium `flow` is
    stage = 0.25
    for _ in range(_MOST_STAGES):
        if reached == 1 or stage < _LEAST_STAGE:
            break
        share = min(reached + stage, 1.0)
        guess = flow if reached else share * demand.load(links.time(flow))
        rough = max(_STAGE_ERROR * _residual(links, guess), tolerance)
        found = _newton(links, demand, guess, share, rough)
        if found.residual <= rough:
            flow = found.flow
            reached = share
            stage *= 1.3
        else:
            stage = (share - reached) / 3
    return _newton(links, demand, flow, 1.0, tolerance)


def _newton(links: QueueLinks, demand: Demand, flow: Floats, share: float, tolerance: float) -> Found:
    """Damped steps on x - share load(y(x)) = 0, with the exact Jacobian, by finite differences."""

    def gap_at(flow: Floats) -> Floats:
        return flow - share * demand.load(links.time(flow))

    def product(values: Floats) -> Floats:
        change = jacobian.relieved(values, diagonal)
        step = _DIFFERENCE * norm(flow) / norm(change)
        return (gap_at(flow + step * change) - gap) / step

    gap = gap_at(flow)
    for _ in range(_MOST_STAGE_STEPS):
        if not _residual(links, gap) > tolerance:
            break
        jacobian = links.jacobian(flow)
        diagonal = share * demand.diversion_diagonal()
        move = -jacobian.relieved(gmres(product, gap, _FINE), diagonal)
        for length in 0.5 ** np.arange(_HALVINGS):
            trial_gap = gap_at(flow + length * move)
            if norm(trial_gap) < (1 - length / 10) * norm(gap):
                flow = flow + length * move
                gap = trial_gap
                break
        else:
            gap_at(flow)
            break
    return Found(flow, _residual(links, gap))
