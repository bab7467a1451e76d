"""Gives each shard, and each party of users, its users' places and its share of their cells."""

from collections.abc import Sequence

import numpy as np

from actors.party import USERS, Party
from actors.radio.channel_access import UNLIMITED, BroadcastAccess, Grants, UnicastAccess
from actors.radio.encoding import answer_record, offer_record
from coordinator.rounds.hosting.placement import PlacedShard
from distroute.arrays import Ints, owners
from distroute.errors import InputError
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.cells import Coverage
from distroute.negotiation.radio.technologies import Technology

_SLOTS = 4


class ChannelAllocation:
    """Of one population, whatever its route sets."""

    def __init__(self, coverage: Coverage, problem: Problem, seed: int):
        self.coverage, self._seed = coverage, seed
        key = owners(problem.users.start).astype(np.int64) * (coverage.cells.count + 1) + coverage.cell + 1
        _, first, entry = np.unique(key, return_index=True, return_inverse=True)
        self._rank = (np.arange(len(key)) - first[entry]).astype(np.int32)  # after its entry's first user

    def of_shards(
        self, shards: Sequence[PlacedShard], blocks: Sequence[PairBlock], views: int
    ) -> list[BroadcastAccess]:
        coverage, cells = self.coverage, self.coverage.cells
        numbers = [placed.users.shard.runs.numbers for placed in shards]
        routes = np.array([placed.routes.shape[1] for placed in shards])
        speaks = (routes > 1)[:, None]
        users = speaks * np.array([self._count(own) for own in numbers])
        entries = speaks * np.array([self._count(own[self._rank[own] == 0]) for own in numbers])
        entry_bytes = np.array([offer_record(views, count).itemsize for count in routes.tolist()])
        answer_bytes = np.array([answer_record(views, count).itemsize for count in routes.tolist()])
        room = cells.room(_SLOTS)

        def payload(technology: Technology) -> int:
            return technology.bytes_within(int(room[0 if technology is cells.technology else -1]), False)

        # Each user has a bit in the broadcast, which says whether it has been heard.
        down = _grants(entries, entry_bytes[:, None], cells.by_cell(payload) - users.sum(axis=0) // 8 - 1)
        up = _grants(users, cells.airtime(answer_bytes[:, None], uplink=True), room)
        accesses = []
        for placed, own, *grants in zip(shards, numbers, down, up, strict=True):
            block, rank = blocks[placed.block], self._rank[own]
            first_user = np.maximum(np.arange(len(own), dtype=np.int32) - rank, -1)
            is_split = placed.users.shard.runs.counts < block.sizes[placed.rows]
            place = own, coverage.cell[own], coverage.distance[own]
            accesses.append(
                BroadcastAccess(
                    cells, self._seed, *place, block.pairs[placed.rows], first_user, is_split, *grants
                )
            )
        return accesses

    def give_to(self, parties: Sequence[Party]) -> None:
        """A protocol's own parties of users reach the air through their channels."""
        coverage, everyone = self.coverage, self._count(np.arange(len(self.coverage.cell)))
        for party in parties:
            channels = [its for its in party.channels.values() if USERS in its.hop[:2]]
            if party.role == USERS and not channels:
                raise InputError(
                    f"radio.technology = {coverage.cells.radio.technology}: {type(party).__name__} has no "
                    "channel for its users' messages; ask them with an Offer, or use the abstract radio"
                )
            for channel in channels:
                own = channel.agents
                if (coverage.cell[own] < 0).any():
                    raise InputError(
                        f"radio.fallback = none: {type(party).__name__} must reach all its users"
                    )
                share = self._count(own) / np.maximum(everyone, 1)
                channel.access = UnicastAccess(
                    coverage.cells, self._seed, own, coverage.cell[own], coverage.distance[own], share
                )

    def _count(self, users: Ints) -> Ints:
        return np.bincount(self.coverage.cell[users] + 1, minlength=self.coverage.cells.count + 1)[1:]


def _grants(senders: Ints, cost: Ints, room: Ints) -> list[Grants]:
    """For each shard, given its (shards, cells) senders and the cost of each. A turn fits the dearest."""
    crowded = np.flatnonzero(((senders * cost).sum(axis=0) > room) & senders.any(axis=0))
    dearest = (cost * (senders > 0))[:, crowded].max(axis=0)
    grants, end = np.clip(room[crowded] // dearest, 1, UNLIMITED), np.cumsum(senders[:, crowded], axis=0)
    return [
        Grants(crowded, its - own, its, end[-1], grants)
        for own, its in zip(senders[:, crowded], end, strict=True)
    ]
