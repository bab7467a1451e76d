"""The page of `simulate`."""

import math

import numpy as np
import polars as pl

from distroute.report.charts import Axis, Chart
from distroute.report.page import Part, Picture, Tile, number, render_page
from distroute.report.pictures import BLUE, GREY, ORANGE, link_map
from distroute.report.sentences import about_simulation
from distroute.report.simulated_peak import trip_times_part
from distroute.simulation.result import SimulationResult

_PLOTTED_LINKS = 5000  # the busiest


def render(result: SimulationResult) -> str:
    spread = "one seed gives no interval"
    if result.seeds > 1:
        spread = f"95% interval {result.share_saved_low:.2%} to {result.share_saved_high:.2%}"
    tiles = [
        Tile("Time saved in SUMO", f"{result.share_saved:.2%}", spread),
        Tile(f"In the {_model(result)}", f"{result.static_share_saved:.2%}"),
        Tile("Payments", number(result.payments), f"net of them, {result.share_saved_net:.2%} is saved"),
        Tile("Vehicles", number(result.vehicles), f"{result.model}, SUMO {result.sumo_version}"),
        Tile("Teleports", number(result.teleports), f"{number(result.baseline_teleports)} at the baseline"),
        Tile(
            "Unfinished trips",
            number(result.unfinished),
            f"{number(result.baseline_unfinished)} at the baseline",
        ),
    ]
    parts = [_runs(result), _link_times(result)]
    if result.departures is not None:
        parts.insert(1, trip_times_part(result, result.departures))
    if result.measure is None:
        tiles = tiles[3:]
    return render_page(result, "Test in SUMO", " ".join(about_simulation(result)), tiles, parts)


def _model(result: SimulationResult) -> str:
    return "static model" if result.departures is None else "model"


def _runs(result: SimulationResult) -> Part:
    spent = result.runs.select(pl.sum_horizontal("^(travel_time|schedule_delay)$")).to_series().to_numpy()
    before, after = (spent[case::2] for case in (0, 1))
    alike = "vehicles, departures" if result.departures is None else "vehicles"
    chart = Chart(Axis("seed", integer=True), Axis("share of time saved", percent=True))
    seeds = result.runs["seed"].to_numpy()[::2]
    chart.band([seeds.min(), seeds.max()], [result.share_saved_low] * 2, [result.share_saved_high] * 2)
    chart.hline(0, dashed=False)
    chart.hline(result.static_share_saved, colour=ORANGE, label=_model(result))
    chart.points(seeds, (before - after) / max(before.mean(), 1e-300), colour=BLUE, label="SUMO")
    text = (
        f"A seed's two runs have the same {alike} and random numbers. Travel time is that of "
        "all vehicles, in the network's time unit, and includes the wait to enter."
    )
    if result.own_routes_travel_time is not None:
        text += f" With the cars' own routes, the first seed takes {number(result.own_routes_travel_time)}."
    picture = Picture(chart, "The saving of each seed. The band is the 95% interval of their mean.")
    table = result.runs.rename(lambda name: name.replace("_", " "))
    return Part("Runs", text, [table], [picture if result.measure else None])


def _link_times(result: SimulationResult) -> Part:
    links, seconds = result.link_flows, result.time_unit_seconds
    shown = links.filter(pl.col("static_baseline_time") > 0, pl.col("baseline_time") > 0)
    shown = shown.top_k(_PLOTTED_LINKS, by="baseline_flow")
    static, simulated = (
        seconds * shown[name].to_numpy() for name in ("static_baseline_time", "baseline_time")
    )
    model = _model(result)
    kind = "static" if result.departures is None else "modelled"
    chart = Chart(Axis(f"{kind} time, seconds", log=True), Axis("simulated time, seconds", log=True))
    if len(shown):
        ends = [min(static.min(), simulated.min()), max(static.max(), simulated.max())]
        chart.line(ends, ends, colour=GREY, dashed=True)
    chart.points(static, simulated, colour=BLUE, size=4)
    text = (
        f"At the baseline, vehicles spend {result.link_time_ratio:.2f} times as long on the links as the "
        f"{model} says. Its times are off by {result.link_time_error:.0%} of the simulated ones."
    )
    if not math.isnan(result.link_time_correlation):
        text += f" Weighted by vehicles, their correlation is {result.link_time_correlation:.2f}."
    extra = (pl.col("baseline_time") - pl.col("static_baseline_time")) * pl.col("baseline_flow")
    worst = links.with_columns(time_unforeseen=extra.fill_null(0.0))
    values = np.zeros(result.network.link_count)
    values[[result.network.link_index[link] for link in links["link_id"]]] = worst["time_unforeseen"]
    caption = f"Where vehicles spend more time than the {model} says, or less."
    pictures = [
        Picture(
            chart,
            f"{kind.capitalize()} against simulated link times at the baseline. On the dashes they agree.",
        ),
        link_map(result.network, values, f"simulated less {kind} vehicle time", caption, signed=True),
    ]
    columns = ("link_id", "baseline_flow", "static_baseline_time", "baseline_time", "time_unforeseen")
    table = worst.sort(pl.col("time_unforeseen").abs(), descending=True).head(10).select(columns)
    return Part("Link times", text, [table.rename(lambda name: name.replace("_", " "))], pictures)
