"""Makes the parties of link-admm, and decides which of them share an actor."""

from dataclasses import dataclass

import numpy as np

from actors.link_admm.groups import Groups
from actors.link_admm.roadside import Roadside
from actors.link_admm.users import Users
from actors.party import Party
from actors.radio import Air
from coordinator.negotiation.post import share_out
from distroute.arrays import Ints, members, offsets
from distroute.negotiation.blocks import PairBlock, block_work, pair_block, pair_blocks
from distroute.negotiation.coverage import Coverage
from distroute.negotiation.group_block import GroupBlock, Terms
from distroute.negotiation.problem import Problem
from distroute.negotiation.schedule import Churn
from distroute.negotiation.settings import NegotiateSettings


@dataclass(frozen=True, eq=False)
class Placement:
    groups: dict[str, PairBlock]  # by address
    roadside: dict[str, Ints]  # the links that each speaks for
    homes: list[list[Party]]  # one list an actor
    segments: int


def place(
    problem: Problem, settings: NegotiateSettings, coverage: Coverage, churn: Churn | None, workers: int
) -> Placement:
    air = Air(settings.radio, settings.seed)
    used = np.flatnonzero(np.bincount(problem.routes.links, minlength=problem.network.link_count))
    units = np.unique(coverage.link_unit[used])
    separate = settings.placement == "separate"
    singly = separate and len(problem.users) + problem.routes.pair_count + len(units) <= settings.max_actors
    every_pair = np.arange(problem.routes.pair_count)
    blocks = [pair_block(problem, pair) for pair in every_pair[:, None]] if singly else pair_blocks(problem)

    teams = [_team(problem, block, f"{index + 1}", air, churn, singly) for index, block in enumerate(blocks)]
    stretches = {
        f"rsus/{index + 1}": used[np.isin(coverage.link_unit[used], some)]
        for index, some in enumerate(units[:, None] if singly else [units])
    }
    in_views = {address: np.tile(links, len(problem.view_scales)) for address, links in stretches.items()}
    roadside: list[Party] = [
        Roadside(address, costs=problem.costs.take(links), link_unit=coverage.link_unit[links], air=air)
        for address, links in in_views.items()
    ]
    work = [block_work(block) for block in blocks]
    if singly:
        homes = [[party] for parties in (*teams, roadside) for party in parties]
    elif separate:
        groups, users = [team[:1] for team in teams], [team[1:] for team in teams]
        homes = [*share_out(users, work, workers), *share_out(groups, work, workers), roadside]
    else:
        homes = [*share_out(teams, work, workers), roadside]
    return Placement(
        {team[0].address: block for team, block in zip(teams, blocks, strict=True)},
        stretches,
        homes,
        _segments(problem),
    )


def _segments(problem: Problem) -> int:
    return 1 if problem.users.participates.all() else 2


def _team(
    problem: Problem, block: PairBlock, name: str, air: Air, churn: Churn | None, singly: bool
) -> list[Party]:
    """A block's groups, then its users."""
    address, numbers = f"groups/{name}", members(problem.users.start, block.pairs).astype(np.int32)
    crowds = (
        [(one, np.arange(2)) for one in numbers[:, None]] if singly else [(numbers, offsets(block.sizes))]
    )
    segments = _segments(problem)
    budget = None if problem.budget is None else problem.budget / len(problem.users)
    users = [
        Users(
            f"users/{name}.{index + 1}",
            address,
            numbers=some,
            start=start,
            beta=problem.users.beta[some],
            segments=[problem.users.participates[some] == inside for inside in (True, False)][:segments],
            block=block,
            scales=problem.view_scales,
            air=air,
            churn=churn.take(some) if churn else None,
        )
        for index, (some, start) in enumerate(crowds)
    ]
    groups = Groups(
        address,
        [party.address for party in users],
        groups=GroupBlock(block, Terms(problem.value_of_time, problem.view_scales, budget)),
        link_count=problem.network.link_count,
        segments=segments,
        air=air,
    )
    return [groups, *users]
