"""The best tolls that stay the same every day."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.pricing.actions import Actions
from distroute.pricing.goal import Goal
from distroute.pricing.policy import Policy
from distroute.pricing.problem import Problem
from distroute.pricing.scoring import Scorer, fixed
from distroute.pricing.simulation import simulate
from distroute.progress import Progress

_FINALISTS = 3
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
    """The candidate of least cost among those that meet the floor. It is quickest with the likeliest first."""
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


def nearest_first(problem: Problem, actions: Actions, usual: Floats) -> Ints:
    """All actions, by how far their toll differences are from the usual ones."""
    apart = actions.tolls[:, :-1] - usual[:, None]
    return np.argsort(sum(apart[list(pair.routes)].var(axis=0) for pair in problem.pairs), kind="stable")


def finalists(problem: Problem, goal: Goal, actions: Actions, floor: float | None, seed: int) -> Ints:
    """The few best actions, by rounds of simulation that each keep a quarter."""
    left = np.arange(actions.count)
    while len(left) > _FINALISTS:
        each = max(_RUNS // len(left), 2)
        tolls = actions.tolls[:, left.repeat(each)]
        runs = simulate(problem, goal, fixed(tolls), tolls.shape[1], _DAYS, seed + len(left))
        cost, revenue = (values.reshape(-1, each).mean(axis=1) for values in (runs.cost, runs.revenue))
        shortfall = np.zeros(len(left)) if floor is None else np.maximum(floor - revenue - 1e-9, 0)
        left = left[np.lexsort((cost, shortfall))[: max(len(left) // 4, _FINALISTS)]]
    return left
