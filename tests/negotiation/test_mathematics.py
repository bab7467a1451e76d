import itertools
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear
from scipy.special import softmax

import distroute
from benchmarks.central import Central
from distroute.io.network_reader import read_network
from distroute.negotiation.demo_city import generate_city
from distroute.negotiation.equilibrium import solve as equilibrium
from distroute.negotiation.equilibrium.blocks import pair_blocks
from distroute.negotiation.evaluation.audit import gini
from distroute.negotiation.radio.rsu_links import cover_links
from distroute.negotiation.reading import read_problem, spread_users
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.solvers.link_admm import projection
from distroute.negotiation.solvers.link_admm.bounded_qp import minimise_above
from distroute.negotiation.solvers.link_admm.group_matrices import matrices
from distroute.negotiation.solvers.link_admm.group_step import LocalProblem, local_model
from distroute.negotiation.solvers.link_admm.group_variables import Copies, Iterate, Metric
from distroute.negotiation.users.responses import (
    Sums,
    shifted,
    sum_responses,
    sum_responses_and_surplus,
    time_moments,
)
from distroute.negotiation.users.views import LogitUsers, ResponseSums
from tests.negotiation.samples import PlainModel, random_scenario

seeds = st.integers(0, 10**6)


def differences(function, point, step=1e-6):
    return np.array(
        [(function(point + step * e) - function(point - step * e)) / (2 * step) for e in np.eye(len(point))]
    )


def one_pair(seed):
    random = np.random.default_rng(seed)
    routes = int(random.integers(1, 6))
    return random, random.uniform(0.05, 0.5, 7), random.uniform(0, 2, routes), random.uniform(5, 15, routes)


def sums_of(beta, offer, time):
    return sum_responses(np.array([0, len(beta)]), beta, offer[None], time[None], np.array([True]))


@given(seeds)
def test_users_derivatives_agree_with_finite_differences(seed):
    random, beta, offer, time = one_pair(seed)
    beta[0] = 0  # someone who does not care about time
    at, sums, change = Sums(len(time)), sums_of(beta, offer, time), random.normal(size=(1, len(time)))

    def flow(offer, time):
        return softmax(offer - np.outer(beta, time), axis=1).sum(axis=0)

    def surplus(time):
        return sum_responses_and_surplus(np.array([0, 7]), beta, offer[None], time[None], np.array([False]))[
            1
        ]

    close = {"abs": 1e-6}
    assert sums[0, at.flow] == pytest.approx(flow(offer, time))
    assert shifted(sums[:, at.offer_shift], change) == pytest.approx(
        change @ differences(lambda o: flow(o, time), offer), **close
    )
    assert shifted(sums[:, at.time_shift], -change) == pytest.approx(
        change @ differences(lambda t: flow(offer, t), time), **close
    )
    assert differences(surplus, time) == pytest.approx(-flow(offer, time), **close)
    trips = softmax(offer - np.outer(beta, time), axis=1) @ time
    assert time_moments(sums, time[None])[0] == pytest.approx([7, trips.sum(), (trips**2).sum()])


@given(seeds)
def test_a_groups_gradient_agrees_with_finite_differences(seed):
    random, beta, offer, time = one_pair(seed)
    routes, inside, scales = len(time), np.arange(7) < 5, np.array([1.7])
    fixed, g = random.normal(size=routes), random.uniform(0.1, 1, routes)
    segments = LogitUsers.split(np.array([0, 7]), beta, [inside, ~inside])
    sums = LogitUsers(segments, scales, fixed[None], np.array([True])).respond(offer[None], time[None, None])
    agreed, multiplier = (Copies(*random.normal(size=(2, 1, routes)), random.random(1)) for _ in range(2))
    centre = (time - agreed.time[0]).mean(keepdims=True)  # where the times' common level is at rest
    state = Iterate(offer[None], time[None], centre, *np.zeros((3, 1)))
    metric = Metric(g[None], *np.array([[3.0], [5.0], [2.0], [0.6], [0.03], [0.42]]))
    local = LocalProblem(
        state, ResponseSums.of(sums, scales), metric, agreed, multiplier, scales, np.ones(1), 0.4
    )
    on_time = 5 * (np.diag(g) - np.outer(g, g) / g.sum()) + 2 * np.outer(g, g) / g.sum() ** 2

    def lagrangian(point):
        offer, time = point[:routes], point[routes:]
        chosen = softmax(1.7 * (np.outer(inside, offer) - np.outer(beta, time)) + fixed, axis=1)
        flow, trip, paid = chosen.sum(axis=0), chosen @ time, (chosen[inside] @ offer).sum()
        gaps = flow - agreed.flow[0], time - trip.mean() - agreed.time[0], paid - agreed.paid[0]
        own = paid / 0.4 + 0.03 * ((trip - trip.mean()) ** 2).sum()
        penalties = 3 * (gaps[0] ** 2 / g).sum() + gaps[1] @ on_time @ gaps[1] + gaps[2] ** 2 / 0.6
        return own + sum(np.vdot(*both) for both in zip(multiplier, gaps, strict=True)) + penalties / 2

    gradient, hessian = np.empty(2 * routes), np.empty((2 * routes, 2 * routes))
    local_model(local, 0, 0, gradient, hessian, np.empty((2 * routes, routes)), np.empty((2, 2 * routes)))
    assert gradient == pytest.approx(differences(lagrangian, np.r_[offer, time]), abs=1e-5)
    assert np.linalg.eigvalsh(hessian, "L").min() > 0


