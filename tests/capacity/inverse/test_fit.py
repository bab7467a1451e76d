from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

import distroute
from benchmarks.mobility import manhattan, observed
from distroute import InputError, NoSolutionError, Scenario
from tests.capacity.helpers import EXAMPLES, matrices, random_tables

NGUYEN = EXAMPLES / "nguyen-dupuis"


def fit(scenario, **settings):
    return distroute.capacity_fit(scenario, **{"workers": 0, **settings})


def solved(seed):
    """The first random scenario from this seed on that is feasible, with a full link and no starved route."""
    for attempt in range(100 * seed, 100 * seed + 100):
        tables = random_tables(attempt, tightness=0.7)
        try:
            result = distroute.capacity_solve(Scenario(**tables), alpha=0.5, rho=3, workers=0)
        except NoSolutionError:
            continue
        if result.binding_count and result.route_flows["flow"].min() > 1e-6:
            return tables, result
    raise AssertionError("no such scenario")


@pytest.mark.parametrize("seed", range(8))
def test_forward_then_inverse_then_forward_reproduces_the_flows(seed):
    tables, truth = solved(seed)
    found = fit(observed(tables, truth), alpha=0.5, beta=1e7, gamma=seed % 2)
    again = distroute.capacity_solve(
        Scenario(**tables | {"interactions": found.interactions}), alpha=0.5, rho=3, workers=0
    )
    error = (again.link_flows["flow"] - truth.link_flows["flow"]).abs().max()
    assert error < 1e-3 and found.forward_link_flow_error == pytest.approx(error, abs=1e-7)
    # The true entries are feasible, and score their distance from the prior.
    assert found.lower_bound <= found.objective <= tables["interactions"]["coefficient"].abs().sum() + 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_no_direct_search_beats_the_estimate_on_noisy_data(seed):
    """SLSQP on the model as stated: entries and multipliers together, under each pattern of full links."""
    (tables, truth), random = solved(seed), np.random.default_rng(seed)
    routes = truth.route_flows.with_columns(pl.col("flow") * random.uniform(0.9, 1, truth.path_count))
    links = truth.link_flows.drop_nulls("capacity")
    seen = links["capacity"].to_numpy() + random.uniform(0, 1, links.height)
    free = tables["interactions"].drop("coefficient")
    found = fit(
        Scenario(
            links=tables["links"],
            observed_routes=routes,
            observed_capacities=links.select("link_id", capacity=seen),
            free_entries=free.with_columns(lower=-1, upper=1),
        ),
        alpha=0.5,
        gamma=0.1,
    )

    def usage_of(values):
        return matrices(tables | {"interactions": free.with_columns(coefficient=values)}, routes)

    count, flow = free.height, routes["flow"].to_numpy()
    cost, by_pair, _, plain, base = usage_of(np.zeros(count))
    slopes = np.array([usage_of(unit)[3] - plain for unit in np.eye(count)])
    centre = np.eye(len(flow)) - by_pair.T @ (by_pair / by_pair.sum(axis=1, keepdims=True))

    def parts(point):
        usage = plain + np.tensordot(point[:count] - point[count : 2 * count], slopes, 1)
        slack, misses = base - usage @ flow, centre @ (np.log(flow) + 0.5 * cost + point[2 * count :] @ usage)
        return point[: 2 * count].sum() + misses @ misses + 0.1 * (
            (slack + plain @ flow - seen) ** 2
        ).sum(), slack

    values = found.estimates["coefficient"].to_numpy()
    by_link = dict(found.estimates.select("capacity_link_id", "multiplier").iter_rows())
    multiplier = np.array([by_link.get(link, 0.0) for link in links["link_id"]])
    value, slack = parts(np.r_[np.maximum(values, 0), np.maximum(-values, 0), multiplier])
    assert value == pytest.approx(found.objective)
    assert slack.min() > -1e-8 and np.abs(slack * multiplier).max() < 1e-7

    # A link's slack is linear in its own entries, so their bounds tell whether it can be full at all.
    can_bind = np.flatnonzero(base - plain @ flow <= np.abs(slopes @ flow).sum(axis=0))
    reached = []
    for pattern in product([False, True], repeat=len(can_bind)):
        binds = np.isin(np.arange(links.height), can_bind[list(pattern)])
        rules = [
            {"type": "ineq", "fun": lambda point, binds=binds: parts(point)[1][~binds]},
            {"type": "eq", "fun": lambda point, binds=binds: parts(point)[1][binds]},
        ]
        bounds = [(0, 1)] * (2 * count) + [(0, 50 * flag) for flag in binds]
        start = np.r_[random.uniform(0, 0.3, 2 * count), binds]
        rival = minimize(
            lambda point: parts(point)[0], start, method="SLSQP", bounds=bounds, constraints=rules
        )
        assert rival.success, pattern
        reached.append(rival.fun)
    assert min(reached) == pytest.approx(found.objective, abs=1e-4)


