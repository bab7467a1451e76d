"""Blocks of users, and the messages that they take and give. Their betas never leave them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from actors.messages import Message
from actors.radio.cell_link import CellLink
from actors.radio.channel_access import BroadcastAccess
from actors.radio.counters import HopCounters
from actors.radio.hops import Clock
from actors.radio.moving_access import MovingBroadcastAccess
from actors.radio.users_link import AbstractLink, DirectLink
from distroute.arrays import Flags, Floats
from distroute.negotiation.radio.availability import Churn
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.equity_sums import EquitySums, shift_matrix
from distroute.negotiation.users.responses import Sums
from distroute.negotiation.users.shard import Shard


class Offer(Message):
    """A group's question to its users: which routes would you take for this money, at these times?

    Attributes:
        offer: The (pairs, routes) payments.
        time: The (pairs, routes) route times. Under `hedge` they may be (views, pairs, routes).
        opening: Whether it ends all that was on the air before, as the first offer of a start does.
    """

    offer: Floats
    time: Floats
    opening: bool = False

    def fitted(self, shape: tuple[int, ...], views: int, *, is_peak: bool = False) -> Self:
        """With times for every view. Raises ValueError for another shape than the group's."""
        valued = views, shape[0], 2 * shape[1] + 3  # in a peak, with a `Valuation` after the times
        if is_peak and self.time.shape == valued and self.offer.shape == shape:
            return self
        for name, allowed in {"offer": [shape], "time": [shape, (views, *shape)]}.items():
            if (found := getattr(self, name).shape) not in allowed:
                raise ValueError(f"Offer.{name} has the shape {found}, not (pairs, routes) = {shape}")
        return self.changed(time=np.broadcast_to(self.time, (views, *shape)))

    def rows(self, pairs: slice) -> Self:
        """The offer to some of the pairs."""
        return self.changed(offer=self.offer[pairs], time=self.time[:, pairs])


class Response(Message):
    """The users' answer to an `Offer`, summed over each pair.

    Attributes:
        flow: The (pairs, routes) number of users who would take each route.
        paid_flow: The part of `flow` that takes part, and so is paid the offers.
        shift: The (pairs, routes) flow that each route would lose if its utility alone fell by 1.
        beta: Each pair's money per unit of time, as its users' answers show it; 0 if they show none.
        offer_jacobian: (pairs, routes, routes): `[w, p, q]` is the derivative of route p's flow in the offer
            on route q. Only those who take part respond to it.
        time_jacobian: The same in the time of route q.
        answered: The number of each pair's users whose answers are up to date; an old one counts in part.
        sums: All the sums, by view, segment and pair; see `Sums`.
    """

    sums: Floats
    answered: Floats
    logit_scale = 1.0  # set on arrival; `sums` are in units of utility

    @classmethod
    def joined(cls, parts: Sequence[tuple[slice, Self]]) -> Self:
        """From the answers of a group's blocks of users, each with the rows of its pairs."""
        sums = added_by_row([(rows, part.sums) for rows, part in parts])
        answered = added_by_row([(rows, part.answered[:, None]) for rows, part in parts])[:, 0]
        return cls(sums, answered).changed(sender="users")

    @property
    def flow(self) -> Floats:
        return self._part("flow")

    @property
    def paid_flow(self) -> Floats:
        return self.sums[0, 0, :, Sums.of_width(self.sums.shape[-1]).flow]

    @property
    def shift(self) -> Floats:
        routes = Sums.of_width(self.sums.shape[-1]).routes
        first, second = np.triu_indices(routes, 1)
        return self._part("offer_shift") @ (np.eye(routes)[first] + np.eye(routes)[second])

    @property
    def beta(self) -> Floats:
        return self._part("time_shift").sum(axis=1) / np.maximum(
            self._part("offer_shift").sum(axis=1), 1e-300
        )

    @property
    def offer_jacobian(self) -> Floats:
        at = Sums.of_width(self.sums.shape[-1])
        return self.logit_scale * shift_matrix(self.sums[0, 0, :, at.offer_shift], at.routes)

    @property
    def time_jacobian(self) -> Floats:
        return -self.logit_scale * shift_matrix(self._part("time_shift"), self.flow.shape[1])

    def equity_sums(self, time: Floats) -> EquitySums:
        """What inequity is made of, given the (pairs, routes) times of the `Offer` that this answers."""
        return EquitySums.of(self.sums[0], time, self.logit_scale)

    def _part(self, name: str) -> Floats:
        return self.sums[0, ..., getattr(Sums.of_width(self.sums.shape[-1]), name)].sum(axis=0)


