"""Seeded days, for many independent runs at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.pricing.mdp.objective import Objective
from distroute.pricing.problem import Problem

# The tolls (routes, runs) that follow each run's remembered counts, the latest day first.
TollRule = Callable[[list[Ints], np.random.Generator], Floats]


@dataclass(frozen=True, eq=False)
class SimulatedRuns:
    """Each run's averages, with its first fifth left out as warm-up; and the first run, day by day."""

    tstt: Floats
    revenue: Floats
    on_target: Floats
    deviation: Floats
    cost: Floats
    flows: Floats  # (routes,), over all runs
    counts: Ints  # (days, routes)
    tolls: Floats  # (days, routes): those in force on the day


def simulate(
    problem: Problem,
    objective: Objective,
    toll_rule: TollRule,
    size: tuple[int, int],
    seed: int,
    start: Ints | None = None,
) -> SimulatedRuns:
    """Unless they are given a start, runs begin all over the simplex, so that slow mixing shows as spread."""
    (runs, days), random = size, np.random.default_rng(seed)
    if start is None:
        counts = _draw_day(problem, random.exponential(size=(problem.route_count, runs)), random)
    else:
        counts = np.tile(start[:, None], runs)
    history, times = [counts] * problem.memory, [problem.times(counts)] * problem.memory
    totals, flows, warm_up = np.zeros((5, runs)), np.zeros(problem.route_count), days // 5
    shape = (days, problem.route_count)
    first_counts, first_tolls = np.empty(shape, dtype=np.int64), np.empty(shape)
    for day in range(days):
        tolls = toll_rule(history, random)
        cost = sum(weight * time for weight, time in zip(problem.memory_weights, times, strict=True)) + tolls
        counts = _draw_day(problem, problem.shares(cost), random)
        history, times = [counts, *history[:-1]], [problem.times(counts), *times[:-1]]
        first_counts[day], first_tolls[day] = counts[:, 0], tolls[:, 0]
        if day >= warm_up:
            tstt, on_target = (counts * times[0]).sum(axis=0), objective.at_target(counts)
            totals += [
                tstt,
                (counts * tolls).sum(axis=0),
                on_target,
                objective.deviation(tstt),
                objective.cost(tstt, on_target),
            ]
            flows += counts.mean(axis=1) / (days - warm_up)
    tstt, revenue, on_target, deviation, mean_cost = totals / (days - warm_up)
    return SimulatedRuns(tstt, revenue, on_target, deviation, mean_cost, flows, first_counts, first_tolls)


def _draw_day(problem: Problem, weights: Floats, random: np.random.Generator) -> Ints:
    counts = np.empty(weights.shape, dtype=np.int64)
    for travellers, routes in problem.pairs:
        own = weights[list(routes)]
        counts[list(routes)] = random.multinomial(travellers, (own / own.sum(axis=0)).T).T
    return counts
