"""The exact solver against brute force, on seeded random problems."""

import numpy as np
import pytest
from scipy.special import expit, gammaln, softmax
from scipy.stats import multinomial

import distroute
from distroute.executor import IN_PROCESS
from distroute.pricing.mdp import process
from distroute.pricing.mdp.actions import distinct_actions
from distroute.pricing.mdp.transitions import multinomial as summing
from distroute.pricing.reading import inline_problem
from distroute.pricing.settings import PriceSettings
from tests.pricing.oracle import BRAESS, Dense, random_settings, stationary

QUICK = {"workers": 0, "days": 0, "baselines": False, "mixing": False}


@pytest.mark.parametrize("seed", range(36))
def test_any_mixture_of_variants_reaches_the_lp_optimum(seed):
    settings = random_settings(seed)
    dense, method = Dense(settings), "value-iteration" if seed % 5 == 0 else "policy-iteration"
    best = dense.optimum()
    if best is None:
        with pytest.raises(distroute.NoSolutionError, match="greatest average revenue"):
            distroute.price(**settings, **QUICK)
        return
    result = distroute.price(**settings, **QUICK, method=method)
    assert result.converged
    assert abs(result.gain) == pytest.approx(abs(best), rel=2e-6, abs=1e-7)
    matrix, revenue = dense.chain(result.policy)
    mass = stationary(matrix)
    low, high = result.gain_bounds
    achieved = mass @ dense.cost() * (-1 if settings["objective"] == "target" else 1)
    assert low - 1e-8 * abs(low) <= achieved <= high + 1e-8 * abs(high)
    assert (result.policy_tstt, result.revenue) == pytest.approx((mass @ dense.tstt, mass @ revenue))
    assert mass @ revenue >= settings.get("min_revenue", -np.inf) - 1e-8
    assert result.randomised_states <= 1


