"""The long-run averages of a policy, on the exact chain or by simulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.numerics.intervals import mean_and_interval
from distroute.pricing.evaluation.simulation import SimulatedRuns, TollRule, simulate
from distroute.pricing.mdp.objective import Objective
from distroute.pricing.mdp.policy import Policy
from distroute.pricing.mdp.process import DecisionProcess
from distroute.pricing.problem import Problem
from distroute.pricing.settings import PriceSettings
from distroute.pricing.solvers.markov_chain import (
    is_dense,
    long_run_distribution,
    relative_values,
    stationary_by_elimination,
    stationary_distribution,
)

_PRECISION = 1e-8  # of the bounds; the score itself, from the stationary distribution, is far closer
_LOOSE = 1e-4  # bounds wider than this, relative to the score, leave it in doubt
_MOST_BOUNDING_DAYS = 12


@dataclass(frozen=True)
class Score:
    tstt: float
    tstt_bounds: list[float]  # certain on the exact chain; from simulation, a 95% interval
    revenue: float
    target_probability: float
    squared_deviation: float
    cost: float  # under the run's objective
    doubtful: bool = False


class Scorer(Protocol):
    def score(self, policy: Policy) -> Score: ...

    def exceeds(self, policy: Policy, cost: float) -> bool:
        """True only if the policy's average cost is sure to be above `cost`. Cheaper than a score."""


@dataclass(frozen=True, eq=False)
class ExactScorer:
    process: DecisionProcess
    objective: Objective

    def score(self, policy: Policy) -> Score:
        return self.analyse(policy)[0]

    def analyse(
        self, policy: Policy, values: Floats | None = None, known: Sequence[float] = (-np.inf, np.inf)
    ) -> tuple[Score, Floats]:
        """The score and the stationary distribution. `values` and `known` bounds are the solver's."""
        process, tstt = self.process, self.process.tstt
        chain, revenue = process.policy_chain(policy.on(process.space))
        mass = stationary_distribution(chain)
        scale = max(abs(float(mass @ tstt)), 1e-5 * float(np.abs(tstt).max()))
        start = None if values is None else values + tstt - tstt.mean()
        values = relative_values(chain, tstt, _PRECISION * scale, start)
        change, error = tstt + chain @ values - values, process.law.error(values) + 1e-13 * scale
        bounds = [float(change.min()) - error, float(change.max()) + error]
        if bounds[1] - bounds[0] > _PRECISION * scale:
            bounds = [max(bounds[0], known[0]), min(bounds[1], known[1])]
        doubtful = bounds[1] - bounds[0] > _LOOSE * scale
        if bounds[1] - bounds[0] > _PRECISION * scale / 10 and is_dense(chain):
            careful = stationary_by_elimination(chain)
            mass, doubtful = (mass, doubtful) if careful is None else (careful, False)
        lower, upper = bounds
        if not lower - _PRECISION * scale <= mass @ tstt <= upper + _PRECISION * scale:
            mass = long_run_distribution(chain, tstt, values, float(np.clip(values.mean(), lower, upper)))
        deviation, cost = self.objective.deviation(tstt), self.objective.cost(tstt, process.on_target)
        means = [float(mass @ measure) for measure in (tstt, revenue, process.on_target, deviation, cost)]
        average = float(np.clip(means[0], lower, upper))
        score = Score(
            tstt=average,
            tstt_bounds=bounds,
            revenue=means[1],
            target_probability=means[2],
            squared_deviation=means[3],
            cost=average if self.objective.kind == "tstt" else means[4],
            doubtful=doubtful or abs(average - means[0]) > _LOOSE * scale,
        )
        return score, mass

    def exceeds(self, policy: Policy, cost: float) -> bool:
        """An average is no less than the least expectation over starting states, for a day or for two."""
        chain, _ = self.process.policy_chain(policy.on(self.process.space))
        expected = self.objective.cost(self.process.tstt, self.process.on_target)
        for _ in range(_MOST_BOUNDING_DAYS):
            expected, before = chain @ expected, expected
            if max(expected.min(), (expected + before).min() / 2) > cost:
                return True
            if expected.max() < cost:
                break
        return False


@dataclass(frozen=True, eq=False)
class SimulatedScorer:
    problem: Problem
    objective: Objective
    options: PriceSettings
    start: Ints | None

    def score(self, policy: Policy) -> Score:
        return score_of(self.runs(policy))

    def runs(self, policy: Policy) -> SimulatedRuns:
        options = self.options

        def toll_rule(history: list[Ints], random: np.random.Generator) -> Floats:
            return policy.actions.tolls[:, policy.draw(history, random)]

        size = options.runs, options.days
        return simulate(self.problem, self.objective, toll_rule, size, options.seed, self.start)

    def exceeds(self, policy: Policy, cost: float) -> bool:
        return False


def score_of(runs: SimulatedRuns) -> Score:
    means = (
        float(each.mean()) for each in (runs.tstt, runs.revenue, runs.on_target, runs.deviation, runs.cost)
    )
    tstt, revenue, on_target, deviation, cost = means
    return Score(tstt, list(mean_and_interval(runs.tstt)[1:]), revenue, on_target, deviation, cost)


def static_rule(tolls: Floats) -> TollRule:
    return lambda history, random: tolls
