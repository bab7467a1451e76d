"""The projection and the local minimisations, against a general solver on every copy."""

import numpy as np
import pytest

from distroute.arrays import members, offsets
from distroute.negotiation.solvers.consensus_admm import agents as steps
from distroute.negotiation.solvers.consensus_admm.admission import estimate_memory
from distroute.negotiation.solvers.consensus_admm.agents import (
    Copies,
    PairAgents,
    ReceivedConsensus,
    SiteAgents,
)
from distroute.negotiation.solvers.consensus_admm.copy_index import CopyIndexer
from distroute.negotiation.solvers.consensus_admm.link_table import LinkTable, link_times
from distroute.negotiation.solvers.consensus_admm.preferences import project_rows
from distroute.negotiation.solvers.consensus_admm.present_users import PresentUsers
from tests.negotiation.samples import random_scenario
from tests.negotiation.solvers.consensus_admm.oracle import Published, least_on_rows, problem_of

FLOOR = 0.05


@pytest.mark.parametrize("seed", range(10))
def test_the_projection_is_the_nearest_point_of_the_floored_simplex(seed):
    random = np.random.default_rng(seed)
    widths = random.integers(1, 6, 4)
    point, weight = random.normal(0.3, 0.5, widths.sum()), random.uniform(0.2, 5, widths.sum())
    rows = np.repeat(np.eye(4), widths, axis=1)
    expected = least_on_rows(lambda x: weight @ (x - point) ** 2, 1 / np.repeat(widths, widths), rows, FLOOR)
    found = project_rows(offsets(widths), point, weight, FLOOR)
    assert found == pytest.approx(expected, abs=1e-6)
    assert rows @ found == pytest.approx(1, abs=1e-14)
    assert found.min() >= FLOOR


def test_link_times_are_the_networks_and_go_on_straight_beyond_it():
    problem = problem_of(random_scenario(1))
    link_table, costs = LinkTable.of(problem), problem.costs
    used, (time, slope) = link_table.max_flow > 0, np.empty((2, len(link_table.max_flow)))
    link_times(link_table.columns, 0.4 * link_table.max_flow, time, slope)
    assert time[used] == pytest.approx(costs.time(0.4 * link_table.max_flow)[used])
    assert slope[used] == pytest.approx(costs.slope(0.4 * link_table.max_flow)[used])
    link_times(link_table.columns, link_table.max_flow + 3, time, slope)
    assert time[used] == pytest.approx(
        (costs.time(link_table.max_flow) + 3 * costs.slope(link_table.max_flow))[used]
    )


def agents_of(kind, problem, indexer):
    """The agents of one kind, and the plain term of the first of them."""
    plain, link_table, users = Published(problem), LinkTable.of(problem), problem.users
    if kind == "site":
        pairs = problem.membership[[0]].indices
        some = members(users.start, pairs)
        agents = SiteAgents(indexer.build(np.array([0, len(some)]), some), link_table, problem.site_weights)
        return agents, lambda f, term: term * plain.site_term(f, 0)
    pair = int((users.counts * (np.diff(problem.routes.pair_start) > 1)).argmax())
    some = np.arange(*users.start[pair : pair + 2])
    start = np.arange(len(some) + 1) if kind == "user" else np.array([0, len(some)])
    index, beta = indexer.build(start, some), users.beta[some]
    agents = PairAgents(index, link_table, beta, problem.value_of_time, FLOOR, travel=kind == "user")
    if kind == "user":
        return agents, lambda f, term: plain.user_term(f, some[0], term)
    return agents, lambda f, term: plain.group_term(f, pair, term)


@pytest.mark.parametrize(("seed", "term"), [(0, 5.0), (2, 50.0), (4, 500.0)])
@pytest.mark.parametrize("kind", ["user", "group", "site"])
def test_two_steps_match_admm_on_explicit_copies_and_multipliers(kind, seed, term, monkeypatch):
    monkeypatch.setattr(steps, "ACCURACY", 0.0)
    problem = problem_of(random_scenario(seed, users=7), equity_weight=1)
    indexer, plain, random = CopyIndexer(problem), Published(problem), np.random.default_rng(seed)
    present_users = PresentUsers(problem, indexer.layout, np.ones(7, dtype=bool), FLOOR)
    term = present_users.objective.time_per_inequity if kind == "site" else term
    agents, plain_term = agents_of(kind, problem, indexer)
    index, each = agents.index, np.ones(agents.index.agent_count)
    own, others = slice(index.own_start[1]), slice(index.other_start[1])
    entries = index.copied[np.r_[index.own[own], index.others[others]]]
    sharing = plain.loads @ plain.loads[entries[own]].any(axis=0) > 0
    assert sorted(entries) == np.flatnonzero(sharing).tolist()

    penalties, multiplier = (
        agents.penalties(present_users.steepness(), present_users.site_scales()[:1]),
        np.zeros(len(entries)),
    )
    copies = Copies.at(index, present_users.preferences()[index.copied][index.own])
    rows = plain.rows[np.unique(plain.user[entries[own]]) if kind != "site" else []][:, entries]
    for _ in range(2):
        consensus = present_users.preferences(random.uniform(0, 1, problem.routes.route_count))
        copied = consensus[index.copied]
        received = ReceivedConsensus(copied[index.own], copied[index.others], 4 * each, term * each)
        proposal = agents.step(copies, penalties, received, each > 0)
        route_rho = np.repeat(penalties.others, index.route_copies)[others] * proposal.penalty_factor[0]
        rho = np.r_[proposal.own_weight[own], route_rho]

        def lagrangian(copy, consensus=consensus, rho=rho, multiplier=multiplier):
            f, away = consensus.copy(), copy - consensus[entries]
            f[entries] = copy
            return (plain_term(f, term) + multiplier @ away + rho @ away**2 / 2) / rho.max()

        copy = least_on_rows(lagrangian, consensus[entries], rows, FLOOR, rho / rho.max())
        multiplier = multiplier + rho * (copy - consensus[entries])
        found = np.r_[proposal.own[own], proposal.others[others]]
        assert found == pytest.approx(copy + multiplier / rho, abs=2e-5)


def test_copies_grow_with_the_square_of_the_users():
    few, many = (estimate_memory(problem_of(random_scenario(0, users=n)), False)[0] for n in (500, 5000))
    assert many / few == pytest.approx(100, rel=0.1)
