"""The section on how a baseline fits counts and observed times."""

import numpy as np
import polars as pl

from distroute.assignment.fit import GOOD_SHARE, ResultWithFit
from distroute.report.charts import Axis, Chart
from distroute.report.page import Part, Picture
from distroute.report.pictures import BLUE, GREY, ORANGE
from distroute.report.sentences import about_fit

_WORST_ROWS = 8


def fit_part(result: ResultWithFit) -> Part | None:
    if result.fit is None:
        return None
    sentences = [*about_fit(result), f"An appraisal usually asks for {GOOD_SHARE:.0%}."]
    if result.count_rmse_share is not None:
        sentences.append(f"The root-mean-square error is {result.count_rmse_share:.1%} of the mean count.")
    sentences.append("These fit worst, and fit.csv has them all.")
    miss = pl.col("geh").fill_null((pl.col("modelled") / pl.col("observed") - 1).abs())
    tables = []
    pictures = []
    for (kind,), rows in result.fit.partition_by("kind", as_dict=True).items():
        worst = rows.sort(miss, descending=True, maintain_order=True).head(_WORST_ROWS).drop("kind")
        filled = [column for column in worst if column.null_count() < len(worst)]
        tables.append(pl.DataFrame(filled).rename({"link_id": "link", "geh": "GEH"}, strict=False))
        pictures.append(_scatter(str(kind), rows))
    return Part("How the baseline fits", " ".join(sentences), tables, pictures)


def _scatter(kind: str, rows: pl.DataFrame) -> Picture:
    chart = Chart(Axis(f"observed {kind}"), Axis("modelled flow" if kind == "count" else "modelled time"))
    top = float(np.max(rows.select("observed", "modelled").to_numpy()))
    chart.line([0, top], [0, top], colour=GREY, width=0.8, dashed=True)
    labels = ("GEH below 5", "GEH of 5 or more") if kind == "count" else ("within 15% or a minute", "outside")
    for fits, colour, label in zip((True, False), (BLUE, ORANGE), labels, strict=True):
        if len(own := rows.filter(fits=fits)):
            chart.points(own["observed"], own["modelled"], colour=colour, label=label, size=5)
    return Picture(chart, f"Each {kind} against the model's. On the dashed line they are equal.")
