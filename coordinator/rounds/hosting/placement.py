"""Cuts the pairs into blocks and the users into shards, and decides what shares a host.

The cuts depend on the problem alone. Only the hosts depend on the number of workers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from actors.blocks import BLOCKS, HostedBlock
from actors.directory import Directory
from actors.host import HostContents
from actors.messages import Message
from actors.party import GROUPS, RSUS, GroupParty, Party
from actors.users import UserBlock
from distroute.arrays import Ints
from distroute.executor import balanced_blocks
from distroute.negotiation.equilibrium.blocks import PairBlock, pair_blocks
from distroute.negotiation.equilibrium.slot_blocks import SlotBlock
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.availability import Churn
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.population import Runs, cut_runs
from distroute.negotiation.users.shard import UserModel
from distroute.negotiation.users.slot_shard import shard_class

SHARD_USERS = 2**19
_USERS_A_GROUP_IS_WORTH = 200  # in time a round


class PlacedShard(NamedTuple):
    """A block of users, and where it belongs."""

    users: UserBlock
    block: int  # of pairs, from 0
    rows: slice  # its pairs among those of the block
    routes: Ints  # (pairs, routes): their places in the route set


@dataclass(frozen=True, eq=False)
class Placement:
    """A problem on its present route sets, cut up for the hosts."""

    problem: Problem
    settings: NegotiateSettings
    user_model: UserModel
    one_agent_a_party: bool
    blocks: Sequence[PairBlock]
    shards: Sequence[PlacedShard]

    @classmethod
    def of(cls, problem: Problem, settings: NegotiateSettings, user_model: UserModel, link_rsu: Ints) -> Self:
        singly = is_one_agent_a_party(problem, settings, link_rsu)
        blocks = pair_blocks(problem, np.arange(problem.routes.pair_count)[:, None] if singly else None)
        if problem.peak:
            blocks = [SlotBlock.of(block, problem.peak) for block in blocks]
        shards = _place_users(problem, blocks, settings, user_model, 1 if singly else SHARD_USERS)
        return cls(problem, settings, user_model, singly, blocks, shards)

    @cached_property
    def hosted_blocks(self) -> dict[str, PairBlock]:
        """By address, the blocks that take part in surveys from the hosts: all of a large problem's."""
        if self.one_agent_a_party or not self.problem.is_large:
            return {}
        return {f"{BLOCKS}/{number}": block for number, block in enumerate(self.blocks, 1)}

    @cached_property
    def shards_by_block(self) -> list[list[int]]:
        numbers: list[list[int]] = [[] for _ in self.blocks]
        for number, placed in enumerate(self.shards):
            numbers[placed.block].append(number)
        return numbers

    @cached_property
    def split_shards(self) -> list[bool]:
        """Whether each shard shares a pair with another."""
        return [
            bool((placed.users.shard.runs.counts < self.blocks[placed.block].sizes[placed.rows]).any())
            for placed in self.shards
        ]

    def on_hosts(
        self,
        parties: Sequence[Party],
        users: Sequence[UserBlock],
        messages: Sequence[type[Message]],
        workers: int,
    ) -> tuple[list[HostContents], Directory]:
        """`users` are the shards as they are to go to the hosts."""
        host = self._assign_hosts(parties, workers)
        hosted = []
        for (address, block), numbers in zip(self.hosted_blocks.items(), self.shards_by_block, strict=False):
            host[address] = host[users[numbers[0]].address]
            hosted.append(HostedBlock(address, block, [(self.shards[n].rows, users[n]) for n in numbers]))
        contents = [
            HostContents(
                host=index,
                parties=[party for party in parties if host[party.address] == index],
                users=[block for block in users if host[block.address] == index],
                blocks=[block for block in hosted if host[block.address] == index],
            )
            for index in range(max(host.values()) + 1)
        ]
        groups = {party.address for party in parties if isinstance(party, GroupParty)}
        users_of: dict[str, dict[str, slice]] = {}
        for placed in self.shards:
            if (group := f"{GROUPS}/{placed.block + 1}") in groups:
                users_of.setdefault(group, {})[placed.users.address] = placed.rows
        roles = (BLOCKS, GROUPS) if len(groups) == len(self.blocks) else (BLOCKS,)
        directory = Directory(
            links={party.address: party.links for party in parties},
            link_count=self.problem.link_model.size,
            host=host,
            users=users_of,
            kinds={kind.kind: kind for kind in messages},
            sum_order={role: [f"{role}/{n + 1}" for n in self._by_origin] for role in roles if hosted},
        )
        return contents, directory

    @cached_property
    def _by_origin(self) -> list[int]:
        """In this order each host gets a like mix of narrow and wide blocks, from few parts of routes."""
        return np.argsort([block.pairs.mean() for block in self.blocks], kind="stable").tolist()

    def _assign_hosts(self, parties: Sequence[Party], workers: int) -> dict[str, int]:
        """The host of each party and shard, from 0 without gaps.

        A host gets consecutive parties of a role, so that most of the tree of sums lies within hosts.
        """
        addresses = [placed.users.address for placed in self.shards]
        if not workers:
            return dict.fromkeys([*(party.address for party in parties), *addresses], 0)
        has_groups = any(isinstance(party, GroupParty) for party in parties)
        host = dict(zip(addresses, self._shard_hosts(workers), strict=True))
        if self.one_agent_a_party and parties:
            own = [*(host if has_groups else ()), *(party.address for party in parties)]
            return dict.fromkeys(host, 0) | {address: index for index, address in enumerate(own)}
        for role in dict.fromkeys(party.role for party in parties):
            members = [party for party in parties if party.role == role]
            if role == GROUPS and has_groups:
                places = [host[f"users/{number}.1"] for number in range(1, len(members) + 1)]
            elif len(members) > 1:
                places = _spread([party.work for party in members], workers)
            else:
                places = [max(host.values())]
            if self.settings.placement != "packed" and role in (GROUPS, RSUS):
                places = [workers + place if role == GROUPS else 2 * workers for place in places]
            host |= dict(zip((party.address for party in members), places, strict=True))
        used = sorted(set(host.values()))
        return {address: used.index(place) for address, place in host.items()}

    def _shard_hosts(self, workers: int) -> list[int]:
        """A block's users stay together, which saves two calls a round, unless that leaves hosts idle.

        A survey waits for the host with most users, and a round for that with most users and groups. So the
        blocks are laid in a ring, which is cut where it shares out both best. A hosted block needs its users.
        """
        users, pairs = np.array([(block.sizes.sum(), len(block.pairs)) for block in self.blocks]).T
        routes = np.array([block.routes.shape[1] for block in self.blocks])
        block = np.array([placed.block for placed in self.shards])
        survey = routes * users
        work = routes * (users + _USERS_A_GROUP_IS_WORTH * pairs)
        order = np.array(self._by_origin) if self.hosted_blocks else np.arange(len(work))
        rings = (np.roll(order, -first) for first in range(len(order)))
        cuts = (np.array(_spread(work[ring], workers))[np.argsort(ring)] for ring in rings)
        together = min(cuts, key=lambda host: np.bincount(host, survey).max() + np.bincount(host, work).max())
        if self.hosted_blocks or np.bincount(together, work).max() <= 1.2 * work.sum() / workers:
            return together[block].tolist()
        return _spread((work / np.bincount(block))[block], workers)


