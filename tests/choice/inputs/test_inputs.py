"""The forms that input may take, and what is said when it is wrong."""

import json
import re

import numpy as np
import polars as pl
import pytest
from pytest import approx

import distroute
from distroute import InputError, NoSolutionError, Scenario
from distroute.choice.inputs.attributes import Attributes
from tests.choice.oracle import EXAMPLES, grid

TOY, RECHARGE = EXAMPLES / "choice-deadline", EXAMPLES / "choice-recharge"
PAIR = {"origin_node": 0, "destination_node": 24}


def loop(**tables):
    """a -> b -> c, with a self-loop at b."""
    ends = {"from_node_id": ["a", "b", "b"], "to_node_id": ["b", "b", "c"]}
    return Scenario(links={"link_id": [1, 2, 3], **ends, "time": [1, 1, 1], "energy": [1, -1, 1]}, **tables)


def test_turn_flags_from_coordinates_match_the_reference(data):
    folder = data / "cases" / "route-choice" / "sioux_falls"
    listed = Attributes(Scenario(folder), origins=True)
    drawn = Attributes(Scenario(links=folder / "links.csv", nodes=folder / "nodes.csv"), origins=True)
    for name in ("left_turn", "right_turn", "u_turn"):
        assert np.array_equal(drawn.of_moves(name, "beta"), listed.of_moves(name, "beta"))


def test_trips_may_be_links_or_nodes_in_rows_or_cells():
    forms = [
        {"trip_id": list("xyxyxy"), "link_id": [2, 2, 3, 5, 4, 6]},
        {"trip_id": ["x", "y"], "link_ids": ["2 3 4", "2 5 6"]},
        {"trip_id": list("xxxxyyyy"), "node_id": [1, 3, 5, 2, 1, 3, 4, 5]},
        {"trip_id": ["x", "y"], "node_ids": ["1 3 5 2", "1 3 4 5"]},
    ]
    for trips in forms:
        found = distroute.choice_estimate(Scenario(TOY, trips=trips), free=[]).trip_likelihoods
        assert dict(found.rows()) == approx({"x": -np.log1p(np.exp(-1)), "y": -np.log1p(np.exp(1))})


def test_each_infeasible_trip_has_its_reason():
    trips = {"trip_id": list("abcde"), "link_ids": ["1 3", "3 1", "1 2", "1 2 2 3", "1 2 2 2 2 3"]}
    turns = {"from_link_id": [1, 2, 2], "to_link_id": [2, 2, 3]}
    settings = {"beta": {"time": -1}, "constraints": {"cost": "time", "budget": 5}}
    with pytest.raises(NoSolutionError) as caught:
        distroute.choice_estimate(loop(trips=trips, turns=turns), **settings)
    assert caught.value.details["infeasible_trip_ids"] == list("abce")
    causes = [
        "turns.csv does not list",
        "does not start where",
        "before the trip ends",
        "(step 6) breaks the budget",
    ]
    assert all(cause in reason for cause, reason in zip(causes, caught.value.details["reasons"], strict=True))
    kept = distroute.choice_estimate(
        loop(trips=trips, turns=turns), **settings, drop_infeasible=True, free=[]
    )
    assert (kept.n_trips, kept.dropped_trips, len(kept.infeasible_trips)) == (1, 4, 4)
    with pytest.raises(NoSolutionError, match="no link from the node before"):
        distroute.choice_estimate(loop(trips={"trip_id": [1], "node_ids": ["a c"]}), **settings)


@pytest.mark.parametrize("omega", [{}, {"time": 0.0}])
@pytest.mark.parametrize("time", [-1, -1e-3, -1e-7, 0, 1e-7, 500])
def test_the_edge_of_divergence(time, omega):
    settings = {"beta": {"time": time}, "omega": omega, "origin_node": "a", "destination_node": "c"}
    if time >= 0:
        with pytest.raises(NoSolutionError, match="diverges"):
            distroute.choice_predict(loop(), **settings)
        return
    result = distroute.choice_predict(loop(), **settings)
    assert result.value == approx(2 * time - np.log(-np.expm1(time)))
    assert result.link_flows["flow"][1] == approx(1 / np.expm1(-time))
    assert (result.route_count, result.pairs["route_count"][0]) == (None, "inf")


def test_a_loop_that_no_route_uses_cannot_diverge():
    result = distroute.choice_predict(loop(), beta={"time": 3}, origin_node="a", destination_node="b")
    assert (result.value, result.route_count) == (3, 1)


def test_closed_zones_are_not_crossed_and_stranded_pairs_are_counted():
    nodes = {"node_id": ["b"], "through": [False]}
    scenario = loop(
        nodes=nodes, demand={"origin": list("aabb"), "destination": list("bccb"), "volume": [1, 2, 4, 8]}
    )
    with pytest.raises(NoSolutionError, match=r"from node 'a' to node 'c'.*--drop-infeasible"):
        distroute.choice_predict(scenario, beta={"time": -1})
    result = distroute.choice_predict(scenario, beta={"time": -1}, drop_infeasible=True)
    assert (result.demand, result.dropped_demand, result.intrazonal_demand) == (5, 2, 8)
    assert result.link_flows["flow"].to_list() == approx([1, 0, 4])
    drawn = distroute.choice_simulate(scenario, beta={"time": -1}, drop_infeasible=True)
    assert drawn.link_flows["flow"].to_list() == [1, 0, 4]


