"""The result of `assign`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import polars as pl

from distroute.assignment.fit import FIGURES, ResultWithFit
from distroute.assignment.route_sets import RouteSetDistance
from distroute.io.provenance import Provenance
from distroute.network.costs import LinkCosts
from distroute.network.graph import Network


@dataclass(frozen=True, kw_only=True, eq=False)
class AssignmentResult(ResultWithFit):
    """docs/assignment.md defines each figure and column."""

    command: ClassVar[str] = "assign"
    headline: ClassVar[tuple[str, ...]] = (
        "model",
        "objective",
        "relative_gap",
        "iterations",
        "travel_time",
        "demand_read",
        "demand_assigned",
        "route_set_gap",
        *FIGURES,
    )

    model: str
    objective: float
    relative_gap: float
    target_gap: float
    iterations: int
    travel_time: float
    generalised_cost: float
    distance: float | None
    toll_revenue: float | None
    demand_read: float
    demand_assigned: float
    demand_intrazonal: float
    demand_dropped: float
    route_set_gap: float | None
    route_set: RouteSetDistance | None

    link_flows: pl.DataFrame
    route_flows: pl.DataFrame
    classes: pl.DataFrame
    convergence: pl.DataFrame
    skims: pl.DataFrame | None
    select_link_flows: pl.DataFrame | None
    select_link_demand: pl.DataFrame | None
    dropped_demand: pl.DataFrame | None

    network: Network = field(repr=False)
    costs: LinkCosts = field(repr=False)
    provenance: Provenance = field(repr=False)

    def write_files(self, folder: Path) -> None:
        self.provenance.write_network(folder / "network", self.network, self.costs)
