"""The settings of an incentive programme, against reference cases and a plain model of their own."""

import json
from collections import Counter

import numpy as np
import polars as pl
import pytest
from scipy.optimize import fsolve, minimize
from scipy.special import softmax

import distroute
from coordinator.rounds import loop
from distroute.errors import InputError
from distroute.negotiation.equilibrium.adjoint import link_prices
from distroute.negotiation.equilibrium.blocks import pair_blocks
from distroute.negotiation.equilibrium.objective import MeanObjective
from distroute.negotiation.equilibrium.solve import direct_query, solve_equilibrium
from tests.negotiation.samples import TINY, check_offers, link_times, random_scenario, write_tiny

EVERYTHING = {
    "logit_scale": 1.5,
    "participation": 0.7,
    "path_size": 1,
    "hedge": [0.5, 3],
    "equity_weight": 0.5,
}


def negotiate(scenario, **settings):
    return distroute.negotiate(scenario, **{"workers": 0, "route_method": "shortest"} | settings)


class PlainProgramme:
    """Dense arrays and a general root finder, one view at a time."""

    def __init__(self, result):
        problem = self.problem = result.problem
        routes, self.scales = problem.routes, problem.logit_scale * np.array([1, *problem.hedge])
        self.incidence, pair = (
            routes.incidence.toarray(),
            np.repeat(np.arange(routes.pair_count), problem.users.counts),
        )
        sharing = Counter((routes.pair[r], a) for r in range(routes.route_count) for a in routes.links_of(r))
        sizes = np.ones(routes.route_count)
        for r in np.flatnonzero(self.incidence @ problem.link_length):
            own = sum(problem.link_length[a] / sharing[routes.pair[r], a] for a in routes.links_of(r))
            sizes[r] = own / (self.incidence[r] @ problem.link_length)
        fixed = problem.route_utility + problem.path_size * np.log(sizes)
        self.fixed = np.where(routes.pair == pair[:, None], fixed, -np.inf)
        self.members = [np.isin(routes.destination[pair], site.nodes) for site in problem.sites]
        self.flow = dict.fromkeys(self.scales, result.link_flows["baseline_flow"].to_numpy())
        self.baselines = [self.costs(np.zeros(routes.route_count), scale) for scale in self.scales]

    def costs(self, offers, scale):
        users, paid = self.problem.users, np.outer(self.problem.users.participates, offers)

        def choices(flow):
            time = self.incidence @ link_times(self.problem.costs, np.abs(flow))
            return softmax(scale * (paid - np.outer(users.beta, time)) + self.fixed, axis=1), time

        def excess(flow):
            return flow - choices(flow)[0].sum(axis=0) @ self.incidence

        self.flow[scale] = fsolve(excess, self.flow[scale], xtol=1e-13, full_output=True)[0]
        assert np.abs(excess(self.flow[scale])).max() < 1e-8, "the plain model found no equilibrium"
        chosen, time = choices(self.flow[scale])
        trip = chosen @ time
        gaps = [((trip[who][:, None] - trip[who]) ** 2).sum() for who in self.members]
        return trip.sum(), (chosen * paid).sum(), np.dot([site.weight for site in self.problem.sites], gaps)

    def objectives(self, offers):
        problem, values = self.problem, []
        for scale, (time0, _, inequity0) in zip(self.scales, self.baselines, strict=True):
            time, paid, inequity = self.costs(offers, scale)
            values.append(
                (time + paid / problem.value_of_time) / time0 + problem.equity_weight * inequity / inequity0
            )
        return np.array(values)

    def polished(self, offers):
        """The least mean objective that a general optimiser finds from these offers, within the budget."""
        budget = {"type": "ineq", "fun": lambda x: self.problem.budget - self.costs(x, self.scales[0])[1]}
        return minimize(
            lambda x: self.objectives(x).mean(),
            offers,
            method="SLSQP",
            bounds=[(0, None)] * len(offers),
            constraints=[budget] if self.problem.budget else [],
            options={"ftol": 1e-9, "maxiter": 15},
        ).fun


def offers_of(result):
    by_route = dict(result.offers.group_by("route_id").agg(pl.col("incentive").max()).iter_rows())
    return np.array([by_route[route] for route in result.route_flows["route_id"]])


@pytest.mark.parametrize("name", ["budget", "hedge", "participation", "path-size"])
def test_the_reference_programmes_reach_the_centralised_gain(name, data, tmp_path):
    case = data / "programmes" / name
    result, known = negotiate(case), json.loads((case / "expected.json").read_text())
    verdict = check_offers(data, case, result.save(tmp_path))
    assert result.converged
    assert verdict["valid"]
    assert verdict["objective"] == pytest.approx(result.objective, rel=1e-8)
    reached = result.hedged_objective or result.objective
    assert 1 - reached >= 0.999 * (1 - known.get("hedged_objective", known["objective_from_zero_start"]))


