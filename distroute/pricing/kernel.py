"""What the solver needs to know of tomorrow, however it is computed."""

from typing import Any, Protocol

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.executor import Executor

# A transition matrix: an array, a sparse array or a LinearOperator.
Chain = Any


class Forecast(Protocol):
    """The expectation of one function of tomorrow's state. It travels to the workers."""

    def expected(self, states: Ints, times: Floats, shares: Floats) -> Floats:
        """(actions, states), from remembered times (routes, states) and shares (routes, actions, states)."""


class Kernel:
    """The law of tomorrow's state, given today's and the route shares."""

    chunk: int  # how many states a forecast should be asked about at once
    fineness = 1.0

    def forecast(self, values: Floats) -> Forecast:
        raise NotImplementedError

    def chain(self, states: Ints, shares: Floats, probability: Floats, executor: Executor) -> Chain:
        """The matrix under which `states[k]` draws with `shares[:, k]`, with the given probability."""
        raise NotImplementedError

    def error(self, values: Floats) -> float:
        """A bound on the error of any forecast of these values, rounding aside."""
        return 0.0

    def refine(self, fineness: float) -> bool:
        """Lessen the error, if that can be done; it falls with the eighth power of the fineness."""
        return False


def by_state(states: Ints, probability: Floats, values: Floats, size: int) -> Floats:
    """Average over each state's rows. Rows are sorted by state, and every state has some."""
    return values if len(states) == size else np.bincount(states, probability * values, size).astype(float)
