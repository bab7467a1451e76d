"""Logit equilibrium by damped Newton steps on link flows, for any population of choosers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from distroute.arrays import Floats
from distroute.network.costs import LinkCosts
from distroute.progress import Progress, silent


@dataclass(frozen=True, eq=False)
class Loading:
    """How the choosers respond to one vector of link times."""

    flow: Floats
    # The sum over choosers of log-sum / time coefficient; its gradient in link time is -flow.
    surplus: float
    # The first-order fall in link flows that a rise in link times brings. Valid until the next loading.
    diversion: Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """`flow` is the response to `time`, and the last loading that the solver asked for."""

    flow: Floats
    time: Floats
    residual: float  # the largest gap between `time` and the time of `flow`, in time units
    iterations: int
    converged: bool


def logit_equilibrium(
    costs: LinkCosts,
    load: Callable[[Floats], Loading],
    *,
    start: Floats | None = None,
    tolerance: float = 1e-10,
    max_iterations: int = 200,
    progress: Progress = silent,
) -> Equilibrium:
    """Solve flow = load(time(flow)), until no link's time is off by more than `tolerance`."""
    point = _Point.at(load(costs.time(0.0)).flow if start is None else start, costs, load)
    iteration = 0
    while point.residual > tolerance and iteration < max_iterations:
        progress("equilibrium", iteration=iteration, residual=point.residual)
        better = _damped_step(point, costs, load)
        if better is None:
            point = _Point.at(point.flow, costs, load)
            break
        point = better
        iteration += 1
    return Equilibrium(point.loading.flow, point.time, point.residual, iteration, point.residual <= tolerance)


@dataclass(frozen=True, eq=False)
class _Point:
    flow: Floats
    time: Floats
    loading: Loading
    merit: float  # Sheffi and Powell's function, least at the equilibrium
    noise: float  # the round-off in the merit
    residual: float

    @staticmethod
    def at(flow: Floats, costs: LinkCosts, load: Callable[[Floats], Loading]) -> "_Point":
        time = costs.time(flow)
        loading = load(time)
        spent = float(flow @ time)
        merit = loading.surplus + spent - float(costs.integral(flow).sum())
        residual = float(np.abs(costs.time(loading.flow) - time).max(initial=0.0))
        return _Point(flow, time, loading, merit, 1e-12 * (abs(loading.surplus) + spent), residual)


def _damped_step(point: _Point, costs: LinkCosts, load: Callable[[Floats], Loading]) -> _Point | None:
    """The next point along the Newton direction, or None once round-off forbids progress."""
    excess = point.flow - point.loading.flow
    slope = np.maximum(costs.slope(point.flow), 0.0)
    direction = _newton_direction(point, excess, np.sqrt(slope))
    descent = float((slope * excess) @ direction)
    step = 1.0
    for _ in range(40):
        trial = _Point.at(np.maximum(point.flow + step * direction, 0.01 * point.flow), costs, load)
        if abs(step * descent) > point.noise:
            if trial.merit <= point.merit + 1e-4 * step * descent:
                return trial
        elif trial.merit < point.merit - point.noise or (
            trial.merit <= point.merit + point.noise and trial.residual < (1 - step / 4) * point.residual
        ):
            return trial
        elif step < 1e-3:
            break
        step /= 2
    return None


def _newton_direction(point: _Point, excess: Floats, root: Floats) -> Floats:
    """Solve (I + S D) d = -excess in its symmetric form, S being the diversion and D = root ** 2."""
    diversion, size = point.loading.diversion, len(excess)
    system = LinearOperator((size, size), lambda u: u + root * diversion(root * u), dtype=float)
    closeness = np.linalg.norm(excess) / max(float(np.linalg.norm(point.flow)), 1e-300)
    scaled, _ = cg(system, -root * excess, rtol=float(np.clip(closeness, 1e-6, 1e-2)), maxiter=2000)
    # Dividing by the root keeps the solve's error small; a flat link can only follow the others.
    steep = root > 1e-6 * root.max(initial=0.0)
    return np.where(steep, scaled / np.where(steep, root, 1.0), -excess - diversion(root * scaled))
