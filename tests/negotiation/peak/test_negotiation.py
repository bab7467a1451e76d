"""Whole negotiations with departure times."""

import json
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

import distroute
from distroute.negotiation import problem
from distroute.negotiation.peak import equilibrium
from tests.coordinator.rounds.conftest import EXAMPLES
from tests.negotiation.peak.town import negotiate, town

TABLES = ("pair_offers", "route_flows", "link_slots", "history", "traffic")
JOBS = {"jobs": ["c", "e"]}


@pytest.fixture(scope="module")
def plain():
    return negotiate()


def assert_same_bytes(one, other):
    for table in TABLES:
        assert getattr(one, table).equals(getattr(other, table)), table


def audited(data, scenario, offers, *flags):
    command = [sys.executable, data / "tools" / "check_peak.py", *flags, scenario, offers]
    return json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def test_the_bottleneck_reaches_its_reference_by_an_outside_audit(data, tmp_path):
    case = data / "peaks" / "bottleneck"
    result = distroute.negotiate(case, workers=0)
    audit = audited(data, case, result.save(tmp_path / "result", report=False) / "pair_offers.csv")
    assert result.status == "converged"
    assert audit["share_of_reference_gain"] > 0.999
    for name in (
        "share_saved_net",
        "share_saved",
        "incentive_cost",
        "schedule_delay",
        "baseline_travel_time",
    ):
        assert getattr(result, name) == pytest.approx(audit[name], rel=1e-6), name


def test_a_stored_scenario_passes_the_outside_audit_across_midnight(data, tmp_path):
    links = town().table("links").frame.with_columns(background_flow=10.0)
    peak = {"arrivals": ["23:40", "00:20", "01:00"]}
    result = negotiate(town(links=links), peak=peak, budget=30, participation=0.6)
    folder = result.save(tmp_path / "result", report=False)
    audit = audited(data, folder / "scenario", folder / "pair_offers.csv")
    assert audit["valid"]
    assert audit["share_saved_net"] == pytest.approx(result.share_saved_net, abs=1e-8)
    assert result.incentive_cost == pytest.approx(30, rel=1e-3)
    assert result.pair_offers["departure"].max() == "25:20"


@pytest.mark.parametrize(
    "settings",
    [{"sites": JOBS, "participation": 0.6}, {"hedge": [2], "peak": {"demand_hedge": [1.1]}}],
    ids=["equity", "hedges"],
)
def test_no_change_of_the_offers_does_better(settings, tmp_path):
    result = negotiate(**settings)
    scenario = result.save(tmp_path / "result", report=False) / "scenario"
    offers = result.pair_offers.select("route_id", "departure", "incentive")

    def score(incentive):
        found = distroute.evaluate(scenario, offers=offers.with_columns(incentive=incentive), workers=0)
        return found.hedged_objective or found.objective

    amounts = offers["incentive"].to_numpy()
    best = score(amounts)
    assert best == pytest.approx(result.hedged_objective or result.objective, abs=1e-8)
    noise = np.random.default_rng(0).normal(0, 0.05, len(amounts))
    for changed in (
        0.95 * amounts,
        1.05 * amounts,
        np.maximum(amounts + noise, 0),
        np.maximum(amounts - noise, 0),
    ):
        assert score(changed) > best


def test_empty_roads_get_no_offers():
    result = negotiate(town(capacity=1000))
    assert result.converged
    assert result.pair_offers["incentive"].max() == 0


def test_offers_on_routes_or_times_alone_are_such_and_gain_less(plain):
    for kind, same in (("routes", ["route_id"]), ("times", ["origin", "destination", "departure"])):
        result = negotiate(peak={"offers": kind}, routes=1)
        assert result.pair_offers.group_by(same).agg(pl.col("incentive").n_unique())["incentive"].max() == 1
        assert 0 < result.share_saved_net < plain.share_saved_net


def test_the_tables_agree_with_the_summary(plain):
    routes, cells = plain.route_flows, plain.link_slots
    assert len(routes) == plain.problem.routes.route_count * plain.settings.peak.slots
    assert routes["flow"] @ routes["time"] == pytest.approx(plain.travel_time)
    assert cells["baseline_flow"] @ cells["baseline_time"] == pytest.approx(plain.baseline_travel_time)
    assert plain.link_flows["flow"] @ plain.link_flows["time"] == pytest.approx(plain.travel_time)
    assert plain.offers["preference"] @ plain.offers["incentive"] == pytest.approx(plain.incentive_cost)
    assert plain.trip_times.sum() == pytest.approx(plain.travel_time + plain.schedule_delay)
    assert cells["queue"].max() < cells["baseline_queue"].max()


def test_the_unit_of_time_changes_nothing(plain):
    result = negotiate(town(minute=60), time_unit="seconds")
    assert result.share_saved_net == pytest.approx(plain.share_saved_net, rel=1e-4)
    assert result.baseline_schedule_delay == pytest.approx(60 * plain.baseline_schedule_delay)


def test_closing_in_time_finds_the_second_routes(plain):
    closed = negotiate(routes=1)
    assert closed.share_with_a_quicker_route == 0
    assert closed.share_saved_net == pytest.approx(plain.share_saved_net, rel=1e-2)
    assert negotiate(routes=1, route_method="shortest", max_rounds=1).share_with_a_quicker_route > 0.1


def test_a_resumed_run_has_the_same_bytes(plain, tmp_path):
    negotiate(max_rounds=17, checkpoint=tmp_path)
    assert_same_bytes(negotiate(checkpoint=tmp_path, resume=True), plain)


def test_workers_give_the_same_bytes_wherever_the_blocks_live(ray_session, monkeypatch):
    assert_same_bytes(negotiate(workers=2, max_rounds=8), negotiate(max_rounds=8))
    monkeypatch.setattr(problem, "_MANY_PAIRS", 0)
    assert_same_bytes(negotiate(workers=2, max_rounds=8), negotiate(max_rounds=8))


@pytest.mark.parametrize("radio", [{"loss": 0.2}, {"technology": "802.11p", "loss": 0.1}], ids=str)
def test_a_lossy_radio_keeps_the_gain(plain, radio):
    result = negotiate(radio=radio)
    assert result.converged
    assert result.share_saved_net > 0.98 * plain.share_saved_net


def test_a_protocol_written_for_routes_runs_on_slots():
    result = negotiate(protocol=f"{EXAMPLES}/protocols/marginal_prices.py:MarginalPrices", max_rounds=60)
    assert result.pair_offers.group_by("route_id").agg(pl.col("incentive").std())["incentive"].max() > 0.05
    assert result.travel_time < result.baseline_travel_time


def test_an_equilibrium_that_is_not_found_is_no_result(monkeypatch):
    monkeypatch.setattr(equilibrium, "_MOST_STEPS", 2)
    monkeypatch.setattr(equilibrium, "_MOST_STAGE_STEPS", 0)
    with pytest.raises(distroute.NoSolutionError, match="no equilibrium of the peak was found"):
        negotiate()
