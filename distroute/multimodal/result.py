"""What `multimodal` returns."""

from dataclasses import dataclass, field
from typing import ClassVar

import polars as pl

from distroute.io.results import Result
from distroute.network.graph import Network


@dataclass(frozen=True, kw_only=True, eq=False)
class MultimodalResult(Result):
    """Minutes are per hour. A figure that the method does not yield is None."""

    command: ClassVar[str] = "multimodal"
    headline: ClassVar[tuple[str, ...]] = (
        "method",
        "objective",
        "passenger_minutes",
        "empty_minutes",
        "vehicles",
        "share_error",
        "share_error_true_times",
    )

    method: str
    objective: float
    empty_weight: float
    passenger_minutes: float
    empty_minutes: float
    vehicles: float
    revenue: float
    demand: float
    balance_error: float
    mode_shares: dict[str, float]
    path_count: int
    route_count: tuple[int, ...]  # of each pair, in the order of the demand file
    iterations: int | None = None
    residual: float | None = None
    starts_agreeing: int | None = None
    window: float | None = None
    time_step: float | None = None
    mip_gap: float | None = None
    share_error: float | None = None
    share_error_true_times: float | None = None
    active_routes: tuple[str, ...] | None = None
    link_flows: pl.DataFrame
    route_flows: pl.DataFrame
    starts: pl.DataFrame | None = None
    network: Network = field(repr=False)
