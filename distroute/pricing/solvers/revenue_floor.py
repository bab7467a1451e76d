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
from distroute.pricing.mdp.policy import Policy
from distroute.pricing.mdp.process import DecisionProcess
from distroute.pricing.settings import PriceSettings
from distroute.pricing.solvers.markov_chain import stationary_distribution
from distroute.pricing.solvers.policy_iteration import Solution, StageCost, solve
from distroute.progress import Progress

_MOST_WEIGHTS = 80
_MOST_ENUMERATED = 10_000_000  # entries of all the deterministic policies' matrices


@dataclass(frozen=True, eq=False)
class FloorSolution:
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
    fineness: float  # that the transition law had reached

    def policy(self, process: DecisionProcess) -> Policy:
        return Policy(process.space, process.actions, self.state, self.action, self.probability)


@dataclass(frozen=True, eq=False)
class _Vertex:
    """A deterministic policy, which is a vertex of the linear programme, and its stationary distribution."""

    action: Ints
    mass: Floats
    cost: float
    revenue: float


@dataclass(frozen=True, eq=False)
class RevenueFloor:
    """Minimise the average of `cost`, by state, while average revenue is at least `min_revenue`."""

    process: DecisionProcess
    cost: Floats
    options: PriceSettings
    progress: Progress

    @property
    def floor(self) -> float:
        return self.options.min_revenue or 0.0

    @property
    def _slack(self) -> float:
        """Round-off in an average revenue."""
        return 1e-11 * float(self.process.problem.demand.max() * np.abs(self.process.actions.tolls).max())

    def maximise_revenue(self, checkpoints: Checkpoints) -> Solution:
        """The policy of greatest revenue, whose gain is that revenue's negative. Refuses a floor above it."""
        process, revenue = self.process, StageCost(np.zeros(len(self.cost)), 1.0)
        solution = solve(process, revenue, self.options, checkpoints=checkpoints, progress=self.progress)
        if self.floor > -solution.lower + self._slack:
            most, where = greatest_revenue(solution), " in the aggregated model" * bool(process.space.delta)
            raise NoSolutionError(
                f"min_revenue = {self.floor:g} cannot be reached: the greatest average revenue possible is "
                f"{most:.10g}{where}; lower it, or add higher toll_levels",
                details={"min_revenue": self.floor, "max_revenue": most},
            )
        return solution

    def solve(self, free: Solution, most_revenue: Solution, checkpoints: Checkpoints) -> FloorSolution:
        """`free` is the optimum without the floor, and `most_revenue` the policy of greatest revenue."""
        tolerance, law = self.options.tolerance, self.process.law
        scale, low = max(abs(free.gain), 1e-5 * float(np.abs(self.cost).max())), self._vertex(free.action)
        if low.revenue >= self.floor - self._slack:
            figures = low.cost, low.revenue, free.lower, 0.0
            return FloorSolution(*_mix(low, low, 0.0), *figures, False, free.converged, law.fineness)
        high = self._vertex(most_revenue.action)
        floor = min(self.floor, high.revenue)
        low, high, weight, lower = self._search_multiplier(floor, low, high, free, checkpoints)
        neighbours = self._bisect_states(floor, low, high)
        if _blend(*neighbours, floor)[1] <= _blend(low, high, floor)[1] + tolerance * scale / 10:
            low, high = neighbours
        share, value = _blend(low, high, floor)
        figures = value, low.revenue + share * (high.revenue - low.revenue), min(lower, value), weight
        binds = value - free.gain > tolerance * scale / 10
        closed = value - lower <= tolerance * (scale + weight * abs(floor))
        return FloorSolution(*_mix(low, high, share), *figures, binds, closed, law.fineness)

    def best_deterministic(self) -> float | None:
        """The least cost without randomising, by trying every policy; None where they are too many."""
        process, size, count = self.process, self.process.space.size, self.process.actions.count
        if size > 20 or count**size * size**2 > _MOST_ENUMERATED:
            return None
        uniform = (process.policy(np.where(process.toll_free, count, action)) for action in range(count))
        rows, revenues = map(np.array, zip(*map(process.policy_chain, uniform), strict=True))
        policies = np.array(list(product(range(count), repeat=size)))
        systems = np.eye(size) - (1 - 1e-13) * rows[policies, process.states].transpose(0, 2, 1) + 1
        mass = np.linalg.solve(systems, np.ones(size))
        enough = (mass * revenues[policies, process.states]).sum(axis=1) >= self.floor - self._slack
        return float((mass @ self.cost)[enough].min()) if enough.any() else None

    def _search_multiplier(
        self, floor: float, low: _Vertex, high: _Vertex, free: Solution, checkpoints: Checkpoints
    ) -> tuple[_Vertex, _Vertex, float, float]:
        """By cutting planes. Returns policies below and above the floor, the multiplier and a bound."""
        law, latest, lower, tried = self.process.law, free, free.lower, 0
        if saved := checkpoints.load():
            low, high, latest = _Vertex(**saved["low"]), _Vertex(**saved["high"]), Solution(**saved["latest"])
            lower, tried = saved["lower"], saved["tried"]
            law.refine(saved["fineness"])
        while True:
            rise = high.revenue - low.revenue
            weight = max((high.cost - low.cost) / rise, 0.0) if rise > 0 else 0.0
            latest = solve(self.process, StageCost(self.cost, weight), self.options, start=latest)
            lower, tried = max(lower, latest.lower + weight * floor), tried + 1
            self.progress("budget", weight=weight, cost=_blend(low, high, floor)[1], lower=lower)
            found = self._vertex(latest.action)
            saving = low.cost - found.cost - weight * (low.revenue - found.revenue)
            if saving <= self.options.tolerance * abs(low.cost) / 100 or tried == _MOST_WEIGHTS:
                return low, high, weight, lower
            low, high = (low, found) if found.revenue >= floor else (found, high)
            state = {"low": vars(low), "high": vars(high), "latest": vars(latest)}
            checkpoints.offer((state | {"lower": lower, "tried": tried, "fineness": law.fineness}).copy)

    def _bisect_states(self, floor: float, low: _Vertex, high: _Vertex) -> tuple[_Vertex, _Vertex]:
        """Halve the states in which two tied policies differ, until only one is left to randomise."""
        while len(differing := np.flatnonzero(low.action != high.action)) > 1:
            self.progress("randomising", states=len(differing))
            action, half = low.action.copy(), differing[: len(differing) // 2]
            action[half] = high.action[half]
            found = self._vertex(action)
            low, high = (low, found) if found.revenue >= floor else (found, high)
        return low, high

    def _vertex(self, action: Ints) -> _Vertex:
        chain, revenue = self.process.policy_chain(self.process.policy(action))
        mass = stationary_distribution(chain)
        return _Vertex(action, mass, float(mass @ self.cost), float(mass @ revenue))


def greatest_revenue(most_revenue: Solution) -> float:
    return float(f"{-most_revenue.gain:.13g}") + 0.0


def _blend(low: _Vertex, high: _Vertex, floor: float) -> tuple[float, float]:
    """The share of days under `high` that just meets the floor, and the average cost."""
    rise = high.revenue - low.revenue
    share = float(np.clip((floor - low.revenue) / rise, 0, 1)) if rise > 0 else 1.0
    return share, low.cost + share * (high.cost - low.cost)


def _mix(low: _Vertex, high: _Vertex, share: float) -> tuple[Ints, Ints, Floats]:
    """The rows of the policy whose long-run frequencies are the blend of the two."""
    visits = share * high.mass + (1 - share) * low.mass
    chance = np.divide(share * high.mass, visits, out=np.full(len(visits), share), where=visits > 0)
    chance[(low.action == high.action) | (chance < 1e-12)] = 0.0
    chance[chance > 1 - 1e-12] = 1.0
    probability = np.column_stack([1 - chance, chance])
    state, side = np.nonzero(probability)
    return state, np.where(side, high.action[state], low.action[state]), probability[state, side]
