"""Given offers, offers in whole steps, and who gains."""

import json
import re
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distroute
from distroute.negotiation.offers.steps import Verdict, stepped_offers
from tests.agency.conftest import RIVERTOWN

FIGURES = ("share_saved_net", "share_saved_net_open", "incentive_cost", "windfall_share", "share_worse_off")
REWARDS = {"link_id": ["Boatyard-Chapel", "Millbank-Boatyard"], "incentive": [0.4, 0.1]}


@pytest.fixture(scope="module")
def rewarded(tmp_path_factory):
    result = distroute.evaluate(RIVERTOWN, REWARDS, workers=0)
    return result.save(tmp_path_factory.mktemp("rewarded") / "result")


def test_a_results_own_offers_give_its_figures(negotiated, stored, run):
    outcome = run(
        "evaluate", stored / "scenario", "--offers", stored / "pair_offers.csv", "--workers", 0, "--json"
    )
    summary = json.loads(outcome.stdout)
    assert summary["rounds"] == 0
    for name in FIGURES:
        assert summary[name] == pytest.approx(getattr(negotiated, name), rel=1e-6)


def test_every_route_is_paid_the_rewards_of_its_links(rewarded):
    offers = distroute.load(rewarded).pair_offers
    reward = dict(zip(*REWARDS.values(), strict=True))
    due = [sum(reward.get(link, 0) for link in links.split()) for links in offers["link_ids"]]
    assert offers["incentive"].to_list() == pytest.approx(due)
    assert set(due) >= {0, 0.5}
    assert distroute.verify(rewarded).valid


def test_rewards_agree_with_the_independent_audit(rewarded, data):
    command = [sys.executable, data / "tools" / "check_open_network.py", rewarded]
    audit = json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    result = distroute.load(rewarded)
    assert audit["own"]["share_saved_net_of_payments"] == pytest.approx(result.share_saved_net, abs=1e-7)
    assert audit["open"]["share_saved_net_of_payments"] == pytest.approx(result.share_saved_net, abs=1e-7)


def test_given_offers_above_the_budget_stay_and_get_a_warning(rewarded):
    result = distroute.evaluate(RIVERTOWN, REWARDS, budget=1, workers=0)
    assert result.converged
    assert result.incentive_cost == pytest.approx(distroute.load(rewarded).incentive_cost)
    assert any("above the budget of 1" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("offers", "message"),
    [
        ({"route_id": ["1", "x"], "incentive": [1, 1]}, "route_id 'x' is not a route of routes.csv"),
        ({"route_id": ["1", "1"], "incentive": [1, 1]}, "has more than one row"),
        ({"route_id": ["1"], "incentive": [-1]}, "no one is charged"),
        ({"route_id": ["1"], "origin": ["Quay"], "incentive": [1]}, "is not that of this route_id"),
        ({"route_id": ["1"], "link_ids": ["Docks-Quay"], "incentive": [1]}, "is not that of this route_id"),
        ({"link_id": ["nowhere"], "incentive": [1]}, "is not a link of the network"),
        ({"link_id": ["Docks-Quay"], "size": [1]}, "no column 'incentive'"),
    ],
)
def test_wrong_offers_are_refused(stored, offers, message):
    with pytest.raises(distroute.InputError, match=re.escape(message)):
        distroute.evaluate(stored / "scenario", offers, workers=0)


def test_routes_by_number_need_their_own_scenario(stored):
    with pytest.raises(distroute.InputError, match="give the folder scenario/"):
        distroute.evaluate(RIVERTOWN, stored / "pair_offers.csv", workers=0)


def test_steps_keep_most_of_the_saving():
    whole = distroute.negotiate(RIVERTOWN, workers=0)
    stepped = distroute.negotiate(RIVERTOWN, offer_step=0.25, workers=0)
    assert (stepped.pair_offers["incentive"] % 0.25 == 0).all()
    assert stepped.share_saved_net >= 0.95 * whole.share_saved_net
    assert stepped.offer_step_share_kept == pytest.approx(
        stepped.share_saved_net / whole.share_saved_net, abs=2e-3
    )


