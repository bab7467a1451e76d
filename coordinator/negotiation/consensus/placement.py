"""Makes the parties of consensus-admm, and decides which of them share an actor."""

import math
from dataclasses import dataclass

import numpy as np

from actors.consensus_admm.holders import GroupHolders, SiteHolders, UserHolders
from actors.party import Party
from actors.radio import Air
from coordinator.negotiation.post import share_out
from distroute.arrays import Floats, Ints, members, offsets
from distroute.executor import balanced_blocks
from distroute.negotiation.consensus.admission import local_sizes
from distroute.negotiation.consensus.agents import Agents, PairAgents, SiteAgents
from distroute.negotiation.consensus.roads import Roads
from distroute.negotiation.consensus.scope import Atlas
from distroute.negotiation.coverage import Coverage
from distroute.negotiation.problem import Problem
from distroute.negotiation.schedule import Churn
from distroute.negotiation.settings import NegotiateSettings

_COPIES_AN_AGENT_IS_WORTH = 200
_BLOCK_WORK = 400_000  # in copies


@dataclass(frozen=True, eq=False)
class Seat:
    """What the coordinator knows of a party."""

    cells: Ints
    agents: int
    sites: Ints | None  # if its agents are site groups


class Placement:
    def __init__(
        self,
        problem: Problem,
        settings: NegotiateSettings,
        coverage: Coverage,
        churn: Churn | None,
        floor: float,
        workers: int,
    ):
        self._problem, self._coverage, self._churn, self._floor = problem, coverage, churn, floor
        self._atlas, self._roads = Atlas(problem), Roads.of(problem)
        self._air = Air(settings.radio, settings.seed)
        self.seats: dict[str, Seat] = {}  # by address, in the order in which their sums are added
        self.copies = 0
        self.homes = self._homes(settings, workers)

    def _homes(self, settings: NegotiateSettings, workers: int) -> list[list[Party]]:
        problem, separate = self._problem, settings.placement == "separate"
        pairs, sites = np.arange(problem.routes.pair_count), np.flatnonzero(problem.membership.sum(axis=1))
        if separate and len(problem.users) + len(pairs) + len(sites) <= settings.max_actors:
            kinds = (self._users, np.arange(len(problem.users))), (self._groups, pairs), (self._sites, sites)
            return [[make(one)] for make, numbers in kinds for one in numbers[:, None]]
        sizes = local_sizes(problem, self._atlas, np.arange(len(pairs) + 1), pairs)
        work = (problem.users.counts + 1) * (sizes.copies + sizes.run_links + _COPIES_AN_AGENT_IS_WORTH)
        blocks = _blocks(np.diff(problem.routes.pair_start), work)
        users = [[self._users(members(problem.users.start, block))] for block in blocks]
        groups = [[self._groups(block)] for block in blocks]
        roadside = [[self._sites(sites)]] if len(sites) else []
        loads = [float(work[block].sum()) for block in blocks]
        if separate:
            return [*share_out(users, loads, workers), *share_out(groups, loads, workers), *roadside]
        return [*share_out([u + g for u, g in zip(users, groups, strict=True)], loads, workers), *roadside]

    def _users(self, users: Ints) -> Party:
        agents = self._pair_agents(np.arange(len(users) + 1), users, travel=True)
        churn = self._churn.take(users) if self._churn else None
        return UserHolders(self._seat("users", agents), agents, users, self._air, churn)

    def _groups(self, pairs: Ints) -> Party:
        users = self._problem.users
        agents = self._pair_agents(offsets(users.counts[pairs]), members(users.start, pairs), travel=False)
        return GroupHolders(self._seat("groups", agents), agents, pairs, self._air)

    def _sites(self, sites: Ints) -> Party:
        users, pairs = self._problem.users, self._problem.membership[sites]
        start = offsets(users.counts[pairs.indices])[pairs.indptr]
        scope = self._atlas.scope(start, members(users.start, pairs.indices))
        agents = SiteAgents(scope, self._roads, self._problem.site_weights[sites])
        units = self._coverage.site_unit[sites]
        return SiteHolders(self._seat("rsus", agents, sites), agents, sites, self._air, units)

    def _pair_agents(self, start: Ints, users: Ints, *, travel: bool) -> Agents:
        problem, scope = self._problem, self._atlas.scope(start, users)
        beta = problem.users.beta[users]
        return PairAgents(scope, self._roads, beta, problem.value_of_time, self._floor, travel=travel)

    def _seat(self, role: str, agents: Agents, sites: Ints | None = None) -> str:
        scope, address = agents.scope, f"{role}/{1 + sum(taken.startswith(role) for taken in self.seats)}"
        self.seats[address] = Seat(scope.cells, scope.agent_count, sites)
        self.copies += len(scope.own) + len(scope.others)
        return address


def _blocks(route_counts: Ints, work: Floats) -> list[Ints]:
    """Pairs with equally many routes, in a number of blocks that two or four workers can share evenly."""
    blocks: list[Ints] = []
    for count in np.unique(route_counts):
        pairs = np.flatnonzero(route_counts == count)
        total = work[pairs].sum()
        parts = 2 ** max(math.ceil(math.log2(total / _BLOCK_WORK)), int(total > _BLOCK_WORK / 4))
        blocks += [pairs[part] for part in balanced_blocks(work[pairs], parts)]
    return blocks
