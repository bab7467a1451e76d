"""Pictures that the mobility reports share."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from distroute.arrays import Floats
from distroute.report.page import Picture
from distroute.report.pictures import BLUE, GREY, literal, new_axes

MOST_BARS = 20


def bar_axes(labels: Sequence[str], xlabel: str, ylabel: str = "") -> tuple[Figure, Axes]:
    """Axes for horizontal bars at 0, 1, ..., the first on top."""
    figure, axes = new_axes(xlabel, ylabel, size=(6.0, 1.2 + 0.22 * max(len(labels), 4)))
    axes.set_yticks(range(len(labels)), [literal(label[:40]) for label in labels])
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.grid(False, axis="y")
    return figure, axes


def share_picture(
    shares: Mapping[str, float] | None, caption: str = "Trips by the modes they use."
) -> Picture | None:
    if not shares:
        return None
    names, values = list(shares)[:MOST_BARS], list(shares.values())[:MOST_BARS]
    figure, axes = bar_axes(names, "share of trips")
    axes.bar_label(axes.barh(range(len(names)), values, color=BLUE), [f"{v:.1%}" for v in values], padding=3)
    axes.margins(x=0.15)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    return Picture(figure, caption)


def agreement_picture(x: Floats, y: Floats, xlabel: str, ylabel: str, caption: str) -> Picture | None:
    """Points that should lie on the diagonal; pairs with a missing value are left out."""
    known = np.isfinite(x) & np.isfinite(y)
    if not known.any():
        return None
    figure, axes = new_axes(xlabel, ylabel)
    ends = [min(x[known].min(), y[known].min()), max(x[known].max(), y[known].max())]
    axes.plot(ends, ends, color=GREY, linewidth=1, zorder=1)
    axes.scatter(x[known], y[known], s=18, color=BLUE, alpha=0.7, linewidths=0, zorder=2)
    return Picture(figure, caption)