def test_steps_stay_within_the_budget(tmp_path):
    result = distroute.negotiate(RIVERTOWN, offer_step=0.25, budget=60, workers=0)
    assert (result.pair_offers["incentive"] % 0.25 == 0).all()
    assert 45 < result.incentive_cost <= 60
    assert distroute.verify(result.save(tmp_path / "result", report=False)).valid


@given(st.integers(0, 10**6), st.floats(0, 1.2), st.sampled_from([0.1, 0.25, 1.0]), st.booleans())
def test_any_offers_end_in_affordable_steps_no_worse_than_rounding_down(
    seed, budget_share, step, may_improve
):
    random = np.random.default_rng(seed)
    offers = random.exponential(0.6, 30) * (random.random(30) < 0.6)
    flow = random.uniform(1, 50, 30)
    budget = budget_share * flow @ offers

    def judge(tried):
        return Verdict(flow @ (tried - offers) ** 2, flow @ tried <= budget)

    stepped = stepped_offers(offers, step, judge, may_improve=may_improve)
    assert stepped / step == pytest.approx(np.rint(stepped / step))
    assert judge(stepped).is_affordable
    assert (stepped >= 0).all()
    assert not stepped[offers == 0].any()
    if (down := judge(np.floor(offers / step) * step)).is_affordable:
        assert judge(stepped).objective <= down.objective + 1e-9


def test_groups_equal_sums_over_the_table_of_users(stored, tmp_path):
    path = stored / "scenario" / "users.csv"
    users = pl.read_csv(path, schema_overrides={"user_id": pl.String})
    income = (
        pl.when(pl.col("beta") < 0.15).then(pl.lit("low")).when(pl.col("beta") < 0.23).then(pl.lit("high"))
    )
    users = users.with_columns(income=income).sample(fraction=1, shuffle=True, seed=0)
    users.write_csv(path)
    result = distroute.evaluate(stored / "scenario", stored / "pair_offers.csv", by="income", workers=0)

    by_user = result.offers.group_by("user_id", maintain_order=True).agg(
        paid=(pl.col("preference") * pl.col("incentive")).sum()
    )
    by_user = by_user.with_columns(saved=result.baseline_trip_times - result.trip_times).join(
        users, "user_id"
    )
    expected = (
        by_user.group_by("income")
        .agg(pl.len(), pl.col("paid", "saved").sum())
        .sort("income", nulls_last=True)
    )
    groups = result.groups
    assert groups["group"].to_list() == ["high", "low", None]
    assert groups["users"].to_list() == expected["len"].to_list()
    assert groups["share_of_payments"].to_numpy() == pytest.approx(expected["paid"] / expected["paid"].sum())
    assert groups["minutes_saved"].to_list() == pytest.approx(expected["saved"].to_list())
    assert groups["share_worse_off"] @ groups["share_of_users"] == pytest.approx(result.share_worse_off)
    assert "Who gains, by income" in result.report(result)


def test_a_pairs_users_are_shared_among_its_rows_of_demand(tmp_path):
    demand = pl.read_csv(RIVERTOWN / "demand.csv")
    low = demand.with_columns(Trips=pl.col("Trips") // 3, band=pl.lit("10"))
    high = demand.with_columns(Trips=pl.col("Trips") - low["Trips"], band=pl.lit("9"))
    scenario = distroute.Scenario(RIVERTOWN, demand=pl.concat([low, high]))
    result = distroute.evaluate(scenario, REWARDS, by="band", workers=0)
    assert result.groups.select("group", "users").rows() == [
        ("9", high["Trips"].sum()),
        ("10", low["Trips"].sum()),
    ]

    folder = result.save(tmp_path / "result", report=False)
    again = distroute.evaluate(folder / "scenario", folder / "pair_offers.csv", workers=0)
    assert again.groups["payments"].to_list() == pytest.approx(result.groups["payments"].to_list())


def test_an_unknown_column_is_refused_with_those_that_there_are():
    with pytest.raises(distroute.InputError, match=r"no such column.*demand.csv has"):
        distroute.negotiate(RIVERTOWN, by="income", workers=0)


def test_the_report_lists_the_offer_that_spends_most(negotiated):
    largest = negotiated.pair_offers.sort("payments").row(-1, named=True)
    page = negotiated.report(negotiated).partition("The largest offers")[2]
    assert largest["link_ids"][:60] in page.split("<tr>")[2]
