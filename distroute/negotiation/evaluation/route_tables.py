"""The tables that have a row for each route. Each part of the routes makes its own rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.executor import Executor
from distroute.io.network_frames import NetworkLabels
from distroute.io.offer_frames import offer_frames
from distroute.io.tables.in_parts import write_in_parts
from distroute.negotiation.evaluation.outcome import Outcome
from distroute.negotiation.evaluation.peak_figures import in_slots
from distroute.negotiation.peak.schedule import Peak
from distroute.network.routes import RouteSet
from distroute.network.stored_routes import parts_of


class RouteRange(NamedTuple):
    """The routes of consecutive pairs, with all that their rows need."""

    labels: NetworkLabels
    routes: RouteSet
    first: int  # its first route's place among all
    columns: dict[str, Floats]
    payments: Floats
    offers: Floats | None  # None if they are personal
    utility: Floats | None  # as given
    peak: Peak | None  # then `columns`, `payments` and `offers` are by route and slot

    def frames(self) -> dict[str, pl.DataFrame]:
        """`route_flows`, `pair_offers` unless the offers are personal, and last the scenario's `routes`."""
        routes = self.labels.route_frame(self.routes, self.first)
        rows = in_slots(routes, self.peak) if self.peak else routes
        tables = offer_frames(rows.with_columns(**self.columns), self.payments, self.offers)
        return tables | {
            "routes": routes if self.utility is None else routes.with_columns(utility=self.utility)
        }


@dataclass(frozen=True, eq=False)
class RouteTables:
    outcome: Outcome

    @property
    def types(self) -> dict[str, dict[str, str]]:
        """Of the columns of the result's own tables."""
        tables = next(self._parts(sample=True)).frames()
        del tables["routes"]
        return {
            name: {column: str(kind.base_type()) for column, kind in table.schema.items()}
            for name, table in tables.items()
        }

    def frames(self) -> dict[str, pl.DataFrame]:
        """The result's own tables, whole."""
        by_part = [part.frames() for part in self._parts()]
        return {name: pl.concat(part[name] for part in by_part) for name in by_part[0] if name != "routes"}

    def write(self, folder: Path, table_format: str, executor: Executor) -> None:
        paths = [
            *(folder / f"{name}.{table_format}" for name in self.types),
            folder / "scenario" / "routes.csv",
        ]
        write_in_parts(_frames, self._parts(), paths, executor)

    def _parts(self, *, sample: bool = False) -> Iterator[RouteRange]:
        """`incentive` is the mean over those who take the route. A `sample` has a part's first pair alone."""
        outcome = self.outcome
        problem = outcome.problem
        before, after = outcome.states
        labels = NetworkLabels.of(problem.network)
        has_utility = problem.route_utility.any()
        for part in parts_of(problem.routes):
            routes = part.routes.get().take(slice(1)) if sample else part.routes.get()
            first = int(problem.routes.pair_start[part.pairs.start])
            end = first + routes.route_count
            own = slice(first * problem.slots, end * problem.slots)
            columns = {
                "flow": after.route_flow[own],
                "time": after.route_time[own],
                "incentive": outcome.route_paid[own] / np.maximum(after.route_flow[own], 1e-300),
                "baseline_flow": before.route_flow[own],
                "baseline_time": before.route_time[own],
            }
            yield RouteRange(
                labels=labels,
                routes=routes,
                first=first,
                columns=columns,
                payments=outcome.route_paid[own],
                offers=None if outcome.personal else after.conditions.offer[own],
                utility=problem.route_utility[first:end] if has_utility else None,
                peak=problem.peak,
            )


def _frames(part: RouteRange) -> list[pl.DataFrame]:
    return list(part.frames().values())
