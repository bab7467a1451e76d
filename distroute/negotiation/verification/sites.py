"""How alike the trips to each site group are. Times come by site group, and within it by block of users."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.negotiation.problem import Site

SiteTimes = list[list[Floats]]


def inequity_of(sites: Sequence[Site], site_times: SiteTimes) -> float:
    total = 0.0
    for site, times in zip(sites, map(np.concatenate, site_times), strict=True):
        spread = float(((times - times.mean()) ** 2).sum()) if len(times) else 0.0
        if spread > 1e-12 * (times @ times):  # less is the round-off of equal times
            total += site.weight * 2 * len(times) * spread
    return total


def site_frame(sites: Sequence[Site], before: SiteTimes, after: SiteTimes) -> pl.DataFrame:
    groups = zip(sites, map(np.concatenate, before), map(np.concatenate, after), strict=True)
    rows = [
        (site.name, site.weight, len(now), now.mean(), then.mean(), _gini(now), _gini(then))
        for site, then, now in groups
        if len(now)
    ]
    figures = ("weight", "users", "mean_time", "baseline_mean_time", "gini", "baseline_gini")
    return pl.DataFrame(rows, {"group": pl.String} | dict.fromkeys(figures, pl.Float64), orient="row")


def _gini(times: Floats) -> float:
    """One less twice the area under the Lorenz curve."""
    reached = np.cumsum(np.sort(times))
    return float(1 - (2 * reached.sum() - reached[-1]) / (len(times) * reached[-1])) if reached[-1] else 0.0
