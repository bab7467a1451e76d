"""What lasts of a radio when the blocks of users are rebuilt: who is where, and who has been heard.

The operator keeps a logit user's answer across route sets, since it shows the user's beta. Only a flag has
to move for that, as the user's new shard can work out the same answer again. Other users are asked anew.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from actors.party import Party
from actors.radio.cell_link import CellLink
from actors.radio.hops import Clock
from actors.radio.moving_access import HeadCounts
from actors.users import UserBlock
from coordinator.rounds.hosting.placement import PlacedShard
from coordinator.rounds.messaging.accounts import Accounts
from coordinator.rounds.messaging.router import Router
from coordinator.rounds.radio.channel_allocation import ChannelAllocation
from distroute.arrays import Flags
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.cells import Coverage
from distroute.negotiation.radio.tracks import listening_times, step_time


class Reception:
    def __init__(self, problem: Problem, coverage: Coverage | None, seed: int):
        self.coverage = coverage
        self._seed = seed
        self._heard = np.zeros(len(problem.users), dtype=bool)
        self._allocation = ChannelAllocation(coverage, problem, seed) if coverage else None
        self.share_heard: float | None = None  # under a technology, of those who have a choice
        self._on_hosts: Sequence[PlacedShard] = ()
        self._crowds = b""  # of the last head count on these hosts
        self.will_listen = False  # at the next survey
        self._repeats_offers = False

    def user_blocks(
        self, shards: Sequence[PlacedShard], blocks: Sequence[PairBlock], parties: Sequence[Party]
    ) -> list[UserBlock]:
        """The shards' users as they are to go to the hosts. Parties of users get their channel access."""
        self._crowds = b""
        self._on_hosts = shards
        views = len(shards[0].users.shard.user_model.scales)
        accesses = (
            self._allocation.of_shards(shards, blocks, views) if self._allocation else [None] * len(shards)
        )
        if self._allocation:
            self._allocation.give_to(parties)
        return [
            placed.users.fresh(access, self._heard[placed.users.shard.runs.numbers])
            for placed, access in zip(shards, accesses, strict=True)
        ]

    def follow(self, clock: Clock, router: Router) -> Clock:
        """The clock for the next exchange. Where vehicles have moved, their heads are counted anew."""
        cells = router.accounts.cells
        now = step_time(clock.now)
        moves = bool(self.coverage and self.coverage.mobility)
        if moves and cells and self._allocation and (now != cells.counted_at or not self._crowds):
            every = dict.fromkeys((its.users.address for its in self._on_hosts), (cells.counted_at, now))
            users, entries, handovers = map(np.array, zip(*router.visit(_head_counts, every), strict=True))
            cells.handovers = cells.handovers + handovers.sum(axis=0)
            cells.counted_at = now
            self._crowds = self._allocation.crowds(users, entries).packed()
        return clock._replace(crowds=self._crowds, repeats_offers=self._repeats_offers)

    def listen(self, put: Callable[[Sequence[int], bool], list[Any]], accounts: Accounts) -> None:
        """If it is time to, broadcast once a second to those who were never heard, until `listen_seconds`.

        `put` is that of `poll_users`.
        """
        if not (self.will_listen and self.coverage):
            return
        self.will_listen = False
        every = range(len(self._on_hosts))
        shards: Sequence[int] = every
        for due in listening_times(self.coverage.cells.radio.listen_seconds):
            if accounts.now <= due:
                accounts.survey_seconds += due - accounts.now
                answers = put(shards, False)
                self._repeats_offers = True
                # Standing users of one pair may share a broadcast across shards.
                shards = every if any(answer.awaited for answer in answers) else ()
        self._repeats_offers = False

    def collect(self, router: Router) -> None:
        """Note who has been heard, before the hosts are loaded anew."""
        shards = self._on_hosts
        self._on_hosts = ()
        if not shards:
            return
        every = dict.fromkeys((placed.users.address for placed in shards), ())
        for placed, flags in zip(shards, router.visit(UserBlock.heard, every), strict=True):
            self._heard[placed.users.shard.runs.numbers] |= flags  # its pair may have one route for now
        if self.coverage:
            heard, asked = map(sum, zip(*router.visit(UserBlock.heard_and_asked, every), strict=True))
            self.share_heard = heard / asked if asked else None

    def among(self, kept: Flags, problem: Problem) -> "Reception":
        """For the `problem` of the users who are `kept`."""
        rest = Reception(problem, self.coverage and self.coverage.among(kept), self._seed)
        rest._heard = self._heard[kept]
        rest.share_heard = self.share_heard
        return rest


def _head_counts(block: UserBlock, before: float, now: float) -> HeadCounts:
    assert isinstance(block.link, CellLink)
    return block.link.head_counts(before, now)
