"""The forward model, by regularised Newton steps on its dual: one multiplier for each limited link."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from distroute.arrays import Floats, Ints
from distroute.capacity.problem import Problem, Solution
from distroute.executor import IN_PROCESS, Executor
from distroute.network.route_loading import RouteLoader, route_totals
from distroute.progress import Progress, silent


@dataclass(frozen=True, eq=False)
class DualPoint:
    multiplier: Floats
    utility: Floats  # of each link: minus alpha times its surcharge
    value: float
    noise: float  # the round-off in the value
    slack: Floats  # the gradient
    residual: float
    # Weigh each row by its multiplier: the least use that any flows make, less the base capacity.
    # Above 0 only where that exceeds round-off, which proves that no flows fit.
    shortfall: float


class Dual:
    """psi(m) = sum of volume times log-sum, plus base capacity times m."""

    def __init__(self, problem: Problem, executor: Executor = IN_PROCESS):
        supply = problem.supply
        self.supply, self.usage, self.usage_transposed = supply, supply.usage, supply.usage.T.tocsr()
        self.loader = RouteLoader(
            problem.routes,
            problem.demand.volume,
            executor,
            base=-problem.alpha * route_totals(problem.routes, supply.cost),
            only=np.diff(self.usage_transposed.indptr) > 0,
        )
        self.scale = np.maximum(supply.base, min(1.0, problem.demand.total))
        self.volume, self.size = problem.demand.total, abs(self.usage)

    def at(self, multiplier: Floats) -> DualPoint:
        utility = -(self.usage_transposed @ multiplier)
        load, offered = self.loader.load(utility), float(self.supply.base @ multiplier)
        slack = self.supply.base - self.usage @ load.flow
        # A link with no base capacity can still carry much, and its slack is only as exact as those flows.
        scale = np.maximum(self.scale, 1e-2 * (self.size @ load.flow))
        residual = float(np.abs(np.minimum(multiplier, slack / scale)).max(initial=0.0))
        gross = float(np.abs(utility) @ load.flow)
        shortfall = -load.best - offered
        proven = shortfall > 1e-9 * max(offered, gross, 1e-3 * self.volume * multiplier.max(initial=0.0))
        noise = 1e-13 * (abs(load.logsum) + offered + gross + self.volume)
        return DualPoint(
            multiplier, utility, load.logsum + offered, noise, slack, residual, shortfall * proven
        )

    def hessian(self, point: DualPoint, rows: Ints) -> Floats:
        """C diag(h) C' less each pair's (C h)(C h)' / volume, on some rows, where C = (I - F) A."""
        usage = self.usage[rows]
        links = np.unique(usage.indices)
        usage = usage[:, links]
        return usage @ (usage @ self.loader.response(point.utility, links)).T


def solve_dual(
    problem: Problem,
    executor: Executor = IN_PROCESS,
    *,
    tolerance: float = 1e-10,
    max_iterations: int = 1000,
    progress: Progress = silent,
) -> Solution:
    dual = Dual(problem, executor)
    point, damping, iteration = dual.at(np.zeros(len(problem.supply.base))), 1.0, 0
    while point.residual > tolerance and not point.shortfall and iteration < max_iterations:
        progress("solving", iteration=iteration, residual=point.residual)
        better, damping = _damped_step(dual, point, damping)
        if better is None:
            break
        point, iteration = better, iteration + 1
    flow = dual.loader.route_flows(point.utility)
    if point.residual <= tolerance:
        return Solution("optimal", flow, iteration, point.multiplier, point.residual)
    return Solution(
        "infeasible" if point.shortfall else "stalled", flow, iteration, point.multiplier, point.residual
    )


def _damped_step(dual: Dual, point: DualPoint, damping: float) -> tuple[DualPoint | None, float]:
    """The next point and damping; no point once round-off forbids progress."""
    rows = np.flatnonzero((point.multiplier > 0) | (point.slack < 0))
    hessian, slack, now = dual.hessian(point, rows), point.slack[rows], point.multiplier[rows]
    for _ in range(60):
        step = _projected_step(hessian, slack, now, damping * np.abs(slack).max())
        if step is not None:
            predicted = -float(slack @ step + step @ hessian @ step / 2)
            multiplier = point.multiplier.copy()
            multiplier[rows] += step
            trial = dual.at(multiplier)
            fall, lower = point.value - trial.value, max(damping / 4, 1e-12)
            if predicted > point.noise and fall >= 1e-4 * predicted:
                return trial, lower if fall > 0.75 * predicted else damping
            if abs(predicted) <= point.noise and fall >= -point.noise and trial.residual < point.residual:
                return trial, lower
        damping *= 4
    return None, damping


def _projected_step(hessian: Floats, slack: Floats, now: Floats, ridge: float) -> Floats | None:
    """Multipliers that would turn negative are pinned at zero, and the rest solved for again."""
    free, step = np.ones(len(now), bool), -now
    while free.any():
        matrix = hessian[np.ix_(free, free)] + ridge * np.eye(free.sum())
        try:
            factor = cho_factor(matrix, overwrite_a=True, check_finite=False)
        except LinAlgError:  # dependent rows, and a ridge below the round-off
            return None
        step[free] = cho_solve(factor, (hessian @ (now * ~free) - slack)[free], check_finite=False)
        negative = now + step < 0
        if not negative.any():
            break
        step[negative], free[negative] = -now[negative], False
    return step