class EquilibriumQuery(Message):
    """The coordinator's question in the search for an equilibrium, to those who are present in `round`."""

    kind = "Survey"
    offer: Floats  # (pairs, routes), in money
    time: Floats  # (views, pairs, routes)
    round: int
    is_first: bool = False  # of its solve
    lean: int = 0  # -1 or 1 takes those who were never heard to have the least or the greatest beta


class EquilibriumAnswer(Message):
    kind = "Census"
    sums: Floats  # (views, segments, pairs, width), in units of utility
    surplus: Floats  # by view


class Poll(Message):
    """Under a technology: has the RSUs broadcast these offers and times, and listen for answers."""

    offer: Floats
    time: Floats
    everyone: bool  # or only those who were never heard


class PollAnswer(Message):
    newly_heard: int
    corrected: int  # users whose predictors were off
    awaited: int  # users who can be reached, but were never heard


USER_MESSAGES = {
    kind.kind: kind for kind in (Offer, Response, EquilibriumQuery, EquilibriumAnswer, Poll, PollAnswer)
}


def added_by_row(parts: Sequence[tuple[slice, Floats]]) -> Floats:
    """Arrays whose last axis but one covers some pairs each. A split pair is added up in order."""
    if len(parts) == 1:
        return parts[0][1]
    *outer, _, width = parts[0][1].shape
    total = np.zeros((*outer, parts[-1][0].stop, width))
    for rows, values in parts:
        total[..., rows, :] += values
    return total


def joined_answers(rows: Sequence[slice], answers: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """A block's sums and surplus, from those of its shards, which have these `rows` of its pairs."""
    sums, surplus = zip(*answers, strict=True)
    return added_by_row(list(zip(rows, sums, strict=True))), np.sum(surplus, axis=0)


class UserBlock:
    """A shard of users as a party. `shard` is who they are; what they say goes through their `link`."""

    def __init__(self, address: str, shard: Shard, settings: NegotiateSettings, churn: Churn | None):
        self.address = address
        self.shard = shard
        self._settings = settings
        self._churn = churn
        self._access: BroadcastAccess | MovingBroadcastAccess | None = None
        self._heard: Flags | None = None

    @cached_property
    def link(self) -> DirectLink | CellLink:
        given = self.shard.declared(), self._settings, self._churn
        if self._access:
            return CellLink(*given, self._access, self._heard)
        return AbstractLink(*given, self._heard) if self._settings.radio else DirectLink(*given)

    def fresh(
        self, access: BroadcastAccess | MovingBroadcastAccess | None = None, heard: Flags | None = None
    ) -> "UserBlock":
        """A copy that has loaded nothing and has no state, but for who has been `heard` before."""
        block = UserBlock(self.address, replace(self.shard), self._settings, self._churn)
        block._access = access
        block._heard = heard
        return block

    def heard(self) -> Flags:
        """Who has given an answer that holds on any route set: a logit user who had a choice."""
        assert isinstance(self.link, AbstractLink | CellLink)
        return self.link.predictor.heard & (
            self.shard.user_model.is_logit and self.shard.fixed_utility.shape[1] > 1
        )

    def heard_and_asked(self) -> tuple[int, int]:
        assert isinstance(self.link, CellLink)
        return self.link.heard_and_asked()

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(self.shard, *arguments)

    def true_query(self, offer: Floats, time: Floats) -> tuple[Floats, Floats]:
        return self.shard.query(offer, time)

    def answer(self, message: Message, clock: Clock) -> Message:
        if isinstance(message, EquilibriumQuery):
            question = message.offer, message.time, message.round, clock, message.is_first, message.lean
            return EquilibriumAnswer(*self.link.query(*question))
        if isinstance(message, Poll):
            assert isinstance(self.link, CellLink)
            return PollAnswer(*self.link.poll(message.offer, message.time, message.everyone, clock))
        assert isinstance(message, Offer)
        return Response(
            *self.link.ask(message.offer, message.time, message.opening or not clock.round, clock)
        )

    def take_counters(self) -> list[HopCounters]:
        return self.link.take_counters()

    def state(self) -> dict[str, Any]:
        return self.link.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.link.restore(state)
