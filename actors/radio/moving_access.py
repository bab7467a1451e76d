"""Channel access for vehicles that move. Their cells are found here, where they live, from the clock."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from actors.radio.channel_access import BroadcastAccess, Grants, UnicastAccess
from actors.radio.hops import Clock
from distroute.arrays import Flags, Ints, offsets
from distroute.compiler import njit
from distroute.negotiation.radio.cells import Cells
from distroute.negotiation.radio.locating import Locator
from distroute.negotiation.radio.tracks import step_time
from distroute.wire import pack, unpack


class HeadCounts(NamedTuple):
    """Of one shard."""

    users: Ints  # by cell
    entries: Ints  # by cell: the pairs that have users in it
    handovers: Ints  # (3, RSUs): the vehicles that came into each RSU's cell, that left it, and for no RSU


class Crowds(NamedTuple):
    """What the hosts must know of each other's vehicles to share a cell. It travels in `Clock.crowds`."""

    entry_grants: list[Grants]  # by shard; empty if no cell is crowded
    answer_grants: list[Grants]
    users: Ints  # by cell; empty unless users have channels of their own

    def packed(self) -> bytes:
        return pack(self)

    @classmethod
    def of(cls, clock: Clock) -> Self:
        entries, answers, users = unpack(clock.crowds)
        return cls([Grants(*its) for its in entries], [Grants(*its) for its in answers], users)


_UNCROWDED = Grants(*[np.zeros(0, dtype=np.int64)] * len(Grants._fields))


@dataclass(eq=False)
class MovingBroadcastAccess:
    """Of a shard. If a pair's users are in several shards, each shard broadcasts to its own."""

    cells: Cells
    seed: int
    numbers: Ints  # of the users
    locator: Locator
    shard: int  # its place in `Crowds`
    pairs: Ints  # the number of each of its pairs
    counts: Ints  # their users
    _latest: dict[float, BroadcastAccess] = field(default_factory=dict)  # by the time of the step

    @property
    def is_split(self) -> Flags:
        return np.zeros(len(self.pairs), dtype=bool)

    def at(self, clock: Clock) -> BroadcastAccess:
        now = step_time(clock.now)
        if now not in self._latest:
            cell, distance = (its.copy() for its in self.locator.at(now))
            crowds = Crowds.of(clock)
            access = BroadcastAccess(
                cells=self.cells,
                seed=self.seed,
                numbers=self.numbers,
                cell=cell,
                distance=distance,
                pairs=self.pairs,
                first_user=_first_users(offsets(self.counts), cell, self.cells.count),
                is_split=self.is_split,
                entry_grants=crowds.entry_grants[self.shard] if crowds.entry_grants else _UNCROWDED,
                answer_grants=crowds.answer_grants[self.shard] if crowds.answer_grants else _UNCROWDED,
            )
            self._latest = {now: access}
        return self._latest[now]

    def head_counts(self, before: float, now: float) -> HeadCounts:
        """At the step `now`, with the handovers since the step `before`."""
        earlier = self.locator.at(before)[0].copy()
        cell = self.locator.at(now)[0]
        counts = np.zeros((5, self.cells.count), dtype=np.int32)
        _count_heads(offsets(self.counts), earlier, cell, self.cells.rsus, counts)
        return HeadCounts(counts[0], counts[1], counts[2:, : self.cells.rsus])


@dataclass(eq=False)
class MovingUnicastAccess:
    """Of users who each have messages of their own."""

    cells: Cells
    seed: int
    numbers: Ints
    locator: Locator

    def at(self, clock: Clock) -> UnicastAccess:
        cell, distance = self.locator.at(step_time(clock.now))
        share = np.bincount(cell, minlength=self.cells.count) / np.maximum(Crowds.of(clock).users, 1)
        return UnicastAccess(self.cells, self.seed, self.numbers, cell, distance, share)


@njit(cache=True)
def _first_users(start: Ints, cell: Ints, cells: int) -> Ints:
    """By user: the first user of its pair in its cell."""
    first_user = np.empty(len(cell), np.int32)
    latest = np.full(cells + 1, -1, np.int32)  # the last place is for those in no cell
    for pair in range(len(start) - 1):
        for user in range(start[pair], start[pair + 1]):
            if latest[cell[user]] < start[pair]:
                latest[cell[user]] = user
            first_user[user] = latest[cell[user]]
    return first_user


@njit(cache=True)
def _count_heads(start: Ints, earlier: Ints, cell: Ints, rsus: int, counts: Ints) -> None:
    """The rows of `counts` are the users, the entries, and those of `HeadCounts.handovers`."""
    last_pair = np.full(counts.shape[1], -1)
    for pair in range(len(start) - 1):
        for user in range(start[pair], start[pair + 1]):
            here, before = cell[user], earlier[user]
            if here >= 0:
                counts[0, here] += 1
                counts[1, here] += last_pair[here] != pair
                last_pair[here] = pair
            if here != before and 0 <= here < rsus:
                counts[2, here] += 1
            if here != before and 0 <= before < rsus:
                counts[3, before] += 1
                counts[4, before] += not 0 <= here < rsus
