"""The multinomial law, summed over every possible day: for any routes, pairs and days of memory."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.special import gammaln

from distroute.arrays import Floats, Ints
from distroute.executor import Executor, blocks_of
from distroute.pricing.mdp.states import StateSpace
from distroute.pricing.mdp.transitions.law import (
    Expectation,
    RouteChoices,
    TransitionLaw,
    TransitionMatrix,
    by_state,
)
from distroute.pricing.problem import Problem

MOST_STORED = 30_000_000  # transition probabilities of one policy
MOST_DENSE_STATES = 1500
_ENTRIES_AT_ONCE = 2**19
_ENTRIES_A_TASK = 2**25
_WIDEST_TILT = 300.0


class DayDistribution(Protocol):
    def rows(self, shares: Floats) -> Floats:
        """(points, days): the distribution of tomorrow for each column of shares."""


@dataclass(frozen=True, eq=False)
class Multinomial:
    """p(y | q) = n! / prod(y_i!) prod(q_i ^ y_i), for each pair."""

    counts: Floats  # (routes, days)
    log_ways: Floats

    def rows(self, shares: Floats, floor: float = -690.0) -> Floats:
        logs = np.log(np.maximum(shares.T, 1e-300)) @ self.counts
        logs += self.log_ways
        np.exp(np.maximum(logs, floor, out=logs), out=logs)  # the floor avoids subnormal numbers
        logs /= logs.sum(axis=1, keepdims=True)
        return logs


def multinomial_of(space: StateSpace) -> Multinomial:
    counts = space.days.astype(float)
    ways = sum(gammaln(pair.travellers + 1) for pair in space.pairs) - gammaln(counts + 1).sum(axis=0)
    return Multinomial(counts, ways)


def can_tilt(problem: Problem, tolls: Floats) -> bool:
    """Whether every action's law is the untolled one, reweighted by factors that doubles can hold."""
    if problem.theta is None:
        return False
    widest = sum(n * np.ptp(tolls[list(routes)], axis=0) for n, routes in problem.pairs)
    return bool(problem.theta * np.max(widest) < _WIDEST_TILT)


