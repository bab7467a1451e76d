"""Cross-validation: refit on random shares of the trips, and score the rest. A split is one task."""

from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Flags, Floats
from distroute.checkpoint import Journal
from distroute.choice.estimation.maximiser import Maximiser
from distroute.choice.estimation.stages import (
    FULL,
    UNCONSTRAINED,
    EstimateProblem,
    Estimation,
    Fits,
    improvement,
)
from distroute.errors import InputError, NoSolutionError
from distroute.executor import Executor
from distroute.progress import Progress

_PREFIX = {FULL: "", UNCONSTRAINED: "unconstrained_"}


def held_out_count(trips: int, share: float) -> int:
    count = round(trips * share)
    if not 0 < count < trips:
        raise InputError(f"holdout = {share:g} of {trips} trips leaves none to fit or to score; change it")
    return count


def cross_validate(
    problem: EstimateProblem, fits: Fits, executor: Executor, journal: Journal, progress: Progress
) -> pl.DataFrame:
    """Splits are drawn over all trips read, so that infeasible ones show in the count of each."""
    options = problem.options
    starts = {
        stage: (fit.coefficients, fit.information * (1 - options.holdout))
        for stage, fit in fits.by_stage.items()
        if stage == FULL or (stage == UNCONSTRAINED and options.compare)
    }
    keys = [f"split {split} within {options.max_iterations}" for split in range(options.splits)]
    todo = [split for split, key in enumerate(keys) if key not in journal.entries]
    common = (
        executor.share(problem.estimation),
        starts,
        problem.checked.feasible,
        options.holdout,
        options.seed,
    )
    for split, row in zip(todo, executor.map(_score_split, todo, *common), strict=True):
        journal.record(keys[split], row)
        progress("cross-validating", split=split + 1, of=options.splits)
    return pl.DataFrame([journal.entries[key] for key in keys]).fill_nan(None)


def _score_split(
    split: int,
    problem: Estimation,
    starts: dict[str, tuple[Floats, Floats]],
    feasible: Flags,
    share: float,
    seed: int,
) -> dict[str, Any]:
    order = np.random.default_rng([seed, split]).permutation(len(feasible))
    drawn = order < held_out_count(len(feasible), share)
    held = drawn[feasible]
    row: dict[str, Any] = {
        "split": split + 1,
        "fit_trips": int((~held).sum()),
        "test_trips": int(held.sum()),
        "infeasible_test_trips": int((drawn & ~feasible).sum()),
    }
    for stage in (stage for stage in _PREFIX if stage in starts):
        maximiser = Maximiser(problem.likelihood(stage, weight=(~held).astype(float)), problem.free)
        try:
            fit = maximiser.maximise(starts[stage][0], problem.limits, starts[stage][1])
            status, by_trip = fit.status, fit.at.by_trip
        except NoSolutionError as error:
            status, by_trip = error.status, np.full(len(held), np.nan)
        row[f"{_PREFIX[stage]}status"] = status
        for name, part in (("fit", by_trip[~held]), ("test", by_trip[held])):
            row[f"{_PREFIX[stage]}{name}_score"] = float(part.mean()) if len(part) else np.nan
    if UNCONSTRAINED in starts:
        row["test_improvement"] = improvement(row["test_score"], row["unconstrained_test_score"])
    return row


def summarise(splits: pl.DataFrame) -> dict[str, float | None]:
    """Means over the splits that could be fitted."""
    means = [name for name in splits.columns if name.endswith(("_score", "_improvement"))]
    return splits.select(
        pl.len().alias("splits"),
        pl.col("test_score").count().alias("scored_splits"),
        pl.col(means).mean(),
        pl.col("test_score").std().alias("test_score_std"),
        pl.col("infeasible_test_trips").sum(),
    ).row(0, named=True)
