"""Expectations interpolated in a table over the route shares, with a bound on their error."""

from dataclasses import dataclass
from math import inf, prod

import numpy as np
from scipy.fft import dctn

from distroute.arrays import Floats, Ints
from distroute.executor import Executor, blocks_of
from distroute.pricing.mdp.states import StateSpace
from distroute.pricing.mdp.transitions.angles import grid_positions
from distroute.pricing.mdp.transitions.lagrange import interpolate, interpolate_transposed
from distroute.pricing.mdp.transitions.law import RouteChoices, TransitionLaw, TransitionMatrix, by_state
from distroute.pricing.mdp.transitions.nested_binomials import MARGIN, NestedBinomials, axis_steps
from distroute.pricing.problem import Pair

MOST_AXES = 3
MOST_ENTRIES = 30_000_000
_POINTS_IN_CACHE = 2**15
_WIDEST_TILT = 100.0  # a logit share, times the exponential of this much toll, is still a normal double
_LEBESGUE = 1.49  # the most by which the stencil magnifies an error
_REMAINDER = 1.07e-3  # the stencil's error is at most this times step ** 8 times the eighth derivative
_FEWEST_STATES = {1: 1500, 2: 400, MOST_AXES: 3000}  # states, by the table's axes
_MOST_TRAVELLERS = 600_000


@dataclass(frozen=True, eq=False)
class _InterpolatedExpectation:
    pairs: tuple[Pair, ...]
    steps: tuple[int, ...]
    entries: Floats

    def expected(self, choices: RouteChoices) -> Floats:
        theta, tolls = choices.problem.theta, choices.tolls - choices.tolls.min(axis=0)
        if theta is not None and theta * tolls.max() < _WIDEST_TILT:
            positions = grid_positions(
                self.pairs, self.steps, choices.untolled_shares, np.exp(-theta * tolls)
            )
        else:
            positions = grid_positions(self.pairs, self.steps, choices.shares.reshape(len(tolls), -1))
        return interpolate(self.entries, positions).reshape(tolls.shape[1], -1)


class InterpolatedLaw(TransitionLaw):
    """For one day of memory, and up to three routes beyond the first of each pair."""

    def __init__(self, space: StateSpace, actions: int):
        self.chunk = max(_POINTS_IN_CACHE // actions, 1)
        self._space = space
        self._steps = axis_steps(space.pairs)
        self._binomials = NestedBinomials(space.pairs, self._steps)

    def expectation(self, values: Floats) -> _InterpolatedExpectation:
        return _InterpolatedExpectation(self._space.pairs, self._steps, self._binomials.tabulate(values))

    def chain(
        self, states: Ints, shares: Floats, probability: Floats, executor: Executor
    ) -> TransitionMatrix:
        from scipy.sparse.linalg import LinearOperator  # workers, which only read tables, are spared it

        size = self._space.size
        positions = np.empty((len(self._steps), len(states)))
        for block in blocks_of(len(states), _POINTS_IN_CACHE):
            positions[:, block] = grid_positions(self._space.pairs, self._steps, shares[:, block])

        # One policy reaches only a part of the table.
        low, high = positions.min(axis=1).astype(int), positions.max(axis=1).astype(int) + 2 * MARGIN + 2
        binomials = self._binomials.within(list(map(slice, low.tolist(), high.tolist())))
        positions -= low[:, None]

        def backward(values: Floats) -> Floats:
            return by_state(states, probability, interpolate(binomials.tabulate(values), positions), size)

        def forward(mass: Floats) -> Floats:
            return binomials.distribute(
                interpolate_transposed(mass.ravel()[states] * probability, positions, binomials.shape)
            )

        return LinearOperator((size, size), backward, forward, dtype=float)

    def error(self, values: Floats) -> float:
        """The stencil's error on each cosine of which the expectation is made, added up.

        With n travellers the coefficient of frequency j is below exp(-j * j / (2 n)) of the values, so
        the frequencies that the grid cannot tell apart, from 6 pi sqrt(n) up, are far below rounding.
        """
        inner = self._binomials.tabulate(values - values.mean())[(slice(MARGIN, -MARGIN),) * len(self._steps)]
        sizes, error = dctn(inner, type=1, overwrite_x=True), 0.0
        np.abs(sizes, out=sizes)
        for axis, steps in enumerate(self._steps):
            each = np.minimum(_REMAINDER * (np.arange(steps + 1) * np.pi / steps) ** 8, 1 + _LEBESGUE)
            error += _LEBESGUE**axis * float(np.einsum(sizes, range(sizes.ndim), [axis]) @ each)
        return error / prod(self._steps)

    def refine(self, fineness: float) -> bool:
        room = (MOST_ENTRIES / prod(axis_steps(self._space.pairs))) ** (1 / len(self._steps))
        fineness = min(fineness, room, 4.0)
        if fineness <= self.fineness:
            return False
        self.fineness, self._steps = fineness, axis_steps(self._space.pairs, fineness)
        del self._binomials
        self._binomials = NestedBinomials(self._space.pairs, self._steps)
        return True


def interpolates(space: StateSpace) -> bool:
    axes = space.route_count - len(space.pairs)
    if space.memory > 1 or space.size < _FEWEST_STATES.get(axes, inf):
        return False
    most = max(pair.travellers for pair in space.pairs)
    return prod(axis_steps(space.pairs)) <= MOST_ENTRIES and most <= _MOST_TRAVELLERS
