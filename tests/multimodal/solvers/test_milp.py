from itertools import product

import numpy as np
import polars as pl
import pytest

from distroute import InputError, NoSolutionError
from tests.multimodal.helpers import imbalance, random_city, run_city, tables_of

EPSILON, BAND, PIECES = 0.03, 0.3, 16
RULE = {"method": "milp", "epsilon": EPSILON, "band": BAND, "log_pieces": PIECES}
CHORD_ERROR = (np.log(EPSILON) / PIECES) ** 2 / 8


def assert_obeys_the_rule(result, beta):
    """Some one level a pair puts the routes in use on the logarithm, and the others below the cut."""
    routes = result.route_flows.with_columns(utility=-beta * (pl.col("time") + pl.col("fare")))
    for _, pair in routes.group_by("origin", "destination"):
        used, dropped = pair.filter("active"), pair.filter(~pl.col("active"))
        level = used["share"].log() - used["utility"]
        assert used["share"].sum() == pytest.approx(1) and used["share"].min() >= EPSILON - 1e-6
        assert level.max() - level.min() <= CHORD_ERROR + 1e-5 and dropped["share"].sum() == 0
        assert (dropped["utility"] + level.min() <= np.log(EPSILON) + BAND + CHORD_ERROR + 1e-5).all()
    assert imbalance(result) < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_random_cities_obey_the_rule(seed):
    result = run_city(random_city(seed), beta_time=0.4, beta_fare=0.4, **RULE)
    assert result.status == "optimal within the window"
    assert_obeys_the_rule(result, 0.4)
    routes = result.route_flows
    assert result.share_error == (routes["share"] - routes["logit_share"]).abs().max() > 0


def test_fares_and_a_fleet_are_decisions_too():
    settings = {"beta_time": 0.4, "beta_fare": 0.4, "boarding_fare_bounds": (-3, 3), "starts": 1}
    smooth = run_city(random_city(2), method="optimise", **settings)
    result = run_city(random_city(2), **RULE, **settings, fleet=1.01 * smooth.vehicles, gap=0.01)
    assert_obeys_the_rule(result, 0.4)
    assert result.vehicles <= 1.01 * smooth.vehicles
    assert result.objective == pytest.approx(smooth.objective, rel=0.03)


@pytest.mark.parametrize("seed", range(8))
def test_fixed_times_against_every_set_of_routes(seed):
    times, band = np.r_[10, np.random.default_rng(seed).uniform(12.6, 14, 4)], 0.3 * (seed % 2)
    totals = []
    for used in map(np.array, product([True, False], repeat=len(times))):
        share = np.exp(-times) / (np.exp(-times[used]).sum() or 1e-300)
        if (share[used] >= EPSILON).all() and (share[~used] < EPSILON * np.exp(band)).all():
            totals.append(100 * share[used] @ times[used])
    links = [*(("a", "b", "mod", time, None, 0.0) for time in times), ("b", "a", "mod", 1.0, None, 0.0)]
    tables, settings = tables_of(links, [("a", "b", 100)]), RULE | {"band": band, "log_pieces": 200}
    if totals:
        result = run_city(tables, **settings)
        assert result.status == "optimal" and result.objective == pytest.approx(min(totals), rel=1e-5)
    else:
        with pytest.raises(NoSolutionError, match="raise band"):
            run_city(tables, **settings)


def test_a_narrow_window_widens_to_the_same_answer(tmp_path):
    settings = RULE | {"beta_time": 0.4, "beta_fare": 0.4, "time_step": 50}
    narrow, usual = run_city(random_city(0), window=0.5, **settings), run_city(random_city(0), **settings)
    assert narrow.window > 4 and narrow.objective == pytest.approx(usual.objective, rel=1e-3)
    assert "optimal within the window" in (narrow.save(tmp_path / "out") / "report.html").read_text()


def test_running_out_of_time_is_not_called_infeasible():
    with pytest.raises(NoSolutionError, match="raise time_limit") as caught:
        run_city(random_city(0), **RULE, time_limit=1e-9)
    assert caught.value.status == "time limit"


def test_a_program_that_highs_refuses_is_not_called_optimal():
    links = [("1", "2", "mod", 10, 1, 0), ("2", "1", "mod", 10, 1, 0), ("1", "2", "rail", 12, None, 1)]
    with pytest.raises(InputError, match="units of capacity"):
        run_city(tables_of(links, [("1", "2", 10_000)]), method="milp", window=10_000)
