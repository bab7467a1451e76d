"""What lasts of a radio when the blocks of users are rebuilt: who stands where, and who has been heard.

The operator keeps a logit user's answer across route sets, since it shows the user's beta. Only a flag has
to move for that, as the user's new shard can work out the same answer again. Other users are asked anew.
"""

from collections.abc import Sequence

import numpy as np

from actors.party import Party
from actors.users import UserBlock
from coordinator.rounds.hosting.placement import PlacedShard
from coordinator.rounds.messaging.router import Router
from coordinator.rounds.radio.channel_allocation import ChannelAllocation
from distroute.arrays import Flags
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.cells import Coverage


class Reception:
    def __init__(self, problem: Problem, coverage: Coverage | None, seed: int):
        self.coverage, self._seed = coverage, seed
        self._heard = np.zeros(len(problem.users), dtype=bool)
        self._allocation = ChannelAllocation(coverage, problem, seed) if coverage else None
        self.share_heard: float | None = None  # under a technology, of those who have a choice
        self._on_hosts: Sequence[PlacedShard] = ()

    def user_blocks(
        self, shards: Sequence[PlacedShard], blocks: Sequence[PairBlock], parties: Sequence[Party]
    ) -> list[UserBlock]:
        """The shards' users as they are to go to the hosts. Parties of users get their channel access."""
        self._on_hosts, views = shards, len(shards[0].users.shard.user_model.scales)
        accesses = (
            self._allocation.of_shards(shards, blocks, views) if self._allocation else [None] * len(shards)
        )
        if self._allocation:
            self._allocation.give_to(parties)
        return [
            placed.users.fresh(access, self._heard[placed.users.shard.runs.numbers])
            for placed, access in zip(shards, accesses, strict=True)
        ]

    def collect(self, router: Router) -> None:
        """Note who has been heard, before the hosts are loaded anew."""
        shards, self._on_hosts = self._on_hosts, ()
        if not shards:
            return
        every = dict.fromkeys((placed.users.address for placed in shards), ())
        for placed, flags in zip(shards, router.visit(UserBlock.heard, every), strict=True):
            self._heard[placed.users.shard.runs.numbers] = flags
        if self.coverage:
            heard, asked = map(sum, zip(*router.visit(UserBlock.heard_and_asked, every), strict=True))
            self.share_heard = heard / asked if asked else None

    def among(self, kept: Flags, problem: Problem) -> "Reception":
        """For the `problem` of the users who are `kept`."""
        rest = Reception(problem, self.coverage and self.coverage.among(kept), self._seed)
        rest._heard, rest.share_heard = self._heard[kept], self.share_heard
        return rest
