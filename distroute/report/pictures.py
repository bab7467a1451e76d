"""Pictures that several reports share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distroute.arrays import Floats
from distroute.network.graph import Network
from distroute.report.maps import LinkMap, MapPoints
from distroute.report.page import Picture
from distroute.report.svg import BLUE, GREY, ORANGE

__all__ = ["BLUE", "GREY", "ORANGE", "MapPoints", "link_map"]


def link_map(
    network: Network,
    values: Floats,
    label: str,
    caption: str,
    *,
    signed: bool = False,
    figures: Mapping[str, Any] | None = None,
    points: Sequence[MapPoints] = (),
) -> Picture | None:
    """Links coloured and thickened by `values`; None where the network has no coordinates.

    `signed` gives losses and gains a colour each. Under the pointer a link shows its value and its `figures`,
    each of which has an entry for every link.
    """
    if network.coordinates is None:
        return None
    drawn = LinkMap(network, np.asarray(values, dtype=float), label, signed, figures or {}, points)
    if drawn.omitted:
        caption += f" The {drawn.omitted:,} links with the smallest values are left out."
    return Picture(drawn, caption) if len(drawn.links) else None


def new_axes(xlabel: str = "", ylabel: str = "", size: tuple[float, float] = (6.0, 3.8)) -> tuple[Any, Any]:
    """A Matplotlib figure and its axes, for a picture that is also saved as a file."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6ebf0", linewidth=0.7)
    axes.set_axisbelow(True)
    return figure, axes


def literal(label: str) -> str:
    """A user's text, safe from Matplotlib's formula syntax and its hiding of labels that start with _."""
    return (" " if label.startswith("_") else "") + label.replace("$", r"\$")
