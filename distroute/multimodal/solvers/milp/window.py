"""The published method: solve the threshold MILP near a smooth answer, and widen the window as needed."""

import time
from dataclasses import dataclass, replace

import numpy as np

from distroute.arrays import Flags, Floats
from distroute.errors import NoSolutionError
from distroute.multimodal.problem import OperatingPlan, Problem
from distroute.multimodal.solvers.milp.formulation import Formulation, Window
from distroute.multimodal.solvers.milp.share_bounds import Threshold
from distroute.multimodal.solvers.milp.warm_start import warm_start
from distroute.multimodal.solvers.rebalancing import VehicleBalance
from distroute.progress import Progress


@dataclass(frozen=True, eq=False)
class ThresholdSolution:
    plan: OperatingPlan
    active: Flags
    status: str
    window: float
    time_step: float
    gap: float


def solve_milp(problem: Problem, smooth: OperatingPlan, joint: bool, progress: Progress) -> ThresholdSolution:
    """`smooth` centres the window. It has empty flows only if they congest, which `joint` says."""
    settings, system, centre = problem.settings, problem.system, smooth.flow + smooth.empty
    rule = Threshold(settings.epsilon, settings.band, settings.log_pieces)
    width = settings.window or 3 * rule.epsilon * max(system.demand.volume.max(), centre[system.roads].max())
    ceiling, links = _most_flow(problem, joint), system.congesting
    left, best, refuted = settings.time_limit, None, None
    while left > 0:
        progress("threshold milp", window=width)
        low, high = np.clip(centre - width, 0.0, ceiling), np.minimum(centre + width, ceiling)
        window = Window(low, high, settings.time_step or min(width, ceiling.max()) / 4)
        whole = bool((low[links] == 0).all() and (high == ceiling)[links].all())
        model = Formulation(problem, rule, window, joint, warm_start(problem, smooth, rule, window.step))
        started, outcome = time.monotonic(), model.solve(left)
        left -= time.monotonic() - started
        if outcome.values is not None and (best is None or outcome.status == "optimal"):
            plan, active = model.plan(outcome.values)
            best = ThresholdSolution(
                plan, active, "time limit", float(width), float(window.step), outcome.gap
            )
            load, margin = plan.flow + plan.empty * joint, 1e-5 * width
            at_edge = ((load < low + margin) & (low > 0)) | ((load > high - margin) & (high < ceiling))
            if outcome.status == "optimal" and not at_edge[links].any():
                return replace(best, status="optimal" if whole else "optimal within the window")
        if outcome.status == "infeasible":
            refuted = np.inf if whole else width
        if outcome.status == "time limit" or whole:
            break
        width *= 2
    if best is None:
        raise _no_solution(problem, centre, refuted)
    return best


def _most_flow(problem: Problem, joint: bool) -> Floats:
    """What no link's flow can exceed, apart from empty vehicles that go round in circles."""
    routes, volume = problem.routes, problem.system.demand.volume
    uses = routes.incidence.tocoo()
    keys = np.unique(routes.pair[uses.row] * routes.link_count + uses.col)
    riders = np.bincount(keys % routes.link_count, volume[keys // routes.link_count], routes.link_count)
    return riders * uses.data.max() + joint * volume.sum() * np.diff(routes.route_start).max()


def _no_solution(problem: Problem, centre: Floats, refuted: float | None) -> NoSolutionError:
    settings, roads = problem.settings, VehicleBalance(problem.system)
    if refuted is None:
        return NoSolutionError(
            f"HiGHS found no feasible point in {settings.time_limit:g} s; raise time_limit, lower log_pieces "
            "or window, or use method equilibrium or optimise",
            status="time limit",
        )
    if roads.min_cost_flow(centre, problem.system.costs.time(centre)) is None:
        return roads.imbalance_error(centre)
    where = (
        "" if np.isinf(refuted) else f" within {refuted:,.6g} of the smooth flows, and time ran out beyond"
    )
    return NoSolutionError(
        f"infeasible: no shares obey the threshold rule{where}. A route whose share is near epsilon = "
        f"{settings.epsilon:g} can be too small to use and too large to drop; raise band "
        f"(now {settings.band:g}){' or fleet' * (settings.fleet is not None)}, or use method equilibrium",
        details={"window": refuted},
    )
