"""The page of `stress`."""

import numpy as np
import polars as pl

from distroute.negotiation.stress.result import LOSS, StressResult
from distroute.report.charts import Axis, Chart
from distroute.report.page import Part, Picture, Tile, render_page
from distroute.report.pictures import BLUE, GREY, ORANGE
from distroute.report.sentences import about_stress, percent, time_name

_MEANINGS = {
    "scale": "Travellers choose this many times as sharply: the logit scale is multiplied.",
    "demand": "Every pair has this many times its trips, on the same roads.",
    "participation": "This many times as many travellers take part. The others choose by time alone.",
    "beta": "Every traveller values time this many times as much.",
    "capacity": "Every link has this many times its capacity.",
    "incident": "One link keeps half its capacity, or the share given. Unless named, it has the most delay.",
    "nesting": "Travellers choose their slot this many times as sharply, but never more so than their route.",
    "early": "A minute early costs this many times as much.",
    "late": "A minute late costs this many times as much.",
    "shift": "Everyone would like to arrive this many minutes later. The offers keep their clock times.",
}


def render(result: StressResult) -> str:
    cases, net = result.stress["case"].to_list(), result.stress["share_saved_net"].to_numpy()
    names, values = ["nothing changed", *cases], [result.share_saved_net_open, *net]
    time = time_name(result.in_peak)
    chart = Chart(Axis(f"{time} saved, net of payments", percent=True), Axis(categories=names))
    colours = [GREY, *(ORANGE if value < LOSS else BLUE for value in net)]
    chart.bars(np.arange(len(names)), values, colour=colours, texts=[percent(value) for value in values])
    table = result.stress.select(
        "case",
        (100 * pl.col("share_saved")).alias("time saved, %"),
        pl.col("incentive_cost").alias(f"paid, {result.currency}" if result.currency else "paid"),
        (100 * pl.col("share_saved_net")).alias("net of payments, %"),
    )
    tiles = [
        Tile("With nothing changed", percent(result.share_saved_net_open), f"of {time} saved, net"),
        Tile("Worst case", percent(result.worst_share_saved_net), result.worst_case),
        Tile("Cases that lose money", f"{len(result.losing_cases)} of {len(cases)}"),
    ]
    text = "The offers stay as they are. Each case has its own baseline and closed route sets."
    if result.incident_link:
        text += f" The link with most delay is {result.incident_link}."
    used = {kind: meaning for kind, meaning in _MEANINGS.items() if any(kind in case for case in cases)}
    parts = [
        Part(
            "The cases", text, [table], [Picture(chart, "The net saving by case. Orange cases lose money.")]
        ),
        Part("Definitions", tables=[pl.DataFrame({"change": list(used), "meaning": list(used.values())})]),
    ]
    return render_page(result, "Stress test of the offers", " ".join(about_stress(result)), tiles, parts)
