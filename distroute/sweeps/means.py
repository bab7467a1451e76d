"""Means over the seeds of a sweep, with Student's 95% intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.numerics.intervals import mean_and_interval

SEED = "seed"
ENDS = ("", "_low", "_high")  # of the columns of a figure's mean and interval


def mean_table(points: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """A row for each combination of the settings other than the seed.

    A figure's mean is over the points that have it, also those that stopped before their tolerance.
    """
    others = [key for key in keys if key != SEED]
    figures = [name for name, kind in points.schema.items() if kind.is_numeric() and name not in keys]
    rows = []
    for group in points.partition_by(others, maintain_order=True) if others else [points]:
        row: dict[str, Any] = {key: group[key][0] for key in others}
        row["seeds_solved"] = group["converged"].count()
        row["seeds_converged"] = group["converged"].cast(pl.Boolean).sum() if row["seeds_solved"] else 0
        for name in figures:
            values = group[name].drop_nulls().cast(pl.Float64).to_numpy()
            estimate = mean_and_interval(values) if len(values) else (np.nan,) * 3
            row |= {name + end: value for end, value in zip(ENDS, estimate, strict=True)}
        rows.append(row)
    return pl.DataFrame(rows, schema_overrides={key: points.schema[key] for key in others}).fill_nan(None)


def shown_means(means: pl.DataFrame, keys: Sequence[str], figures: Sequence[str]) -> pl.DataFrame:
    """For people: each figure as its mean plus or minus half of its interval."""
    columns = [
        pl.Series(name, list(map(_plus_or_minus, means[name], means[f"{name}_high"])), dtype=pl.String)
        for name in figures
    ]
    converged = pl.format("{} of {}", "seeds_converged", "seeds_solved").alias("converged")
    return means.select(*(key for key in keys if key != SEED), converged, *columns)


def mean_curve(curves: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats, Floats, Floats]:
    """The places, the means and the intervals of runs that each give values at rising places of their own.

    A run keeps its latest value, also after its end. The curve starts once every run has one.
    """
    places = np.unique(np.concatenate([own for own, _ in curves]))
    places = places[places >= max(own[0] for own, _ in curves)]
    values = np.array([value[np.searchsorted(own, places, side="right") - 1] for own, value in curves])
    mean, low, high = np.array([mean_and_interval(column) for column in values.T]).T
    return places, mean, low, high


def _plus_or_minus(mean: float | None, high: float | None) -> str | None:
    """With the digits that the interval's first two allow."""
    if mean is None:
        return None
    if high is None or high - mean <= 1e-9 * abs(mean):
        return f"{mean:,.6g}"
    decimals = max(1 - int(np.floor(np.log10(high - mean))), 0)
    return f"{mean:,.{decimals}f} ± {high - mean:,.{decimals}f}"
