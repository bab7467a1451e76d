"""Pictures that the mobility reports share."""

from collections.abc import Mapping

import numpy as np

from distroute.arrays import Floats
from distroute.report.charts import Axis, Chart
from distroute.report.page import Picture
from distroute.report.pictures import BLUE, GREY

MOST_BARS = 20


def share_picture(
    shares: Mapping[str, float] | None, caption: str = "Trips by the modes they use."
) -> Picture | None:
    if not shares:
        return None
    names, values = list(shares)[:MOST_BARS], list(shares.values())[:MOST_BARS]
    chart = Chart(Axis("share of trips", percent=True), Axis(categories=names))
    chart.bars(range(len(names)), values, texts=[f"{value:.1%}" for value in values])
    return Picture(chart, caption)


def agreement_picture(x: Floats, y: Floats, xlabel: str, ylabel: str, caption: str) -> Picture | None:
    """Points that should lie on the diagonal; pairs with a missing value are left out."""
    known = np.isfinite(x) & np.isfinite(y)
    if not known.any():
        return None
    chart = Chart(xlabel, ylabel)
    ends = [min(x[known].min(), y[known].min()), max(x[known].max(), y[known].max())]
    chart.line(ends, ends, colour=GREY, width=1)
    chart.points(x[known], y[known], colour=BLUE)
    return Picture(chart, caption)
