"""Simulate from a constrained model, fit it with and without the constraint, and score fresh trips."""

import time
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.choice.demand import JourneyDemand
from distroute.choice.estimation.likelihood import Likelihood
from distroute.choice.estimation.maximiser import Limits, Maximiser
from distroute.choice.estimation.stages import finite_start, improvement
from distroute.choice.experiments.designs import Design
from distroute.choice.problem import Journeys, RecursiveLogit, link_flows
from distroute.choice.reading import read_demand
from distroute.choice.settings import ExperimentSettings
from distroute.choice.solvers.batches import Solution
from distroute.choice.solvers.plan import Solver, make_plan
from distroute.choice.solvers.sampling import draw_routes
from distroute.errors import NoSolutionError
from distroute.executor import Executor
from distroute.io.scenario import Scenario
from distroute.network.graph import Network
from distroute.progress import Progress

_MEMORY = 2e9
_NO_CHOICE = 1e-10


def run_experiment(
    designs: list[Design], options: ExperimentSettings, executor: Executor, progress: Progress
) -> dict[str, Any]:
    """The fields of a `ChoiceExperiment`. A design is one task."""
    rows, shown = [], None
    for number, found in enumerate(executor.map(_run_design, enumerate(designs), options)):
        rows += found
        shown = designs[number] if "test_score" in found[0] else shown
        progress("fitting", setting=number + 1, of=len(designs))
    if shown is None:
        raise NoSolutionError(
            "no_feasible_route: no setting leaves a choice of routes; raise the budgets or the capacity",
            "no_feasible_route",
        )
    trials = pl.DataFrame(rows, infer_schema_length=None).fill_nan(None)
    means, fitted = _means(trials), trials["test_score"].count()
    settings = means[:, 0].cast(pl.String)
    unconverged = trials.filter(pl.col("test_score").is_not_null() & (pl.col("status") != "converged")).height
    return {
        "status": "done",
        "warnings": (f"{unconverged} fits did not converge; trials.csv gives their status",)
        * bool(unconverged),
        "fitted_trials": fitted,
        "skipped_trials": len(trials) - fitted,
        "test_improvement": dict(zip(settings, means["test_improvement"], strict=True)),
        "test_score": dict(zip(settings, means["test_score"], strict=True)),
        "true_beta": shown.truth.beta,
        "means": means,
        "trials": trials,
        "example": _expected_flows(shown),
    }


def _means(trials: pl.DataFrame) -> pl.DataFrame:
    return trials.group_by(trials.columns[0], maintain_order=True).agg(
        pl.col("test_score").count().alias("fitted"),
        pl.col("test_score").null_count().alias("skipped"),
        pl.col("fit_improvement", "test_improvement").mean(),
        pl.col("test_improvement").median().alias("median_test_improvement"),
        pl.col("test_score", "unconstrained_test_score").mean(),
        (pl.col("unconstrained_at_truth") == "diverges").sum().alias("unconstrained_diverges"),
        pl.col("seconds", "unconstrained_seconds").median(),
    )


def _expected_flows(design: Design) -> tuple[Network, Floats]:
    demand = read_demand(Scenario(**design.tables), design.truth)
    use = _load(demand, demand.model, demand.journeys).use
    return demand.network, link_flows(demand.model, demand.journeys, demand.volume, use)


def _load(demand: JourneyDemand, model: RecursiveLogit, journeys: Journeys) -> Solution:
    return Solver(make_plan(model, journeys, _MEMORY))(model.at(demand.coefficients), demand.volume)


def _run_design(task: tuple[int, Design], options: ExperimentSettings) -> list[dict[str, Any]]:
    number, design = task
    demand = read_demand(Scenario(**design.tables), design.truth)
    model, truth, count = demand.model, demand.coefficients, options.fit_trips + options.test_trips
    labels: dict[str, Any] = design.labels | {"budget": design.truth.constraints[0].budget}
    rows = [labels | {"trial": trial + 1} for trial in range(options.trials)]
    utilities, solution = model.at(truth), _load(demand, model, demand.journeys)
    # With one route there is nothing to estimate, and the improvement would be 100% by definition.
    entropy = solution.value[0] - solution.use @ utilities.utility
    if entropy < _NO_CHOICE:
        return [
            row | {"status": "one_route" if np.isfinite(entropy) else "no_feasible_route"} for row in rows
        ]
    try:
        _load(demand, model.unconstrained(), demand.journeys.unconstrained())
        at_truth = "finite"
    except NoSolutionError as error:
        at_truth = error.status
    plan = make_plan(model, demand.journeys, _MEMORY, exact=True)
    weight = (np.arange(count) < options.fit_trips).astype(float)
    for row in rows:
        draws = draw_routes(plan, utilities, np.array([count]), (options.seed, number, row["trial"]))
        trips = draws.as_trips(demand.journeys)
        row |= _fit(model, trips, weight, truth) | {"unconstrained_at_truth": at_truth}
        other = _fit(model.unconstrained(), trips.unconstrained(), weight, truth)
        row |= {f"unconstrained_{name}": value for name, value in other.items()}
        for part in ("fit", "test"):
            row[f"{part}_improvement"] = improvement(row[f"{part}_score"], other[f"{part}_score"])
    return rows


def _fit(model: RecursiveLogit, trips: Journeys, weight: Floats, truth: Floats) -> dict[str, Any]:
    """From a start that knows nothing of the truth; a coefficient that is not identified is fixed there."""
    began = time.process_time()
    likelihood = Likelihood(make_plan(model, trips, _MEMORY), trips, weight=weight)
    free = np.arange(len(truth))
    while True:
        maximiser = Maximiser(likelihood, free)
        try:
            start = np.where(np.isin(np.arange(len(truth)), free), 0.0, truth)
            fit = maximiser.maximise(finite_start(maximiser, start, free)[0], Limits())
            break
        except NoSolutionError as error:
            if error.status != "not_identified":
                return {"status": error.status, "fit_score": np.nan, "test_score": np.nan}
            free = free[free != model.names.index(error.details["attributes"][-1])]
    return {
        "status": fit.status,
        "fit_score": float(fit.at.by_trip[weight > 0].mean()),
        "test_score": float(fit.at.by_trip[weight == 0].mean()),
        "seconds": time.process_time() - began,
        "fixed": " ".join(name for j, name in enumerate(model.names) if j not in free),
        **{f"beta_{name}": value for name, value in zip(model.names, fit.coefficients.tolist(), strict=True)},
    }
