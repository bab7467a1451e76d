"""The decision process on a state space, exact or aggregated."""

from functools import cached_property
from typing import Any

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.executor import Executor, blocks_of
from distroute.pricing.actions import Actions
from distroute.pricing.aggregated import CellKernel
from distroute.pricing.direct import DirectKernel
from distroute.pricing.kernel import Chain, Kernel, by_state
from distroute.pricing.policy import Policy
from distroute.pricing.problem import Problem
from distroute.pricing.sizing import tabulates
from distroute.pricing.states import Space
from distroute.pricing.sweep import Decisions, Sweep, sweep_block
from distroute.pricing.tabulated import TabulatedKernel
from distroute.progress import Progress, silent

_CHUNKS_A_TASK = 32


class Model:
    """`tstt` and `hits` tell, for each state, of its latest day."""

    def __init__(
        self,
        problem: Problem,
        actions: Actions,
        executor: Executor,
        *,
        delta: int | None = None,
        targets: Ints | None = None,
        no_toll_at_target: bool = False,
        progress: Progress = silent,
    ):
        self.problem, self.actions, self.executor = problem, actions, executor
        self.space = space = Space(problem.pairs, problem.memory, delta)
        self.states = np.arange(space.size, dtype=np.int32)
        flows = space.flows()
        times = problem.times(flows)
        self.times = np.zeros((problem.route_count, space.size))
        for lag, weight in enumerate(problem.memory_weights):
            self.times += weight * times[:, space.day_of(self.states, lag)]
        self.tstt = (flows * times).sum(axis=0).repeat(space.pasts)
        hit_days = np.empty(0, int) if targets is None else space.locate(targets)
        self.hits = np.isin(np.arange(space.day_count), hit_days).repeat(space.pasts)
        # A target is a speck in its cell, so there the rule is left to the lifted policy.
        self.toll_free = self.hits & (no_toll_at_target and delta is None)
        self.kernel = self._kernel(progress)

    def _kernel(self, progress: Progress) -> Kernel:
        tolls = self.actions.tolls
        if self.space.delta:
            return CellKernel(self.problem, self.space, self.times, tolls, self.executor, progress)
        if tabulates(self.space):
            return TabulatedKernel(self.space, tolls.shape[1])
        return DirectKernel(self.problem, self.space, tolls)

    def sweep(self, values: Floats, current: Ints, revenue_weight: float, tie: float) -> Sweep:
        """The best action in each state, given the value of each state tomorrow."""
        forecast = self.kernel.forecast(values)
        spans = blocks_of(self.space.size, self.kernel.chunk * _CHUNKS_A_TASK)
        if len(spans) == 1 or self.space.delta:  # too little work to send away
            return sweep_block(
                (slice(0, len(current)), current), self._decisions, forecast, revenue_weight, tie
            )
        blocks = [(span, current[span]) for span in spans]
        parts = self.executor.map(
            sweep_block, blocks, self._shared, self.executor.share(forecast), revenue_weight, tie
        )
        return Sweep(*map(np.concatenate, zip(*parts, strict=True)))

    def policy(self, action: Ints) -> Policy:
        return Policy(self.space, self.actions, self.states, action, np.ones(len(action)))

    def follow(self, policy: Policy) -> tuple[Chain, Floats]:
        """The transition matrix of a policy on this model's states, and each state's expected revenue."""
        shares, revenue = np.empty((len(self.times), len(policy.state))), np.empty(len(policy.state))
        for rows in blocks_of(len(revenue), 2**14):
            tolls = policy.actions.tolls.take(policy.action[rows], axis=1)
            shares[:, rows] = self.problem.shares(self.times.take(policy.state[rows], axis=1) + tolls)
            revenue[rows] = self.problem.revenue(shares[:, rows], tolls)
        chain = self.kernel.chain(policy.state, shares, policy.probability, self.executor)
        return chain, by_state(policy.state, policy.probability, revenue, self.space.size)

    @cached_property
    def _decisions(self) -> Decisions:
        return Decisions(self.problem, self.times, self.actions.tolls, self.toll_free, self.kernel.chunk)

    @cached_property
    def _shared(self) -> Any:
        return self.executor.share(self._decisions)