@dataclass(frozen=True, eq=False)
class _SummedExpectation:
    draw: Multinomial
    values: Floats  # (pasts, days)

    def expected(self, choices: RouteChoices) -> Floats:
        shares, states = choices.shares, choices.states
        rows = self.draw.rows(shares.reshape(len(shares), -1)).reshape(*shares.shape[1:], -1)
        return np.vecdot(rows, self.values[states // self.values.shape[1]])


@dataclass(frozen=True, eq=False)
class _TiltedExpectation:
    """Under logit choice, tolls u multiply the chance of day y by exp(-theta u.y)."""

    draw: Multinomial
    tilt: Floats  # (days, actions)
    values: Floats  # (pasts, days)

    def expected(self, choices: RouteChoices) -> Floats:
        rows, states = self.draw.rows(choices.untolled_shares, floor=-_WIDEST_TILT - 80), choices.states
        return ((rows * self.values[states // self.values.shape[1]]) @ self.tilt / (rows @ self.tilt)).T


class MultinomialLaw(TransitionLaw):
    def __init__(self, problem: Problem, space: StateSpace, tolls: Floats):
        self._space = space
        self._draw = multinomial_of(space)
        counts, ways = self._draw.counts, self._draw.log_ways
        self._tilt = None
        if can_tilt(problem, tolls):
            logs = -(problem.theta or 0.0) * counts.T @ tolls
            self._tilt = np.exp(logs - logs.max(axis=0))
        width = len(ways) * tolls.shape[1] if self._tilt is None else max(len(ways), tolls.size)
        self.chunk = max(_ENTRIES_AT_ONCE // width, 1)

    def expectation(self, values: Floats) -> Expectation:
        by_past = _by_past(values, self._space.day_count)
        if self._tilt is None:
            return _SummedExpectation(self._draw, by_past)
        return _TiltedExpectation(self._draw, self._tilt, by_past)

    def chain(
        self, states: Ints, shares: Floats, probability: Floats, executor: Executor
    ) -> TransitionMatrix:
        if len(states) * self._space.day_count <= MOST_STORED:
            return stored_chain(self._space, self._draw, states, shares, probability)
        return _recomputed_chain(self._space, self._draw, states, shares, probability, executor)


def transitions(space: StateSpace, draw: DayDistribution, states: Ints, shares: Floats) -> Any:
    """(points, states), sparse: where each of `states` leads when it draws with its column of shares."""
    parts = []
    for block in blocks_of(len(states), max(_ENTRIES_AT_ONCE // space.day_count, 1)):
        rows = csr_array(draw.rows(shares[:, block]))
        past = (states[block] // space.day_count).repeat(np.diff(rows.indptr))
        following = (rows.indices * space.pasts + past).astype(np.int32)
        parts.append(csr_array((rows.data, following, rows.indptr), (rows.shape[0], space.size)))
    return vstack(parts, format="csr")


def stored_chain(
    space: StateSpace, draw: DayDistribution, states: Ints, shares: Floats, probability: Floats
) -> TransitionMatrix:
    dense = space.memory == 1 and len(states) * space.size <= MOST_STORED
    rows: TransitionMatrix = draw.rows(shares) if dense else transitions(space, draw, states, shares)
    if len(states) > space.size:
        rows = csr_array((probability, (states, np.arange(len(states))))) @ rows
    return rows.toarray() if not dense and space.size <= MOST_DENSE_STATES else rows


def _recomputed_chain(
    space: StateSpace,
    draw: DayDistribution,
    states: Ints,
    shares: Floats,
    probability: Floats,
    executor: Executor,
) -> TransitionMatrix:
    """A matrix too large to keep: each product computes its rows again, block by block."""
    from scipy.sparse.linalg import LinearOperator

    days = space.day_count
    blocks = blocks_of(len(states), max(_ENTRIES_A_TASK // days, 1))
    shared = executor.share((draw, states // days, shares))

    def backward(values: Floats) -> Floats:
        parts = executor.map(_expect, blocks, shared, executor.share(_by_past(values, days)))
        return by_state(states, probability, np.concatenate(list(parts)), space.size)

    def forward(mass: Floats) -> Floats:
        total, weights = np.zeros((space.pasts, days)), executor.share(mass.ravel()[states] * probability)
        for first, part in executor.map(_push, blocks, shared, weights, days):
            total[first : first + len(part)] += part
        return total.T.ravel()

    return LinearOperator((space.size, space.size), backward, forward, dtype=float)


def _by_past(values: Floats, days: int) -> Floats:
    return np.ascontiguousarray(values.reshape(days, -1).T)


def _expect(block: slice, chain: tuple[DayDistribution, Ints, Floats], values: Floats) -> Floats:
    draw, past, shares = chain[0], chain[1][block], chain[2][:, block]
    chunks = blocks_of(len(past), max(_ENTRIES_AT_ONCE // values.shape[1], 1))
    return np.concatenate([np.vecdot(draw.rows(shares[:, rows]), values[past[rows]]) for rows in chunks])


def _push(
    block: slice, chain: tuple[DayDistribution, Ints, Floats], weights: Floats, days: int
) -> tuple[int, Floats]:
    """The mass that a block of rows sends to each day, for each past from the block's first on."""
    draw, past, shares, weights = chain[0], chain[1][block], chain[2][:, block], weights[block]
    total = np.zeros((past[-1] - past[0] + 1, days))
    for rows in blocks_of(len(past), max(_ENTRIES_AT_ONCE // days, 1)):
        own = past[rows] - past[rows][0]
        mass = csr_array((weights[rows], (own, np.arange(len(own))))) @ draw.rows(shares[:, rows])
        total[past[rows][0] - past[0] :][: len(mass)] += mass
    return int(past[0]), total
