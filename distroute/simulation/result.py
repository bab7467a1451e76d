"""The result of `simulate`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import polars as pl

from distroute.io.formats.sumo.files import write_files
from distroute.io.results import Result
from distroute.network.graph import Network


def is_slow_baseline(baseline_time: float, own_routes_time: float | None) -> bool:
    """Whether a saving may only undo what the static model's routes cost against the scenario's own."""
    return bool(own_routes_time and baseline_time > 1.1 * own_routes_time)


@dataclass(frozen=True, kw_only=True, eq=False)
class SimulationResult(Result):
    """Figures are means over the seeds, in the network's units. docs/simulation.md defines each."""

    command: ClassVar[str] = "simulate"
    headline: ClassVar[tuple[str, ...]] = (
        *("verdict", "model", "vehicles", "share_saved", "share_saved_low", "share_saved_high"),
        *("static_share_saved", "share_saved_net", "share_saved_net_low", "share_saved_net_high", "payments"),
        *(
            "teleports",
            "baseline_teleports",
            "unfinished",
            "baseline_unfinished",
            "baseline_trip_time_correlation",
            "trip_time_correlation",
            "link_time_correlation",
            "link_time_ratio",
        ),
    )

    verdict: str  # on the net saving: saves, loses, unclear or no_difference
    measure: str | None  # what is tested against the baseline, such as "the offers"
    model: str  # microscopic or mesoscopic
    generated: bool  # false if the run was on the user's own SUMO files
    sumo_version: str
    seeds: int
    demand_share: float
    time_unit_seconds: float
    vehicles: float
    share_saved: float
    share_saved_low: float
    share_saved_high: float
    static_share_saved: float
    share_saved_net: float
    share_saved_net_low: float
    share_saved_net_high: float
    payments: float
    travel_time: float
    baseline_travel_time: float
    own_routes_travel_time: float | None  # of one run of the user's SUMO scenario as it came
    teleports: float
    baseline_teleports: float
    unfinished: float
    baseline_unfinished: float
    link_time_correlation: float
    link_time_ratio: float
    link_time_error: float
    # In a peak only, where the shares are of travel time and schedule delay together:
    schedule_delay: float | None = None
    baseline_schedule_delay: float | None = None
    static_travel_time: float | None = None  # as ever, `static` marks the negotiation's own figures
    static_baseline_travel_time: float | None = None
    static_schedule_delay: float | None = None
    static_baseline_schedule_delay: float | None = None
    static_share_saved_by_tastes: float | None = None  # in the negotiation's net saving, but not in SUMO's
    trip_time_correlation: float | None = None
    baseline_trip_time_correlation: float | None = None
    delay_correlation: float | None = None
    baseline_delay_correlation: float | None = None
    departures: pl.DataFrame | None = None

    runs: pl.DataFrame
    link_flows: pl.DataFrame

    network: Network = field(repr=False)
    sumo_files: Mapping[str, bytes] = field(repr=False)  # of the first seed, saved as sumo/

    @property
    def has_slow_baseline(self) -> bool:
        return is_slow_baseline(self.baseline_travel_time, self.own_routes_travel_time)

    def write_files(self, folder: Path) -> None:
        write_files(self.sumo_files, folder / "sumo")
