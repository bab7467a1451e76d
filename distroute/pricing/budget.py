"""The least average cost under a floor on revenue.

The linear programme over long-run frequencies is solved through its dual: for a weight on revenue the best
policy is deterministic, and the optimum mixes the two that tie at the right weight.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.checkpoint import Checkpoints
from distroute.errors import NoSolutionError
from distroute.pricing.chains import stationary_distribution
from distroute.pricing.model import Model
from distroute.pricing.policy import Policy
from distroute.pricing.settings import PriceSettings
from distroute.pricing.solver import Cost, Solution, solve
from distroute.progress import Progress

_MOST_WEIGHTS = 80
_MOST_ENUMERATED = 10_000_000  # entries of all the deterministic policies' matrices


@dataclass(frozen=True, eq=False)
class Budget:
    """A policy, as rows of `state`, `action` and `probability`, and its averages in the model."""

    state: Ints
    action: Ints
    probability: Floats
    cost: float
    revenue: float
    lower: float  # no policy that meets the floor costs less
    multiplier: float  # the cost of one more unit of revenue
    binds: bool
    converged: bool
    fineness: float  # that the kernel had reached

    def policy(self, model: Model) -> Policy:
        return Policy(model.space, model.actions, self.state, self.action, self.probability)


@dataclass(frozen=True, eq=False)
class _Corner:
    """A deterministic policy."""

    action: Ints
    mass: Floats
    cost: float
    revenue: float


def richest(model: Model, options: PriceSettings, checkpoints: Checkpoints, progress: Progress) -> Solution:
    """The policy of greatest revenue, whose gain is that revenue's negative. Refuses a floor above it."""
    cost, floor = Cost(np.zeros(model.space.size), 1.0), options.min_revenue or 0.0
    solution = solve(model, cost, options, checkpoints=checkpoints, progress=progress)
    if floor > -solution.lower + _slack(model):
        most = greatest_revenue(solution)
        raise NoSolutionError(
            f"min_revenue = {floor:g} cannot be reached: the greatest average revenue possible is {most:.10g}"
            f"{' in the aggregated model' if model.space.delta else ''}; lower it, or add higher toll_levels",
            details={"min_revenue": floor, "max_revenue": most},
        )
    return solution


def greatest_revenue(richest: Solution) -> float:
    return float(f"{-richest.gain:.13g}") + 0.0


def solve_budget(
    model: Model,
    cost: Floats,
    free: Solution,
    rich: Solution,
    options: PriceSettings,
    checkpoints: Checkpoints,
    progress: Progress,
) -> Budget:
    """`free` is the optimum without the floor, and `rich` the policy of greatest revenue."""
    floor, scale = options.min_revenue or 0.0, max(abs(free.gain), 1e-5 * float(np.abs(cost).max()))
    low = _corner(model, cost, free.action)
    if low.revenue >= floor - _slack(model):
        return Budget(
            *_mix(low, low, 0.0),
            low.cost,
            low.revenue,
            free.lower,
            0.0,
            False,
            free.converged,
            model.kernel.fineness,
        )
    high = _corner(model, cost, rich.action)
    floor = min(floor, high.revenue)
    low, high, weight, lower = _search(model, cost, floor, (low, high), free, options, checkpoints, progress)
    neighbours = _narrow(model, cost, floor, low, high, progress)
    if _blend(*neighbours, floor)[1] <= _blend(low, high, floor)[1] + options.tolerance * scale / 10:
        low, high = neighbours
    share, value = _blend(low, high, floor)
    revenue = low.revenue + share * (high.revenue - low.revenue)
    binds = value - free.gain > options.tolerance * scale / 10
    closed = value - lower <= options.tolerance * (scale + weight * abs(floor))
    return Budget(
        *_mix(low, high, share),
        value,
        revenue,
        min(lower, value),
        weight,
        binds,
        closed,
        model.kernel.fineness,
    )


