"""The page of `distroute scale`."""

import polars as pl

from distroute.negotiation.scale_result import PARTS, ScaleResult
from distroute.report.charts import Axis, Chart
from distroute.report.page import Part, Picture, Tile, number, render_page
from distroute.report.svg import PALETTE

_NAMES = dict(zip(PARTS, ("users", "OD groups", "RSUs", "coordinator", "transport"), strict=True))


def render(result: ScaleResult) -> str:
    points = result.points
    largest = points.row(-1, named=True)
    runs = points.filter(pl.col("workers") == largest["workers"])
    on = f"on {largest['workers']} workers"
    tiles = [
        Tile("Largest run", number(largest["users"]), f"users, {on}"),
        Tile("Rounds", number(largest["rounds"]), largest["status"]),
        Tile(
            "A round",
            f"{number(1e3 * largest['round_seconds'])} ms",
            f"{number(largest['seconds'])} s in all",
        ),
        Tile("Peak memory", f"{largest['peak_bytes'] / 1e9:.2f} GB", "of the processes on this machine"),
    ]
    table = points.select(
        "users",
        "workers",
        "status",
        "rounds",
        (1e3 * pl.col("round_seconds")).alias("ms a round"),
        pl.col("seconds").alias("seconds in all"),
        pl.col("cpu_seconds").alias("CPU seconds"),
        (pl.col("peak_bytes") / 1e9).alias("peak GB"),
    )
    wholes = [
        _by_workers(points, "round_seconds", "seconds a round", log=True),
        _by_workers(points, "rounds", "rounds", log=False),
        _by_workers(points, "peak_bytes", "peak memory in bytes", log=True),
    ]
    splits = [
        _by_part(
            runs, "round_seconds", "seconds a round", f"Time, {on}. Parties are those of the busiest actor."
        ),
        _by_part(
            runs, "round_bytes", "bytes a round", "Bytes that agents send; transport is between processes."
        ),
        _by_part(runs, "peak_bytes", "peak memory in bytes", f"Memory, {on}. Transport is Ray's own share."),
    ]
    parts = [Part("The runs", tables=[table], pictures=wholes), Part("Where it goes", pictures=splits)]
    lead = f"{result.runs} negotiations, from {points['users'][0]:,} to {largest['users']:,} users."
    return render_page(result, "How the negotiation scales", lead, tiles, parts)


def _by_workers(points: pl.DataFrame, column: str, label: str, *, log: bool) -> Picture:
    chart = Chart(Axis("users", log=True), Axis(label, log=log, limits=(None if log else 0, None)))
    for (workers,), runs in points.group_by("workers", maintain_order=True):
        chart.line(runs["users"], runs[column], markers=True, label=f"workers: {workers}")
    return Picture(chart, f"{label.capitalize()}, by users and workers.")


def _by_part(runs: pl.DataFrame, prefix: str, label: str, caption: str) -> Picture:
    chart = Chart(Axis("users", log=True), Axis(label, log=True))
    for (part, name), colour in zip(_NAMES.items(), PALETTE, strict=False):
        some = runs.filter(pl.col(f"{prefix}_{part}") > 0)
        if some.height:
            chart.line(some["users"], some[f"{prefix}_{part}"], markers=True, colour=colour, label=name)
    return Picture(chart, caption)
