"""The result of `stress`."""

from dataclasses import dataclass, field
from typing import ClassVar

import polars as pl

from distroute.io.results import Result

LOSS = -1e-9  # a net saving below this is a loss, and not round-off


@dataclass(frozen=True, kw_only=True, eq=False)
class StressResult(Result):
    """docs/programme.md defines each figure and column."""

    command: ClassVar[str] = "stress"
    headline: ClassVar[tuple[str, ...]] = (
        "share_saved_net_open",
        "worst_case",
        "worst_share_saved_net",
        "incident_link",
    )

    share_saved_net_open: float  # with nothing changed
    worst_case: str
    worst_share_saved_net: float
    losing_cases: tuple[str, ...]
    over_budget_cases: tuple[str, ...]
    suggested_hedge: tuple[float, ...] | None
    incident_link: str | None  # the link with most delay, if a case used it

    stress: pl.DataFrame  # case, share_saved, incentive_cost, share_saved_net

    currency: str | None = field(repr=False)
    in_peak: bool = field(default=False, repr=False)  # shares are then of travel time and schedule delay
    suggested_demand_hedge: tuple[float, ...] | None = None  # in a peak, if another demand loses money