def test_the_size_of_the_sources_case_study_on_any_number_of_workers(ray_session):
    tables = manhattan(pairs=90)
    truth = distroute.capacity_solve(Scenario(**tables), alpha=0.5, rho=1.21, workers=0)
    here, there = (fit(observed(tables, truth), alpha=0.5, beta=1e4, workers=n) for n in (0, 2))
    assert here.estimates.height == 38 and here.path_count >= 660
    assert here.forward_link_flow_error < 0.05
    assert here.objective <= tables["interactions"]["coefficient"].abs().sum()
    assert here.summary == there.summary


@pytest.mark.parametrize("how", ["blank", "unlisted", "counted"])
def test_unobserved_routes_still_load_the_links(how):
    routes = pl.read_csv(NGUYEN / "observed_routes.csv")
    hidden = pl.col("route_id") % 3 == 0
    tables = {"observed_routes": routes.with_columns(flow=pl.when(~hidden).then("flow"))}
    if how == "unlisted":
        tables = {"observed_routes": routes.filter(~hidden).drop("route_id")}
    if how == "counted":
        tables["observed_links"] = distroute.capacity_solve(NGUYEN, workers=0).link_flows
    found = fit(Scenario(NGUYEN, **tables))
    assert found.objective == pytest.approx(fit(NGUYEN).objective, abs=1e-6)
    assert found.path_count == routes.height and found.forward_link_flow_error < 1e-4
    assert any("not observed" in warning for warning in found.warnings) == (how != "counted")


def test_with_no_weight_on_capacities_a_slack_row_keeps_its_prior():
    free = pl.read_csv(NGUYEN / "free_entries.csv").with_columns(prior=-0.03)
    assert fit(Scenario(NGUYEN, free_entries=free), gamma=0).entries["52,52"] == -0.03


def test_bounds_that_cannot_carry_the_flow_are_infeasible():
    free = pl.read_csv(NGUYEN / "free_entries.csv")
    with pytest.raises(NoSolutionError, match="link 41 carries") as caught:
        fit(Scenario(NGUYEN, free_entries=free.with_columns(upper=-0.2)))
    assert "52" not in caught.value.details["links_at_fault"]
    with pytest.raises(InputError, match="row 2: lower -1 is above upper -2"):
        fit(Scenario(NGUYEN, free_entries=free.with_columns(upper=-2)))
    with pytest.raises(InputError, match="capacity_link_id '1' has no capacity"):
        fit(Scenario(NGUYEN, free_entries=free.with_columns(capacity_link_id=1)))


def test_solve_reads_what_fit_writes(run, tmp_path):
    assert (
        run("capacity", "fit", NGUYEN, "--gamma", 0, "--out", tmp_path / "fit", "--workers", 0).exit_code == 0
    )
    assert (tmp_path / "fit/report.html").read_text().count("<figure") == 6
    again = distroute.capacity_solve(
        NGUYEN, interactions_file=str(tmp_path / "fit/interactions.csv"), workers=0
    )
    truth = distroute.capacity_solve(NGUYEN, workers=0)
    assert again.objective == pytest.approx(truth.objective, abs=1e-5)
    assert again.link_flows["capacity"][51] == 400 > truth.link_flows["capacity"][51]
