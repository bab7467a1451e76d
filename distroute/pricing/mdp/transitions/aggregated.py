"""The cell model's transitions, computed once for every state and action."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.executor import Executor, blocks_of
from distroute.pricing.mdp.states import StateSpace
from distroute.pricing.mdp.transitions.law import RouteChoices, TransitionLaw, TransitionMatrix
from distroute.pricing.mdp.transitions.multinomial import stored_chain, transitions
from distroute.pricing.mdp.transitions.normal_cells import cell_masses
from distroute.pricing.problem import Pair, Problem
from distroute.progress import Progress

_ROWS_A_TASK = 4096
_MASSES_IN_CACHE = 2**15


@dataclass(frozen=True)
class _NormalCells:
    pairs: tuple[Pair, ...]
    delta: int
    cells: int

    def rows(self, shares: Floats) -> Floats:
        chunks = blocks_of(shares.shape[1], max(_MASSES_IN_CACHE // self.cells, 16))
        return np.vstack([self._joint(shares[:, chunk]) for chunk in chunks])

    def _joint(self, shares: Floats) -> Floats:
        masses = (cell_masses(n, self.delta, shares[list(routes)]) for n, routes in self.pairs)
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), masses)


@dataclass(frozen=True, eq=False)
class _StoredExpectation:
    values: Floats  # (states, actions)

    def expected(self, choices: RouteChoices) -> Floats:
        return self.values[choices.states].T


class AggregatedLaw(TransitionLaw):
    def __init__(
        self,
        problem: Problem,
        space: StateSpace,
        times: Floats,
        tolls: Floats,
        executor: Executor,
        progress: Progress,
    ):
        self._space, self._draw = space, _NormalCells(space.pairs, space.delta or 1, space.day_count)
        self.chunk = max(_ROWS_A_TASK // tolls.shape[1], 1)
        blocks, self._parts = blocks_of(space.size, self.chunk), []
        shared = executor.share((problem, space, self._draw, times, tolls))
        for block, part in zip(blocks, executor.map(_block_rows, blocks, shared), strict=True):
            progress("aggregating", states=block.stop, of=space.size)
            self._parts.append(part)

    def expectation(self, values: Floats) -> _StoredExpectation:
        return _StoredExpectation(
            np.concatenate([part @ values for part in self._parts]).reshape(self._space.size, -1)
        )

    def chain(
        self, states: Ints, shares: Floats, probability: Floats, executor: Executor
    ) -> TransitionMatrix:
        return stored_chain(self._space, self._draw, states, shares, probability)


def _block_rows(block: slice, model: tuple[Problem, StateSpace, _NormalCells, Floats, Floats]) -> Any:
    problem, space, draw, times, tolls = model
    shares = problem.shares(times[:, block, None] + tolls[:, None])
    states = np.arange(block.start, block.stop).repeat(tolls.shape[1])
    return transitions(space, draw, states, shares.reshape(len(shares), -1))
