"""What a scenario's own vehicles say about its counts and its peak."""

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl


@dataclass(frozen=True)
class OwnTraffic:
    """When the vehicles of a SUMO scenario leave, in seconds, and where their own routes take them."""

    begin: float
    end: float
    period: float  # for which the capacities hold
    route_counts: Mapping[str, float]  # by link id; empty unless all cars have routes of their own
    # By car or flow, and pair: origin, destination, begin, number, headway, and `cars`, which they come to.
    departures: pl.DataFrame | None = None
