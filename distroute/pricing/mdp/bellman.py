"""One application of the Bellman operator, in blocks of states."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.executor import blocks_of
from distroute.pricing.mdp.transitions.law import Expectation, RouteChoices
from distroute.pricing.problem import Problem


@dataclass(frozen=True, eq=False)
class BellmanInputs:
    """What the operator faces in each state. Workers get it once."""

    problem: Problem
    times: Floats  # (routes, states), as travellers remember them
    tolls: Floats  # (routes, actions); the last action, no toll, is for toll-free states alone
    toll_free: Flags  # (states,)
    chunk: int


class BellmanUpdate(NamedTuple):
    value: Floats  # the least over the actions
    first: Ints  # the lexicographically smallest action that ties with the best
    kept: Ints  # the current action where it ties with the best, and else `first`


def bellman_update(
    block: tuple[slice, Ints],
    inputs: BellmanInputs,
    expectation: Expectation,
    revenue_weight: float,
    tie: float,
) -> BellmanUpdate:
    """(Bh)(x), the least expected value over the actions. `block` is some states and their actions."""
    span, current = block
    states = np.arange(span.start, span.stop)
    result = BellmanUpdate(np.empty(len(states)), np.empty_like(current), np.empty_like(current))
    for chunk in blocks_of(len(states), inputs.chunk):
        values = action_values(states[chunk], inputs, expectation, revenue_weight)
        result.value[chunk] = least = values.min(axis=0)
        ties = values <= least + tie
        result.first[chunk] = first = ties.argmax(axis=0)
        result.kept[chunk] = np.where(ties[current[chunk], np.arange(len(first))], current[chunk], first)
    return result


def action_values(
    states: Ints, inputs: BellmanInputs, expectation: Expectation, revenue_weight: float
) -> Floats:
    """(actions, states): the expected value of tomorrow, less the weighted revenue."""
    choices = RouteChoices(inputs.problem, states, inputs.times.take(states, axis=1), inputs.tolls)
    values = expectation.expected(choices)
    if revenue_weight:
        values -= revenue_weight * inputs.problem.revenue(choices.shares, choices.tolls[:, :, None])
    toll_free = inputs.toll_free[states]
    values[-1, ~toll_free] = values[:-1, toll_free] = np.inf
    return values
