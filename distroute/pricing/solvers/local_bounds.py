"""Narrow bounds on the gain, where some pattern of days lasts for ages but not for ever.

The relative values h of such a pattern are its saving times its life, which may be 10^13. The error of an
interpolated expectation is bounded in proportion to that, in all states alike. But any h gives bounds. So
h is bent until Bh - h is well inside the bounds in every state but the core, where the days end up. Only
there are expectations then needed exactly, and those are summed over every day.
"""

from typing import NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.executor import blocks_of
from distroute.pricing.mdp.process import DecisionProcess
from distroute.pricing.mdp.transitions.multinomial import multinomial_of
from distroute.pricing.solvers.markov_chain import long_run_distribution, relative_values
from distroute.progress import Progress

_MARGIN = 2.0  # the bend, in widths of the bounds that were found
_MOST_SWEEPS = 8
_MOST_TERMS = 4e9  # of the exact sums, which then take about a minute
_TERMS_AT_ONCE = 2**18
_SUM_ROUNDING = 1e-11  # of a multinomial's terms, whose logarithms run into the thousands
_ROUNDING = 16 * float(np.finfo(float).eps)


class _Core(NamedTuple):
    states: Flags
    mass: Floats  # (core states,) adds up to 1


def local_bounds(
    process: DecisionProcess,
    cost: Floats,
    action: Ints,
    values: Floats,
    bounds: tuple[float, float],
    allowed: float,
    progress: Progress,
) -> tuple[float, float]:
    """A bound below the least average cost, and one above that of `action`; no wider than `bounds`.

    `allowed` is the width that is aimed at.
    """
    lower, upper = bounds
    bend = _MARGIN * (upper - lower)
    chain, _ = process.policy_chain(process.policy(action))
    gain = float(np.clip(values.mean(), lower, upper))
    mass = long_run_distribution(chain, cost, values, gain)
    # The bend moves each bound by itself times the time that is spent outside the core.
    order = np.argsort(mass)
    in_core = np.ones(len(mass), bool)
    in_core[order[np.cumsum(mass[order]) < allowed / (4 * bend)]] = False
    if in_core.sum() * len(mass) > _MOST_TERMS:
        return bounds
    core = _Core(in_core, mass[in_core] / mass[in_core].sum())

    progress("narrowing the bounds", bounds=0, of=2)
    below = _bent(process, cost, action, values, core, bend, allowed, optimises=True)
    lower = max(lower, _least_change(process, cost, below, core))
    progress("narrowing the bounds", bounds=1, of=2)
    above = _bent(process, cost, action, values, core, -bend, allowed, optimises=False)
    # The greatest of P(c + h) - h under the policy.
    change = chain @ (cost + above) - above + _error(process, cost + above)
    states = np.flatnonzero(in_core)
    expected, rounding = _summed(process, states, action[states], cost + above)
    change[states] = expected + rounding - above[states]
    return lower, min(upper, float(change.max()))


def _bent(
    process: DecisionProcess,
    cost: Floats,
    action: Ints,
    values: Floats,
    core: _Core,
    bend: float,
    allowed: float,
    *,
    optimises: bool,
) -> Floats:
    """Values h with Bh - h about the gain in the core, and `bend` above it elsewhere."""
    chain, _ = process.policy_chain(process.policy(action))
    for _ in range(_MOST_SWEEPS):
        values = values - core.mass @ values[core.states]  # so that doubles resolve them in the core
        if optimises:
            action = process.bellman(cost + values, action, 0.0, allowed / 100).kept
            chain, _ = process.policy_chain(process.policy(action))
        # r = P(c + h) - h - bend - g, and then h += d with d - P d = r.
        residual = chain @ (cost + values) - values - bend * ~core.states
        residual -= core.mass @ residual[core.states]
        # Outside the core, round-off is all that is left of a small residual.
        residual[~core.states & (np.abs(residual) < abs(bend) / 8)] = 0.0
        if (largest := float(np.abs(residual).max())) < allowed / 16:
            break
        values = values + relative_values(
            chain, residual, max(1e-4 * largest, allowed / 1000) / len(cost) ** 0.25
        )
    return values - core.mass @ values[core.states]


def _least_change(process: DecisionProcess, cost: Floats, values: Floats, core: _Core) -> float:
    """A bound below Bh - h in all states."""
    tomorrow, states = cost + values, np.flatnonzero(core.states)
    error = _error(process, tomorrow)
    least = process.bellman(tomorrow, np.zeros(len(cost), np.int32), 0.0, 0.0).value - error
    # An action that is dearer than the best by over twice the error is not the best.
    by_action = process.action_values(states, tomorrow)
    action, place = np.nonzero(by_action <= by_action.min(axis=0) + 2 * error)
    if len(place) * len(cost) <= _MOST_TERMS:
        expected, rounding = _summed(process, states[place], action, tomorrow)
        least[states] = np.inf
        np.minimum.at(least, states[place], expected - rounding)
    return float((least - values).min())


def _error(process: DecisionProcess, tomorrow: Floats) -> float:
    return process.law.error(tomorrow) + _ROUNDING * float(np.abs(tomorrow).max())


def _summed(process: DecisionProcess, states: Ints, action: Ints, tomorrow: Floats) -> tuple[Floats, Floats]:
    """The expectation of `tomorrow` from each state under its action, and a bound on its round-off."""
    shares = process.problem.shares(process.times[:, states] + process.actions.tolls[:, action])
    draw, columns = multinomial_of(process.space), np.column_stack([tomorrow, np.abs(tomorrow)])
    blocks = blocks_of(len(states), max(_TERMS_AT_ONCE // len(tomorrow), 1))
    sums = np.vstack([draw.rows(shares[:, block]) @ columns for block in blocks])
    return sums[:, 0], _SUM_ROUNDING * sums[:, 1]
