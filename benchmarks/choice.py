"""Route choice on Borlänge: 7,288 links, 1,832 trips, 466 destinations."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from scipy.sparse import eye_array
from scipy.sparse.linalg import splu

import distroute
from benchmarks.measure import DATA, DISTROUTE, best_time, header, row, run_process
from coordinator.session import open_executor
from distroute.choice.estimate import read_estimate
from distroute.choice.estimation.stages import FULL
from distroute.choice.settings import ChoiceSettings

BORLANGE = DATA / "cases" / "route-choice" / "borlange"
MODEL = {
    "beta": {"time": -2.5, "link_count": -0.4, "left_turn": -0.9, "u_turn": -4.5},
    "destination": "pass",
    "first_link": "given",
}
LOOSE = {"cost": "link_count", "budget": 106}
BATTERY = {"cost": "time", "budget": 10, "step": 0.5, "reset_nodes": list(range(1, 3062, 10))}
ESTIMATE = (
    *(DISTROUTE, "choice", "estimate", BORLANGE, "--destination", "pass", "--first-link", "given"),
    *("--beta", "time=-1.5,link_count=-1.5,left_turn=-1.5,u_turn=-20", "--free", "time,link_count,left_turn"),
    *("--constraints", '{cost="link_count", budget=106}'),
)


def problem(**settings):
    trips = pl.read_csv(BORLANGE / "trips.csv").with_columns(tight=pl.len().over("trip_id") + 2)
    options = ChoiceSettings(**MODEL | settings, drop_infeasible=True, compare=False)
    return read_estimate(distroute.Scenario(BORLANGE, trips=trips), options).estimation


def one_likelihood(estimation, repeats, workers=0):
    with open_executor(workers, None, worthwhile=True) as executor:
        likelihood = estimation.likelihood(FULL, executor)
        return best_time(lambda: likelihood(estimation.start), repeats)


def scipy_solves(estimation, ordering):
    """Only the factoring and the two solves, which is less than a likelihood with its gradient needs."""
    moves, trips = estimation.model.moves, estimation.trips
    weight = np.exp(estimation.model.at(estimation.start).utility)
    system = (eye_array(moves.place_count) - moves.matrix(weight)).tocsc()
    destinations, column = np.unique(trips.destination, return_inverse=True)
    stops = np.asfortranarray(moves.head[:, None] == destinations, dtype=float)

    def solve():
        lu = splu(system, ordering)
        starts, seeds = lu.solve(stops)[trips.place, column], np.zeros_like(stops)
        np.add.at(seeds, (trips.place, column), 1 / starts)
        lu.solve(seeds, trans="T")
        return np.log(weight)[trips.path].sum() - np.log(starts).sum()

    return best_time(solve)


def against_scipy():
    estimation = problem()
    seconds, found = one_likelihood(estimation, 10)
    peer, value = min(scipy_solves(estimation, ordering) for ordering in ("COLAMD", "MMD_AT_PLUS_A"))
    assert np.isclose(found.value, value, rtol=1e-10)
    measured = f"{peer / seconds:.1f} times ({seconds:.3f} s against {peer:.3f} s)"
    row(
        "unconstrained likelihood with gradient, against SciPy's LU at its best ordering", "4 times", measured
    )


def estimations():
    for label, flags in (("default workers", ()), ("two Ray workers", ("--workers", 2))):
        with tempfile.TemporaryDirectory() as folder:
            run = run_process(*ESTIMATE, *flags, "--out", Path(folder) / "fit")
            assert json.loads((Path(folder) / "fit" / "summary.json").read_text())["converged"]
        what = f"constrained estimation with errors and report, whole command, {label}"
        row(what, "30 s, 1 GB", f"{run.seconds:.1f} s, {run.gigabytes:.2f} GB")


def other_models():
    cases = {
        "binding budget (each trip's links plus 2)": {"constraints": LOOSE | {"budget": "tight"}},
        "recharging (20 levels, a station at every tenth node)": {"constraints": BATTERY},
        "nested, unconstrained": {"omega": {"time": -0.1}},
        "nested, budget 106": {"omega": {"time": -0.1}, "constraints": LOOSE},
    }
    for label, settings in cases.items():
        estimation = problem(**settings)
        seconds, _ = one_likelihood(estimation, 2)
        row(
            f"likelihood with gradient, {label}",
            "recorded",
            f"{seconds:.2f} s, {len(estimation.trips):,} trips",
        )


def speed_up():
    estimation = problem(constraints=LOOSE)
    with distroute.session(workers=2):
        (two, there), (one, here) = (one_likelihood(estimation, 5, workers) for workers in (2, 1))
    assert here.value == there.value
    row(
        "constrained likelihood, from one Ray worker to two",
        "recorded",
        f"{one / two:.2f} times ({one:.2f} s, {two:.2f} s)",
    )


def refusal():
    def attempt():
        try:
            problem(constraints={"cost": "time", "budget": 60, "step": 0.001})
        except distroute.InputError as error:
            return str(error)
        sys.exit("the state space was not refused")

    seconds, message = best_time(attempt, 1)
    row("a state space too large (time 60 in steps of 0.001)", "refused", f"in {seconds:.1f} s: {message}")


if __name__ == "__main__":
    header()
    seconds, _ = one_likelihood(problem(constraints=LOOSE), 4)
    row("constrained likelihood with gradient, budget 106, one core", "2 s", f"{seconds:.2f} s")
    against_scipy()
    estimations()
    speed_up()
    other_models()
    refusal()
