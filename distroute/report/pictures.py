"""Pictures that several reports share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from distroute.arrays import Floats
from distroute.network.graph import Network
from distroute.report.page import Picture

BLUE, ORANGE, GREY = "#14598c", "#d1571b", "#8793a0"


def new_axes(
    xlabel: str = "", ylabel: str = "", size: tuple[float, float] = (6.0, 3.8)
) -> tuple[Figure, Axes]:
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6ebf0", linewidth=0.7)
    axes.set_axisbelow(True)
    return figure, axes


def literal(label: str) -> str:
    """A user's text, safe from Matplotlib's formula syntax and its hiding of labels that start with _."""
    return (" " if label.startswith("_") else "") + label.replace("$", r"\$")


def link_map(
    network: Network, values: Floats, label: str, caption: str, *, signed: bool = False
) -> Picture | None:
    """Links coloured and thickened by `values`; None where the network has no coordinates."""
    if network.coordinates is None:
        return None
    ends = np.stack([network.coordinates[network.tail], network.coordinates[network.head]], axis=1)
    drawn = np.flatnonzero(np.isfinite(ends).all(axis=(1, 2)) & np.isfinite(values))
    if not len(drawn):
        return None
    drawn = drawn[np.argsort(np.abs(values[drawn]), kind="stable")]
    ends, values = ends[drawn], values[drawn]
    widest = float(np.clip(45 / np.sqrt(len(drawn)), 1.2, 4.5))
    # Shift each link to its right, so that the two directions of a road both show.
    along = ends[:, 1] - ends[:, 0]
    right = along[:, ::-1] * [1, -1] / np.maximum(np.hypot(*along.T), 1e-300)[:, None]
    ends = ends + right[:, None] * np.ptp(ends.reshape(-1, 2), axis=0).max() * widest / 700

    top = float(np.abs(values).max()) or 1.0
    shades = [BLUE, "#cfd5db", ORANGE] if signed else ["#cfd5db", BLUE]
    lines = LineCollection(
        list(ends),
        array=values,
        cmap=LinearSegmentedColormap.from_list("links", shades),
        norm=Normalize(-top if signed else 0, top),
        linewidths=widest * (0.2 + 0.8 * np.abs(values) / top),
    )
    figure, axes = new_axes(size=(6.5, 5.5))
    axes.add_collection(lines)
    axes.autoscale()
    axes.set_aspect("equal")
    axes.set_axis_off()
    figure.colorbar(lines, label=label, shrink=0.7)
    return Picture(figure, caption)
