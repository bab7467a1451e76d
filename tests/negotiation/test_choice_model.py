"""An estimated route choice model as the travellers of a negotiation."""

import shutil
from itertools import product

import numpy as np
import polars as pl
import pytest

import distroute
from distroute import InputError, Scenario

TRUE = {"free_flow_time": -0.6, "lights": -0.4, "left_turn": -0.5}
LIMIT = {"cost": "lights", "budget": 4}


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """A one-way grid of 4 by 4 nodes, with trips simulated on it and their estimate in fit/."""
    folder, random = tmp_path_factory.mktemp("town"), np.random.default_rng(3)
    cells = list(product(range(4), repeat=2))
    ends = [
        (f"{x}_{y}", f"{x + i}_{y + j}")
        for x, y in cells
        for i, j in ((1, 0), (0, 1))
        if max(x + i, y + j) < 4
    ]
    pl.DataFrame(ends, ["from_node_id", "to_node_id"], orient="row").with_columns(
        link_id=np.arange(1, 25),
        free_flow_time=random.uniform(2, 4, 24),
        capacity=random.uniform(30, 60, 24),
        lights=random.integers(0, 2, 24),
    ).write_csv(folder / "links.csv")
    nodes = [(f"{x}_{y}", x, y) for x, y in cells]
    pl.DataFrame(nodes, ["node_id", "x_coord", "y_coord"], orient="row").write_csv(folder / "nodes.csv")
    (folder / "demand.csv").write_text("origin,destination,volume\n0_0,3_3,120\n1_0,3_2,60\n")
    trips = distroute.choice_simulate(folder, beta=TRUE, constraints=[LIMIT], trips=2000).trips
    trips.write_csv(folder / "trips.csv")
    distroute.choice_estimate(folder, beta=TRUE, constraints=[LIMIT]).save(folder / "fit")
    return folder


def negotiate(scenario, model, **settings):
    return distroute.negotiate(scenario, choice_model=model, workers=0, beta_range=(0.2, 0.2), **settings)


@pytest.mark.parametrize("settings", [{"route_method": "shortest", "routes": 20}, {"routes": 1}])
def test_the_baseline_has_the_shares_that_choice_predict_gives(town, settings, tmp_path):
    result = negotiate(town, town / "fit", **settings)
    links = pl.read_csv(town / "links.csv").with_columns(free_flow_time=result.link_flows["baseline_time"])
    for (origin, destination), own in result.route_flows.group_by("origin", "destination"):
        predicted = distroute.choice_predict(
            Scenario(town, links=links),
            model=town / "fit",
            origin_node=origin,
            destination_node=destination,
            routes=[route.split() for route in own["link_ids"]],
        )
        probability, flow = predicted.routes["probability"].to_numpy(), own["baseline_flow"].to_numpy()
        assert probability.all() and flow / flow.sum() == pytest.approx(
            probability / probability.sum(), abs=1e-8
        )
        if settings["routes"] == 20:
            assert len(own) == predicted.route_count
    if settings["routes"] == 20:
        assert any("break the constraints" in warning for warning in result.warnings)

    stored = result.save(tmp_path / "out")
    assert distroute.verify(stored).valid
    again = distroute.negotiate(stored / "scenario", workers=0)
    assert again.baseline_travel_time == pytest.approx(result.baseline_travel_time, rel=1e-9)


def test_the_model_may_be_in_memory_or_named_in_the_settings_file(town, tmp_path):
    fit = distroute.choice_estimate(town, beta=TRUE, constraints=[LIMIT])
    copy = shutil.copytree(town, tmp_path / "town")
    (copy / "scenario.toml").write_text('[negotiate]\nchoice_model = "fit"\nbeta_range = [0.2, 0.2]\n')
    results = negotiate(town, fit, max_rounds=1), distroute.negotiate(copy, workers=0, max_rounds=1)
    for result in results:
        assert result.problem.logit_scale == pytest.approx(-fit.estimates["free_flow_time"] / 0.2)


def test_a_budget_may_be_a_column_of_the_demand(town):
    trips = pl.read_csv(town / "trips.csv").with_columns(most=4)
    fit = distroute.choice_estimate(
        Scenario(town, trips=trips), beta=TRUE, constraints=[LIMIT | {"budget": "most"}]
    )
    demand = pl.read_csv(town / "demand.csv").with_columns(most=pl.Series([4, 9]))
    routes = negotiate(
        Scenario(town, demand=demand), fit, route_method="shortest", routes=20, max_rounds=1
    ).route_flows
    lights = np.r_[0, pl.read_csv(town / "links.csv")["lights"]]
    long = [lights[list(map(int, route.split()))].sum() for route in routes.filter(origin="0_0")["link_ids"]]
    assert max(long) == 4 and len(routes.filter(origin="1_0")) == 6
    with pytest.raises(InputError, match="'most' names a column; add that to"):
        negotiate(town, fit)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"beta": {"lights": -1}}, "no time coefficient"),
        ({"beta": {"free_flow_time": 0.1}}, "is not negative"),
        ({"beta": TRUE, "omega": {"lights": 0.1}}, "nested"),
    ],
)
def test_a_model_that_cannot_serve_is_refused(town, model, message):
    with pytest.raises(InputError, match=message):
        negotiate(town, distroute.choice_estimate(town, free=[], **model))


def test_a_scenario_that_does_not_suit_the_model_is_refused(town):
    links = pl.read_csv(town / "links.csv")
    for table, message in [
        (links.head(23), "another network: link '24'"),
        (links.with_columns(pl.col("free_flow_time") * 60), "with times in the network's unit"),
        (links.drop("lights"), "no attribute 'lights'"),
        (links.with_columns(lights=1), "leave 1 of the pairs without a route, the first from '0_0' to '3_3'"),
    ]:
        with pytest.raises(InputError, match=message):
            negotiate(Scenario(town, links=table), town / "fit")