def is_one_agent_a_party(problem: Problem, settings: NegotiateSettings, link_rsu: Ints) -> bool:
    spare = settings.max_actors - len(problem.users) - problem.routes.pair_count
    return (
        settings.placement == "separate"
        and spare > 0
        and len(np.unique(link_rsu[problem.routes.links])) <= spare
    )


def _place_users(
    problem: Problem,
    blocks: Sequence[PairBlock],
    settings: NegotiateSettings,
    user_model: UserModel,
    size: int,
) -> list[PlacedShard]:
    """Shards of at most `size` users, so that a large pair is split."""
    users = problem.users
    churn = Churn.draw(settings.radio, len(users), settings.seed)
    shards = []
    for index, block in enumerate(blocks):
        for part, (rows, runs) in enumerate(cut_runs(Runs(users.start[block.pairs], block.sizes), size), 1):
            shard = shard_class(user_model)(
                runs=runs,
                load=users.loader(runs),
                load_routes=partial(block.route_terms, rows),
                membership=block.membership[:, rows],
                user_model=user_model,
            )
            party = UserBlock(
                f"users/{index + 1}.{part}", shard, settings, churn and churn.take(runs.numbers)
            )
            shards.append(PlacedShard(party, index, rows, block.routes[rows]))
    return shards


def _spread(work: Sequence[float] | np.ndarray, hosts: int) -> list[int]:
    parts = balanced_blocks(np.asarray(work, dtype=float), hosts)
    return [index for index, part in enumerate(parts) for _ in range(part.start, part.stop)]
