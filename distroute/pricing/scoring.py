"""The long-run averages of a policy, on the exact chain or by simulation."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.pricing.chains import (
    is_dense,
    relative_values,
    stationary_by_elimination,
    stationary_distribution,
)
from distroute.pricing.goal import Goal
from distroute.pricing.model import Model
from distroute.pricing.policy import Policy
from distroute.pricing.problem import Problem
from distroute.pricing.settings import PriceSettings
from distroute.pricing.simulation import Operator, Runs, interval, simulate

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
    model: Model
    goal: Goal

    def score(self, policy: Policy) -> Score:
        return self.analyse(policy)[0]

    def analyse(self, policy: Policy, values: Floats | None = None) -> tuple[Score, Floats]:
        """The score and the stationary distribution. `values` are the solver's, if it has found them."""
        model, tstt = self.model, self.model.tstt
        chain, revenue = model.follow(policy.on(model.space))
        mass = stationary_distribution(chain)
        scale = max(abs(float(mass @ tstt)), 1e-5 * float(np.abs(tstt).max()))
        start = None if values is None else values + tstt - tstt.mean()
        values = relative_values(chain, tstt, _PRECISION * scale, start)
        change, error = tstt + chain @ values - values, model.kernel.error(values) + 1e-13 * scale
        bounds = [float(change.min()) - error, float(change.max()) + error]
        doubtful = bounds[1] - bounds[0] > _LOOSE * scale
        if bounds[1] - bounds[0] > _PRECISION * scale / 10 and is_dense(chain):
            careful = stationary_by_elimination(chain)
            mass, doubtful = (mass, doubtful) if careful is None else (careful, False)
        measures = tstt, revenue, model.hits, self.goal.deviation(tstt), self.goal.cost(tstt, model.hits)
        mean, *others = (float(mass @ measure) for measure in measures)
        return Score(mean, bounds, others[0], others[1], others[2], others[3], doubtful), mass

    def exceeds(self, policy: Policy, cost: float) -> bool:
        """An average is no less than the least expectation over starting states, for a day or for two."""
        chain, _ = self.model.follow(policy.on(self.model.space))
        expected = self.goal.cost(self.model.tstt, self.model.hits)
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
    goal: Goal
    options: PriceSettings
    start: Ints | None

    def score(self, policy: Policy) -> Score:
        return score_of(self.runs(policy))

    def runs(self, policy: Policy) -> Runs:
        options = self.options

        def operator(history: list[Ints], random: np.random.Generator) -> Floats:
            return policy.actions.tolls[:, policy.draw(history, random)]

        return simulate(
            self.problem, self.goal, operator, options.runs, options.days, options.seed, self.start
        )

    def exceeds(self, policy: Policy, cost: float) -> bool:
        return False


def score_of(runs: Runs) -> Score:
    means = (float(each.mean()) for each in (runs.tstt, runs.revenue, runs.hits, runs.deviation, runs.cost))
    tstt, revenue, hits, deviation, cost = means
    return Score(tstt, interval(runs.tstt), revenue, hits, deviation, cost)


def fixed(tolls: Floats) -> Operator:
    return lambda history, random: tolls
