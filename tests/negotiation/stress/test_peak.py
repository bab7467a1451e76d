"""Each case of a peak's stress test gives what the same offers give in a scenario that is really so."""

import polars as pl
import pytest

import distroute
from distroute.io.clock import clock_text
from distroute.negotiation.stress.settings import PEAK_CASES
from distroute.report.sentences import about_stress
from tests.negotiation.peak.town import listed, negotiate, town

ARRIVALS = range(450, 510)
ROUTES = {"route_id": ["1", "2"], "origin": "a", "destination": "c", "link_ids": ["main", "lane bridge"]}
SLOTS = {"first_slot": "06:30", "slots": 15}


def scenario(*, shift=0, copies=1, beta=0.18):
    users = listed([clock_text(at + shift) for at in ARRIVALS] * copies, beta)
    return town(capacity=0.25, users=users, routes=ROUTES)


@pytest.fixture(scope="module")
def negotiated():
    result = negotiate(scenario(), peak=SLOTS, logit_scale=2.5, max_rounds=25)
    assert result.share_saved_net > 0.01
    return result


@pytest.fixture(scope="module")
def stressed(negotiated):
    return distroute.stress(negotiated, workers=0)


def test_a_peak_has_more_default_cases(negotiated, stressed):
    assert stressed.converged and tuple(stressed.stress["case"]) == PEAK_CASES
    assert stressed.share_saved_net_open == pytest.approx(negotiated.share_saved_net_open)
    assert stressed.incident_link == "main"
    assert "of travel time and schedule delay" in next(about_stress(stressed))
    assert "keep their clock times" in stressed.report(stressed)


@pytest.mark.parametrize(
    ("case", "world", "peak"),
    [
        ("nesting x0.5", {}, {"nesting": 0.1}),
        ("nesting x9", {}, {"nesting": 1.0}),
        ("early x0.5 + late x2", {}, {"early": 0.275, "late": 4.4}),
        ("shift +7", {"shift": 7}, {"slots": 16}),
        ("shift -25 min", {"shift": -25}, {"first_slot": "06:00", "slots": 18}),
        ("demand x2", {"copies": 2}, {}),
        ("beta x1.5", {"beta": 0.27}, {}),
    ],
)
def test_a_case_is_the_changed_scenario(negotiated, case, world, peak, tmp_path):
    negotiated.pair_offers.filter(pl.col("incentive") > 0).write_csv(offers := tmp_path / "offers.csv")
    real = distroute.evaluate(scenario(**world), offers=offers, peak=SLOTS | peak, logit_scale=2.5, workers=0)
    (row,) = distroute.stress(negotiated, case, workers=0).stress.iter_rows(named=True)
    for name in ("share_saved", "incentive_cost", "share_saved_net"):
        assert row[name] == pytest.approx(getattr(real, name), rel=1e-6)
    assert row["share_saved_net"] != pytest.approx(negotiated.share_saved_net, rel=1e-3)


def test_a_loss_at_another_demand_suggests_a_hedge_for_it(negotiated):
    stressed = distroute.stress(negotiated, ["demand x0.1"], workers=0)
    assert stressed.suggested_demand_hedge == (0.1,) and stressed.suggested_hedge is None
    assert "--peak-demand-hedge 0.1" in " ".join(about_stress(stressed))


def test_sampled_users_are_drawn_again_with_their_arrivals():
    result = negotiate(users=150, user_tables="none", max_rounds=8, peak={"demand_hedge": 1.1})
    (net,) = distroute.stress(result, "shift 0", workers=0).stress["share_saved_net"]
    assert result.incentive_cost > 0 and net == pytest.approx(result.share_saved_net_open)


def test_long_queues_get_more_time_and_endless_ones_are_left_out(negotiated):
    stressed = distroute.stress(negotiated, ["capacity x0.2", "capacity x0.001"], workers=0)
    assert stressed.stress["case"].to_list() == ["capacity x0.2"] and not stressed.converged
    assert any(warning.startswith("capacity x0.001 is left out") for warning in stressed.warnings)


def test_impossible_cases_are_refused(negotiated):
    with pytest.raises(distroute.InputError, match="rather queue"):
        distroute.stress(negotiated, "early x2", workers=0)
    with pytest.raises(distroute.InputError, match="at most 180 minutes"):
        distroute.stress(negotiated, "shift 500", workers=0)
    with pytest.raises(distroute.InputError, match="negotiated with --peak"):
        distroute.stress(negotiate(peak=False, budget=0), "shift 10", workers=0)
    with pytest.raises(distroute.InputError, match="no peak"):
        distroute.compare(town(), peak=True, workers=0)
