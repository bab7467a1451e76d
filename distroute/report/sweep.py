"""A sweep's page and pictures: lines over one setting, surfaces over two, and means over seeds."""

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
from distroute.report.convergence import convergence_figures
from distroute.report.page import Part, Picture, Tile, number, render_page
from distroute.report.pictures import literal, new_axes
from distroute.report.svg import PALETTE
from distroute.sweeps.means import SEED, shown_means
from distroute.sweeps.result import SweepResult
from distroute.sweeps.rounds import TRUE_OBJECTIVE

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
    if result.means is not None:
        text = "Each figure is the mean over the seeds, plus or minus half of Student's 95% interval."
        parts.append(Part("Means", text, [shown_means(result.means, keys, result.plotted[:_MOST_PICTURES])]))
    if curves := _convergence(result):
        text = (
            "The true J is what a round's offers would give among the real users, whatever the protocol "
            "estimates. A run that has ended keeps its last value, and a dot marks the end of the longest."
        )
        parts.append(Part("Convergence", text, pictures=list(curves.values())))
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
    for name, picture in (_pictures(result) | _convergence(result)).items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # labels may be in any script
            picture.figure.savefig(folder / "pictures" / (re.sub(r"[^\w.-]", "_", name) + ".png"), dpi=200)


def _pictures(result: SweepResult) -> dict[str, Picture]:
    pictures = {name: _picture(result, name) for name in result.plotted[:_MOST_PICTURES]}
    if "budget" in result.keys and {"incentive_cost", "share_saved_net"} <= set(result.points.columns):
        pictures[_SPENDING] = _saving_against_spending(result)
    return pictures


def _drawn_rows(result: SweepResult) -> tuple[pl.DataFrame, list[str]]:
    """The rows to draw and their settings: the means over the seeds, if anything else is varied too."""
    others = [key for key in result.keys if key != SEED]
    return (result.means, others) if result.means is not None and others else (result.points, [*result.keys])


def _convergence(result: SweepResult) -> dict[str, Picture]:
    """A line for each combination of the settings other than the seed."""
    rounds = result.rounds
    if rounds is None or TRUE_OBJECTIVE not in rounds.columns:
        return {}
    baselines = result.points["baseline_objective"].drop_nulls().round(9).unique()
    series = list(_groups(rounds, [key for key in result.keys if key != SEED]))
    pictures = dict(convergence_figures(series, baselines[0] if len(baselines) == 1 else None))
    for picture in pictures.values():
        _add_legend(picture.figure.axes[0])
    return pictures


def _saving_against_spending(result: SweepResult) -> Picture:
    """A pair of lines for each combination of the other varied settings."""
    points, keys = _drawn_rows(result)
    points = points.drop_nulls("incentive_cost").sort("incentive_cost", maintain_order=True)
    others = [key for key in keys if key != "budget"]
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
    colours: Any = colormaps["viridis"](np.linspace(0, 0.85, len(groups)))
    if len(groups) <= len(PALETTE) and not any(_is_scale(points[key]) for key in keys):
        colours = PALETTE[: len(groups)]
    for group, colour in zip(groups, colours, strict=True):
        yield group, colour, literal(", ".join(f"{key} = {_label(group[key][0])}" for key in keys))


def _label(value: Any) -> str:
    """A protocol or a behaviour goes by the name of its class."""
    return (
        re.sub(r".*\.py:|^<class (?:.*\.)?(.*)>$", r"\1", value) if isinstance(value, str) else number(value)
    )


def _add_legend(axes: Any) -> None:
    if 1 < len(axes.get_legend_handles_labels()[0]) <= _MOST_LABELLED_LINES:
        axes.legend(edgecolor="none", framealpha=0.9, fontsize="small")


def _picture(result: SweepResult, name: str) -> Picture:
    points, varied = _drawn_rows(result)
    has_means = points is result.means
    points = points.drop_nulls(name)
    keys = [key for key in varied if points[key].n_unique() > 1] or varied[:1]
    keys.sort(key=lambda key: not _is_scale(points[key]))
    draw = _surface if len(keys) == 2 and all(_is_scale(points[key]) for key in keys) else _lines
    means = ": means over the seeds" + ", with 95% intervals" * (draw is _lines)
    return Picture(draw(points, keys, name), f"{name} by {' and '.join(keys)}{means * has_means}.")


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
    categories = points[along].unique(maintain_order=True).to_list()
    groups = list(_groups(points, others))
    for place, (group, colour, label) in enumerate(groups):
        group = group.sort(along) if scale else group
        # Side by side, so that no interval hides another.
        shift = 0.5 * ((place + 0.5) / len(groups) - 0.5)
        x = group[along].to_numpy() if scale else [categories.index(value) + shift for value in group[along]]
        axes.plot(x, group[name].cast(float).to_numpy(), "o-" if scale else "o", color=colour, label=label)
        if f"{name}_low" in group.columns:
            axes.vlines(x, group[f"{name}_low"].to_numpy(), group[f"{name}_high"].to_numpy(), color=colour)
    if not scale:
        axes.set_xticks(range(len(categories)), [literal(_label(str(value))) for value in categories])
        axes.set_xlim(-0.5, len(categories) - 0.5)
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
