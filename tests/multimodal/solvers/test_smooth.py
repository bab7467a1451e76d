"""The equilibrium and the operator's optimum."""

import networkx as nx
import numpy as np
import polars as pl
import pytest
from scipy.integrate import cumulative_trapezoid

import distroute
from distroute import InputError, NoSolutionError, Scenario
from distroute.multimodal.piecewise_costs import PiecewiseLinearCosts
from distroute.multimodal.problem import Problem
from distroute.multimodal.reading import read_system
from distroute.multimodal.settings import MultimodalSettings
from distroute.multimodal.solvers.operator_plan import OperatorProblem
from distroute.network.costs import LinkCosts
from distroute.network.enumeration import RouteSearch
from tests.capacity.helpers import EXAMPLES
from tests.multimodal.helpers import imbalance, logit_at, random_city, run_city, tables_of

CITY = EXAMPLES / "multimodal-city"
BETAS = {"beta_time": 0.4, "beta_fare": 0.4}


@pytest.mark.parametrize("seed", range(10))
def test_the_equilibrium_is_a_fixed_point_with_cheapest_rebalancing(seed):
    tables, beta = random_city(seed), (0.1, 5.0)[seed % 2]
    result = run_city(tables, beta_time=beta, beta_fare=beta)
    routes = logit_at(result, tables, beta, empties_congest=False)
    assert result.converged and (routes["share"] - routes["logit"]).abs().max() < 1e-7
    assert imbalance(result) < 1e-6
    # Empty flows are cheapest if no cycle of additions and withdrawals saves time.
    changes = nx.MultiDiGraph()
    roads = result.link_flows.filter(mode="mod").select("from_node_id", "to_node_id", "time", "empty_flow")
    for tail, head, time, empty in roads.iter_rows():
        changes.add_weighted_edges_from([(tail, head, time), *[(head, tail, 1e-7 - time)] * (empty > 1e-6)])
    assert not nx.negative_edge_cycle(changes)


def test_large_networks_need_no_dense_response(monkeypatch):
    dense = run_city(random_city(0))
    monkeypatch.setattr("distroute.multimodal.solvers.equilibrium._DENSE_LINKS", 0)
    lean = run_city(random_city(0))
    assert lean.passenger_minutes == pytest.approx(dense.passenger_minutes) and lean.iterations < 30


def test_generated_routes_count_fares():
    links = [
        ("a", "b", "mod", 1.0, None, 9.0),
        ("a", "b", "mod", 5.0, None, 0.0),
        ("b", "a", "mod", 5.0, None, 0.0),
    ]
    assert run_city(tables_of(links, [("a", "b", 1)]), routes=1).route_flows["link_ids"].to_list() == ["1"]


def test_a_polynomial_replaces_bpr_on_a_road():
    tables = tables_of(
        [("a", "b", "mod", 9.0, 5.0, 0.0), ("b", "a", "mod", 9.0, None, 0.0)], [("a", "b", 10)]
    )
    tables["links"] = tables["links"].with_columns(polynomial=pl.Series(["1 0 2", None]))
    assert run_city(tables).link_flows["time"].to_list() == pytest.approx([201, 9])


@pytest.mark.parametrize("step", [0.01, 7.0])
def test_the_integral_of_chords(step):
    costs, flows = PiecewiseLinearCosts.of(LinkCosts.bpr([3.0], [10.0]), step), np.linspace(0, 25, 2501)
    area = cumulative_trapezoid([costs.time(flow)[0] for flow in flows], flows)
    assert costs.integral(25.0)[0] == pytest.approx(area[-1], rel=1e-10)


