"""Policy iteration and damped relative value iteration, with bounds on the gain.

For any h, the gain lies between the least and the greatest of Bh - h, B being the Bellman operator.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.checkpoint import NO_CHECKPOINTS, Checkpoints, State
from distroute.pricing.mdp.bellman import BellmanUpdate
from distroute.pricing.mdp.process import DecisionProcess
from distroute.pricing.settings import PriceSettings
from distroute.pricing.solvers.markov_chain import MOST_FACTORED, relative_values
from distroute.progress import Progress, silent

_TOLERANCE_SHARE = (
    0.01  # iterations go on to this share of the tolerance, so the gain is good to more digits than proved
)
_TIE = 1e-9
_ROUNDING = 16 * float(np.finfo(float).eps)
_PATIENCE = 5  # sweeps of policy iteration without narrower bounds
_DAMPED_PATIENCE = 20
# Wide cells are often never left. This much discount keeps their values small enough to rank the actions.
_CELL_DISCOUNT = 1e-10
_MOST_EVALUATED_IN_FULL = 10_000  # states


class StageCost(NamedTuple):
    """A day costs `state` of the state reached, less `revenue_weight` times the tolls taken."""

    state: Floats
    revenue_weight: float = 0.0
    discount: float = 1.0


@dataclass(frozen=True, eq=False)
class Solution:
    """Under a discount, the least cost from each state is `values + gain / (1 - discount)`."""

    action: Ints
    values: Floats
    lower: float
    upper: float
    status: str  # optimal, stalled or iteration_limit
    bounds: list[list[float]]  # after each sweep
    fineness: float  # that the transition law had reached

    @property
    def gain(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def converged(self) -> bool:
        return self.status == "optimal"


@dataclass
class _Iterate:
    """All that the next sweep depends on."""

    values: Floats
    action: Ints
    fineness: float
    scale: float  # the size of the gain
    last_span: float = np.inf
    bounds: list[list[float]] = field(default_factory=list)
    best: State | None = None  # the solution with the narrowest bounds so far
    rescued_at: int | None = None  # the sweep at which damped steps took over from policy iteration


def solve(
    process: DecisionProcess,
    cost: StageCost,
    options: PriceSettings,
    *,
    start: Solution | None = None,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
    progress: Progress = silent,
) -> Solution:
    if saved := checkpoints.load():
        now = _Iterate(**saved)
        process.law.refine(now.fineness)
    else:
        size, scale = process.space.size, float(np.abs(cost.state).min())
        values, action = (start.values, start.action) if start else (np.zeros(size), np.zeros(size, np.int32))
        now = _Iterate(values, action, process.law.fineness, scale)
    while True:
        checkpoints.offer(dict(vars(now)).copy, is_last=len(now.bounds) + 1 >= options.max_iterations)
        solution = _step(process, cost, options, now)
        progress("solving", sweep=len(now.bounds), width=now.bounds[-1][1] - now.bounds[-1][0])
        if solution:
            return solution


def _step(
    process: DecisionProcess, cost: StageCost, options: PriceSettings, now: _Iterate
) -> Solution | None:
    """One Bellman sweep and its bounds on the gain; then the solution, or the next values in `now`."""
    tomorrow = cost.state + cost.discount * now.values
    rounding = _ROUNDING * float(np.abs(tomorrow).max())
    tie = max(min(_TIE, _TOLERANCE_SHARE * options.tolerance) * now.scale, rounding)
    update = process.bellman(tomorrow, now.action, cost.revenue_weight, tie)
    change, error = update.value - now.values, process.law.error(tomorrow) + rounding
    latest = _record(now, update, float(change.min()) - error, float(change.max()) + error)
    now.scale = max(
        min(abs(latest.lower), abs(latest.upper)) * (latest.lower * latest.upper > 0),
        _least_scale(process, cost),
    )
    span, allowed = float(np.ptp(change)), options.tolerance * now.scale

    by_policies = options.method == "policy-iteration" and now.rescued_at is None
    stands = by_policies and span > now.last_span / 2 and np.array_equal(update.kept, now.action)
    settled = (
        stands or span <= _TOLERANCE_SHARE * allowed + tie + 4 * rounding or _has_stagnated(now, by_policies)
    )
    if (
        span < max(error, allowed * settled)
        and error > allowed / 4
        and _refine(process, now, error / allowed)
    ):
        settled, span = False, np.inf
    # Cells that the model never leaves have gains of their own, and no bounds can close over them.
    solved_cells = stands and process.space.delta is not None and process.space.size <= MOST_FACTORED
    at_limit = len(now.bounds) >= options.max_iterations
    if solved_cells or ((settled or at_limit) and latest.upper - latest.lower <= allowed):
        return latest
    best = Solution(**now.best) if now.best else latest
    if at_limit or (settled and not by_policies):
        return replace(
            best,
            status="iteration_limit" if at_limit else "stalled",
            bounds=now.bounds,
            fineness=now.fineness,
        )

    if settled:  # a policy could not be evaluated; damped steps need no evaluation and never widen the bounds
        now.values, now.rescued_at = best.values, len(now.bounds)
    elif by_policies:
        # A rough evaluation of an early policy saves products, but may cost a sweep.
        rough = min(span, now.scale) * 1e-5 * (process.space.size > _MOST_EVALUATED_IN_FULL)
        _evaluate(process, cost, now, update, max(_TOLERANCE_SHARE * allowed / 4, rough))
    else:
        now.values = now.values + options.damping * (change - change[0])
    now.action, now.last_span = update.kept, span
    return None


def _record(now: _Iterate, update: BellmanUpdate, lower: float, upper: float) -> Solution:
    now.bounds = [*now.bounds, [lower, upper]]
    latest = Solution(update.first, now.values, lower, upper, "optimal", now.bounds, now.fineness)
    if now.best is None or upper - lower <= now.best["upper"] - now.best["lower"]:
        now.best = vars(latest)
    return latest


def _least_scale(process: DecisionProcess, cost: StageCost) -> float:
    """A gain near 0 is measured against the costs that make it up."""
    most_revenue = (
        sum(pair.travellers for pair in process.problem.pairs) * np.abs(process.actions.tolls).max()
    )
    return float(max(1e-5 * np.abs(cost.state).max(), 1e-2 * cost.revenue_weight * most_revenue, 1e-100))


def _has_stagnated(now: _Iterate, by_policies: bool) -> bool:
    """Whether the last few sweeps have left the bounds no narrower. Plain value iteration is let run."""
    if not by_policies and now.rescued_at is None:
        return False
    widths = [upper - lower for lower, upper in now.bounds[now.rescued_at :]]
    last, first = (_PATIENCE, 2 * _PATIENCE) if by_policies else (_DAMPED_PATIENCE, 1)
    return len(widths) >= first + last and min(widths[-last:]) >= 0.99 * min(widths[:-last])


def _refine(process: DecisionProcess, now: _Iterate, excess: float) -> bool:
    refined = process.law.refine(now.fineness * (5 * excess) ** (1 / 8))
    now.fineness = process.law.fineness
    return refined


def _evaluate(
    process: DecisionProcess, cost: StageCost, now: _Iterate, update: BellmanUpdate, precision: float
) -> None:
    chain, revenue = process.policy_chain(process.policy(update.kept))
    daily = chain @ cost.state - cost.revenue_weight * revenue
    start = now.values if now.values.any() else None
    discount = min(cost.discount, 1 - _CELL_DISCOUNT) if process.space.delta else cost.discount
    now.values = relative_values(chain, daily, precision, start, discount)
