"""Cuts the users into shards, and decides which parties and shards share a host.

The cuts depend on the problem alone. Only the hosts depend on the number of workers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from actors.party import GROUPS, RSUS, GroupParty, Party
from actors.users import UserBlock
from distroute.arrays import Ints
from distroute.executor import balanced_blocks
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.availability import Churn
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.population import Runs, cut_runs
from distroute.negotiation.users.shard import Shard, UserModel

SHARD_USERS = 2**19
_USERS_A_GROUP_IS_WORTH = 200  # in time a round


class PlacedShard(NamedTuple):
    """A block of users, and where it belongs."""

    users: UserBlock
    block: int  # of pairs, from 0
    rows: slice  # its pairs among those of the block
    routes: Ints  # (pairs, routes): their places in the route set


def is_one_agent_a_party(problem: Problem, settings: NegotiateSettings, link_rsu: Ints) -> bool:
    spare = settings.max_actors - len(problem.users) - problem.routes.pair_count
    return (
        settings.placement == "separate"
        and spare > 0
        and len(np.unique(link_rsu[problem.routes.links])) <= spare
    )


def place_users(
    problem: Problem,
    blocks: Sequence[PairBlock],
    settings: NegotiateSettings,
    user_model: UserModel,
    size: int,
) -> list[PlacedShard]:
    """Shards of at most `size` users, so that a large pair is split."""
    users, churn = problem.users, Churn.draw(settings.radio, len(problem.users), settings.seed)
    empty_network, shards = problem.costs.time(0.0), []
    for index, block in enumerate(blocks):
        free_flow = block.along_routes(empty_network)
        for part, (rows, runs) in enumerate(cut_runs(Runs(users.start[block.pairs], block.sizes), size), 1):
            by_pair = block.fixed_utility[rows], free_flow[rows], block.membership[:, rows]
            shard = Shard(runs, users.loader(runs), *by_pair, user_model)
            party = UserBlock(
                f"users/{index + 1}.{part}", shard, settings, churn and churn.take(runs.numbers)
            )
            shards.append(PlacedShard(party, index, rows, block.routes[rows]))
    return shards


def assign_hosts(
    parties: Sequence[Party],
    shards: Sequence[PlacedShard],
    blocks: Sequence[PairBlock],
    workers: int,
    style: str,
) -> dict[str, int]:
    """The host of each address, from 0 without gaps. `style` is `packed`, `separate` or `singly`.

    A host gets consecutive parties of a role, so that most of the tree of sums lies within hosts.
    """
    if not workers:
        return dict.fromkeys(
            [*(party.address for party in parties), *(placed.users.address for placed in shards)], 0
        )
    has_groups = any(isinstance(party, GroupParty) for party in parties)
    host = dict(
        zip((placed.users.address for placed in shards), _shard_hosts(shards, blocks, workers), strict=True)
    )
    if style == "singly" and parties:
        own = [*(host if has_groups else ()), *(party.address for party in parties)]
        return dict.fromkeys(host, 0) | {address: index for index, address in enumerate(own)}
    for role in dict.fromkeys(party.role for party in parties):
        its = [party for party in parties if party.role == role]
        if role == GROUPS and has_groups:
            places = [host[f"users/{number}.1"] for number in range(1, len(its) + 1)]
        else:
            places = _spread([party.work for party in its], workers) if len(its) > 1 else [max(host.values())]
        if style != "packed" and role in (GROUPS, RSUS):
            places = [workers + place if role == GROUPS else 2 * workers for place in places]
        host |= dict(zip((party.address for party in its), places, strict=True))
    used = sorted(set(host.values()))
    return {address: used.index(place) for address, place in host.items()}


def _shard_hosts(shards: Sequence[PlacedShard], blocks: Sequence[PairBlock], workers: int) -> list[int]:
    """A block's users stay together, which saves two calls a round, unless that leaves hosts idle.

    A survey waits for the host with most users, and a round for that with most users and groups. So the
    blocks are laid in a ring, which is cut where it shares out both best.
    """
    users, pairs = np.array([(its.sizes.sum(), len(its.pairs)) for its in blocks]).T
    routes, block = np.array([its.routes.shape[1] for its in blocks]), np.array([its.block for its in shards])
    survey, work = routes * users, routes * (users + _USERS_A_GROUP_IS_WORTH * pairs)
    cuts = (np.roll(_spread(np.roll(work, -first), workers), first) for first in range(len(blocks)))
    together = min(cuts, key=lambda host: np.bincount(host, survey).max() + np.bincount(host, work).max())
    if np.bincount(together, work).max() <= 1.2 * work.sum() / workers:
        return together[block].tolist()
    return _spread((work / np.bincount(block))[block], workers)


def _spread(work: Sequence[float] | np.ndarray, hosts: int) -> list[int]:
    parts = balanced_blocks(np.asarray(work, dtype=float), hosts)
    return [index for index, part in enumerate(parts) for _ in range(part.start, part.stop)]
