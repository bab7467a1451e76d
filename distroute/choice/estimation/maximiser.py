"""Maximum likelihood by BFGS in a trust region, and the classical and robust covariance of the estimates.

The search runs in natural units, each coefficient times a typical size of its attribute. The steps are
not SciPy's: `benchmarks/choice_optimisers.py` shows that those take more evaluations or more time.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from distroute.arrays import Flags, Floats, Ints
from distroute.checkpoint import Journal
from distroute.choice.estimation.likelihood import Likelihood, LikelihoodPoint
from distroute.errors import NoSolutionError
from distroute.progress import Progress, silent

_DIFFERENCE = 5e-5
_FIRST_RADIUS, _RADIUS_AFTER_REFRESH, _LEAST_RADIUS = 2.0, 1e-3, 1e-11
_STEPS_BETWEEN_REFRESHES = 15
# Information below this share of an attribute's observed total is rounding error in the differences.
_NO_INFORMATION, _LEAST_TOTAL = 1e-7, 100.0
_RUNAWAY_STEP = 0.02  # a Newton step this long that gains nothing leads off to infinity


class Limits(NamedTuple):
    tolerance: float = 1e-9
    max_iterations: int = 300


@dataclass(frozen=True, eq=False)
class Fit:
    coefficients: Floats  # all of them
    free: Ints
    at: LikelihoodPoint
    information: Floats  # (free, free) minus the Hessian
    score_products: Floats  # (free, free) the sum over trips of score score'
    status: str  # converged, max_iterations, stalled or not_a_maximum
    decrement: float  # g' H^-1 g
    history: list[float]  # the log-likelihood at the start and after each step

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def covariance(self, *, robust: bool = False) -> Floats:
        """H^-1, or if `robust` the sandwich H^-1 (sum of score score') H^-1; NaN unless H is positive."""
        size = np.sqrt(np.abs(np.diag(self.information))) + 1e-150
        scaled = self.information / np.outer(size, size)
        if not (np.isfinite(scaled).all() and (np.linalg.eigvalsh(scaled) > 1e-14).all()):
            return np.full_like(scaled, np.nan)
        inverse = np.linalg.inv(scaled) / np.outer(size, size)
        return inverse @ self.score_products @ inverse if robust else inverse


class Maximiser:
    """One likelihood, and the free coefficients to maximise it over."""

    def __init__(
        self,
        likelihood: Likelihood,
        free: Ints,
        journal: Journal | None = None,
        stage: str = "fitting",
        progress: Progress = silent,
    ):
        self.likelihood, self.free, self.stage = likelihood, free, stage
        self._journal, self._progress = journal or Journal(), progress
        self.size, totals = (figures[free] for figures in likelihood.magnitudes())
        noise = np.sqrt(_NO_INFORMATION * np.maximum(totals, _LEAST_TOTAL))
        self._noise = np.outer(noise, noise)
        self._recent: deque[str] = deque()

    def evaluate(self, coefficients: Floats, *, whole: bool = False) -> LikelihoodPoint | None:
        """None where the model diverges. Unless `whole`, only the value and the gradient are sure."""
        key, entries = f"{self.stage} {coefficients.tobytes().hex()}", self._journal.entries
        if key not in entries or (whole and entries[key] and not len(entries[key][2])):
            self._journal.record(key, self._compute(coefficients))
        found = entries[key] and LikelihoodPoint(*entries[key])
        self._recent.append(key)
        if len(self._recent) > 2 * len(self.free) + 8:
            old = self._recent.popleft()
            if entries[old] and old not in self._recent:
                entries[old] = [*entries[old][:2], np.zeros(0), np.zeros(0)]
        return found

    def _compute(self, coefficients: Floats) -> list[object] | None:
        try:
            found = self.likelihood(coefficients)
        except NoSolutionError:
            return None
        return list(found) if np.isfinite([found.value, *found.gradient]).all() else None

    def maximise(self, start: Floats, limits: Limits, guess: Floats | None = None) -> Fit:
        """From a start where the model is finite. `guess` approximates the information matrix there."""
        point, at = start, self.evaluate(start)
        assert at is not None
        history, radius, exact = [at.value], _FIRST_RADIUS, False
        matrix = None if guess is None else guess / np.outer(self.size, self.size)
        while True:
            steps = len(history)
            if matrix is not None:
                point, at, radius = self._bfgs_steps(
                    point, at, self._positive(matrix), radius, history, limits
                )
            stalled = exact and len(history) == steps <= limits.max_iterations
            matrix, exact = self._information(point), True
            radius = max(radius, _RADIUS_AFTER_REFRESH)
            gradient = at.gradient[self.free] / self.size
            newton = np.asarray(np.linalg.solve(self._positive(matrix), gradient), dtype=float)
            decrement = float(gradient @ newton)
            if decrement < limits.tolerance or stalled:
                status = self._status(matrix, newton, decrement, limits)
            elif len(history) > limits.max_iterations:
                status = "max_iterations"
            else:
                continue
            return self._fit(point, matrix, status, decrement, history)

    def _fit(self, point: Floats, matrix: Floats, status: str, decrement: float, history: list[float]) -> Fit:
        """The runs that gave the information matrix also give each trip's score."""
        at = self.evaluate(point, whole=True)
        assert at is not None
        scores = np.zeros((len(self.free), len(at.by_trip)))
        for j, (above, below, width) in enumerate(self._sides(point, whole=True)):
            scores[j] = (above.by_trip - below.by_trip) / width * self.size[j]
        information = matrix * np.outer(self.size, self.size)
        products = scores * self.likelihood.weight @ scores.T
        return Fit(point, self.free, at, information, products, status, decrement, history)

    def _moved(self, point: Floats, step: Floats) -> Floats:
        moved = point.copy()
        moved[self.free] += step / self.size
        return moved

    def _positive(self, matrix: Floats) -> Floats:
        values, vectors = np.linalg.eigh(matrix / self._noise)
        return (vectors * np.maximum(np.abs(values), 1) @ vectors.T) * self._noise

    def _bfgs_steps(
        self,
        point: Floats,
        at: LikelihoodPoint,
        matrix: Floats,
        radius: float,
        history: list[float],
        limits: Limits,
    ) -> tuple[Floats, LikelihoodPoint, float]:
        """BFGS steps, until its matrix says that the top is reached or has grown old."""
        last = min(len(history) + _STEPS_BETWEEN_REFRESHES + len(self.free), limits.max_iterations + 1)
        while len(history) < last and radius >= _LEAST_RADIUS:
            gradient = at.gradient[self.free] / self.size
            step, full = _trust_step(matrix, gradient, radius)
            promised = gradient @ step
            # Go a little past the tolerance, so that the costly check with the true matrix passes.
            if full and promised < limits.tolerance / 10:
                break
            trial = self._moved(point, step)
            there = self.evaluate(trial)
            rounding = 1e-13 * (abs(at.value) + self.likelihood.counts.sum())
            gain = -np.inf if there is None else there.value - at.value + rounding
            length = float(np.linalg.norm(step))
            if there is None or gain < 1e-4 * promised:
                radius = length / 4
                continue
            if gain > 0.25 * promised:
                radius = max(radius, 2 * length)
            matrix = _bfgs_update(matrix, step, gradient - there.gradient[self.free] / self.size)
            point, at = trial, there
            history.append(at.value)
            self._progress(self.stage, iteration=len(history) - 1, log_likelihood=at.value)
        return point, at, radius

    def _information(self, point: Floats) -> Floats:
        """By central differences of the exact gradient."""
        matrix = np.zeros((len(self.free),) * 2)
        for j, (above, below, width) in enumerate(self._sides(point, whole=False)):
            matrix[j] = (below.gradient - above.gradient)[self.free] / self.size / width
            self._progress(f"{self.stage}: curvature", coefficient=j + 1, of=len(self.free))
        return (matrix + matrix.T) / 2

    def _sides(
        self, point: Floats, *, whole: bool
    ) -> Iterator[tuple[LikelihoodPoint, LikelihoodPoint, float]]:
        """Just above and below the point in each free coefficient, and the distance between the two."""
        for step in np.eye(len(self.free)) * _DIFFERENCE:
            sides = [self.evaluate(self._moved(point, sign * step), whole=whole) for sign in (1, -1)]
            # At the very edge of divergence only one side exists.
            above, below = (side or self.evaluate(point, whole=whole) for side in sides)
            assert above is not None and below is not None
            yield above, below, _DIFFERENCE * max(sum(side is not None for side in sides), 1)

    def _status(self, matrix: Floats, newton: Floats, decrement: float, limits: Limits) -> str:
        """Raise if the level ground reached is not one point."""
        values, vectors = np.linalg.eigh(matrix / self._noise)
        # With one scale the log-likelihood is concave, so a negative value is rounding error too.
        level = (np.abs(values) if self.likelihood.model.nested else values) < 1
        flat = (vectors[:, level] ** 2).sum(axis=1) > 1e-6
        if decrement < Limits().tolerance:
            flat |= np.abs(newton) > _RUNAWAY_STEP
        if flat.any():
            raise self._not_identified(flat)
        if decrement >= limits.tolerance:
            return "stalled"
        return "converged" if (values > 0).all() else "not_a_maximum"

    def _not_identified(self, flat: Flags) -> NoSolutionError:
        names = [self.likelihood.model.names[j] for j in self.free[flat]]
        if len(names) == 1:
            cause = (
                f"the trips cannot determine {names[0]}: its attribute is the same on all routes, or every "
                "trip takes the least (or the most) of it, so the coefficient runs off to infinity"
            )
        else:
            cause = (
                f"the trips cannot determine {', '.join(names)}: their attributes are collinear or the same "
                "on all routes, or they explain the choices perfectly and run off to infinity"
            )
        mend = f"fix {'it' if len(names) == 1 else 'one or more'} in beta or omega, and leave it out of free"
        return NoSolutionError(f"not_identified: {cause}; {mend}", "not_identified", {"attributes": names})


def _trust_step(matrix: Floats, gradient: Floats, radius: float) -> tuple[Floats, bool]:
    """The best step of the quadratic model within the radius, and whether it is the full Newton step."""
    values, vectors = np.linalg.eigh(matrix)
    values, along = np.maximum(values, 1e-14 * values.max(initial=0)), gradient @ vectors

    def excess(damping: float) -> float:
        return float(np.linalg.norm(along / (values + damping))) - radius

    if excess(0.0) <= 0:
        return vectors @ (along / values), True
    damping = brentq(excess, 0, 2 * np.linalg.norm(along) / radius, xtol=1e-30, rtol=1e-3, disp=False)
    return vectors @ (along / (values + damping)), False


def _bfgs_update(matrix: Floats, step: Floats, drop: Floats) -> Floats:
    """BFGS, with Powell's damping to keep the matrix positive where the likelihood is not concave."""
    image = matrix @ step
    expected, seen = step @ image, step @ drop
    if seen < 0.2 * expected:
        share = 0.8 * expected / (expected - seen)
        drop = share * drop + (1 - share) * image
    return matrix - np.outer(image, image) / expected + np.outer(drop, drop) / (step @ drop)
