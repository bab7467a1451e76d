"""The projection and the local minimisations, against a general solver on every copy."""

import numpy as np
import pytest

from distroute.arrays import members, offsets
from distroute.negotiation.solvers.consensus_admm import agents as steps
from distroute.negotiation.solvers.consensus_admm.admission import estimate_memory
from distroute.negotiation.solvers.consensus_admm.agents import Copies, Heard, PairAgents, SiteAgents
from distroute.negotiation.solvers.consensus_admm.cells import project_rows
from distroute.negotiation.solvers.consensus_admm.crowd import Crowd
from distroute.negotiation.solvers.consensus_admm.roads import Roads, link_times
from distroute.negotiation.solvers.consensus_admm.scope import Atlas
from tests.consensus.plain import Published, least_on_rows, problem_of
from tests.negotiation.samples import random_scenario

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
    roads, costs = Roads.of(problem), problem.costs
    used, (time, slope) = roads.crowd > 0, np.empty((2, len(roads.crowd)))
    link_times(roads.table, 0.4 * roads.crowd, time, slope)
    assert time[used] == pytest.approx(costs.time(0.4 * roads.crowd)[used])
    assert slope[used] == pytest.approx(costs.slope(0.4 * roads.crowd)[used])
    link_times(roads.table, roads.crowd + 3, time, slope)
    assert time[used] == pytest.approx((costs.time(roads.crowd) + 3 * costs.slope(roads.crowd))[used])


def agents_of(kind, problem, atlas):
    """The agents of one kind, and the plain term of the first of them."""
    plain, roads, users = Published(problem), Roads.of(problem), problem.users
    if kind == "site":
        pairs = problem.membership[[0]].indices
        some = members(users.start, pairs)
        agents = SiteAgents(atlas.scope(np.array([0, len(some)]), some), roads, problem.site_weights)
        return agents, lambda f, term: term * plain.site_term(f, 0)
    pair = int((users.counts * (np.diff(problem.routes.pair_start) > 1)).argmax())
    some = np.arange(*users.start[pair : pair + 2])
    start = np.arange(len(some) + 1) if kind == "user" else np.array([0, len(some)])
    scope, beta = atlas.scope(start, some), users.beta[some]
    agents = PairAgents(scope, roads, beta, problem.value_of_time, FLOOR, travel=kind == "user")
    if kind == "user":
        return agents, lambda f, term: plain.user_term(f, some[0], term)
    return agents, lambda f, term: plain.group_term(f, pair, term)


@pytest.mark.parametrize(("seed", "term"), [(0, 5.0), (2, 50.0), (4, 500.0)])
@pytest.mark.parametrize("kind", ["user", "group", "site"])
def test_two_steps_match_admm_on_explicit_copies_and_multipliers(kind, seed, term, monkeypatch):
    monkeypatch.setattr(steps, "ACCURACY", 0.0)
    problem = problem_of(random_scenario(seed, users=7), equity_weight=1)
    atlas, plain, random = Atlas(problem), Published(problem), np.random.default_rng(seed)
    crowd = Crowd(problem, atlas.cells, np.ones(7, dtype=bool), FLOOR)
    term = crowd.objective.time_per_inequity if kind == "site" else term
    agents, plain_term = agents_of(kind, problem, atlas)
    scope, each = agents.scope, np.ones(agents.scope.agent_count)
    own, others = slice(scope.own_start[1]), slice(scope.other_start[1])
    cells = scope.cells[np.r_[scope.own[own], scope.others[others]]]
    sharing = plain.loads @ plain.loads[cells[own]].any(axis=0) > 0
    assert sorted(cells) == np.flatnonzero(sharing).tolist()

    penalties, multiplier = (
        agents.penalties(crowd.steepness(), crowd.site_scales()[:1]),
        np.zeros(len(cells)),
    )
    copies = Copies.at(scope, crowd.preferences()[scope.cells][scope.own])
    rows = plain.rows[np.unique(plain.user[cells[own]]) if kind != "site" else []][:, cells]
    for _ in range(2):
        consensus = crowd.preferences(random.uniform(0, 1, problem.routes.route_count))
        copied = consensus[scope.cells]
        heard = Heard(copied[scope.own], copied[scope.others], 4 * each, term * each)
        proposal = agents.step(copies, penalties, heard, each > 0)
        run_weight = np.repeat(penalties.run, scope.run_size)[others] * proposal.penalty_factor[0]
        rho = np.r_[proposal.own_weight[own], run_weight]

        def lagrangian(copy, consensus=consensus, rho=rho, multiplier=multiplier):
            f, away = consensus.copy(), copy - consensus[cells]
            f[cells] = copy
            return (plain_term(f, term) + multiplier @ away + rho @ away**2 / 2) / rho.min()

        copy = least_on_rows(lagrangian, consensus[cells], rows, FLOOR)
        multiplier = multiplier + rho * (copy - consensus[cells])
        found = np.r_[proposal.own[own], proposal.others[others]]
        assert found == pytest.approx(copy + multiplier / rho, abs=2e-5)


def test_copies_grow_with_the_square_of_the_users():
    few, many = (estimate_memory(problem_of(random_scenario(0, users=n)), False)[0] for n in (500, 5000))
    assert many / few == pytest.approx(100, rel=0.1)
