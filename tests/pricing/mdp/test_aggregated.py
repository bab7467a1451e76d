from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

import distroute
from distroute.pricing.mdp.states import StateSpace, cells
from distroute.pricing.mdp.transitions.normal_cells import cell_masses
from distroute.pricing.problem import Pair
from tests.pricing.oracle import BRAESS, Dense, random_settings, stationary

QUICK = {"workers": 0, "days": 0, "baselines": False, "mixing": False}
FIVE_ROUTES = {
    "links": {f"k{r}": [5 + r, 0.0004 * (5 - r)] for r in range(5)},
    "routes": [[f"k{r}"] for r in range(5)],
    "travellers": 20_000,
    "theta": 1,
    "toll_levels": [0, 2],
}


@pytest.mark.parametrize(
    "shares", [[0.3, 0.7], [0.25, 0.5, 0.25], [0.02, 0.9, 0.08], [0.1, 0.2, 0.3, 0.4], [0.2] * 5]
)
def test_cell_masses_match_a_sample_of_the_normal_law(shares):
    q, n, delta = np.array(shares), 24, 4
    sample = np.random.default_rng(1).multivariate_normal(n * q, n * (np.diag(q) - np.outer(q, q)), 200_000)
    boxes = np.floor(sample[(sample >= 0).all(axis=1)] * delta / n) @ delta ** np.arange(len(q))
    counted = np.bincount(boxes.astype(int), minlength=delta ** len(q)) / len(boxes)
    expected = counted[delta ** np.arange(len(q)) @ cells(delta, len(q))]
    np.testing.assert_allclose(cell_masses(n, delta, q[:, None])[0], expected, atol=5e-3)


def test_an_empty_route_leaves_the_two_route_law():
    mass = cell_masses(50, 5, np.array([[0.4], [0.6], [0.0]]))[0]
    line = np.diff(norm.cdf(np.arange(6) * 10, 20, np.sqrt(12)))
    np.testing.assert_allclose(np.bincount(cells(5, 3)[0], mass), line / line.sum(), atol=1e-5)


@pytest.mark.parametrize(("n", "routes", "delta"), [(10, 2, 5), (12, 3, 4), (7, 3, 5), (8, 4, 4), (6, 5, 2)])
def test_a_state_lifts_from_the_first_cell_that_holds_it(n, routes, delta):
    pairs = (Pair(n, tuple(range(routes))),)
    boxes = [c for c in product(range(delta), repeat=routes) if delta - routes < sum(c) < delta]
    states, low = StateSpace(pairs).days, np.array(boxes)[:, :, None] * n
    holds = ((low <= states * delta) & (states * delta <= low + n)).all(axis=1)
    assert holds.any(axis=0).all()
    assert StateSpace(pairs, delta=delta).locate(states).tolist() == holds.argmax(axis=0).tolist()


@pytest.mark.parametrize("seed", range(12))
def test_any_lifted_policy_is_scored_on_the_exact_chain(seed):
    settings = {key: value for key, value in random_settings(seed).items() if key != "min_revenue"}
    dense, result = Dense(settings), distroute.price(**settings, **QUICK, delta=3)
    assert result.converged
    assert result.lifted_tstt == pytest.approx(stationary(dense.chain(result.policy)[0]) @ dense.tstt)
    if settings["no_toll_at_target"]:
        assert not any(result.tolls([settings["target_state"]] * len(dense.weights)).tolls)


def test_a_budget_on_cells_is_the_lp_of_the_cell_model():
    settings = BRAESS | {"travellers": 30, "theta": 0.1, "toll_levels": [-4, 0, 2], "min_revenue": 30}

    class Cells(Dense):
        def step(self, state, tolls):
            weight = np.exp(-0.1 * (self.times[state[0]] + tolls))
            return cell_masses(30, 3, weight[:, None] / weight.sum())[0], 30 * weight @ tolls / weight.sum()

    dense, centres = Cells(settings | {"travellers": 1}), (cells(3, 3).T + 0.5) * 10
    uses = np.array([[link in route for link in settings["links"]] for route in settings["routes"]])
    constant, slope = np.array(list(settings["links"].values())).T
    dense.times, dense.states = (constant + slope * (centres @ uses)) @ uses.T, [(c,) for c in range(9)]
    dense.tstt, dense.hits = (centres * dense.times).sum(axis=1), np.zeros(9, bool)
    result = distroute.price(**settings, **QUICK, delta=3)
    assert (result.aggregate_gain, result.aggregate_revenue) == pytest.approx((dense.optimum(), 30), rel=1e-6)
    assert result.budget_binds
    assert result.randomised_states == 1


def test_four_routes_come_close_to_the_exact_optimum():
    settings = FIVE_ROUTES | {"routes": FIVE_ROUTES["routes"][:4], "travellers": 16, "theta": 0.6}
    settings["links"] = {f"k{r}": [2 + r, 0.25 * (4 - r)] for r in range(4)}
    result = distroute.price(**settings, workers=0, days=0, mixing=False, delta=8)
    assert 0 <= result.lifted_tstt - result.optimal_tstt < 0.15 * (result.no_toll_tstt - result.optimal_tstt)


def test_a_huge_problem_is_refused_and_then_simulated_with_delta(tmp_path):
    with pytest.raises(distroute.InputError, match=r"6,670,000,583,375,001 states.*delta = \d+"):
        distroute.price(**FIVE_ROUTES)
    result = distroute.price(**FIVE_ROUTES, workers=0, delta=4, days=200)
    low, high = result.lifted_tstt_bounds
    assert result.scoring == "simulation"
    assert result.system_optimum_tstt < low < result.lifted_tstt < high < result.no_toll_tstt
    counts = [9000, 5000, 3000, 2000, 1000]
    row = result.policy.filter(pl.col("cell_1") == 1, cell_2=0, cell_3=0, cell_4=0, cell_5=0)
    assert distroute.tolls(result.save(tmp_path / "out"), counts).tolls == list(row.select("^toll.*$").row(0))


@pytest.mark.parametrize("seed", [0, 3, 5])
def test_the_simulated_interval_holds_the_exact_score(seed):
    settings = random_settings(seed)
    settings.pop("min_revenue", None)
    result = distroute.price(**settings, workers=0, baselines=False, days=300, runs=100)
    low, high = result.simulated_tstt_interval
    assert abs(result.simulated_tstt - result.policy_tstt) < high - low < 0.02 * result.policy_tstt
