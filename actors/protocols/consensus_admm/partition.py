"""Cuts the agents of consensus-admm into parties."""

import math

import numpy as np

from actors.protocols.consensus_admm.parties import (
    CopyHolder,
    GroupCopyHolder,
    SiteCopyHolder,
    UserCopyHolder,
)
from distroute.arrays import Floats, Ints, members, offsets
from distroute.executor import balanced_blocks
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.availability import Churn
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.solvers.consensus_admm.admission import local_sizes
from distroute.negotiation.solvers.consensus_admm.agents import Agents, PairAgents, SiteAgents
from distroute.negotiation.solvers.consensus_admm.copy_index import CopyIndexer
from distroute.negotiation.solvers.consensus_admm.link_table import LinkTable

_COPIES_AN_AGENT_IS_WORTH = 200
_BLOCK_WORK = 400_000  # in copies


def make_parties(
    problem: Problem, settings: NegotiateSettings, churn: Churn | None, site_rsu: Ints
) -> list[CopyHolder]:
    """Users, groups and site groups, in the order in which their sums are added."""
    users, indexer, link_table = problem.users, CopyIndexer(problem), LinkTable.of(problem)
    pairs, sites = np.arange(problem.routes.pair_count), np.flatnonzero(problem.membership.sum(axis=1))
    if settings.placement == "separate" and len(users) + len(pairs) + len(sites) <= settings.max_actors:
        user_parts, pair_parts, site_parts = (
            list(some[:, None]) for some in (np.arange(len(users)), pairs, sites)
        )
    else:
        sizes = local_sizes(problem, indexer, np.arange(len(pairs) + 1), pairs)
        work = (users.counts + 1) * (sizes.copies + sizes.route_links + _COPIES_AN_AGENT_IS_WORTH)
        pair_parts = _blocks(np.diff(problem.routes.pair_start), work)
        user_parts, site_parts = [members(users.start, part) for part in pair_parts], [sites][: len(sites)]

    def pair_agents(start: Ints, own: Ints, *, travel: bool) -> Agents:
        scale = problem.logit_scale  # the agents count money in units of utility
        terms = scale * users.beta[own], scale * problem.value_of_time, settings.checked_options.floor
        return PairAgents(indexer.build(start, own), link_table, *terms, travel=travel)

    parties: list[CopyHolder] = []
    for number, own in enumerate(user_parts, 1):
        agents = pair_agents(np.arange(len(own) + 1), own, travel=True)
        parties.append(UserCopyHolder(number, settings, agents, own, churn.take(own) if churn else None))
    for number, own in enumerate(pair_parts, 1):
        agents = pair_agents(offsets(users.counts[own]), members(users.start, own), travel=False)
        parties.append(GroupCopyHolder(number, settings, agents, own))
    for number, own in enumerate(site_parts, 1):
        heading = problem.membership[own]
        start = offsets(users.counts[heading.indices])[heading.indptr]
        index = indexer.build(start, members(users.start, heading.indices))
        agents = SiteAgents(index, link_table, problem.site_weights[own])
        parties.append(SiteCopyHolder(number, settings, agents, own, site_rsu[own]))
    return parties


def _blocks(route_counts: Ints, work: Floats) -> list[Ints]:
    """Pairs with equally many routes, in a number of blocks that two or four workers can share evenly."""
    blocks: list[Ints] = []
    for count in np.unique(route_counts):
        pairs = np.flatnonzero(route_counts == count)
        total = work[pairs].sum()
        parts = 2 ** max(math.ceil(math.log2(total / _BLOCK_WORK)), int(total > _BLOCK_WORK / 4))
        blocks += [pairs[part] for part in balanced_blocks(work[pairs], parts)]
    return blocks
