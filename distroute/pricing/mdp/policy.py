"""A rule for posting tolls, and the operator's daily look-up in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from distroute.arrays import Floats, Ints, members, offsets, owners
from distroute.errors import InputError
from distroute.pricing.mdp.actions import Actions
from distroute.pricing.mdp.states import StateSpace
from distroute.pricing.problem import Pair, checked_state


@dataclass(frozen=True, eq=False)
class Policy:
    """Rows sorted by state: in `state[k]`, post `action[k]` with `probability[k]`. Every state has a row."""

    space: StateSpace
    actions: Actions
    state: Ints
    action: Ints
    probability: Floats
    toll_free: Ints | None = None  # (routes, k): counts after which a policy on cells posts no toll

    @classmethod
    def static(cls, pairs: tuple[Pair, ...], tolls: Floats) -> Self:
        """The same tolls every day: a policy on a single cell."""
        actions = Actions(np.column_stack([tolls, np.zeros(len(tolls))]), (), np.empty((0, 2)))
        return cls(StateSpace(pairs, delta=1), actions, np.zeros(1, int), np.zeros(1, int), np.ones(1))

    @property
    def randomised_states(self) -> int:
        return int((np.diff(self._start) > 1).sum())

    def options(self, history: list[Ints]) -> tuple[Ints, Ints, Floats]:
        """For columns of route counts, the latest day first: rows of column, action and probability."""
        states = self.space.state_of(history)
        column: Ints
        if len(self.state) == self.space.size:
            column, rows = np.arange(len(states)), states
        else:
            column, rows = owners(offsets(np.diff(self._start)[states])), members(self._start, states)
        action = self.action[rows]
        if self.toll_free is not None:
            free = (history[0][:, :, None] == self.toll_free[:, None]).all(axis=0).any(axis=1)
            action = np.where(free[column], self.actions.count, action)
        return column, action, self.probability[rows]

    def draw(self, history: list[Ints], random: np.random.Generator) -> Ints:
        """One action for each column of route counts."""
        column, action, probability = self.options(history)
        if len(column) == history[0].shape[1]:
            return action
        with np.errstate(divide="ignore"):  # a race of exponential clocks
            order = np.lexsort((random.exponential(size=len(column)) / probability, column))
        return action[order[np.flatnonzero(np.diff(column, prepend=-1))]]

    def on(self, space: StateSpace) -> Self:
        """The same rule, written out for every state of an exact space."""
        if space == self.space:
            return self
        states = np.arange(space.size, dtype=np.int32)
        rows: tuple[Ints, Ints, Floats]
        if self.space.size == len(self.state) == 1 and self.toll_free is None:
            rows = states, self.action.astype(np.int32).repeat(space.size), np.ones(space.size)
        else:
            rows = self.options(
                [space.days[:, space.day_of(states, lag)] for lag in range(self.space.memory)]
            )
        return replace(self, space=space, state=rows[0], action=rows[1], probability=rows[2], toll_free=None)

    def mean_tolls(self) -> Floats:
        """(routes, states)."""
        posted = (tolls[self.action] * self.probability for tolls in self.actions.tolls)
        return np.array([np.bincount(self.state, tolls) for tolls in posted])

    @cached_property
    def _start(self) -> Ints:
        return offsets(np.bincount(self.state))


Counts = Sequence[int | str] | Sequence[Sequence[int | str]]


@dataclass(frozen=True)
class TollOption:
    tolls: list[float]  # what each route pays
    link_tolls: dict[str, float]  # empty unless links are tolled
    probability: float


@dataclass(frozen=True)
class Posting:
    """The tolls to post. Where the policy randomises, they were drawn from several `options`."""

    tolls: list[float]
    link_tolls: dict[str, float]
    options: list[TollOption]


def post_tolls(policy: Policy, counts: Counts, seed: int | None = None) -> Posting:
    """`counts` is today's route counts or, for a policy with memory, those of each day, the latest first."""
    days, memory = _whole_numbers(counts), policy.space.memory
    if len(days) == 1 and len(days[0]) == memory * policy.space.route_count:
        days = np.reshape(days, (memory, -1)).tolist()
    if len(days) != memory:
        raise InputError(
            f"counts: this policy looks at the last {memory} day(s) and {len(days)} were given; "
            "give the counts of each, the latest first"
        )
    history = [checked_state(policy.space.pairs, day, "counts")[:, None] for day in days]
    _, action, probability = policy.options(history)
    actions = policy.actions
    options = [
        TollOption(
            actions.tolls[:, index].tolist(),
            dict(zip(actions.link_ids, actions.link_tolls[:, index].tolist(), strict=True)),
            float(probability[action == index].sum()),
        )
        for index in dict.fromkeys(action.tolist())
    ]
    chosen = options[np.random.default_rng(seed).choice(len(options), p=[o.probability for o in options])]
    return Posting(chosen.tolls, chosen.link_tolls, options)


def _whole_numbers(counts: Any) -> list[list[int]]:
    try:
        days = np.atleast_2d(np.array(counts, dtype=float))
        if days.ndim == 2 and (np.abs(days) < 1e15).all() and (days == days.round()).all():
            return days.astype(np.int64).tolist()
    except (ValueError, TypeError):
        pass
    raise InputError(f"counts {counts}: give whole numbers, one for each route, such as 20,10,20")
