"""Logit equilibrium by damped Newton steps on link flows, for any population of choosers.

Far above capacity a tiny change in flow turns every choice, and Newton's steps become very short. The solver
then goes by continuation: it solves for choosers who weigh time much less, and raises the weight in stages.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from distroute.arrays import Floats
from distroute.network.costs import LinkCosts
from distroute.progress import Progress, silent

_SHORT_STEP = 1 / 50  # of the Newton step; a shorter one calls for continuation
_SOFTEN, _SHARPEN = 512, 8  # factors on the weight of time; powers of two, so that it comes back to 1
_STAGE_EXCESS = 1e-5  # the share of the flow that may be misplaced when a stage ends
_ROUND_OFF = 2e-14  # of the longest link time


@dataclass(frozen=True, eq=False)
class Loading:
    """How the choosers respond to one vector of link times."""

    flow: Floats
    # The sum over choosers of log-sum / time coefficient; its gradient in link time is -flow.
    surplus: float
    # The first-order fall in link flows that a rise in link times brings. Valid until the next loading.
    diversion: Callable[[Floats], Floats]
    # Its diagonal. Where products are dear, giving it has the solver precondition and shorten its solves.
    diagonal: Callable[[], Floats] | None = None


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """`flow` is the response to `time`, and the last loading that the solver asked for.

    Far above capacity, the round-off in `time` moves the response enough to show in the times that it causes.
    `correction` is then the rise in link times that is too small to add to `time`. Flows that respond to it
    to first order cause their own times as exactly as the arithmetic allows.
    """

    flow: Floats
    time: Floats
    residual: float  # the largest gap between `time` and the time of `flow`, in time units
    iterations: int
    converged: bool
    correction: Floats | None = None


def logit_equilibrium(
    costs: LinkCosts,
    load: Callable[[Floats], Loading],
    *,
    start: Floats | None = None,
    tolerance: float = 1e-10,
    max_iterations: int = 200,
    progress: Progress = silent,
) -> Equilibrium:
    """Solve flow = load(time(flow)), from the link flows `start` or else from free flow.

    It has converged when no link's time is off by more than `tolerance`, or by more than round-off.
    """
    point = _Point.at(load(costs.time(0.0)).flow if start is None else start, 1.0, costs, load)
    iteration = 0
    may_soften = True
    correction = None
    while (point.residual > tolerance or point.weight < 1) and iteration < max_iterations:
        progress("equilibrium", iteration=iteration, residual=point.residual)
        iteration += 1
        if point.weight < 1 and point.is_near:
            point = _next_stage(point, costs, load)
            may_soften = False
            continue
        direction = _newton_direction(point, point.excess, enough=tolerance / max(point.residual, tolerance))
        error = np.abs(costs.time(point.moved(direction)) - point.time).max()
        if point.weight == 1 and error <= _ROUND_OFF * point.time.max():
            correction = point.slope * _newton_direction(point, point.excess, 1e-10)
            break
        trial, step = _line_search(point, direction, costs, load)
        if step < _SHORT_STEP and may_soften and not point.is_near:
            point = _Point.at(trial.flow, point.weight / _SOFTEN, costs, load)
            continue
        point = trial
        if not step:
            break
    if point.weight < 1:
        point = _Point.at(point.flow, 1.0, costs, load)
    converged = point.residual <= tolerance or correction is not None
    return Equilibrium(point.loading.flow, point.time, point.residual, iteration, converged, correction)


@dataclass(frozen=True, eq=False)
class _Point:
    flow: Floats
    weight: float  # the choosers respond to this share of the times
    time: Floats
    slope: Floats
    loading: Loading
    merit: float  # Sheffi and Powell's function, least at the equilibrium
    noise: float  # the round-off in the merit
    residual: float

    @staticmethod
    def at(flow: Floats, weight: float, costs: LinkCosts, load: Callable[[Floats], Loading]) -> "_Point":
        time = costs.time(flow)
        slope = np.maximum(costs.slope(flow), 0.0)
        loading = load(weight * time)
        spent = float(flow @ time)
        surplus = loading.surplus / weight
        merit = surplus + spent - float(costs.integral(flow).sum())
        residual = float(np.abs(costs.time(loading.flow) - time).max(initial=0.0))
        return _Point(flow, weight, time, slope, loading, merit, 1e-12 * (abs(surplus) + spent), residual)

    @property
    def excess(self) -> Floats:
        return self.flow - self.loading.flow

    @property
    def is_near(self) -> bool:
        return bool(np.abs(self.excess).sum() <= _STAGE_EXCESS * self.flow.sum())

    def diversion(self, rise: Floats) -> Floats:
        return self.weight * self.loading.diversion(rise)

    def moved(self, change: Floats) -> Floats:
        return np.maximum(self.flow + change, 0.01 * self.flow)


def _next_stage(point: _Point, costs: LinkCosts, load: Callable[[Floats], Loading]) -> _Point:
    """The flows at a higher weight of time, foreseen along the tangent in 1 / weight."""
    pull = (1 - 1 / _SHARPEN) * point.diversion(point.time)
    flow = point.moved(_newton_direction(point, point.excess + pull))
    return _Point.at(flow, _SHARPEN * point.weight, costs, load)


def _line_search(
    point: _Point, direction: Floats, costs: LinkCosts, load: Callable[[Floats], Loading]
) -> tuple[_Point, float]:
    """The next point and the share of `direction` taken, which is 0 if round-off forbids progress."""
    descent = float((point.slope * point.excess) @ direction)
    step = 1.0
    for _ in range(40):
        trial = _Point.at(point.moved(step * direction), point.weight, costs, load)
        if abs(step * descent) > point.noise:
            if trial.merit <= point.merit + 1e-4 * step * descent:
                return trial, step
        elif trial.merit < point.merit - point.noise or (
            trial.merit <= point.merit + point.noise
            and (
                trial.residual < (1 - step / 4) * point.residual
                or (trial.slope * trial.excess) @ direction <= -0.5 * descent
            )
        ):
            return trial, step
        elif step < 1e-3 and point.is_near:
            break
        step /= 2
    return _Point.at(point.flow, point.weight, costs, load), 0.0


def _newton_direction(
    point: _Point, excess: Floats, accuracy: float | None = None, enough: float = 0.0
) -> Floats:
    """`enough` is the share of the residual that may be left when the solver stops."""
    if point.loading.diagonal is None:
        return newton_direction(point.flow, point.diversion, point.slope, excess, accuracy)
    accuracy = accuracy or float(np.clip(enough / 20, _usual_accuracy(point.flow, excess), 1e-2))
    diagonal = point.weight * point.loading.diagonal()
    return newton_direction(point.flow, point.diversion, point.slope, excess, accuracy, diagonal)


def _usual_accuracy(flow: Floats, excess: Floats) -> float:
    closeness = np.linalg.norm(excess) / max(float(np.linalg.norm(flow)), 1e-300)
    return float(np.clip(closeness, 1e-6, 1e-2))


def newton_direction(
    flow: Floats,
    diversion: Callable[[Floats], Floats],
    slope: Floats,
    excess: Floats,
    accuracy: float | None = None,
    diagonal: Floats | None = None,
) -> Floats:
    """Solve (I + S D) d = -excess, S being the diversion and D the slopes."""
    root = np.sqrt(slope)
    accuracy = accuracy or _usual_accuracy(flow, excess)
    scaled = after_diversion(root, diversion, -root * excess, accuracy, diagonal)
    # Dividing by the root keeps the solve's error small; a flat link can only follow the others.
    steep = root > 1e-6 * root.max(initial=0.0)
    return np.where(steep, scaled / np.where(steep, root, 1.0), -excess - diversion(root * scaled))


def after_diversion(
    root: Floats,
    diversion: Callable[[Floats], Floats],
    right: Floats,
    accuracy: float,
    diagonal: Floats | None = None,
) -> Floats:
    """Solve (I + R S R) u = right by conjugate gradients, where R = diag(`root`) is the root of the slopes.

    R u is what is left of a rise R `right` in link times once the choosers have answered it. `diagonal` is
    that of S, for a Jacobi preconditioner.
    """

    def product(flat: Floats) -> Floats:
        return flat + (root * diversion(root * flat.reshape(root.shape))).ravel()

    shape = root.size, root.size
    jacobi = None
    if diagonal is not None:
        scale = 1 + (root**2 * diagonal).ravel()
        jacobi = LinearOperator(shape, lambda flat: flat / scale, dtype=float)
    system = LinearOperator(shape, product, dtype=float)
    return cg(system, right.ravel(), rtol=accuracy, maxiter=2000, M=jacobi)[0].reshape(root.shape)
