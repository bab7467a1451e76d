"""A shard of users in a peak. They keep their preferred arrivals, as they do their betas."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distroute.arrays import Flags, Floats, offsets, owners
from distroute.negotiation.peak.responses import WINDOW_MINUTES, SlotSums, Tastes, Travellers, sum_choices
from distroute.negotiation.peak.schedule import Peak
from distroute.negotiation.users.behaviour import Behaviour, Traits
from distroute.negotiation.users.population import AS_STATED
from distroute.negotiation.users.shard import Batch, Shard, UserModel

_BATCH_VALUES = 2**16  # users times alternatives, so that a batch's arrays stay in the cache


class NestedLogit(Behaviour):
    """Travellers choose a route within each slot, and less sharply a slot. `time` includes schedule delay."""

    def __init__(self, traits: Traits, peak: Peak):
        super().__init__(traits)
        self._peak = peak

    def logit_and_logsum(self, worth: Floats) -> tuple[Floats, Floats]:
        nesting = self._peak.nesting
        utility = (self.scale * worth + self.utility).reshape(len(worth), -1, self._peak.slots)
        top = utility.max(axis=1, keepdims=True)
        odds = np.exp(utility - top)
        total = odds.sum(axis=1, keepdims=True)
        slot_value = nesting * (top + np.log(total))
        best = slot_value.max(axis=2, keepdims=True)
        slot_odds = np.exp(slot_value - best)
        whole = slot_odds.sum(axis=2, keepdims=True)
        odds *= slot_odds / (total * whole)
        return odds.reshape(worth.shape), (best + np.log(whole)).ravel() / nesting


@dataclass(frozen=True, eq=False)
class SlotBatch(Batch):
    peak: Peak
    arrival: Floats  # preferred, counted from the start of the first slot

    def experienced(self, time: Floats) -> Floats:
        """tau + S."""
        peak = self.peak
        window = WINDOW_MINUTES * self.peak.minute
        leaving = np.tile(peak.slot * (np.arange(peak.slots) + 0.5), time.shape[1] // peak.slots)
        own = self.each(time)
        lateness = own + (leaving - self.arrival[:, None])
        near = np.clip(lateness, -window / 2, window / 2)
        size = near**2 / window + window / 4 + np.abs(lateness - near)
        return own + (peak.late - peak.early) / 2 * lateness + (peak.late + peak.early) / 2 * size


@dataclass(frozen=True, eq=False)
class SlotShard(Shard):
    """Route values are (pairs, routes * slots), and sums are `SlotSums`, of all users in one segment.

    In a question, a packed `Valuation` may follow the times along their last axis.
    """

    @property
    def peak(self) -> Peak:
        assert self.user_model.peak
        return self.user_model.peak

    @cached_property
    def arrival(self) -> Floats:
        return self.peak.since_first_slot(self.data[2])

    @property
    def sums_width(self) -> int:
        return SlotSums.width(self.fixed_utility.shape[1])

    def respond(self, offer: Floats, time: Floats, present: Flags | None = None) -> Floats:
        users = self._travellers
        if present is not None:
            users = Travellers._make(
                [offsets(present)[self.start], *(values[present] for values in users[1:])]
            )
        return self._sums(users, offer, time, self.fixed_utility)[:, None]

    def query(self, offer: Floats, time: Floats, present: Flags | None = None) -> tuple[Floats, Floats]:
        """No function has the equilibrium as its minimum, so there is no surplus."""
        sums = self.respond(offer, time, present)
        uptake = self.user_model.uptake
        if uptake != AS_STATED:
            # A mixture of the users as stated and of all of them paid, or else of all of them unpaid
            part = uptake.of_others or 1 - uptake.of_participants
            alike = self._travellers._replace(participates=np.full(len(self.beta), uptake.of_others > 0))
            sums = (1 - part) * sums + part * self._sums(alike, offer, time, self.fixed_utility)[:, None]
        return sums, np.zeros(len(time))

    def respond_singly(self, offer: Floats, time: Floats) -> Floats:
        users = self._travellers.singly(slice(None))
        return self._sums(users, offer, time, self.fixed_utility[owners(self.start)])

    def trip_times(self, offer: Floats, time: Floats) -> Floats:
        """Each user's expected tau + S in the first view, at (pairs, alternatives) offers and times."""
        pair = owners(self.start)
        spent = []
        size = max(_BATCH_VALUES // offer.shape[1], 1)
        for first in range(0, len(pair), size):
            some = slice(first, first + size)
            rows = pair[some]
            users = self._travellers.singly(some)
            sums = self._sums(users, offer[rows], time[None, rows], self.fixed_utility[rows])
            spent.append(SlotSums.of(sums[0], self.peak.slots).spent)
        return np.concatenate(spent)

    def batches(self, scale: float) -> Iterator[Batch]:
        for users, rows, start, traits in self._cut(
            scale, max(_BATCH_VALUES // self.fixed_utility.shape[1], 1)
        ):
            yield SlotBatch(
                users, rows, start, NestedLogit(traits, self.peak), self.peak, self.arrival[users]
            )

    @property
    def _travellers(self) -> Travellers:
        return Travellers(self.start, self.beta, self.arrival, self.participates)

    def _sums(self, users: Travellers, offer: Floats, time: Floats, fixed_utility: Floats) -> Floats:
        peak = self.peak
        width = offer.shape[1]
        shape = len(offer), -1, peak.slots
        by_view = []
        for scale, told in zip(self.user_model.scales, time, strict=False):
            tastes = Tastes.of(peak, scale)
            given = offer.reshape(shape), told[:, :width].reshape(shape), fixed_utility[:, :: peak.slots]
            by_view.append(
                sum_choices(users, tastes, *given, told[:, width:] if told.shape[1] > width else None)
            )
        return np.array(by_view)


def shard_class(user_model: UserModel) -> type[Shard]:
    return SlotShard if user_model.peak else Shard