@given(seeds)
def test_the_bounded_step_agrees_with_bounded_least_squares(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(1, 9))
    root, wanted = random.normal(size=(size + 2, size)), random.normal(size=size + 2)
    lower, x = random.choice([0, -0.2, -np.inf], size), np.empty(size)
    minimise_above(
        root.T @ root, -root.T @ wanted, lower, x, np.empty(size, bool), np.empty((size + 1, size))
    )
    assert x == pytest.approx(lsq_linear(root, wanted, (lower, np.inf), method="bvls", tol=1e-14).x, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_sparse_projection_matrices_equal_the_dense_formulas(seed):
    random = np.random.default_rng(seed)
    for block in pair_blocks(read_problem(random_scenario(seed), NegotiateSettings())[0]):
        pairs, routes = block.routes.shape
        sites, links = random.uniform(1, 2, (1, 2)), len(block.links)
        within = block.rows_over_sites(sites)
        weights = random.uniform(1, 2, (pairs, routes)), *random.uniform(1, 9, (2, pairs))
        metric = Metric(*weights, 3.0 * block.at_site, np.zeros(pairs), within, 2 * within * block.sizes)
        # Over links, site means and the pairs' own mean times, which the sparse form has eliminated.
        flow, time = np.zeros((2, links + 2 + pairs, links + 2 + pairs))
        unit = np.eye(len(time))
        for w, a in enumerate(block.incidence.toarray().reshape(pairs, routes, -1) @ unit[:links]):
            g, k, mean = metric.weight[w], metric.penalty[w], unit[links + 2 + w]
            core, gap = a.T @ (np.diag(g) - np.outer(g, g) / g.sum()) @ a, g @ a / g.sum() - mean
            flow += core / k
            time += metric.time_penalty[w] * core + (
                3 * np.outer(gap, gap) if block.at_site[w] else np.outer(mean, mean)
            )
            for site in np.flatnonzero(block.membership.toarray()[:, w]):
                gap = mean - unit[links + site]
                time += 2 * sites[0, site] * block.sizes[w] * np.outer(gap, gap)
        kept, own = slice(links + 2), slice(links + 2, None)
        time = time[kept, kept] - time[kept, own] @ np.linalg.solve(time[own, own], time[own, kept])
        for sparse, dense in zip(matrices(block, metric, sites), (flow[kept, kept], time), strict=True):
            assert sparse.toarray() == pytest.approx(np.triu(dense), abs=1e-10)


@pytest.mark.parametrize("seed", range(18))
def test_offers_are_fair_consistent_and_no_worse_than_none(seed):
    settings = {"value_of_time": (0.05, 0.5, 5)[seed % 3], "equity_weight": (0, 0.1, 2)[seed // 3 % 3]}
    result = distroute.negotiate(random_scenario(seed), workers=0, **settings)
    model = PlainModel(result)
    incentive, preference = np.full((2, *model.open.shape), np.nan)
    incentive[model.open], preference[model.open] = result.offers["incentive"], result.offers["preference"]
    offers = np.nanmax(incentive, axis=0)
    assert (np.nanmin(incentive, axis=0) == offers).all(), "one offer a pair leaves nothing to envy"
    assert offers.min() >= 0
    time = model.incidence @ result.problem.costs.time(np.nansum(preference, axis=0) @ model.incidence)
    assert preference[model.open] == pytest.approx(model.choices(offers, time)[model.open], abs=1e-8)
    assert result.objective == pytest.approx(model.objective(offers), rel=1e-7)
    assert result.objective <= result.baseline_objective
    assert result.converged


@pytest.mark.parametrize("seed", range(3))
def test_no_small_change_of_an_offer_lowers_the_objective(seed):
    result = distroute.negotiate(
        random_scenario(seed), workers=0, value_of_time=2, equity_weight=0.5, tolerance=1e-8
    )
    model, offers = PlainModel(result), result.route_flows["incentive"].to_numpy()
    assert result.objective < result.baseline_objective - 1e-4
    for unit, step in itertools.product(np.eye(len(offers)), (-0.01, 0.01)):
        assert model.objective(np.maximum(offers + step * unit, 0)) > result.objective - 1e-8


@given(seeds, st.integers(1, 5000))
def test_each_pair_gets_its_share_of_users_rounded_up_or_down(seed, users):
    random = np.random.default_rng(seed)
    volume = random.exponential(size=50) ** 3
    counts = spread_users(volume, users, random)
    assert counts.sum() == users
    assert (np.abs(counts - users * volume / volume.sum()) < 1).all()


def test_gini_is_half_the_relative_mean_difference():
    values = np.random.default_rng(0).exponential(size=30)
    assert gini(values) == pytest.approx(np.abs(values[:, None] - values).mean() / (2 * values.mean()))


@pytest.mark.parametrize("by_position", [True, False])
def test_rsus_cover_equal_and_compact_parts(by_position):
    city = read_network(generate_city())
    unit = cover_links(city if by_position else replace(city, coordinates=None), 7)
    assert np.ptp(np.bincount(unit)) <= 1
    assert unit.max() == 6
    places = city.coordinates[city.tail]
    assert max(places[unit == u].var(axis=0).sum() for u in range(7)) < 0.45 * places.var(axis=0).sum()


@pytest.mark.parametrize("seed", range(2))
def test_the_centralised_peers_gradient_agrees_with_finite_differences(seed):
    result = distroute.negotiate(
        random_scenario(seed), workers=0, value_of_time=2, equity_weight=1, max_rounds=10
    )
    peer, model = Central(result.problem), PlainModel(result)
    offers = result.route_flows["incentive"].to_numpy() + 0.01
    peer.evaluate(0 * offers)
    value, gradient = peer.evaluate(offers)
    assert value == pytest.approx(model.objective(offers))
    assert gradient / model.baseline[0] == pytest.approx(differences(model.objective, offers, 1e-4), abs=1e-6)


def test_the_iterative_projection_of_large_networks_reaches_the_same_offers(monkeypatch):
    direct = distroute.demo(workers=0)
    monkeypatch.setattr(projection, "MOST_FACTORISED", 30)
    monkeypatch.setattr(projection, "LEAST_CORE", 30)
    monkeypatch.setattr(projection, "_WORTH_A_THREAD", 0)
    iterative = distroute.demo(workers=0)
    assert iterative.converged
    assert not iterative.offers.equals(direct.offers)
    assert iterative.objective == pytest.approx(direct.objective, abs=1e-6)


def test_a_typical_user_for_each_pair_spares_queries_and_leaves_the_equilibrium(monkeypatch):
    queries = {100: 0, np.inf: 0}
    for seed in range(12):
        problem = distroute.negotiate(random_scenario(seed, users=2000), workers=0, max_rounds=1).problem
        problem.users.beta[: problem.users.start[seed % 2]] = 0  # a pair that does not care about time
        blocks, offers = pair_blocks(problem), np.random.default_rng(seed).random(problem.routes.route_count)
        states = []
        for crowded in queries:
            monkeypatch.setattr(equilibrium, "_MANY_USERS", crowded)
            query = Mock(wraps=equilibrium.direct_query(problem, blocks))
            states.append(equilibrium.solve_equilibrium(problem, blocks, offers, query).equilibrium)
            queries[crowded] += query.call_count
        assert states[0].converged
        assert states[0].time == pytest.approx(states[1].time, abs=1e-8)
    assert queries[100] < queries[np.inf]
