"""Gives each shard, and each party of users, its users' places and its share of their cells."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from actors.party import USERS, Party
from actors.radio.channel_access import UNLIMITED, BroadcastAccess, Grants, UnicastAccess
from actors.radio.encoding import answer_record, offer_record
from actors.radio.moving_access import Crowds, MovingBroadcastAccess, MovingUnicastAccess
from coordinator.rounds.hosting.placement import PlacedShard
from distroute.arrays import Ints, owners
from distroute.errors import InputError
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.cells import Coverage
from distroute.negotiation.radio.locating import Locator
from distroute.negotiation.radio.technologies import Technology

_SLOTS = 4


class ChannelAllocation:
    """Of one population, whatever its route sets."""

    def __init__(self, coverage: Coverage, problem: Problem, seed: int):
        self.coverage = coverage
        self._seed = seed
        self._users = problem.users
        self._has_own_channels = False  # whether some users are parties

    def of_shards(
        self, shards: Sequence[PlacedShard], blocks: Sequence[PairBlock], views: int
    ) -> list[BroadcastAccess | MovingBroadcastAccess]:
        coverage = self.coverage
        cells = self.coverage.cells
        runs = [placed.users.shard.runs for placed in shards]
        pairs = [blocks[placed.block].pairs[placed.rows] for placed in shards]
        self._routes = np.array([placed.routes.shape[1] for placed in shards])
        self._views = views
        if coverage.mobility:
            return [
                MovingBroadcastAccess(
                    cells,
                    self._seed,
                    own.numbers,
                    self._locator(own.numbers),
                    shard,
                    pairs[shard],
                    own.counts,
                )
                for shard, own in enumerate(runs)
            ]
        numbers = [own.numbers for own in runs]
        users = np.array([self._count(own) for own in numbers])
        entries = np.array([self._count(own[self._rank[own] == 0]) for own in numbers])
        down, up = self._shared_out(users, entries)
        return [
            BroadcastAccess(
                cells=cells,
                seed=self._seed,
                numbers=own,
                cell=coverage.cell[own],
                distance=coverage.distance[own],
                pairs=pairs[shard],
                first_user=np.maximum(np.arange(len(own), dtype=np.int32) - self._rank[own], -1),
                is_split=runs[shard].counts < blocks[placed.block].sizes[placed.rows],
                entry_grants=down[shard],
                answer_grants=up[shard],
            )
            for shard, (placed, own) in enumerate(zip(shards, numbers, strict=True))
        ]

    def crowds(self, users: Ints, entries: Ints) -> Crowds:
        """For moving vehicles, from the (shards, cells) head counts of the moment."""
        down, up = (grants if len(grants[0].cells) else [] for grants in self._shared_out(users, entries))
        return Crowds(down, up, users.sum(axis=0) if self._has_own_channels else np.zeros(0, dtype=np.int64))

    def give_to(self, parties: Sequence[Party]) -> None:
        """A protocol's own parties of users reach the air through their channels."""
        coverage = self.coverage
        cells = self.coverage.cells
        everyone = self._count(slice(None))
        for party in parties:
            channels = [its for its in party.channels.values() if USERS in its.hop[:2]]
            if party.role == USERS and not channels:
                raise InputError(
                    f"radio.technology = {cells.radio.technology}: {type(party).__name__} has no "
                    "channel for its users' messages; ask them with an Offer, or use the abstract radio"
                )
            for channel in channels:
                own = channel.agents
                self._has_own_channels = True
                if (coverage.cell[own] < 0).any() or (coverage.mobility and cells.radio.fallback == "none"):
                    raise InputError(
                        f"radio.fallback = none: {type(party).__name__} must reach all its users"
                    )
                if coverage.mobility:
                    channel.access = MovingUnicastAccess(cells, self._seed, own, self._locator(own))
                    continue
                share = self._count(own) / np.maximum(everyone, 1)
                channel.access = UnicastAccess(
                    cells, self._seed, own, coverage.cell[own], coverage.distance[own], share
                )

    @cached_property
    def _rank(self) -> Ints:
        """By standing user: its place after the first user of its pair in its cell."""
        coverage = self.coverage
        key = owners(self._users.start).astype(np.int64) * (coverage.cells.count + 1) + coverage.cell + 1
        _, first, entry = np.unique(key, return_index=True, return_inverse=True)
        return (np.arange(len(key)) - first[entry]).astype(np.int32)

    def _locator(self, users: Ints) -> Locator:
        assert self.coverage.mobility
        journeys, cell_map = self.coverage.mobility
        return Locator(cell_map, journeys.among(users))

    def _shared_out(self, users: Ints, entries: Ints) -> tuple[list[Grants], list[Grants]]:
        """Each shard's grants for its entries, and for its users' answers."""
        cells = self.coverage.cells
        routes = self._routes.tolist()
        speaks = (self._routes > 1)[:, None]
        users = np.where(speaks, users.astype(np.int64), 0)
        entries = np.where(speaks, entries.astype(np.int64), 0)
        entry_bytes = np.array([offer_record(self._views, count).itemsize for count in routes])
        answer_bytes = np.array([answer_record(self._views, count).itemsize for count in routes])
        room = cells.room(_SLOTS)

        def payload(technology: Technology) -> int:
            return technology.bytes_within(int(room[0 if technology is cells.technology else -1]), False)

        # Each user has a bit in the broadcast, which says whether it has been heard.
        down = _grants(entries, entry_bytes[:, None], cells.by_cell(payload) - users.sum(axis=0) // 8 - 1)
        return down, _grants(users, cells.airtime(answer_bytes[:, None], uplink=True), room)

    def _count(self, users: Ints | slice) -> Ints:
        return np.bincount(self.coverage.cell[users] + 1, minlength=self.coverage.cells.count + 1)[1:]


def _grants(senders: Ints, cost: Ints, room: Ints) -> list[Grants]:
    """For each shard, given its (shards, cells) senders and the cost of each. A turn fits the dearest."""
    crowded = np.flatnonzero(((senders * cost).sum(axis=0) > room) & senders.any(axis=0))
    dearest = (cost * (senders > 0))[:, crowded].max(axis=0)
    grants = np.clip(room[crowded] // dearest, 1, UNLIMITED)
    end = np.cumsum(senders[:, crowded], axis=0)
    return [
        Grants(crowded, its - own, its, end[-1], grants)
        for own, its in zip(senders[:, crowded], end, strict=True)
    ]
