"""The interface of a transition law p(y | x, u), however it is computed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.executor import Executor
from distroute.pricing.problem import Problem

# A transition matrix: an array, a sparse array or a LinearOperator.
TransitionMatrix = Any


@dataclass(frozen=True, eq=False)
class RouteChoices:
    """What travellers face in some states under every action."""

    problem: Problem
    states: Ints
    times: Floats  # (routes, states), as remembered
    tolls: Floats  # (routes, actions)

    @cached_property
    def shares(self) -> Floats:
        """(routes, actions, states). Expectations that can do without them save most of a sweep."""
        return self.problem.shares(np.add(self.times[:, None], self.tolls[:, :, None], order="C"))

    @property
    def untolled_shares(self) -> Floats:
        return self.problem.shares(self.times)


class Expectation(Protocol):
    """The expectation of one function of tomorrow's state. It travels to the workers."""

    def expected(self, choices: RouteChoices) -> Floats:
        """(actions, states)."""


class TransitionLaw:
    """The law of tomorrow's state, given today's and the route shares."""

    chunk: int  # how many states an expectation should be asked about at once
    fineness = 1.0

    def expectation(self, values: Floats) -> Expectation:
        raise NotImplementedError

    def chain(
        self, states: Ints, shares: Floats, probability: Floats, executor: Executor
    ) -> TransitionMatrix:
        """The matrix under which `states[k]` draws with `shares[:, k]`, with the given probability."""
        raise NotImplementedError

    def error(self, values: Floats) -> float:
        """A bound on the error of any expectation of these values, rounding aside."""
        return 0.0

    def refine(self, fineness: float) -> bool:
        """Lessen the error, if that can be done; it falls with the eighth power of the fineness."""
        return False


def by_state(states: Ints, probability: Floats, values: Floats, size: int) -> Floats:
    """Average over each state's rows. Rows are sorted by state, and every state has some."""
    return values if len(states) == size else np.bincount(states, probability * values, size).astype(float)