def test_derivatives_match_finite_differences():
    settings = MultimodalSettings(boarding_fare_bounds=(0, 5), beta_time=0.3, beta_fare=0.7)
    system = read_system(Scenario(**random_city(1)), settings)
    routes = RouteSearch(system.network, system.demand, None, 10**4).routes(6)
    decisions = OperatorProblem(Problem(system, routes, settings))
    point = decisions.start(1) + 0.5
    gradient = decisions.minutes(point, 1.0, 0.5)[1]
    ends = [
        [decisions.minutes(point + step, 1.0, 0.5)[0] for step in (e, -e)] for e in 1e-4 * np.eye(len(point))
    ]
    assert gradient == pytest.approx(-np.diff(ends)[:, 0] / 2e-4, rel=1e-5, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_plans_are_equilibria_that_balance_and_each_freedom_helps(seed):
    tables, common = random_city(seed), {"method": "optimise", "starts": 3, "empty_weight": 0.2, **BETAS}
    fixed = run_city(tables, **common)
    priced = run_city(tables, **common, boarding_fare_bounds=(-2, 8))
    lean = run_city(tables, **common, boarding_fare_bounds=(-20, 8), fleet=0.98 * priced.vehicles)
    assert priced.objective <= fixed.objective and lean.vehicles <= 0.98 * priced.vehicles * (1 + 1e-7)
    for result in (fixed, priced, lean):
        routes = logit_at(result, tables, 0.4, empties_congest=True)
        assert result.status == "local optimum" and imbalance(result) < 1e-3
        assert (routes["share"] - routes["logit"]).abs().max() < 1e-7
    fares = priced.link_flows
    assert fares.filter(mode="board")["fare"].is_between(-2 - 1e-9, 8 + 1e-9).all()
    assert (fares.filter(mode="mod")["fare"] == 3).all()


def test_one_links_own_fare_bounds_against_a_scan():
    links = [
        ("a", "b", "mod", 10.0, 500.0, 0.0),
        ("b", "a", "mod", 10.0, None, 0.0),
        ("a", "b", "bus", 25.0, None, 0.0),
    ]
    tables = tables_of(links, [("a", "b", 1000)])
    on_road = pl.when(pl.col("link_id") == 0)
    scan = [
        run_city(tables | {"links": tables["links"].with_columns(fare=on_road.then(fare))}).passenger_minutes
        for fare in np.linspace(10, 14, 9)
    ]
    tables["links"] = tables["links"].with_columns(min_fare=on_road.then(0), max_fare=on_road.then(20))
    best = run_city(tables, method="optimise", empty_weight=0, starts=2)
    assert min(scan) * 0.999 < best.objective <= min(scan) < min(scan[0], scan[-1])


def test_too_small_a_fleet_says_what_is_needed():
    with pytest.raises(NoSolutionError, match="no feasible plan was found") as caught:
        run_city(random_city(0), method="optimise", fleet=10, starts=1, **BETAS)
    enough = 1.001 * caught.value.details["fewest_vehicles"]
    assert (
        run_city(random_city(0), method="optimise", fleet=enough, starts=1, **BETAS).vehicles
        <= enough * 1.000001
    )


@pytest.mark.parametrize("method", ["equilibrium", "optimise", "milp"])
def test_vehicles_that_cannot_return_are_located(method):
    tables = tables_of(
        [("a", "b", "mod", 5.0, 900.0, 0.0), ("b", "a", "rail", 5.0, None, 0.0)], [("a", "b", 60)]
    )
    with pytest.raises(NoSolutionError, match="60 vehicles an hour are left at node b and wanted at node a"):
        run_city(tables, method=method, starts=1)


@pytest.mark.parametrize("method", ["equilibrium", "optimise", "milp"])
def test_empty_vehicles_do_not_cross_closed_zones(method):
    arcs = [("a", "b", 5.0), ("b", "z", 1.0), ("z", "a", 1.0), ("b", "a", 9.0)]
    tables = tables_of(
        [(a, b, "mod", time, None, 0.0) for a, b, time in arcs], [("a", "b", 60), ("z", "a", 10)]
    )
    tables["nodes"] = pl.DataFrame({"node_id": ["z"], "through": False})
    found = run_city(tables, method=method, starts=1).link_flows["empty_flow"]
    assert found.to_list() == pytest.approx([0, 10, 0, 50], abs=1e-5)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({"mode": pl.lit("road")}, {}, "no link has mode 'mod', only road"),
        ({"capacity": 0}, {}, "row 2: capacity '0' must be above 0"),
        ({"min_fare": 1}, {}, "row 2: only one of min_fare and max_fare"),
        ({}, {"boarding_fare_bounds": (8, 0)}, "put the lower first"),
        ({}, {"method": "milp", "empty_weight": 0.5}, "linear only at 0 or 1"),
    ],
)
def test_bad_input_is_named(change, settings, message):
    tables = random_city(0)
    with pytest.raises(InputError, match=message):
        run_city(tables | {"links": tables["links"].with_columns(**change)}, **settings)


def test_a_setting_that_the_method_ignores_is_pointed_out():
    assert run_city(random_city(0), fleet=5).warnings == ("method equilibrium does not use fleet",)


def test_the_report_of_a_plan(run, tmp_path):
    words = ["--method", "optimise", "--boarding-fare-bounds", "0,8", "--starts", 2, "--workers", 0]
    assert run("multimodal", CITY, *words, "--out", tmp_path / "out").exit_code == 0
    page = (tmp_path / "out/report.html").read_text()
    assert "a local optimum" in page and "Fares changed" in page and page.count("<figure") == 2


@pytest.mark.parametrize(
    "settings", [{}, {"method": "optimise", "boarding_fare_bounds": (0, 8), "starts": 3}]
)
def test_the_answer_is_the_same_on_any_number_of_workers(ray_session, monkeypatch, settings):
    if not settings:  # a start makes its blocks on the worker, out of this patch's reach
        monkeypatch.setattr("distroute.network.route_loading.BLOCK_WORK", 100)
    here, there = (distroute.multimodal(CITY, workers=workers, **settings) for workers in (0, 2))
    assert here.summary == there.summary and here.link_flows.equals(there.link_flows)