def best_deterministic(model: Model, cost: Floats, floor: float) -> float | None:
    """The least cost without randomising, by trying every policy; None where they are too many."""
    size, count = model.space.size, model.actions.count
    if size > 20 or count**size * size**2 > _MOST_ENUMERATED:
        return None
    actions = (np.where(model.toll_free, count, action) for action in range(count))
    rows, revenues = map(np.array, zip(*(model.follow(model.policy(a)) for a in actions), strict=True))
    policies = np.array(list(product(range(count), repeat=size)))
    systems = np.eye(size) - (1 - 1e-13) * rows[policies, model.states].transpose(0, 2, 1) + 1
    mass = np.linalg.solve(systems, np.ones(size))
    enough = (mass * revenues[policies, model.states]).sum(axis=1) >= floor - _slack(model)
    return float((mass @ cost)[enough].min()) if enough.any() else None


def _search(
    model: Model,
    cost: Floats,
    floor: float,
    ends: tuple[_Corner, _Corner],
    free: Solution,
    options: PriceSettings,
    checkpoints: Checkpoints,
    progress: Progress,
) -> tuple[_Corner, _Corner, float, float]:
    """Cutting planes on the weight. Returns policies below and above the floor, the weight and a bound."""
    (low, high), latest, lower, tried = ends, free, free.lower, 0
    if saved := checkpoints.load():
        low, high, latest = _Corner(**saved["low"]), _Corner(**saved["high"]), Solution(**saved["latest"])
        lower, tried = saved["lower"], saved["tried"]
        model.kernel.refine(saved["fineness"])
    while True:
        rise = high.revenue - low.revenue
        weight = max((high.cost - low.cost) / rise, 0.0) if rise > 0 else 0.0
        latest = solve(model, Cost(cost, weight), options, start=latest)
        lower, tried = max(lower, latest.lower + weight * floor), tried + 1
        progress("budget", weight=weight, cost=_blend(low, high, floor)[1], lower=lower)
        found = _corner(model, cost, latest.action)
        saving = low.cost - found.cost - weight * (low.revenue - found.revenue)
        if saving <= options.tolerance * abs(low.cost) / 100 or tried == _MOST_WEIGHTS:
            return low, high, weight, lower
        low, high = (low, found) if found.revenue >= floor else (found, high)
        state = {"low": vars(low), "high": vars(high), "latest": vars(latest), "lower": lower, "tried": tried}
        checkpoints.offer((state | {"fineness": model.kernel.fineness}).copy)


def _narrow(
    model: Model, cost: Floats, floor: float, low: _Corner, high: _Corner, progress: Progress
) -> tuple[_Corner, _Corner]:
    """Bisect the states in which two tied policies differ, until only one is left to randomise."""
    while len(differing := np.flatnonzero(low.action != high.action)) > 1:
        progress("randomising", states=len(differing))
        action, half = low.action.copy(), differing[: len(differing) // 2]
        action[half] = high.action[half]
        found = _corner(model, cost, action)
        low, high = (low, found) if found.revenue >= floor else (found, high)
    return low, high


def _corner(model: Model, cost: Floats, action: Ints) -> _Corner:
    chain, revenue = model.follow(model.policy(action))
    mass = stationary_distribution(chain)
    return _Corner(action, mass, float(mass @ cost), float(mass @ revenue))


def _blend(low: _Corner, high: _Corner, floor: float) -> tuple[float, float]:
    """The share of days under `high` that just meets the floor, and the average cost."""
    rise = high.revenue - low.revenue
    share = float(np.clip((floor - low.revenue) / rise, 0, 1)) if rise > 0 else 1.0
    return share, low.cost + share * (high.cost - low.cost)


def _mix(low: _Corner, high: _Corner, share: float) -> tuple[Ints, Ints, Floats]:
    """The rows of the policy whose long-run frequencies are the blend of the two."""
    visits = share * high.mass + (1 - share) * low.mass
    chance = np.divide(share * high.mass, visits, out=np.full(len(visits), share), where=visits > 0)
    chance[(low.action == high.action) | (chance < 1e-12)] = 0.0
    chance[chance > 1 - 1e-12] = 1.0
    probability = np.column_stack([1 - chance, chance])
    state, side = np.nonzero(probability)
    return state, np.where(side, high.action[state], low.action[state]), probability[state, side]


def _slack(model: Model) -> float:
    """Round-off in an average revenue."""
    return 1e-11 * float(model.problem.demand.max() * np.abs(model.actions.tolls).max())
