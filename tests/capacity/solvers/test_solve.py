import json

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog
from scipy.special import softmax

import distroute
from distroute import InputError, NoSolutionError, Scenario
from tests.capacity.helpers import EXAMPLES, matrices, random_tables

NGUYEN = EXAMPLES / "nguyen-dupuis"


def solve(scenario, **settings):
    source = Scenario(**scenario) if isinstance(scenario, dict) else scenario
    return distroute.capacity_solve(source, **{"workers": 0, **settings})


def parallel(costs, capacities, volume=10):
    links = {"link_id": range(len(costs)), "from_node_id": 0, "to_node_id": 1, "cost": costs}
    return {
        "links": pl.DataFrame(links | {"capacity": pl.Series(capacities, dtype=float)}),
        "demand": pl.DataFrame({"origin": [0], "destination": 1, "volume": volume}),
    }


def fits(tables, rho):
    """The model's matrices, and whether a linear program finds flows within the capacities."""
    unlimited = tables["links"].drop("capacity")
    parts = matrices(tables, solve({"links": unlimited, "demand": tables["demand"]}, rho=rho).route_flows)
    cost, by_pair, volume, usage, base = parts
    return parts, linprog(cost, usage, base, by_pair, volume).status == 0


@pytest.mark.parametrize("seed", range(24))
def test_kkt_conditions_hold_or_a_linear_program_agrees_that_nothing_fits(seed):
    tables, alpha, rho = random_tables(seed), (0.1, 1.0, 20.0)[seed % 3], 2.5
    (cost, by_pair, volume, usage, base), feasible = fits(tables, rho)
    if not feasible:
        with pytest.raises(NoSolutionError) as caught:
            solve(tables, alpha=alpha, rho=rho)
        details = caught.value.details
        limited = tables["links"].drop_nulls("capacity")["link_id"]
        weight = np.array([details["proof"].get(str(link), 0.0) for link in limited])
        least = np.where(by_pair > 0, weight @ usage, np.inf).min(axis=1)
        assert volume @ least - weight @ base == pytest.approx(details["shortfall"])
        assert details["shortfall"] > 0
        if (helpful := details["feasible_rho"]) is None:
            assert not fits(tables, 1000)[1]
        else:
            assert fits(tables, helpful)[1] and not fits(tables, helpful - 0.01)[1]
        return
    result = solve(tables, alpha=alpha, rho=rho)
    flow, multiplier = (
        result.route_flows["flow"].to_numpy(),
        result.link_flows["multiplier"].drop_nulls().to_numpy(),
    )
    slack, delay = base - usage @ flow, multiplier @ usage / alpha
    assert result.status == "optimal"
    assert multiplier.min() >= 0 and slack.min() > -1e-8 and np.abs(multiplier * slack).max() < 1e-5
    assert flow == pytest.approx(volume @ softmax(np.where(by_pair > 0, -alpha * (cost + delay), -np.inf), 1))
    assert result.route_flows["delay"].to_numpy() == pytest.approx(delay, abs=1e-9)


@pytest.mark.parametrize("volume", [1e-4, 10, 1e9])
def test_flows_converge_where_feasibility_forces_them(volume):
    """With no capacity on the best link its multiplier has no finite value; the others fit exactly."""
    result = solve(parallel([1, 2, 3], [0, 0.3 * volume, 0.7 * volume], volume), rho=3)
    assert result.status == "optimal"
    assert result.route_flows["share"].to_list() == pytest.approx([0, 0.3, 0.7], abs=1e-7)


def test_a_hair_too_little_capacity_is_infeasible():
    with pytest.raises(NoSolutionError, match="links 0, 1 falls short"):
        solve(parallel([1, 2], [4, 6 - 1e-6]), rho=3)


def test_an_unused_link_still_keeps_its_capacity_above_zero():
    tables = parallel([1, 2, 99], [None, None, 2])
    tables["interactions"] = pl.DataFrame({"capacity_link_id": [2], "flow_link_id": 0, "coefficient": -0.5})
    assert solve(tables, rho=3).link_flows["flow"].to_list() == pytest.approx([4, 6, 0])


def test_frank_wolfe_ends_just_above_the_optimum():
    exact, rough = solve(NGUYEN, rho=3.5), solve(NGUYEN, rho=3.5, method="frank-wolfe")
    assert rough.status == "approximate" and "multiplier" not in rough.link_flows.columns
    assert rough.lower_bound < exact.objective < rough.objective < exact.objective + 10
    with pytest.raises(NoSolutionError, match=r"rho = 3\.37"):
        solve(NGUYEN, rho=3, method="frank-wolfe")


def test_many_generated_routes_give_the_enumerated_answer():
    tables = parallel([1, 2, 3], [2, None, None])
    assert solve(tables, routes=5).objective == pytest.approx(solve(tables, rho=3).objective)
    assert solve(tables, routes=2).path_count == 2


def test_the_command_reports_a_proof_and_a_stop(run, tmp_path):
    refused = run("capacity", "solve", NGUYEN, "--rho", 3.3, "--json", "--workers", 0)
    assert refused.exit_code == 3 and json.loads(refused.stdout)["feasible_rho"] == 3.37
    stopped = run(
        "capacity", "solve", NGUYEN, "--max-iterations", 2, "--out", tmp_path / "out", "--workers", 0
    )
    assert stopped.exit_code == 4 and "stalled" in stopped.stdout
    assert (tmp_path / "out/report.html").read_text().count("<figure") == 3


@pytest.mark.parametrize(
    ("entries", "settings", "message"),
    [
        ([(0, 7, 1)], {}, "row 2: flow_link_id '7' is not a link"),
        ([(0, 1, 1), (0, 1, 2)], {}, "row 3: flow_link_id '1' appears twice"),
        ([(0, 1, 1)], {"paths_file": "none.csv"}, "paths_file = 'none.csv': no such file"),
        ([(0, 1, 1)], {"first_paths": 2}, "first_paths cuts a file of routes"),
        ([(0, 1, 1)], {"rho": 0.5}, "rho = 0.5"),
    ],
)
def test_bad_input_is_named(entries, settings, message):
    interactions = pl.DataFrame(entries, ["capacity_link_id", "flow_link_id", "coefficient"], orient="row")
    with pytest.raises(InputError, match=message):
        solve(parallel([1, 2], [5, None]) | {"interactions": interactions}, **settings)


def test_blocks_and_workers_do_not_change_the_answer(ray_session, monkeypatch):
    whole = solve(NGUYEN)
    monkeypatch.setattr("distroute.network.route_loading.BLOCK_WORK", 50)
    here, there = solve(NGUYEN), solve(NGUYEN, workers=2)
    assert here.objective == pytest.approx(whole.objective, rel=1e-12)
    assert here.summary == there.summary and here.route_flows.equals(there.route_flows)


def test_rho_as_a_flag_wins_over_routes_in_the_file(tmp_path):
    (config := tmp_path / "few.toml").write_text("[capacity]\nroutes = 2\n")
    example = EXAMPLES / "nguyen-dupuis"
    assert distroute.capacity_solve(example, config=config, rho=5, workers=0).path_count == 185
