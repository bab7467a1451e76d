"""The default travellers, the bound on detours, and the figures that say where a saving comes from."""

import json
from functools import partial

import numpy as np
import polars as pl
import pytest

import distroute
from distroute import InputError, Scenario
from distroute.negotiation.settings import NegotiateSettings
from tests.negotiation.samples import random_scenario, write_tiny

VAGUE = {"logit_scale": 1, "max_detour": None}
CENTS = {"value_of_time": 50, "beta_range": (12, 24), "alpha_range": (0, 1000)}
rivertown = partial(distroute.negotiate, "examples/rivertown", workers=0, users=300)


def roads(times, capacities, volume=100):
    """Parallel roads from A to B."""
    ends = {"from_node_id": "A", "to_node_id": "B"}
    links = {"link_id": range(len(times)), **ends, "free_flow_time": times, "capacity": capacities}
    return Scenario(links=pl.DataFrame(links), demand={("A", "B"): volume})


def test_empty_roads_get_no_offers_and_vague_travellers_are_warned_of(tmp_path):
    empty = roads([3, 15, 15], [1e5] * 3)
    assert distroute.negotiate(empty, workers=0).incentive_cost == 0
    vague = distroute.negotiate(empty, workers=0, beta_range=(0.15, 0.15), **VAGUE)
    assert vague.baseline_excess_time == pytest.approx(12 * 2 / (2 + np.exp(0.15 * 12)))
    assert vague.share_saved > 0.03 and abs(vague.share_saved_by_relief) < 1e-9
    for warnings in (vague.warnings, distroute.verify(vague.save(tmp_path)).warnings):
        assert any("minutes longer" in text for text in warnings)
        assert any("Only 0% of the saving is relief" in text for text in warnings)


@pytest.mark.parametrize(("unit", "minute"), [("minutes", 1), ("seconds", 60), ("hours", 1 / 60)])
def test_the_defaults_are_in_minutes_whatever_the_unit(unit, minute):
    scenario = roads(minute * np.array([10, 12.9, 13.1]), [1e9] * 3)
    result = distroute.negotiate(scenario, workers=0, time_unit=unit, beta_range=(3, 3))
    quick, slow = result.route_flows["baseline_flow"]
    assert quick / slow == pytest.approx(np.exp(0.5 * 2.9))
    assert result.baseline_excess_time == pytest.approx(2.9 * minute * slow / 100)


def test_both_rules_hold_at_the_baseline():
    result = rivertown(budget=0, routes=8)
    time = pl.col("baseline_time")
    beyond = time > 1.2 * time.min().over("origin", "destination") + 1
    assert result.route_flows.filter(beyond).is_empty() and result.share_with_a_quicker_route == 0
    assert rivertown(budget=0, routes=8, max_detour="none").route_flows.filter(beyond).height > 100


def test_a_road_that_is_quickest_only_while_empty_stays():
    stages = []
    scenario = roads([10.0, 9.0], [1e9, 5])
    result = distroute.negotiate(
        scenario, workers=0, budget=0, progress=lambda stage, **_: stages.append(stage)
    )
    wide, narrow = result.link_flows["baseline_time"]
    assert narrow > 1.2 * wide + 1 and result.share_with_a_quicker_route == 0
    assert stages.count("closing the route sets") < 8


@pytest.mark.parametrize("protocol", ["link-admm", "consensus-admm"])
def test_the_saving_is_the_same_in_cents(protocol, tmp_path):
    run = partial(distroute.negotiate, roads([5, 8], [3, 20], 8), workers=0, protocol=protocol)
    euros, cents = run(), run(**CENTS)
    assert cents.settings.logit_scale == pytest.approx(0.5 / 18) and euros.incentive_cost > 0
    assert cents.share_saved_net == pytest.approx(euros.share_saved_net, rel=1e-4)
    assert cents.incentive_cost == pytest.approx(100 * euros.incentive_cost, rel=1e-4)
    assert distroute.verify(cents.save(tmp_path)).valid


def test_what_gives_the_logit_scale(tmp_path):
    listed = partial(distroute.negotiate, write_tiny(tmp_path), workers=0, budget=0)
    assert (listed().settings.logit_scale, listed().settings.time_sensitivity) == (1, None)
    assert listed(time_sensitivity=0.9).settings.logit_scale == pytest.approx(5)
    assert any("listed users' mean" in text for text in listed(time_sensitivity=1, **CENTS).warnings)
    both = listed(time_sensitivity=0.9, logit_scale=2)
    assert both.problem.logit_scale == 2 and any("is ignored" in text for text in both.warnings)
    (tmp_path / "scenario.toml").write_text("[negotiate]\nlogit_scale = 2\n")
    assert listed(time_sensitivity=0.9).problem.logit_scale == pytest.approx(5)
    with pytest.raises(InputError, match="no usable logit_scale"):
        listed(time_sensitivity=1, beta_range=(0, 0))
    indifferent = distroute.negotiate(roads([5, 6], [50, 50]), workers=0, budget=0, beta_range=(0, 0))
    assert indifferent.settings.logit_scale == 1 and any(
        "no meaning" in text for text in indifferent.warnings
    )
    with pytest.raises(InputError, match="max_detour"):
        listed(max_detour=0.9)


@pytest.mark.parametrize("seed", range(3))
def test_relief_and_the_change_in_excess_follow_from_the_table_of_routes(seed, tmp_path):
    result = distroute.negotiate(random_scenario(seed), workers=0, route_method="shortest")
    routes, whole = result.route_flows, result.baseline_travel_time
    moved = ((routes["baseline_flow"] - routes["flow"]) * routes["baseline_time"]).sum()
    assert result.share_saved_by_relief == pytest.approx(result.share_saved - moved / whole, abs=1e-9)
    pairs = routes.group_by("origin", "destination")
    least = pairs.agg(least=pl.col("baseline_flow").sum() * pl.col("baseline_time").min())["least"].sum()
    assert result.baseline_excess_time == pytest.approx((whole - least) / result.users)
    summary = result.save(tmp_path) / "summary.json"
    name = ("share_saved_by_relief", "baseline_excess_time")[seed % 2]
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {name: getattr(result, name) + 1e-3}))
    assert [name in failure for failure in distroute.verify(tmp_path).failures] == [True]


def test_negotiate_and_compare_count_the_same_travellers_as_worse_off():
    compared = distroute.compare("examples/rivertown", workers=0, users=300)
    assert compared.share_worse_off["incentives"] == compared.negotiation.share_worse_off > 0


def test_a_checkpoint_resumes_with_the_defaults_that_it_began_with(tmp_path, monkeypatch):
    run = partial(rivertown, users=100, checkpoint=tmp_path)
    with monkeypatch.context() as earlier_release:
        for name, value in {"routes": 2, "max_detour": 1.1, "tolerance": 1e-3}.items():
            earlier_release.setattr(NegotiateSettings.model_fields[name], "default", value)
        NegotiateSettings.model_rebuild(force=True)
        try:
            calm = rivertown(users=100)
            run(max_rounds=3)
        finally:
            earlier_release.undo()
            NegotiateSettings.model_rebuild(force=True)
    assert calm.settings.routes == 2 and NegotiateSettings().routes == 3
    with pytest.raises(InputError, match="other settings"):
        run(resume=True, max_detour=1.2)
    run(resume=True, max_rounds=5)
    resumed = run(resume=True)
    assert resumed.settings.max_detour == 1.1 and resumed.offers.equals(calm.offers)
