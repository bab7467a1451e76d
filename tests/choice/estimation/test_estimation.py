"""Estimation: recovery, errors, identification, cross-validation, resuming and the stored model."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from pytest import approx

import distroute
from distroute import InputError, NoSolutionError, Scenario
from distroute.choice.estimation.likelihood import Likelihood
from distroute.choice.solvers import plan as planning
from tests.choice.oracle import EXAMPLES, grid

TOY = EXAMPLES / "choice-deadline"
BETA = {"time": -0.9, "green": 0.4, "left_turn": -0.5, "u_turn": -1.5}
DEMAND = [
    {"origin": o, "destination": d, "volume": 1, "deadline": 20 + o / 4, "battery": 7 + o % 2}
    for o in (0, 9, 20)
    for d in range(2, 25, 2)
]
DEADLINE = {"cost": "time", "budget": "deadline", "step": 0.5}
BATTERY = {"cost": "time", "budget": "battery", "step": 0.5, "reset_nodes": [6, 8, 12, 16, 18]}


def simulated(trips=3000, **model):
    return distroute.choice_simulate(grid(demand=DEMAND), **{"beta": BETA} | model, trips=trips).trips


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"constraints": DEADLINE},
        {"constraints": BATTERY},
        {"constraints": DEADLINE, "omega": {"green": -0.4}},
    ],
)
def test_estimates_recover_the_simulated_coefficients(model):
    truth = BETA | {f"omega.{name}": value for name, value in model.get("omega", {}).items()}
    fit = distroute.choice_estimate(
        grid(trips=simulated(**model)), constraints=model.get("constraints", ()), free=list(truth)
    )
    assert fit.converged and fit.decrement < 1e-9
    for name, value in truth.items():
        assert abs(fit.estimates[name] - value) < 3 * fit.std_errors[name] < 0.4
        assert fit.robust_std_errors[name] == approx(fit.std_errors[name], rel=0.15)
    assert (fit.improvement or 0) > 0 or not model
    times = grid().table("links").numbers("time")
    if "omega" not in model:  # at the maximum, expected totals are the observed ones
        assert times @ fit.link_flows["flow"].to_numpy() == approx(
            times @ fit.link_flows["observed"].to_numpy()
        )


def test_units_and_start_do_not_change_the_answer():
    trips, links = simulated(500), grid().table("links").frame
    base = distroute.choice_estimate(grid(trips=trips), beta={"time": -1, "green": 0})
    rescaled = links.with_columns(pl.col("time").cast(float) * 1e6, pl.col("green").cast(float) * 1e-5)
    other = distroute.choice_estimate(
        Scenario(links=rescaled, trips=trips), beta={"time": -4e-5, "green": -1e6}
    )
    assert other.coefficients["t"].to_list() == approx(base.coefficients["t"].to_list(), abs=1e-4)


@pytest.mark.parametrize("constraints", [(), DEADLINE, BATTERY])
def test_collinear_constant_and_runaway_coefficients_are_named(constraints):
    trips = simulated(beta=BETA | {"u_turn": -40}, constraints=constraints)
    links = (
        grid()
        .table("links")
        .frame.with_columns(
            length=pl.col("time").cast(float) * 700 + 70,
            climb=pl.col("to_node_id").cast(float) - pl.col("from_node_id").cast(float),
        )
    )
    scenario = Scenario(links=links, nodes=grid().table("nodes").frame, trips=trips)
    for free, named in [
        (["time", "green", "length", "link_count"], {"time", "length", "link_count"}),
        (["time", "climb"], {"climb"}),
        (["time", "green", "u_turn"], {"u_turn"}),
    ]:
        with pytest.raises(NoSolutionError, match="not_identified") as caught:
            distroute.choice_estimate(scenario, beta=BETA, constraints=constraints, free=free)
        assert set(caught.value.details["attributes"]) == named


def test_a_start_that_diverges_is_reported():
    with pytest.raises(NoSolutionError, match="diverges"):
        distroute.choice_estimate(grid(trips=simulated(50)), beta={"time": 0.1})


def test_stopping_early_writes_the_best_so_far(run, tmp_path):
    outcome = run(
        "choice", "estimate", TOY, "--beta", "time=5", "--max-iterations", 1, "--out", tmp_path / "r"
    )
    summary = json.loads((tmp_path / "r" / "summary.json").read_text())
    assert (outcome.exit_code, summary["status"]) == (4, "max_iterations")
    assert summary["log_likelihood"] > summary["log_likelihood_at_start"]


def test_cross_validation_scores_match_the_closed_form():
    late = pl.DataFrame({"trip_id": range(101, 111), "link_id": 1})
    trips = pl.concat([pl.read_csv(TOY / "trips.csv"), late], how="vertical_relaxed")
    result = distroute.choice_estimate(Scenario(TOY, trips=trips), cross_validate=True, drop_infeasible=True)
    assert (result.dropped_trips, len(result.splits)) == (10, 30)
    for row in result.splits.rows(named=True):
        held = np.random.default_rng([0, row["split"] - 1]).permutation(110) < 22
        fast = (np.arange(110) < 73)[:100]
        share = fast[~held[:100]].mean()
        assert row["infeasible_test_trips"] == held[100:].sum()
        assert row["test_score"] == approx(
            np.log(np.where(fast, share, 1 - share))[held[:100]].mean(), abs=1e-5
        )
    assert result.cross_validation["test_improvement"] > 0
    assert "Cross-validation" in result.report(result)


def test_results_are_identical_on_any_number_of_workers(ray_session, monkeypatch):
    monkeypatch.setattr(planning, "_TASK_SECONDS", 1e-9)  # a task for every batch, small as they are
    model = {"beta": BETA, "constraints": DEADLINE}

    def run_all(workers):
        drawn = distroute.choice_simulate(grid(demand=DEMAND), **model, trips=300, workers=workers)
        fit = distroute.choice_estimate(
            grid(trips=drawn.trips), **model, free=["time"], cross_validate=True, splits=2, workers=workers
        )
        predicted = distroute.choice_predict(grid(demand=DEMAND), model=fit, details=False, workers=workers)
        return [
            (r.summary, {name: t.rows() for name, t in r.tables.items()}) for r in (drawn, fit, predicted)
        ]

    assert run_all(0) == run_all(2)


KILLED_RUN = """
import os, signal, sys
from coordinator.cli.main import main
from distroute.choice.estimation.likelihood import Likelihood
calls, evaluate = iter(range(int(sys.argv.pop()), -1, -1)), Likelihood.__call__
Likelihood.__call__ = lambda *a: evaluate(*a) if next(calls) else os.kill(os.getpid(), signal.SIGKILL)
main()
"""


def test_resuming_after_a_kill_gives_the_same_result(run, tmp_path, monkeypatch):
    monkeypatch.setattr("distroute.report.choice.render", lambda result: "")
    calls, evaluate = [], Likelihood.__call__
    monkeypatch.setattr(Likelihood, "__call__", lambda *a: calls.append(1) or evaluate(*a))
    words = [
        "choice",
        "estimate",
        TOY,
        "--cross-validate",
        "--splits",
        4,
        "--checkpoint-seconds",
        0,
        "--workers",
        0,
    ]
    run(*words, "--out", tmp_path / "whole")
    whole, out = len(calls), tmp_path / "resumed"
    command = [sys.executable, "-c", KILLED_RUN, *map(str, words), "--out", str(out), str(whole // 2)]
    assert subprocess.run(command, capture_output=True, timeout=120).returncode == -signal.SIGKILL
    assert run(*words, "--out", out, "--resume", "--beta", "time=-1").exit_code == 2
    assert run(*words, "--out", out, "--resume").exit_code == 0
    assert 0 < len(calls) - whole < 0.75 * whole
    for path in (tmp_path / "whole").iterdir():
        assert (out / path.name).read_bytes() == path.read_bytes()


def test_a_saved_estimate_is_a_model(tmp_path):
    fit = distroute.choice_estimate(TOY, beta={"time": -5})
    folder = fit.save(tmp_path / "fit")
    assert distroute.choice_predict(TOY, model=folder).routes["probability"].to_list() == approx([0.73, 0.27])
    assert distroute.choice_predict(TOY, model=folder, constraints=[]).route_count == 4
    assert distroute.choice_simulate(TOY, model=folder, beta={"time": -90}).mean_attributes == {"time": 2.0}
    with pytest.raises(InputError, match="holds this run's input"):
        distroute.choice_predict(TOY, model=folder).save(folder)


def test_format_1_still_opens_and_others_are_refused(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored_format_1", tmp_path / "fit")
    result = distroute.choice_predict(TOY, model=folder)
    assert result.routes["probability"].to_list() == approx([0.73, 0.27], abs=1e-5)
    stored = json.loads((folder / "model.json").read_text())
    for change, message in [({"format_version": 2}, "newer"), ({"beta": 3}, "damaged")]:
        (folder / "model.json").write_text(json.dumps(stored | change))
        with pytest.raises(InputError, match=message):
            distroute.choice_predict(TOY, model=folder)


def test_there_is_no_improvement_over_an_unfinished_fit():
    fit = distroute.choice_estimate(TOY, max_iterations=1, workers=0)
    assert fit.unconstrained["status"] == "max_iterations" and fit.improvement is None
