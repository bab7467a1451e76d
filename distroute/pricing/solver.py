"""Policy iteration and damped relative value iteration, with bounds on the gain.

For any h, the gain lies between the least and the greatest of Bh - h, B being the Bellman operator.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.checkpoint import NO_CHECKPOINTS, Checkpoints
from distroute.pricing.chains import relative_values
from distroute.pricing.model import Model
from distroute.pricing.settings import PriceSettings
from distroute.pricing.sweep import Sweep
from distroute.progress import Progress, silent

_AIM = 0.01  # iterations go on to this share of the tolerance, so the gain is good to more digits than proved
_TIE = 1e-9
_ROUNDING = 16 * float(np.finfo(float).eps)
_PATIENCE = 5
_MOST_EVALUATED_IN_FULL = 10_000  # states


class Cost(NamedTuple):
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
    fineness: float  # that the kernel had reached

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


def solve(
    model: Model,
    cost: Cost,
    options: PriceSettings,
    *,
    start: Solution | None = None,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
    progress: Progress = silent,
) -> Solution:
    by_policies = options.method == "policy-iteration"
    limit = options.max_iterations or (60 if by_policies else 5000)
    least_scale, now = _least_scale(model, cost), _first_iterate(model, cost, start, checkpoints)
    model.kernel.refine(now.fineness)
    while True:
        saved = vars(replace(now))
        checkpoints.offer(saved.copy)
        tomorrow = cost.state + cost.discount * now.values
        rounding = _ROUNDING * float(np.abs(tomorrow).max())
        tie = max(min(_TIE, _AIM * options.tolerance) * now.scale, rounding)
        sweep = model.sweep(tomorrow, now.action, cost.revenue_weight, tie)
        change, error = sweep.value - now.values, model.kernel.error(tomorrow) + rounding
        lower, upper, span = float(change.min()) - error, float(change.max()) + error, float(np.ptp(change))
        now.bounds = [*now.bounds, [lower, upper]]
        now.scale = max(min(abs(lower), abs(upper)) * (lower * upper > 0), least_scale)
        progress("solving", sweep=len(now.bounds), width=upper - lower)

        allowed = options.tolerance * now.scale
        stuck = _is_stuck(now, sweep, span) if by_policies else span <= 4 * rounding
        settled = stuck or span <= _AIM * allowed + tie
        if (settled or span < error) and error > allowed / 4 and _refine(model, now, error / allowed):
            settled, span = False, np.inf
        if settled or len(now.bounds) >= limit:
            # Cells that the model never leaves have gains of their own, and no bounds can close over them.
            optimal = upper - lower <= allowed or (stuck and model.space.delta is not None)
            status = "optimal" if optimal else "stalled" if settled else "iteration_limit"
            return Solution(sweep.first, now.values, lower, upper, status, now.bounds, now.fineness)
        if by_policies:
            # A rough evaluation of an early policy saves products, but may cost a sweep.
            rough = min(span, now.scale) * 1e-5 * (model.space.size > _MOST_EVALUATED_IN_FULL)
            _evaluate(model, cost, now, sweep, max(_AIM * allowed / 4, rough))
        else:
            now.values = now.values + options.damping * (change - change[0])
        now.action, now.last_span = sweep.kept, span


def _first_iterate(model: Model, cost: Cost, start: Solution | None, checkpoints: Checkpoints) -> _Iterate:
    if saved := checkpoints.load():
        return _Iterate(**saved)
    size = model.space.size
    values, action = (start.values, start.action) if start else (np.zeros(size), np.zeros(size, np.int32))
    return _Iterate(values, action, model.kernel.fineness, float(np.abs(cost.state).min()))


def _least_scale(model: Model, cost: Cost) -> float:
    """A gain near 0 is measured against the costs that make it up."""
    takings = sum(pair.travellers for pair in model.problem.pairs) * np.abs(model.actions.tolls).max()
    return float(max(1e-5 * np.abs(cost.state).max(), 1e-2 * cost.revenue_weight * takings, 1e-100))


def _is_stuck(now: _Iterate, sweep: Sweep, span: float) -> bool:
    """The policy stands and evaluating it again has not helped, or policies change only by round-off."""
    if span > now.last_span / 2 and np.array_equal(sweep.kept, now.action):
        return True
    widths = [upper - lower for lower, upper in now.bounds]
    return len(widths) > 3 * _PATIENCE and min(widths[-_PATIENCE:]) >= min(widths[:-_PATIENCE])


def _refine(model: Model, now: _Iterate, excess: float) -> bool:
    refined = model.kernel.refine(now.fineness * (5 * excess) ** (1 / 8))
    now.fineness = model.kernel.fineness
    return refined


def _evaluate(model: Model, cost: Cost, now: _Iterate, sweep: Sweep, precision: float) -> None:
    chain, revenue = model.follow(model.policy(sweep.kept))
    daily = chain @ cost.state - cost.revenue_weight * revenue
    start = now.values if now.values.any() else None
    now.values = relative_values(chain, daily, precision, start, cost.discount)
