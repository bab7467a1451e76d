"""Two parallel roads, where the baseline's inequity is nearly zero and J divides by it."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit

import distroute
from distroute.negotiation.solvers.link_admm import group_metric, link_step
from tests.negotiation.samples import check_offers


def two_roads(free_flow_time, capacity, users, **settings):
    ends = {"from_node_id": ["home"] * 2, "to_node_id": ["work"] * 2}
    links = {"link_id": ["bridge", "ring"], **ends, "free_flow_time": free_flow_time, "capacity": capacity}
    demand = {"origin": ["home"], "destination": ["work"], "volume": [users]}
    scenario = distroute.Scenario(links=links, demand=demand)
    return distroute.negotiate(scenario, workers=0, sites={"jobs": ["work"]}, max_detour=None, **settings)


def searched_objective(problem):
    """The least J by a grid over the one offer, which is on the ring if negative, and a line search."""
    beta, costs, inside = problem.users.beta, problem.costs, problem.users.participates

    def times(on_bridge):
        flow = np.array([on_bridge, len(beta) - on_bridge])
        return costs.free_flow_time * (1 + 0.15 * (flow / costs.capacity) ** 4)

    def outcome(offer):
        def shares(flow):
            return expit(problem.logit_scale * (inside * offer + beta * np.diff(times(flow))))

        flow = brentq(lambda x: shares(x).sum() - x, 0, len(beta), xtol=1e-13)
        (bridge, ring), paid = times(flow), offer * (shares(flow) - (offer < 0))[inside].sum()
        trip = ring + (bridge - ring) * shares(flow)
        return np.array([trip.sum() + paid / problem.value_of_time, trip.var()])

    weights = np.array([1, problem.equity_weight]) / outcome(0)
    grid = np.sinh(np.linspace(-7, 7, 57)) / 50
    values = [weights @ outcome(offer) for offer in grid]
    around = grid.take(np.argmin(values) + np.array([-1, 1]), mode="clip")
    found = minimize_scalar(lambda offer: weights @ outcome(offer), bounds=around, options={"xatol": 1e-9})
    return min(found.fun, *values)


def assert_near_the_search(result):
    assert result.converged
    best = result.baseline_objective - searched_objective(result.problem)
    assert result.baseline_objective - result.objective >= 0.998 * best - 1e-9


@pytest.mark.parametrize("seed", range(24))
def test_random_roads_converge_to_the_gain_of_a_search(seed):
    random = np.random.default_rng(seed)
    time, capacity = random.uniform([5, 10], [15, 30]), random.uniform([30, 40], [140, 500])
    assert_near_the_search(two_roads(time, capacity, 200, equity_weight=10.0 ** (seed % 6 - 2), seed=seed))


def test_with_half_the_users_taking_part_the_default_starts_find_the_best_optimum_more_often():
    found = np.zeros(2)
    for seed in range(2):
        random = np.random.default_rng(seed)
        roads = random.uniform([5, 10], [15, 30]), random.uniform([30, 40], [140, 500]), 200
        settings = {"equity_weight": 10.0 ** (seed - 1), "participation": 0.5}
        one, usual = two_roads(*roads, starts=1, **settings), two_roads(*roads, **settings)
        best = one.baseline_objective - searched_objective(one.problem)
        found += [its.baseline_objective - its.objective >= 0.99 * best - 1e-9 for its in (one, usual)]
        assert usual.objective <= one.objective
    assert found[1] > found[0]


@pytest.mark.parametrize("settings", [{}, {"value_of_time": 2}, {"radio": {"loss": 0.2, "jitter": 0.01}}])
def test_the_manuals_example_converges_and_warns_of_its_tiny_spread(settings):
    result = two_roads([10, 25], [300, 2000], 1000, **settings)
    assert_near_the_search(result)
    assert any("too small to matter" in warning for warning in result.warnings)


def test_a_spread_that_matters_brings_no_warning():
    result = distroute.demo(workers=0, users=300, route_method="shortest", max_rounds=1)
    assert not any("too small to matter" in warning for warning in result.warnings)


def test_a_residual_below_the_tolerance_is_not_enough(monkeypatch):
    """Penalties a million times too high hold the parties still, which looks like agreement."""
    for module in (group_metric, link_step):
        monkeypatch.setattr(module, "LEAST_PENALTY", 1e7)
    result = two_roads([10, 15], [300, 500], 1000, max_rounds=120)
    assert result.residual < 1e-4
    assert result.status == "max_rounds"


@pytest.mark.parametrize("name", ["bridge-and-ring", "heavy-equity"])
def test_the_reference_roads(name, data, tmp_path):
    case = data / "cases" / "two-roads" / name
    result = distroute.negotiate(case, workers=0)
    verdict = check_offers(data, case, result.save(tmp_path))
    assert result.converged
    assert verdict["valid"]
    assert verdict["share_of_centralised_gain"] >= 0.999
