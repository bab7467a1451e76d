"""`stress`, `compare` and `assign` give on routes in parts what they give on a small problem."""

from functools import partial

import polars as pl
import pytest

import distroute
from tests.coordinator.rounds.conftest import EXAMPLES

RIVERTOWN = EXAMPLES / "rivertown"
CASES = ["scale x2 + participation x1.5", "demand x1.2 + incident + participation x0.5"]


def test_stress(as_region, ray_session, tmp_path):
    folder = distroute.negotiate(RIVERTOWN, workers=0, users=500, participation=0.6).save(
        tmp_path, report=False
    )
    small = distroute.stress(folder, CASES, workers=0).stress
    as_region()
    large = distroute.stress(folder, CASES, workers=0).stress
    assert large[:, 1:].to_numpy() == pytest.approx(small[:, 1:].to_numpy(), rel=1e-3)
    assert distroute.stress(folder, CASES, workers=2).stress.equals(large)


def test_compare(as_region):
    settings = {"workers": 0, "users": 500, "route_method": "shortest", "user_tables": "none"}
    small = distroute.compare(RIVERTOWN, **settings)
    as_region()
    large = distroute.compare(RIVERTOWN, **settings)
    assert large.converged and large.travel_time == pytest.approx(small.travel_time, rel=1e-4)
    assert large.link_flows["toll"].to_numpy() == pytest.approx(small.link_flows["toll"].to_numpy(), abs=1e-3)


def test_the_logit_assignment_of_two_classes(as_region, ray_session):
    links = pl.read_csv(RIVERTOWN / "links.csv").with_columns(toll=pl.int_range(pl.len()) % 3)
    classes = {"work": {"share": 0.7, "value_of_time": 4}, "leisure": {"share": 0.3, "value_of_time": 1}}
    scenario = distroute.Scenario(RIVERTOWN, links=links)
    assign = partial(distroute.assign, scenario, model="sue", path_size=1, classes=classes, workers=0)
    small = assign(route_method="shortest").route_flows
    as_region()
    large = assign(route_method="shortest").route_flows
    assert large["link_ids"].equals(small["link_ids"])
    assert large["flow"].to_numpy() == pytest.approx(small["flow"].to_numpy(), abs=1e-4)
    closed = assign(routes=1)
    assert closed.converged and closed.route_set.missed_share == 0
    assert closed.route_flows.height > assign(routes=1, route_method="equilibrium").route_flows.height
    assert assign(routes=1, workers=2).route_flows.equals(closed.route_flows)
