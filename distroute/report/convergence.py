"""A sweep's negotiations side by side: their true J against the rounds, bytes and time that they spent."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from distroute.report.page import Picture
from distroute.report.pictures import GREY, new_axes
from distroute.sweeps.means import SEED, mean_curve
from distroute.sweeps.rounds import SPENT, TRUE_OBJECTIVE

Series = tuple[pl.DataFrame, Any, str]  # the rounds of one line, its colour and its label

_HEADROOM = 0.5  # above the baseline and the final values, as a share of their distance to the lowest


def convergence_figures(series: Sequence[Series], baseline: float | None) -> Iterator[tuple[str, Picture]]:
    """By the names of their files. Without a radio no simulated time passes, so its picture is left out."""
    for column, label in SPENT.items():
        figure, axes = new_axes(label, "true J")
        ends, lowest, has_seeds = [] if baseline is None else [baseline], np.inf, False
        for rounds, colour, name in series:
            rounds = rounds.drop_nulls([TRUE_OBJECTIVE, column]).filter(pl.col(column) > 0)
            if rounds.is_empty():
                continue
            runs = rounds.partition_by(SEED) if SEED in rounds.columns else [rounds]
            curves = [(run[column].to_numpy(), run[TRUE_OBJECTIVE].to_numpy()) for run in runs]
            spent, mean, low, high = mean_curve(curves)
            axes.plot(
                spent, mean, color=colour, label=name, drawstyle="steps-post", marker="o", markevery=[-1]
            )
            axes.fill_between(spent, low, high, color=colour, alpha=0.18, linewidth=0, step="post")
            ends.append(np.fmax(mean[-1], high[-1]))
            lowest = min(lowest, np.fmin(mean, low)[-1], mean.min())
            has_seeds |= len(runs) > 1
        if not np.isfinite(lowest):
            continue
        if baseline is not None:
            axes.axhline(baseline, color=GREY, linestyle="--", linewidth=1, label="no offers")
        # A protocol's first rounds may overshoot by far more than all that is to be gained.
        if (span := max(ends) - lowest) > 0:
            axes.set_ylim(lowest - 0.08 * span, min(axes.get_ylim()[1], max(ends) + _HEADROOM * span))
        axes.set_xscale("log")
        first, last = axes.get_xlim()
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if last < 1000 * first else (1,)))
        axes.xaxis.set_major_formatter(EngFormatter() if column == "bytes_so_far" else "{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.ticklabel_format(axis="y", useOffset=False)
        caption = f"The true J of each round's offers against the {label} spent so far."
        caption += " A line is the mean over the seeds, and its band the 95% interval." * has_seeds
        yield f"{TRUE_OBJECTIVE}_by_{column.removesuffix('_so_far')}", Picture(figure, caption)
