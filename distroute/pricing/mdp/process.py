"""The decision process on a state space, exact or aggregated."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.executor import Executor, blocks_of
from distroute.pricing.mdp.actions import Actions
from distroute.pricing.mdp.bellman import BellmanInputs, BellmanUpdate, action_values, bellman_update
from distroute.pricing.mdp.policy import Policy
from distroute.pricing.mdp.states import StateSpace
from distroute.pricing.mdp.transitions.aggregated import AggregatedLaw
from distroute.pricing.mdp.transitions.interpolated import InterpolatedLaw, interpolates
from distroute.pricing.mdp.transitions.law import TransitionLaw, TransitionMatrix, by_state
from distroute.pricing.mdp.transitions.multinomial import MultinomialLaw
from distroute.pricing.problem import Problem
from distroute.progress import Progress, silent

_CHUNKS_A_TASK = 32


class Targets(NamedTuple):
    counts: Ints  # (routes, target states)
    toll_free: bool  # whether no toll may follow a day in one


class DecisionProcess:
    """`tstt` and `on_target` tell, for each state, of its latest day."""

    def __init__(
        self,
        problem: Problem,
        actions: Actions,
        executor: Executor,
        delta: int | None = None,
        targets: Targets | None = None,
        progress: Progress = silent,
    ):
        self.problem, self.actions, self.executor = problem, actions, executor
        self.space = space = StateSpace(problem.pairs, problem.memory, delta)
        self.states = np.arange(space.size, dtype=np.int32)
        flows = space.flows()
        times = problem.times(flows)
        self.times = np.zeros((problem.route_count, space.size))
        for lag, weight in enumerate(problem.memory_weights):
            self.times += weight * times[:, space.day_of(self.states, lag)]
        self.tstt = (flows * times).sum(axis=0).repeat(space.pasts)
        target_days = np.empty(0, int) if targets is None else space.locate(targets.counts)
        self.on_target = np.isin(np.arange(space.day_count), target_days).repeat(space.pasts)
        # A target is a speck in its cell, so there the rule is left to the lifted policy.
        self.toll_free = self.on_target & bool(targets and targets.toll_free and delta is None)
        self.law = self._law(progress)

    def _law(self, progress: Progress) -> TransitionLaw:
        tolls = self.actions.tolls
        if self.space.delta:
            return AggregatedLaw(self.problem, self.space, self.times, tolls, self.executor, progress)
        if interpolates(self.space):
            return InterpolatedLaw(self.space, tolls.shape[1])
        return MultinomialLaw(self.problem, self.space, tolls)

    def bellman(self, values: Floats, current: Ints, revenue_weight: float, tie: float) -> BellmanUpdate:
        """The best action in each state, given the value of each state tomorrow."""
        expectation = self.law.expectation(values)
        spans = blocks_of(self.space.size, self.law.chunk * _CHUNKS_A_TASK)
        if len(spans) == 1 or self.space.delta:  # too little work to send away
            return bellman_update(
                (slice(0, len(current)), current), self._bellman_inputs, expectation, revenue_weight, tie
            )
        blocks = [(span, current[span]) for span in spans]
        parts = self.executor.map(
            bellman_update, blocks, self._shared, self.executor.share(expectation), revenue_weight, tie
        )
        return BellmanUpdate(*map(np.concatenate, zip(*parts, strict=True)))

    def action_values(self, states: Ints, values: Floats) -> Floats:
        """(actions, states): the expected value tomorrow, which is infinite for an action that is barred."""
        return action_values(states, self._bellman_inputs, self.law.expectation(values), 0.0)

    def policy(self, action: Ints) -> Policy:
        return Policy(self.space, self.actions, self.states, action, np.ones(len(action)))

    def policy_chain(self, policy: Policy) -> tuple[TransitionMatrix, Floats]:
        """The transition matrix of a policy on this model's states, and each state's expected revenue."""
        shares, revenue = np.empty((len(self.times), len(policy.state))), np.empty(len(policy.state))
        for rows in blocks_of(len(revenue), 2**14):
            tolls = policy.actions.tolls.take(policy.action[rows], axis=1)
            shares[:, rows] = self.problem.shares(self.times.take(policy.state[rows], axis=1) + tolls)
            revenue[rows] = self.problem.revenue(shares[:, rows], tolls)
        chain = self.law.chain(policy.state, shares, policy.probability, self.executor)
        return chain, by_state(policy.state, policy.probability, revenue, self.space.size)

    @cached_property
    def _bellman_inputs(self) -> BellmanInputs:
        return BellmanInputs(self.problem, self.times, self.actions.tolls, self.toll_free, self.law.chunk)

    @cached_property
    def _shared(self) -> Any:
        return self.executor.share(self._bellman_inputs)
