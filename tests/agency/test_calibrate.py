"""Calibration finds hidden settings, and says what it cannot find."""

import numpy as np
import polars as pl
import pytest

import distroute
from distroute.io.network_frames import plain_frame, route_frame
from distroute.negotiation.calibration.regression import Sample
from distroute.negotiation.calibration.search import estimate
from distroute.negotiation.demo_city import generate_city
from distroute.negotiation.reading import read_problem
from distroute.negotiation.settings import NegotiateSettings
from tests.agency.conftest import RIVERTOWN

HIDDEN = {"time_sensitivity": 0.9, "demand_factor": 1.15, "capacity_factor": 0.87}
START = {"demand_factor": 1.0, "time_sensitivity": 0.5}


@pytest.fixture(scope="module")
def truth():
    nothing = {"link_id": ["Docks-Quay"], "incentive": [0]}
    links = distroute.evaluate(RIVERTOWN, nothing, workers=0, **HIDDEN).link_flows
    return links.select("link_id", count="baseline_total_flow", time="baseline_time").filter(
        pl.col("count") > 20
    )


def test_hidden_settings_are_found_and_the_file_gives_the_reported_fit(truth, tmp_path):
    noisy = truth.with_columns(pl.col("count", "time") * np.random.default_rng(0).normal(1, 0.02, len(truth)))
    scenario = distroute.Scenario(RIVERTOWN, counts=noisy.drop("time"), observed_times=noisy.drop("count"))
    result = distroute.calibrate(scenario, workers=0, logit_scale=2.5, participation=0.5)
    for name, value in HIDDEN.items():
        assert result.summary[f"{name}_low"] < value < result.summary[f"{name}_high"]
        assert result.summary[name] == pytest.approx(value, rel=0.1)
    assert result.count_rmse_share < result.count_rmse_share_held_out < 0.3 * result.count_rmse_share_before

    config = result.save(tmp_path / "result") / "calibrated.toml"
    negotiated = distroute.negotiate(scenario, config=config, max_rounds=1, budget=0, workers=0)
    assert (negotiated.settings.currency, negotiated.settings.participation) == ("EUR", 0.5)
    assert negotiated.count_rmse_share == pytest.approx(result.count_rmse_share, rel=1e-4)
    assigned = distroute.assign(scenario, config=config, gap=1e-2, skims="none")
    assert assigned.settings.capacity_factor == result.capacity_factor


def test_three_counts_cannot_settle_the_sensitivity_and_trials_run_on_ray(truth, ray_session):
    scenario = distroute.Scenario(RIVERTOWN, counts=truth.drop("time").top_k(3, by="count"))
    result = distroute.calibrate(scenario, workers=1)
    assert "time_sensitivity" in result.unsettled
    assert (result.time_sensitivity, result.summary["time_sensitivity_low"]) == (0.5, None)
    assert any("time_sensitivity cannot be settled" in text and "only 3" in text for text in result.warnings)


def test_a_factor_leaves_the_first_routes_as_they_are():
    """Some of these pairs are so small that they have a user at one factor and none at the other."""
    city = generate_city()
    demand = plain_frame(city.table("demand")).with_columns(pl.col("volume") / 12)
    links = plain_frame(city.table("links")).with_columns(pl.col("capacity") / 12)

    def routes_by_pair(factor):
        settings = NegotiateSettings.model_validate({"demand_factor": factor})
        problem, _ = read_problem(distroute.Scenario(links=links, demand=demand), settings)
        routes = (
            route_frame(problem.network, problem.routes).group_by("origin", "destination").agg("link_ids")
        )
        assert len(routes) == len(problem.users.counts)
        return routes

    both = routes_by_pair(1.0).join(scaled := routes_by_pair(1.1), ["origin", "destination"])
    assert 300 < len(both) < len(scaled)
    assert both["link_ids"].equals(both["link_ids_right"])


def test_counts_that_no_choice_affects_settle_only_the_demand():
    """Eight feeder roads lead to a choice of two bridges."""
    homes = [f"home {number}" for number in range(8)]
    links = [(home, home, "bank", 2, 500) for home in homes]
    links += [("old", "bank", "town", 5, 300), ("new", "bank", "town", 6, 600)]
    columns = ["link_id", "from_node_id", "to_node_id", "free_flow_time", "capacity"]
    scenario = distroute.Scenario(
        links=pl.DataFrame(links, columns, orient="row"),
        demand={(home, "town"): 100 for home in homes},
        counts={"link_id": homes, "count": [118, 122, 120, 119, 121, 117, 123, 120]},
    )
    result = distroute.calibrate(scenario, workers=0)
    assert result.calibrated == {"demand_factor": pytest.approx(1.2, rel=0.01)}
    assert any("no route choice affects the observations" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("factor", "message"), [(None, "nothing to calibrate against"), (11, "another period")]
)
def test_calibrate_refuses_what_it_cannot_use(truth, factor, message):
    counts = factor and truth.select("link_id", pl.col("count") * factor)
    with pytest.raises(distroute.InputError, match=message):
        distroute.calibrate(distroute.Scenario(RIVERTOWN, counts=counts), workers=0)


def logit_flows(trials):
    """Forty roads, each against a rival that is up to four minutes slower or quicker."""
    gap = np.linspace(-2, 4, 40)
    return [
        500 * values["demand_factor"] / (1 + np.exp(-values["time_sensitivity"] * gap)) for values in trials
    ]


def test_the_intervals_cover_the_truth_and_are_not_needlessly_wide():
    hidden = {"demand_factor": 0.8, "time_sensitivity": 0.2}
    (flow,) = logit_flows([hidden])
    found = [
        estimate(
            Sample(flow * np.random.default_rng(seed).normal(1, 0.1, 40), flow > 0), START, logit_flows, 0
        )
        for seed in range(20)
    ]
    for name, value in hidden.items():
        low, high = np.log([its.intervals[name] for its in found]).T
        assert ((low < np.log(value)) & (np.log(value) < high)).sum() >= 17
        assert (high - low).mean() < 7 * np.log([its.values[name] for its in found]).std()


def test_one_miscoded_count_does_not_decide_the_fit():
    (flow,) = logit_flows([START])
    flow[3] *= 10
    assert estimate(Sample(flow, flow > 0), START, logit_flows, 0).values == pytest.approx(START, rel=0.03)
