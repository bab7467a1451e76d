"""A first feasible point for the threshold MILP, which HiGHS is slow to find on its own."""

from dataclasses import replace

import numpy as np

from distroute.arrays import Floats
from distroute.multimodal.problem import OperatingPlan, Problem
from distroute.multimodal.solvers.equilibrium import RiderEquilibrium
from distroute.multimodal.solvers.milp.share_bounds import Threshold
from distroute.network.route_loading import route_totals
from distroute.numerics.logit import logit_shares

_MOST_ROUNDS = 30


def warm_start(problem: Problem, smooth: OperatingPlan, rule: Threshold, step: float) -> OperatingPlan:
    """Drop and restore routes, and let the riders settle again, until the rule holds or rounds run out.

    Fares and empty flows stay as in `smooth`. The answer is only a hint: HiGHS checks it.
    """
    problem = replace(problem, settings=problem.settings.model_copy(update={"time_step": step}))
    routes, volume = problem.routes, problem.system.demand.volume[problem.routes.pair]
    share = smooth.route_flow / volume
    # The middle of the band leaves room for the shift in times that the dropping causes.
    active, plan = share >= rule.epsilon * np.exp(rule.band / 2), smooth
    lift = np.zeros(routes.route_count)
    for _ in range(_MOST_ROUNDS):
        active |= share == np.maximum.reduceat(share, routes.pair_start[:-1])[routes.pair]
        base = np.where(active, lift, -np.inf)
        found = RiderEquilibrium(problem, base=base).solve(smooth.fare, smooth.empty)
        utility = route_totals(routes, problem.utility(found.time, smooth.fare))
        share, logsum = logit_shares(routes.pair_start, utility + base)
        plan = replace(smooth, route_flow=share * volume, flow=found.flow, time=found.time)
        wanted = np.where(active, share >= rule.epsilon, utility - logsum[routes.pair] > rule.cut)
        before, lift = lift, _above_chords(share, rule)
        if (wanted == active).all() and np.abs(lift - before).max() < 1e-8:
            break
        active = wanted
    return plan


def _above_chords(share: Floats, rule: Threshold) -> Floats:
    """Adding this to the utilities makes exact logit give the shares that the chords give."""
    share = np.maximum(share, rule.epsilon)
    return np.log(share) - np.interp(share, np.exp(rule.log_knots), rule.log_knots)