def test_each_row_of_demand_may_have_its_own_budget():
    demand = {"origin": [1] * 3, "destination": [2] * 3, "volume": [1, 2, 3], "range": [3, 4, 5]}
    battery = {"cost": "time", "step": 0.5, "reset_nodes": [4, 7]}
    together = distroute.choice_predict(
        Scenario(RECHARGE, demand=demand), constraints=battery | {"budget": "range"}
    )
    apart = [distroute.choice_predict(RECHARGE, constraints=battery | {"budget": b}) for b in demand["range"]]
    assert together.pairs["value"].to_list() == approx([result.value for result in apart])
    assert together.values.columns == ["destination", "link_id", "time_left", "time_full", "value"]


def test_the_value_table_holds_the_value_function():
    values = distroute.choice_predict(TOY, mu=2).values
    assert values.filter(link_id="2").row(0) == ("2", "2", 2.0, approx(2 * np.logaddexp(-1.5, -2)))


@pytest.mark.parametrize("second", [[], [{"cost": "link_count", "budget": 12}]])
def test_too_many_states_are_refused_with_a_step_and_a_budget_that_fit(second):
    def predict(budget, step):
        constraints = [{"cost": "green", "budget": budget, "step": step}, *second]
        return distroute.choice_predict(
            grid(), beta={"time": -1}, constraints=constraints, memory_limit=0.02, **PAIR
        )

    with pytest.raises(InputError, match=r"up to \S+ states \(\S+ GB\)") as caught:
        predict(20, 1e-6)
    step, budget = re.search(
        r"step of (\S+) or more or a budget of (\S+) or less", str(caught.value)
    ).groups()
    assert "rounded up" in predict(20, float(step)).warnings[0]
    with pytest.raises(NoSolutionError):  # it fits, though no route is that short
        predict(float(budget), 1e-6)


def test_a_fine_step_is_accepted_when_few_states_are_reachable():
    result = distroute.choice_predict(TOY, constraints={"cost": "time", "budget": 2.6, "step": 1.3e-9})
    assert result.route_count == 2


@pytest.mark.parametrize(
    ("tables", "settings", "message"),
    [
        ({}, {"beta": {"tme": -1}}, "no attribute 'tme'; did you mean 'time'"),
        ({}, {"beta": {}}, "beta is empty"),
        ({}, {"beta": {"left_turn": -1}}, "x_coord and y_coord"),
        ({}, {"omega": {"u_turn": 1}}, "belongs to turns"),
        ({}, {"origin_node": "z"}, "origin_node = 'z'"),
        ({}, {"origin_node": None}, "a single pair needs"),
        ({}, {"first_link": "given"}, "give origin_link"),
        ({}, {"routes": [[1, 9]]}, "'9' is not a link"),
        ({}, {"constraints": {"cost": "time", "budget": -1}}, "0 or more"),
        ({}, {"constraints": {"cost": "time", "budget": 1e30}}, "larger step"),
        ({}, {"constraints": {"cost": "time", "budget": 3, "reset_nodes": [7]}}, "reset node '7'"),
        ({}, {"constraints": {"cost": "energy", "budget": 3, "floor_at_zero": False}}, "cycle of negative"),
        ({"turns": {"from_link_id": [3], "to_link_id": [1]}}, {}, "row .*to_link_id '1' does not start"),
        ({"turns": {"from_link_id": [1, 1], "to_link_id": [3, 3]}}, {}, "listed twice"),
    ],
)
def test_bad_input_is_explained(tables, settings, message):
    good = {"beta": {"time": -1}, "origin_node": "a", "destination_node": "c"}
    with pytest.raises(InputError, match=message):
        distroute.choice_predict(loop(**tables), **good | settings)


def test_flags_and_pages(run, tmp_path):
    battery = '{cost="time", budget=3, step=0.5, reset_nodes=[4,7]}'
    pair = "--origin-node", 1, "--destination-node", 2
    words = "--constraints", battery, "--routes", "[[1],[2,3,4,6,7,8]]", "--out", tmp_path / "predict"
    assert run("choice", "predict", RECHARGE, *pair, *words).exit_code == 0
    assert pl.read_csv(tmp_path / "predict" / "routes.csv")["probability"].to_list() == approx([0, 1])
    assert run("choice", "simulate", TOY, "--trips", 7, "--out", tmp_path / "simulate").exit_code == 0
    assert pl.read_csv(tmp_path / "simulate" / "trips.csv")["trip_id"].n_unique() == 7
    assert (
        json.loads(run("choice", "estimate", TOY, "--free", "[]", "--json").stdout)["status"] == "evaluated"
    )


def test_an_impossible_deadline_names_the_least_budget_and_spares_the_other_pairs():
    demand = {"origin": [1, 3, 4], "destination": [2, 2, 2], "volume": [1, 1, 1], "limit": [1.5, 1.5, 1.5]}
    scenario, deadline = Scenario(TOY, demand=demand), {"cost": "time", "budget": "limit", "step": 0.5}
    with pytest.raises(NoSolutionError, match="raise the budget on time to 2 or more"):
        distroute.choice_predict(scenario, constraints=deadline)
    result = distroute.choice_predict(scenario, constraints=deadline, drop_infeasible=True)
    assert result.link_flows["flow"].to_list() == approx([0, 0, 1, 2, 0, 1, 0, 0])
