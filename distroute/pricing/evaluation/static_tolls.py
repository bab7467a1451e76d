"""The best tolls that stay the same every day."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distroute.arrays import Ints
from distroute.pricing.evaluation.scoring import Scorer, static_rule
from distroute.pricing.evaluation.simulation import simulate
from distroute.pricing.mdp.actions import Actions
from distroute.pricing.mdp.objective import Objective
from distroute.pricing.mdp.policy import Policy
from distroute.pricing.problem import Problem
from distroute.progress import Progress

_FINALISTS = 3
_DEVIATIONS = 3
_SCREENING_RUNS, _SCREENING_DAYS = 8, 40
_RUNS, _DAYS = 1024, 200  # of one round, shared among its candidates


@dataclass(frozen=True)
class BestStatic:
    action: int | None  # None if no static tolls meet the revenue floor
    score: dict[str, Any]


def best_static(
    problem: Problem,
    actions: Actions,
    candidates: Ints,
    scorer: Scorer,
    floor: float | None,
    progress: Progress,
) -> BestStatic:
    """The candidate of least cost among those that meet the floor; quickest with the likeliest first."""
    best, least = BestStatic(None, {}), np.inf
    slack = 1e-9 * float(problem.demand.max() * np.abs(actions.tolls).max())
    for done, action in enumerate(candidates.tolist()):
        progress("static tolls", tried=done, of=len(candidates))
        policy = Policy.static(problem.pairs, actions.tolls[:, action])
        if best.action is not None and scorer.exceeds(policy, least):
            continue
        score = scorer.score(policy)
        if score.cost < least and (floor is None or score.revenue >= floor - slack):
            best, least = BestStatic(action, vars(score)), score.cost
    return best


def likeliest_first(problem: Problem, objective: Objective, actions: Actions, seed: int) -> Ints:
    """All actions, ranked by a brief simulation."""
    tolls = actions.tolls[:, :-1].repeat(_SCREENING_RUNS, axis=1)
    runs = simulate(problem, objective, static_rule(tolls), (tolls.shape[1], _SCREENING_DAYS), seed)
    return np.argsort(runs.cost.reshape(-1, _SCREENING_RUNS).mean(axis=1), kind="stable")


def finalists(
    problem: Problem, objective: Objective, actions: Actions, floor: float | None, seed: int
) -> Ints:
    """The few actions that may be the best, by rounds of simulation that each keep a quarter."""
    left = np.arange(actions.count)
    while True:
        each = max(_RUNS // len(left), 2)
        tolls = actions.tolls[:, left.repeat(each)]
        runs = simulate(problem, objective, static_rule(tolls), (tolls.shape[1], _DAYS), seed + len(left))
        costs, revenue = runs.cost.reshape(-1, each), runs.revenue.reshape(-1, each).mean(axis=1)
        shortfall = np.zeros(len(left)) if floor is None else np.maximum(floor - revenue - 1e-9, 0)
        ranked = np.lexsort((costs.mean(axis=1), shortfall))
        if len(left) <= 4 * _FINALISTS:
            costs = costs[ranked]
            mean, margin = costs.mean(axis=1), _DEVIATIONS * costs.std(axis=1) / np.sqrt(each)
            close = (mean - margin <= mean[0] + margin[0]) | (floor is not None)
            return left[ranked[close][:_FINALISTS]]
        left = left[ranked[: len(left) // 4]]