@pytest.mark.parametrize(("seed", "budget"), [(1, None), (2, 1.0), (4, 0.02)])
def test_all_settings_together_give_offers_that_a_general_optimiser_cannot_better(seed, budget):
    result = negotiate(random_scenario(seed), value_of_time=2, budget=budget, **EVERYTHING)
    model, offers = PlainProgramme(result), offers_of(result)
    assert result.converged
    assert model.objectives(offers)[0] == pytest.approx(result.objective, rel=1e-7)
    assert model.objectives(offers).mean() == pytest.approx(result.hedged_objective, rel=1e-7)
    assert 1.5 - result.hedged_objective > 0.995 * (1.5 - model.polished(offers)) > 0
    if budget:
        assert 0.99 * budget < result.incentive_cost <= budget


@pytest.mark.parametrize("seed", [1, 2])
def test_the_adjoint_gradient_agrees_with_finite_differences(seed):
    result = negotiate(random_scenario(seed), value_of_time=2, max_rounds=5, **EVERYTHING)
    problem, model, offers = result.problem, PlainProgramme(result), offers_of(result) + 0.01
    blocks = pair_blocks(problem)
    baseline, point = (
        solve_equilibrium(problem, blocks, x, direct_query(problem, blocks)) for x in (0 * offers, offers)
    )
    objective = MeanObjective.of(problem, baseline.view_costs)
    weights, gradient = objective.weights(point.site_moments), np.zeros(len(offers))
    price = link_prices(problem.costs, point.flow, point.responses, weights)
    for answer in point.responses.blocks.blocks:
        gradient[answer.block.routes] = answer.offer_gradient(weights, price) / objective.unit
    steps = 1e-4 * np.eye(len(offers))
    slopes = [
        (model.objectives(offers + step) - model.objectives(offers - step)).mean() / 2e-4 for step in steps
    ]
    assert gradient == pytest.approx(slopes, abs=1e-6)


@pytest.mark.parametrize("settings", [{}, {"budget": 20, "hedge": [2]}])
def test_a_start_from_good_offers_keeps_them_and_ends_soon(settings, monkeypatch):
    monkeypatch.setattr(loop, "random_offers", lambda routes, best, *_: best)
    result = distroute.demo(workers=0, users=500, route_method="shortest", starts=2, **settings)
    cold, warm = result.history.partition_by("start")
    assert len(warm) <= 12 < len(cold)
    gain = 1.1 - cold["objective"][-1]
    assert np.abs(warm["objective"].to_numpy() - cold["objective"][-1]).max() < 0.005 * gain


def test_all_settings_together_survive_a_rough_radio(data, tmp_path):
    radio = {"loss": 0.2, "jitter": 0.01, "leave": 0.2, "join": 0.2}
    rough = negotiate(random_scenario(1, users=200), value_of_time=2, budget=5, radio=radio, **EVERYTHING)
    folder = rough.save(tmp_path)
    perfect = negotiate(folder / "scenario", radio=None)
    assert rough.converged
    assert check_offers(data, folder / "scenario", folder)["valid"]
    assert 4.9 < rough.incentive_cost <= 5
    assert 1.5 - rough.hedged_objective > 0.99 * (1.5 - perfect.hedged_objective) > 0


@pytest.mark.parametrize("rounds", [1, 3, 8])
def test_a_run_cut_short_keeps_to_the_budget(rounds):
    result = negotiate(random_scenario(2), value_of_time=2, budget=0.5, max_rounds=rounds)
    assert 0 < result.incentive_cost <= 0.5


def test_money_in_another_unit_gives_the_same_offers_in_that_unit():
    euros = distroute.demo(workers=0, users=300, route_method="shortest", budget=20)
    cents = distroute.demo(
        workers=0,
        users=300,
        route_method="shortest",
        budget=2000,
        value_of_time=50,
        beta_range=(12, 24),
    )
    assert offers_of(cents) == pytest.approx(100 * offers_of(euros), abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "cause"), [({"budget": 0}, "budget is 0"), ({"participation": 0}, "No user")]
)
def test_nothing_is_offered_where_nothing_can_be(settings, cause):
    result = negotiate(random_scenario(2), value_of_time=2, starts=2, **settings)
    assert result.converged
    assert result.offers["incentive"].max() == 0
    assert any(cause in warning for warning in result.warnings)


def test_participants_are_the_stated_share_and_change_no_other_draw():
    everyone, some, more = (
        distroute.demo(
            workers=0, users=500, route_method="shortest", max_rounds=1, participation=share
        ).problem.users
        for share in (1, 0.3, 0.6)
    )
    assert np.array_equal(everyone.beta, some.beta)
    assert some.participates.sum() == pytest.approx(150, abs=3)
    assert (more.participates >= some.participates).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"budget": -1}, "budget = -1"),
        ({"logit_scale": 0}, "logit_scale = 0"),
        ({"participation": 1.2}, "participation = 1.2"),
        ({"hedge": [2, -1]}, "hedge.1 = -1"),
        ({"protocol": "consensus-admm", "budget": 5, "hedge": 2}, "consensus-admm has no budget or hedge"),
    ],
)
def test_a_bad_value_is_refused_by_name(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        negotiate(write_tiny(tmp_path), **settings)


def test_consensus_admm_refuses_users_who_do_not_take_part(tmp_path):
    header, *rows = TINY["users"].splitlines()
    users = "\n".join([f"{header},participates", *(f"{row},{'bo' in row}" for row in rows)])
    with pytest.raises(InputError, match="has no column participates"):
        negotiate(write_tiny(tmp_path, users=users), protocol="consensus-admm")
