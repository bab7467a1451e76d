"""`compare`, against a dense model of a few users written out here."""

import json

import numpy as np
import polars as pl
import pytest
from scipy.optimize import fsolve, minimize
from scipy.special import logsumexp, softmax

import distroute
from tests.assignment.test_command import BRAESS

BETA = np.array([0.02, 0.05, 0.1, 0.1, 0.2, 0.4])
# Routes by links, and link time = FIXED + SLOPE * flow, as in examples/braess.
INCIDENCE = np.array([[1, 1, 0, 0, 0], [0, 0, 1, 1, 0], [1, 0, 0, 1, 1.0]])
FIXED, SLOPE = np.array([0, 50, 50, 0, 10.0]), np.array([10, 1, 1, 10, 1.0])


def equilibrium(toll, scale=1.0, fixed=0.0):
    """Each user's log-sum and expected time, and the link flows."""

    def utility(flow):
        return fixed - scale * (INCIDENCE @ toll + np.outer(BETA, INCIDENCE @ (FIXED + SLOPE * flow)))

    flow = fsolve(
        lambda x: softmax(utility(x), axis=1).sum(axis=0) @ INCIDENCE - x, np.full(5, 3.0), xtol=1e-12
    )
    time = softmax(utility(flow), axis=1) @ INCIDENCE @ (FIXED + SLOPE * flow)
    return logsumexp(utility(flow), axis=1) / scale, time, flow


@pytest.fixture(scope="module")
def scenario():
    users = pl.DataFrame({"user_id": list("abcdef"), "origin": "home", "destination": "work", "beta": BETA})
    return distroute.Scenario(BRAESS, users=users, sites={"group": ["jobs"], "node_id": ["work"]})


@pytest.fixture(scope="module")
def result(scenario):
    return distroute.compare(scenario, workers=0)


def test_the_tolls_maximise_the_users_surplus_plus_revenue(result):
    def welfare(toll):
        logsum, _, flow = equilibrium(toll)
        return logsum.sum() + toll @ flow

    best = minimize(lambda toll: -welfare(toll), np.zeros(5), method="BFGS", jac="3-point")
    assert result.converged
    assert welfare(result.link_flows["toll"].to_numpy()) == pytest.approx(-best.fun, abs=1e-7)
    benefit = dict(result.policies.select("policy", "net_benefit").rows())
    assert benefit["tolls"] == pytest.approx(-best.fun - welfare(np.zeros(5)), abs=1e-7)
    assert benefit["tolls"] == max(benefit.values()) > benefit["nothing"] == 0


def test_gains_and_shares_agree_with_the_log_sums(result):
    toll = result.link_flows["toll"].to_numpy()
    (before, time_before, _), (after, time, flow) = equilibrium(0 * toll), equilibrium(toll)
    row = result.policies.row(1, named=True)
    assert result.user_outcomes["gain_tolls"].to_numpy() == pytest.approx(after - before)
    assert row["paid_by_travellers"] == pytest.approx(toll @ flow) and row["paid_to_travellers"] == 0
    assert row["share_worse_off"] == np.mean(after < before)
    assert (
        row["share_worse_off_balanced"] == np.mean(after + toll @ flow / 6 < before) < row["share_worse_off"]
    )
    assert row["share_slower"] == np.mean(time > time_before)
    group, differences = result.site_groups.row(1, named=True), time[:, None] - time
    assert group["inequity"] == row["inequity"] == pytest.approx((differences**2).sum())
    assert group["gini"] == pytest.approx(np.abs(differences).mean() / (2 * time.mean()))


def test_tolls_meet_the_travellers_of_the_programme_and_all_of_them_pay():
    users = {"user_id": list("abcdef"), "origin": "home", "destination": "work", "beta": BETA}
    links, utility = ["north_in north_out", "south_in south_out", "north_in bridge south_out"], [0.4, 0, -0.3]
    routes = {"route_id": list("NSB"), "origin": "home", "destination": "work", "link_ids": links}
    scenario = distroute.Scenario(
        BRAESS, users=pl.DataFrame(users), routes=pl.DataFrame(routes | {"utility": utility})
    )
    result = distroute.compare(scenario, workers=0, logit_scale=2, participation=0.5, hedge=[2])

    def welfare(toll):
        logsum, _, flow = equilibrium(toll, 2.0, np.array(utility))
        return logsum.sum() + toll @ flow

    toll = result.link_flows["toll"].to_numpy()
    (before, _, flow_before), (after, _, flow) = (
        equilibrium(t, 2.0, np.array(utility)) for t in (0 * toll, toll)
    )
    assert result.link_flows["flow"].to_numpy() == pytest.approx(flow_before)
    assert result.link_flows["flow_tolls"].to_numpy() == pytest.approx(flow)
    assert result.user_outcomes["gain_tolls"].to_numpy() == pytest.approx(after - before)
    assert welfare(toll) == pytest.approx(-minimize(lambda t: -welfare(t), 0 * toll).fun, abs=1e-6)
    assert result.paid_to_travellers["incentives"] == pytest.approx(result.negotiation.incentive_cost)


def test_the_optimum_keeps_off_the_bridge(result):
    assert result.link_flows["flow_optimum"].to_list() == pytest.approx([3, 3, 3, 3, 0])
    assert result.travel_time["optimum"] == min(result.travel_time.values()) == pytest.approx(498)
    expected = np.log(2) - 83 * BETA - equilibrium(np.zeros(5))[0]
    assert result.user_outcomes["gain_optimum"].to_numpy() == pytest.approx(expected)


def test_the_negotiated_row_is_that_of_negotiate(scenario, result):
    alone = distroute.negotiate(scenario, workers=0)
    assert alone.incentive_cost > 0
    assert result.travel_time["incentives"] == pytest.approx(alone.travel_time, rel=1e-12)
    assert result.paid_to_travellers["incentives"] == pytest.approx(alone.incentive_cost, rel=1e-12)
    assert result.inequity["incentives"] == pytest.approx(alone.inequity, rel=1e-12)
    assert result.travel_time["nothing"] == pytest.approx(alone.baseline_travel_time, rel=1e-9)


def test_the_command_writes_the_table_the_page_and_the_negotiation(run, tmp_path):
    done = run("compare", BRAESS, "--users", 60, "--workers", 0, "--json", "--out", tmp_path / "out")
    assert done.exit_code == 0 and json.loads(done.stdout)["users"] == 60
    policies = pl.read_csv(tmp_path / "out/policies.csv")["policy"].to_list()
    assert policies == ["nothing", "tolls", "incentives", "optimum"]
    assert "Worse off" in (tmp_path / "out/report.html").read_text()
    assert (tmp_path / "out/negotiation/offers.csv").exists()
    assert run("stress", tmp_path / "out", "--case", "scale x2").exit_code == 0
    assert "negotiation can be verified" in run("verify", tmp_path / "out").stderr


def test_an_unfinished_negotiation_exits_with_4(run):
    assert run("compare", BRAESS, "--max-rounds", 1, "--workers", 0).exit_code == 4
