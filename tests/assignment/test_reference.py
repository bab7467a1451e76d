"""Published networks."""

import numpy as np
import polars as pl
import pytest

import distroute
from distroute.io.network_reader import read_costs, read_demand, read_network
from tests.assignment.audit import imbalance, least_costs, relative_gap

BEST_KNOWN = {
    "SiouxFalls": (4231335.287107440, 0),
    "Anaheim": (1286032.171096, 0),
    "Barcelona": (1265654.92203176, 0),
    "Winnipeg": (827911.494629963, 0),
    "Chicago-Sketch": (17313018.7387477, 0.04),
}


@pytest.fixture
def tntp(data):
    return lambda name, **tables: distroute.Scenario(data / "networks/tntp" / name, **tables)


@pytest.mark.parametrize("name", BEST_KNOWN)
def test_best_known_objectives(tntp, name):
    scenario, (best, weight) = tntp(name), BEST_KNOWN[name]
    result = distroute.assign(scenario, distance_weight=weight, skims="none", workers=0)
    network, costs, flow = read_network(scenario), read_costs(scenario), result.link_flows["flow"].to_numpy()
    demand, charge = read_demand(scenario, network), weight * scenario.table("links").numbers("length")
    assert result.converged and result.relative_gap <= 1e-10
    assert result.objective == pytest.approx(best, rel=1e-9)
    assert costs.integral(flow).sum() + charge @ flow == pytest.approx(best, rel=1e-9)
    assert imbalance(network, demand, flow) < 1e-7
    audited = relative_gap(network, demand, flow, costs.time(flow) + charge)
    assert audited == pytest.approx(result.relative_gap, abs=1e-13)
    if name == "Barcelona":
        assert result.link_flows.filter(pl.col("to_node_id") == "1008")["flow"].to_list() == [0, 0]


@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim"])
def test_marginal_tolls_turn_the_equilibrium_into_the_optimum(tntp, name):
    optimum, free = (distroute.assign(tntp(name), model=model, workers=0) for model in ("so", "ue"))
    links = tntp(name).table("links").frame.with_columns(toll=optimum.link_flows["marginal_toll"])
    tolled = distroute.assign(tntp(name, links=links), toll_weight=1, workers=0)
    assert optimum.travel_time < 0.99 * free.travel_time
    assert tolled.travel_time == pytest.approx(optimum.travel_time, rel=1e-7)
    assert tolled.link_flows["flow"].to_numpy() == pytest.approx(
        optimum.link_flows["flow"].to_numpy(), abs=0.5
    )


def test_a_network_with_zero_cost_links_converges(tntp):
    scenario = tntp("Berlin-Mitte-Prenzlauerberg-Friedrichshain-Center")
    result, network = distroute.assign(scenario, workers=0), read_network(scenario)
    flow, time = result.link_flows.select("flow", "time").to_numpy().T
    assert (time == 0).any()
    assert abs(relative_gap(network, read_demand(scenario, network), flow, time)) <= 1e-10


def test_better_route_sets_come_closer_to_the_whole_network(tntp):
    scenario = tntp("SiouxFalls")
    shortest, equilibrium, ample = (
        distroute.assign(scenario, restrict_routes=True, route_method=method, routes=count, workers=0)
        for method, count in [("shortest", 2), ("equilibrium", 2), ("equilibrium", 12)]
    )
    assert shortest.route_set_gap > 0.05 > equilibrium.route_set_gap
    assert "route set leaves out" in shortest.warnings[-1]
    assert ample.objective == pytest.approx(BEST_KNOWN["SiouxFalls"][0], rel=1e-9)
    assert ample.route_set.flow_difference < 1e-3 < shortest.route_set.flow_difference
    assert shortest.route_set.travel_time == pytest.approx(shortest.travel_time, rel=1e-4)
    assert ample.route_flows["link_ids"].n_unique() == ample.route_flows.height == 12 * 528


@pytest.mark.parametrize("settings", [{"model": "so"}, {"model": "sue", "route_method": "penalty"}])
def test_the_result_is_the_same_on_any_number_of_workers(tntp, ray_session, settings):
    scenario = tntp("Winnipeg")
    alone, *others = (distroute.assign(scenario, gap=1e-5, workers=n, **settings) for n in (0, 1, 2))
    for other in others:
        assert other.summary == alone.summary
        assert all(other.tables[name].equals(table) for name, table in alone.tables.items())


def test_a_missed_gap_exits_with_4_and_reports_the_flows_returned(data, run, tmp_path):
    folder = data / "networks/tntp/SiouxFalls"
    assert run("assign", folder, "--max-iterations", 2, "--out", tmp_path / "out").exit_code == 4
    result = distroute.assign(folder, max_iterations=2)
    flow, time = pl.read_csv(tmp_path / "out/link_flows.csv").select("flow", "time").to_numpy().T
    network = read_network(scenario := distroute.Scenario(folder))
    assert result.status == "iteration_limit"
    assert result.relative_gap == pytest.approx(
        relative_gap(network, read_demand(scenario, network), flow, time)
    )


@pytest.mark.parametrize("model", ["ue", "sue"])
def test_a_gap_below_round_off_stalls(tntp, model):
    result = distroute.assign(tntp("SiouxFalls"), model=model, gap=0)
    assert (result.status, result.exit_code) == ("stalled", 4)
    assert np.isfinite(result.objective) and result.relative_gap < 1e-10


@pytest.mark.parametrize("settings", [{"model": "sue"}, {"model": "sue", "theta": 0.1, "path_size": 1}])
def test_logit_assignment_leaves_no_quicker_route_by_default(tntp, settings):
    scenario = tntp("SiouxFalls")
    closed = distroute.assign(scenario, **settings)
    fixed = distroute.assign(scenario, route_method="equilibrium", **settings)
    network, time = read_network(scenario), closed.link_flows["time"].to_numpy()
    best = closed.route_flows.group_by("origin", "destination").agg(pl.col("time").min())
    ends = ([network.node_index[node] for node in best[end]] for end in ("origin", "destination"))
    assert (best["time"].to_numpy() <= 1.01 * least_costs(network, time, *map(np.array, ends))).all()
    assert not closed.warnings and closed.converged
    assert (
        fixed.route_set.missed_share > 0 and fixed.route_flows.height == 3 * 528 < closed.route_flows.height
    )


@pytest.mark.parametrize("load", [10, 100])
def test_logit_assignment_converges_far_above_capacity(tntp, load):
    result = distroute.assign(
        tntp("SiouxFalls"), model="sue", route_method="shortest", classes={"all": {"share": load}}
    )
    pair, utility = ("origin", "destination"), -0.5 * pl.col("time")
    weight = (utility - utility.max().over(pair)).exp()
    chosen = weight / weight.sum().over(pair) * pl.col("flow").sum().over(pair)
    switched = (
        result.route_flows.select((chosen - pl.col("flow")).abs().sum()).item() / result.demand_assigned
    )
    assert result.converged and switched < (1e-10 if load == 10 else 1e-6)
