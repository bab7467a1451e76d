"""How fast a chain forgets its start: the spectral gap, and the distance from the stationary distribution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from distroute.arrays import Floats
from distroute.pricing.mdp.transitions.law import TransitionMatrix
from distroute.pricing.solvers.markov_chain import is_dense
from distroute.progress import Progress

_MOST_EIGEN_STATES = 400
_MOST_SQUARED_STATES = 700
_FOLLOWED = 6  # starting states
_SHORT_TRACE = 10  # days


@dataclass(frozen=True)
class Mixing:
    gap: float | None
    distances: list[float]  # from the worst start, on day 1, 2, ...
    time: int | None  # the first day within the threshold
    every_start: bool  # false if the worst start was searched for, so that distances are lower bounds


def mixing(
    chain: TransitionMatrix,
    stationary: Floats,
    starts: list[int],
    threshold: float,
    days: int,
    progress: Progress,
) -> Mixing:
    """`starts` are states likely to be among the slowest to forget."""
    progress("spectral gap")
    gap = spectral_gap(chain)
    if gap is not None and len(stationary) > _MOST_SQUARED_STATES and (1 - gap) ** days / 2 > threshold:
        days = min(days, _SHORT_TRACE)  # the distance cannot reach the threshold in time
    distance = (
        _every_start(chain, stationary)
        if is_dense(chain)
        else _WorstStart(chain, stationary, starts, threshold)
    )
    distances: list[float] = []
    while len(distances) < days:
        distances.append(distance())
        progress("mixing", day=len(distances), distance=distances[-1])
        if distances[-1] <= threshold:
            return Mixing(gap, distances, len(distances), is_dense(chain))
    squares = is_dense(chain) and len(stationary) <= _MOST_SQUARED_STATES
    return Mixing(
        gap, distances, _time_by_squaring(chain, stationary, threshold) if squares else None, is_dense(chain)
    )


def spectral_gap(chain: TransitionMatrix) -> float | None:
    """1 less the second largest modulus of an eigenvalue; None if Arnoldi's method does not settle."""
    size = chain.shape[0]
    # Taking away the mean turns the eigenvalue 1 into 0, and leaves the others.
    if is_dense(chain) and size <= _MOST_EIGEN_STATES:
        return max(1 - float(np.abs(np.linalg.eigvals(chain - 1 / size)).max()), 0.0)

    def deflated(values: Floats) -> Floats:
        return chain @ values - values.mean()

    start = deflated(deflated(np.random.default_rng(0).standard_normal(size)))
    if np.abs(start).max() < 1e-13:
        return 1.0
    operator, width = LinearOperator((size, size), deflated, dtype=float), 12 if size > 10**5 else 20
    try:
        largest = eigs(operator, 1, v0=start, ncv=width, tol=1e-7, maxiter=20, return_eigenvectors=False)
    except ArpackError:
        return None
    return max(1 - float(np.abs(largest).max()), 0.0)


def _total_variation(rows: Floats, stationary: Floats) -> float:
    return float(np.abs(rows - stationary).sum(axis=-1).max()) / 2


def _every_start(matrix: Floats, stationary: Floats) -> Callable[[], float]:
    matrix, power = np.where(matrix > 1e-100, matrix, 0.0), np.eye(len(stationary))

    def next_day() -> float:
        power[:] = power @ matrix
        power[power < 1e-100] = 0.0  # subnormal numbers are slow
        return _total_variation(power, stationary)

    return next_day


def _time_by_squaring(matrix: Floats, stationary: Floats, threshold: float) -> int | None:
    """The distance never grows, so the day is found by bisection. None beyond what rounding allows."""
    powers = [matrix]
    while _total_variation(powers[-1], stationary) > threshold:
        if len(powers) > 36:
            return None
        last = np.where(powers[-1] > 1e-100, powers[-1], 0.0)
        square = last @ last
        powers.append(square / square.sum(axis=1, keepdims=True))
    reached, day = np.eye(len(stationary)), 0
    for exponent in reversed(range(len(powers) - 1)):
        if _total_variation(further := reached @ powers[exponent], stationary) > threshold:
            reached, day = further, day + 2**exponent
    return day + 1


class _WorstStart:
    """Follows a few starts day by day, and looks for worse ones as Hager's norm estimator does.

    The set on which the worst start so far exceeds the stationary distribution is an event; one backward
    pass gives its probability from every start, and the extremes are the next candidates.
    """

    def __init__(self, chain: TransitionMatrix, stationary: Floats, starts: list[int], threshold: float):
        self._chain, self._stationary, self._threshold, self._day = chain, stationary, threshold, 0
        self._rows = {start: self._row(start) for start in starts}

    def __call__(self) -> float:
        self._day += 1
        for start, row in self._rows.items():
            self._rows[start] = self._chain.T @ row
        distance = self._rank()
        if self._day <= _SHORT_TRACE or self._day.bit_count() == 1 or distance <= self._threshold:
            while self._find_candidates():
                distance, before = self._rank(), distance
                if distance <= before + 1e-9:
                    break
        return min(distance, 1.0)

    def _rank(self) -> float:
        """Keep the farthest rows, in order, and return the greatest distance."""
        distances = {start: _total_variation(row, self._stationary) for start, row in self._rows.items()}
        ranked = sorted(distances, key=distances.__getitem__, reverse=True)[:_FOLLOWED]
        self._rows = {start: self._rows[start] for start in ranked}
        return distances[ranked[0]]

    def _find_candidates(self) -> bool:
        chance = (next(iter(self._rows.values())) > self._stationary).astype(float)
        for _ in range(self._day):
            chance = self._chain @ chance
        known = chance[list(self._rows)]
        rises = {
            int(chance.argmax()): chance.max() - known.max(),
            int(chance.argmin()): known.min() - chance.min(),
        }
        new = {start: self._row(start) for start, rise in rises.items() if rise > 1e-9}
        self._rows |= new
        return bool(new)

    def _row(self, start: int) -> Floats:
        row = np.zeros(len(self._stationary))
        row[start] = 1.0
        for _ in range(self._day):
            row = self._chain.T @ row
        return row