@pytest.mark.parametrize("seed", range(6))
def test_discounted_costs_satisfy_the_bellman_equation(seed):
    settings = {key: value for key, value in random_settings(seed).items() if key != "min_revenue"}
    dense, result = Dense(settings), distroute.price(**settings, **QUICK, discount=0.8)
    state, law, _ = dense.choices()
    daily = law @ dense.cost() if settings["objective"] == "tstt" else dense.cost()[state]
    values = np.zeros(law.shape[1])
    for _ in range(150):
        values = np.minimum.reduceat(daily + 0.8 * law @ values, np.unique(state, return_index=True)[1])
    # The chance of the target is maximised, and is reported as such.
    expected = -values if settings["objective"] == "target" else values
    found = result.distribution["discounted_cost"].to_numpy()
    np.testing.assert_allclose(found, expected[dense.numbers(result.distribution)], 1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_best_static_tolls_and_mixing_match_brute_force(seed):
    settings = BRAESS | {"travellers": 4, "theta": 0.4 + 0.5 * seed}
    dense, result = Dense(settings), distroute.price(**settings, workers=0, days=0)
    statics = (np.array([dense.step(state, tolls)[0] for state in dense.states]) for tolls in dense.tolls)
    assert result.best_static_tstt == pytest.approx(min(stationary(each) @ dense.tstt for each in statics))
    matrix, _ = dense.chain(result.policy)
    assert result.spectral_gap == pytest.approx(1 - np.sort(np.abs(np.linalg.eigvals(matrix)))[-2])


def parallel(routes, groups, theta=0.05):
    links = {f"k{r}": [r, 0.3 / (r + 1)] for r in range(routes)} | {"shared": [0, 0, 0.002]}
    paths = [[f"k{r}", *["shared"] * (r % 2 == 0)] for r in range(routes)]
    return {"links": links, "routes": paths, "groups": groups, "theta": theta, "toll_levels": [0, 3]}


@pytest.mark.parametrize(
    "settings",
    [
        parallel(2, [{"n": 450, "routes": [0, 1]}], 0.004),
        parallel(3, [{"n": 30, "routes": [2, 0, 1]}]),
        parallel(4, [{"n": 12, "routes": [0, 1, 2, 3]}]),
        parallel(4, [{"n": 30, "routes": [0, 3]}, {"n": 15, "routes": [2, 1]}]),
        parallel(6, [{"n": 7, "routes": [0, 1, 2]}, {"n": 3, "routes": [3]}, {"n": 12, "routes": [4, 5]}]),
    ],
)
def test_the_table_agrees_with_direct_sums_within_its_error_bound(settings, monkeypatch):
    problem, _ = inline_problem(PriceSettings(**settings))
    actions = distinct_actions(problem, [0, 3], None, highest=False)
    monkeypatch.setattr(process, "interpolates", lambda space: True)
    tabulated = process.DecisionProcess(problem, actions, IN_PROCESS)
    monkeypatch.setattr(process, "interpolates", lambda space: False)
    summed = process.DecisionProcess(problem, actions, IN_PROCESS)
    assert type(tabulated.law) is not type(summed.law)
    random = np.random.default_rng(0)
    values, action = (
        random.normal(size=summed.space.size),
        random.integers(actions.count, size=summed.space.size),
    )
    bound = tabulated.law.error(values)
    read, exact = (each.bellman(values, action, 0.0, 0.0).value for each in (tabulated, summed))
    assert 0 < np.abs(read - exact).max() <= bound < 1e-5
    table, matrix = (each.policy_chain(each.policy(action))[0] for each in (tabulated, summed))
    np.testing.assert_allclose(table @ values, matrix @ values, atol=bound)
    assert values[::-1] @ (table @ values) == pytest.approx((table.T @ values[::-1]) @ values, abs=1e-10)


def test_a_chain_too_large_to_store_gives_the_same_answer(monkeypatch):
    settings = BRAESS | {
        "travellers": 3,
        "memory_weights": [0.6, 0.4],
        "toll_levels": [-1, 2],
        "min_revenue": 5,
    }
    stored = distroute.price(**settings, **QUICK)
    for name, value in (("MOST_STORED", 0), ("_ENTRIES_A_TASK", 370), ("_ENTRIES_AT_ONCE", 130)):
        monkeypatch.setattr(summing, name, value)
    recomputed = distroute.price(**settings, **QUICK)
    assert stored.budget_binds
    assert (recomputed.budget_tstt, recomputed.policy_tstt) == pytest.approx(
        (stored.budget_tstt,) * 2, rel=1e-8
    )


def test_the_search_for_the_worst_start_finds_it():
    settings = BRAESS | {"travellers": 27, "theta": 0.2}
    result = distroute.price(**settings, workers=0, days=0, baselines=False)
    dense = Dense(settings)
    shares = softmax(-0.2 * (dense.times + result.policy.select("^toll_.*$").to_numpy()), axis=1)
    matrix = multinomial.pmf(dense.days, 27, shares[:, None])
    mass, days = stationary(matrix), range(1, result.mixing_time + 1)
    distances = [np.abs(np.linalg.matrix_power(matrix, day) - mass).sum(axis=1).max() / 2 for day in days]
    assert not result.tv_distance_proved
    np.testing.assert_allclose(result.tv_distance_from_day_1, distances, atol=1e-7)


FLIPPING = {
    "links": {"a": [1, 0.8], "b": [2, 0.7]},
    "routes": [["a"], ["b"]],
    "n": 20,
    "theta": 1,
    "toll_levels": [0, 1],
}


def test_damping_tames_a_nearly_periodic_chain():
    damped = distroute.price(**FLIPPING, **QUICK, method="value-iteration")
    plain = distroute.price(**FLIPPING, **QUICK, method="value-iteration", damping=1, max_iterations=200)
    assert damped.converged
    assert (plain.status, plain.exit_code) == ("iteration_limit", 4)
    assert plain.optimal_tstt_bounds[0] + 1 < damped.optimal_tstt < plain.optimal_tstt_bounds[1] - 1


def test_a_long_mixing_time_is_the_first_day_within_the_threshold():
    settings = FLIPPING | {"travellers": 20, "theta": 0.22}
    result = distroute.price(**settings, workers=0, days=0)
    matrix, _ = Dense(settings).chain(result.policy)
    powers = (np.linalg.matrix_power(matrix, result.mixing_time - back) for back in (1, 0))
    before, then = (np.abs(power - stationary(matrix)).sum(axis=1).max() / 2 for power in powers)
    assert result.mixing_time > 100
    assert before > 0.01 >= then


def test_a_chain_that_sticks_is_scored_by_its_rarest_transitions():
    """Crowds attract here: both stay together for about e ** 60 days, and longer on the first route."""
    links = {"a": [40, -10], "b": [40.1, -10]}
    result = distroute.price(links=links, routes=[["a"], ["b"]], n=2, theta=3, static_tolls=[0, 0], **QUICK)
    stay = 1 / (1 + np.exp(-3 * 0.1))  # from a split, each takes the first route with this chance
    odds = (stay / (1 - stay)) ** 2 * np.exp(3 * 0.2)
    assert result.static_tstt == pytest.approx(40 + 0.2 / (1 + odds), rel=1e-9)


def test_a_pattern_that_lasts_for_ages_does_not_hide_the_long_run():
    """Tolls hold steady flows for millions of days, but a swing comes in the end, and stays."""
    n, theta, stages = 1500, 0.48, []
    settings = FLIPPING | {"links": {"a": [5, 16 / n], "b": [6, 8 / n]}, "n": n, "theta": theta} | QUICK
    settings |= {"toll_levels": [0, 1, 2], "progress": lambda stage, **_: stages.append(stage)}
    result = distroute.price(**settings)
    assert result.converged and "narrowing the bounds" in stages

    # Plain value iteration from within the swing, on the binomial law itself.
    first = np.arange(n + 1)
    times = np.array([5 + 16 * first / n, 6 + 8 * (n - first) / n])
    tstt = first * times[0] + (n - first) * times[1]
    shares = expit(theta * (times[1] - times[0] + np.arange(-2, 3)[:, None, None])).transpose(0, 2, 1)
    ways = gammaln(n + 1) - gammaln(first + 1) - gammaln(n - first + 1)
    law = np.exp(ways + first * np.log(shares) + (n - first) * np.log1p(-shares))
    values = [np.zeros(n + 1)]
    for _ in range(30):
        values.append((law @ (tstt + values[-1])).min(axis=0))
    gain = (values[-1][0] - values[-3][0]) / 2
    low, high = result.optimal_tstt_bounds
    assert low <= gain <= high < low * (1 + 1e-7)
    assert low <= result.policy_tstt <= high
    assert result.distribution["probability"].dot(result.distribution["tstt"]) == pytest.approx(gain)


def test_patterns_that_never_meet_give_honest_bounds_and_a_discount_settles_them():
    """Tolls can hold steady flows, at 11.02 a head, but cannot calm a swing once it has begun."""
    links = {"a": [5, 16 / 2000], "b": [6, 8 / 2000]}
    settings = FLIPPING | {"links": links, "n": 2000, "theta": 0.3, "toll_levels": [0, 1, 2]} | QUICK
    result = distroute.price(**settings | {"days": 200, "start_state": [750, 1250]})
    low, high = result.optimal_tstt_bounds
    assert (result.status, result.exit_code) == ("stalled", 4)
    assert 11 * 2000 < low < high < 15 * 2000
    assert low <= result.policy_tstt_bounds[0] <= result.policy_tstt <= result.policy_tstt_bounds[1] <= high
    assert result.simulated_tstt == pytest.approx(low, rel=2e-3)
    assert distroute.price(**settings, discount=0.99).converged
