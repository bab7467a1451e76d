"""A sweep's page and pictures: lines over one setting, surfaces over two."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from distroute.arrays import Floats
from distroute.report.page import Part, Picture, Tile, number, render_page
from distroute.report.pictures import BLUE, literal, new_axes
from distroute.sweeps.result import SweepResult

_MOST_PICTURES, _MOST_LABELLED_LINES, _MOST_TICKS = 12, 12, 8
_SPENDING = "saving_against_spending"
_LOG_RATIO = 15  # positive values that span more than this are drawn on a logarithmic axis


def render(result: SweepResult) -> str:
    keys, points = result.keys, result.points
    spans = [f"{key} ({points[key].n_unique()} values)" for key in keys]
    lead = f"The command {result.swept_command} was run at every combination of {' and '.join(spans)}."
    tiles = [Tile("Points", number(result.point_count)), Tile("Solved", number(result.solved))]
    tiles += [Tile("Without a solution", number(result.unsolvable)), Tile("Failed", number(result.failed))]
    pictures, parts = _pictures(result), []
    if spending := pictures.pop(_SPENDING, None):
        text = (
            "Each point is a negotiation under one budget. Where points coincide the budget does not bind: "
            "more spending would not pay for itself."
        )
        parts.append(Part("Saving against spending", text, pictures=[spending]))
    if pictures:
        parts.append(
            Part("Figures", "Points without an answer are left out.", pictures=list(pictures.values()))
        )
    shown = points.select(*keys, "status", *result.plotted[:_MOST_PICTURES])
    parts.append(Part("Points", "The table of points has every figure, at full precision.", [shown]))
    unanswered = points.filter(pl.col("message").is_not_null()).select(*keys, "status", "message")
    if len(unanswered):
        parts.append(Part("Points without an answer", tables=[unanswered]))
    return render_page(result, f"Sweep of {result.swept_command}", lead, tiles, parts)


def write_pictures(result: SweepResult, folder: Path) -> None:
    (folder / "pictures").mkdir()
    for name, picture in _pictures(result).items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # labels may be in any script
            picture.figure.savefig(folder / "pictures" / (re.sub(r"[^\w.-]", "_", name) + ".png"), dpi=200)


def _pictures(result: SweepResult) -> dict[str, Picture]:
    pictures = {name: _picture(result, name) for name in result.plotted[:_MOST_PICTURES]}
    if "budget" in result.keys and {"incentive_cost", "share_saved_net"} <= set(result.points.columns):
        pictures[_SPENDING] = _saving_against_spending(result)
    return pictures


def _saving_against_spending(result: SweepResult) -> Picture:
    """A pair of lines for each combination of the other varied settings."""
    points = result.points.drop_nulls("incentive_cost").sort("incentive_cost", maintain_order=True)
    others = [key for key in result.keys if key != "budget"]
    currency = result.summary["settings"]["fixed"].get("currency")
    figure, axes = new_axes(
        literal(f"payments, {currency}" if currency else "payments"), "time saved: all (dashed), net (solid)"
    )
    for group, colour, label in _groups(points, others):
        paid = group["incentive_cost"].to_numpy()
        axes.plot(paid, group["share_saved"].to_numpy(), "o--", color=colour, markerfacecolor="white")
        axes.plot(paid, group["share_saved_net"].to_numpy(), "o-", color=colour, label=label)
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    _add_legend(axes)
    return Picture(
        figure, "Travel time saved by what is paid: in all (dashed), and net of the payments (solid)."
    )


def _groups(points: pl.DataFrame, keys: list[str]) -> Iterator[tuple[pl.DataFrame, Any, str]]:
    """The points of each combination of these settings, with a colour and a label."""
    groups = points.partition_by(keys, maintain_order=True) if keys else [points]
    colours: Any = colormaps["viridis"](np.linspace(0, 0.85, len(groups))) if keys else [BLUE]
    for group, colour in zip(groups, colours, strict=True):
        yield group, colour, literal(", ".join(f"{key} = {number(group[key][0])}" for key in keys))


def _add_legend(axes: Any) -> None:
    if 1 < len(axes.get_legend_handles_labels()[0]) <= _MOST_LABELLED_LINES:
        axes.legend(frameon=False, fontsize="small")


def _picture(result: SweepResult, name: str) -> Picture:
    points = result.points.drop_nulls(name)
    keys = [key for key in result.keys if points[key].n_unique() > 1] or [result.keys[0]]
    keys.sort(key=lambda key: not _is_scale(points[key]))
    draw = _surface if len(keys) == 2 and all(_is_scale(points[key]) for key in keys) else _lines
    return Picture(draw(points, keys, name), f"{name} by {' and '.join(keys)}.")


def _is_scale(values: pl.Series) -> bool:
    return values.dtype.is_numeric() and not values.null_count()


def _is_logarithmic(values: Floats) -> bool:
    """Whether the values are wide apart, and more evenly spaced in their logarithms."""
    if len(values) < 3 or values.min() <= 0 or values.max() <= _LOG_RATIO * values.min():
        return False
    return bool(np.median(values) < values.min() + np.ptp(values) / 4)


def _lines(points: pl.DataFrame, keys: list[str], name: str) -> Figure:
    """The figure along the first key, with a line for each combination of the others."""
    along, others = keys[0], keys[1:]
    figure, axes = new_axes(literal(along), literal(name))
    scale = _is_scale(points[along])
    for group, colour, label in _groups(points, others):
        group = group.sort(along) if scale else group
        x = group[along].to_numpy() if scale else [literal(str(value)) for value in group[along]]
        axes.plot(x, group[name].cast(float).to_numpy(), "o-" if scale else "o", color=colour, label=label)
    if scale and _is_logarithmic(np.unique(points[along].to_numpy())):
        axes.set_xscale("log")
    _add_legend(axes)
    return figure


def _well_spaced(places: Floats) -> list[int]:
    """Those of some ascending places whose labels do not collide."""
    kept = [0]
    for index, place in enumerate(places):
        if place - places[kept[-1]] >= np.ptp(places) / _MOST_TICKS:
            kept.append(index)
    return kept


def _surface(points: pl.DataFrame, keys: list[str], name: str) -> Figure:
    figure = Figure(figsize=(6.0, 4.8))
    axes: Any = figure.add_axes((0, 0.04, 0.94, 0.96), projection="3d", computed_zorder=False)
    places, cells = [], []
    for key, axis in zip(keys, (axes.xaxis, axes.yaxis), strict=True):
        values, cell = np.unique(points[key].to_numpy(), return_inverse=True)
        place = np.log10(values) if _is_logarithmic(values) else values
        ticks = _well_spaced(place)
        axis.set_ticks(place[ticks], [number(value) for value in values[ticks].tolist()])
        axis.set_label_text(literal(key))
        places.append(place)
        cells.append(cell)
    x, y = np.meshgrid(*places, indexing="ij")
    height = np.full(x.shape, np.nan)
    height[tuple(cells)] = points[name].cast(float).to_numpy()
    whole = np.isfinite(height[1:, 1:] + height[:-1, 1:] + height[1:, :-1] + height[:-1, :-1])
    if whole.any():
        mesh = {"rcount": x.shape[0], "ccount": x.shape[1], "edgecolor": "white", "linewidth": 0.3}
        axes.plot_surface(
            x, y, height, cmap="viridis", vmin=np.nanmin(height), vmax=np.nanmax(height), **mesh
        )
    axes.scatter(x, y, height, color="#1c2733", s=8, depthshade=False)
    axes.set_zlabel(literal(name), labelpad=14)
    axes.tick_params(labelsize="small")
    axes.tick_params(axis="z", pad=6)
    # Look from the lowest corner, so that the surface rises away from the eye and hides none of itself.
    corners = {-135: height[0, 0], -45: height[-1, 0], 45: height[-1, -1], 135: height[0, -1]}
    azimuth = min(corners, key=lambda angle: np.nan_to_num(corners[angle], nan=np.inf))
    axes.view_init(elev=24, azim=azimuth + 10)
    axes.set_box_aspect(None, zoom=0.95)
    return figure
