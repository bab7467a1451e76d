"""`check`: how a scenario is understood, and all its problems at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import polars as pl

from distroute.io.account import Entry, account
from distroute.io.coordinates import coordinate_system
from distroute.io.diagnostics import InputProblem, counted, listing
from distroute.io.network_reader import (
    checked_routes,
    read_costs,
    read_demand,
    read_network,
    read_plain_columns,
)
from distroute.io.observations import OBSERVED_TABLES, read_observations
from distroute.io.results import Result
from distroute.io.scenario import Scenario
from distroute.io.tables.column_names import LINK_COLUMNS, NODE_COLUMNS, NUMBER_COLUMNS
from distroute.io.tables.table import Table, locate
from distroute.network.demand import Demand, pair_keys
from distroute.network.graph import Network
from distroute.network.paths import pair_costs

# The columns that a table cannot do without; the first is unique where `_KEYED` names the table.
_REQUIRED = {
    "users": ("user_id", "origin", "destination", "beta"),
    "routes": ("route_id", "origin", "destination", "link_ids"),
    "observed_routes": ("origin", "destination", "link_ids", "flow"),
    "sites": ("group", "node_id"),
    "turns": ("from_link_id", "to_link_id"),
    "trips": ("trip_id",),
    "interactions": ("capacity_link_id", "flow_link_id", "coefficient"),
    "free_entries": ("capacity_link_id", "flow_link_id"),
    "observed_capacities": ("link_id", "capacity"),
}
_KEYED = ("users", "routes")
_NOT_NEGATIVE = ("alpha", "beta", "weight", "flow", "length", "capacity", "free_flow_time", "lanes")


@dataclass(frozen=True, kw_only=True, eq=False)
class CheckResult(Result):
    """`problems` has the columns file, row, column and message. `facts` says how files were understood.

    `columns` has a row for each column and metadata tag that was read: file, column, status and reason.
    """

    command: ClassVar[str] = "check"
    headline: ClassVar[tuple[str, ...]] = (
        *(
            "format",
            "dialect",
            "nodes",
            "links",
            "zones",
            "closed_zones",
            "pairs",
            "demand",
            "intrazonal_demand",
        ),
        *("unreachable_pairs", "unreachable_demand", "length_unit", "speed_unit", "time_unit"),
        *("coordinate_unit", "crs", "models", "rows"),
    )

    problems: pl.DataFrame
    columns: pl.DataFrame
    facts: tuple[str, ...]
    rows: dict[str, int]  # by table
    models: tuple[str, ...] | None = None  # those whose own rules were applied
    format: str | None = None
    nodes: int | None = None
    links: int | None = None
    zones: int | None = None  # nodes at which demand starts or ends
    closed_zones: int | None = None  # nodes that routes may not cross
    pairs: int | None = None
    demand: float | None = None  # all that was read, intrazonal trips included
    intrazonal_demand: float | None = None
    unreachable_pairs: int | None = None
    unreachable_demand: float | None = None
    length_unit: str | None = None
    speed_unit: str | None = None
    time_unit: str | None = None
    coordinate_unit: str | None = None
    crs: str | None = None

    @property
    def exit_code(self) -> int:
        return 2 if self.problems.height else 0

    @property
    def summary(self) -> dict[str, Any]:
        return super().summary | {"problems": self.problems.to_dicts(), "columns": self.columns.to_dicts()}


def inspect_scenario(scenario: Scenario, kinds: Mapping[str, str | None]) -> dict[str, Any]:
    """The figures of a `CheckResult`. The scenario's reading must be gathering problems."""
    reading, network = scenario.reading, None
    figures: dict[str, Any] = {}
    rows: dict[str, int] = {}
    with reading.step():
        layout = scenario.layout
        units = {
            "length_unit": layout.units.length,
            "speed_unit": layout.units.speed,
            "time_unit": layout.units.time,
            "crs": layout.units.crs,
        }
        figures |= {"format": layout.format, "dialect": layout.dialect, **units}
        rows |= {name: len(table) for name in ("links", "nodes") if (table := scenario.optional(name))}
        _check_link_figures(scenario)
        network = read_network(scenario)
        figures |= _describe_network(network, layout.links)
        if network.coordinates is not None:
            system = coordinate_system(scenario)
            figures["coordinate_unit"] = system.unit
            reading.fact(f"the unit of the coordinates: {system.unit or 'not known'} ({system.reason})")
    for name, kind in kinds.items():
        with reading.step():
            if kind in ("links", "nodes", None) or (table := scenario.optional(name, kind)) is None:
                continue
            rows[name] = len(table)
            reading.fact(f"{table.name}: the {name} table")
            if kind == "demand":
                found = _check_demand(scenario, name, network)
                figures |= found if name == "demand" else {}
            elif kind not in OBSERVED_TABLES:
                _check_table(table.unwatched, name, network)
                table.mark_used(*_REQUIRED.get(name, ()))
    if network is not None and not reading.problems:
        with reading.step():
            read_observations(scenario, network)
    return figures | {"rows": rows}


def column_frame(scenario: Scenario) -> pl.DataFrame:
    return pl.DataFrame(
        account(scenario.reading), schema=dict.fromkeys(Entry._fields, pl.String), orient="row"
    )


def problem_frame(problems: list[InputProblem]) -> pl.DataFrame:
    """By file and row. A bad cell fails several tests, and only the first is news."""
    first: dict[tuple, InputProblem] = {}
    for problem in problems:
        first.setdefault(problem[:3] if problem.row is not None else problem, problem)
    schema = {"file": pl.String, "row": pl.Int64, "column": pl.String, "message": pl.String}
    frame = pl.DataFrame(list(first.values()), schema=schema, orient="row")
    return frame.sort("file", "row", maintain_order=True)


def _check_link_figures(scenario: Scenario) -> None:
    links, reading = scenario.table("links"), scenario.reading
    read_plain_columns(links)
    with reading.step():
        timed = links.has("free_flow_time") or links.has("polynomial")
        if timed and not links.has("mode"):  # the fixed-time layers of a multimodal network need no capacity
            costs = read_costs(scenario)
            links = links.without("free_flow_time", "capacity")
            with np.errstate(all="ignore"):  # bad figures have been noted, but are still there
                _describe_times(scenario.table("links"), costs.time(0.0))
        elif not timed:
            say = reading.fact if links.has("time") or links.has("cost") else reading.note
            say(f"{links.name}: there is no free_flow_time or polynomial, which assign and negotiate need")
    _check_numbers(links.unwatched, ())


def _describe_times(links: Table, time: np.ndarray) -> None:
    if np.isfinite(time).any():
        low, usual, high = np.percentile(time[np.isfinite(time)], [0, 50, 100])
        spread = f"{low:.4g} to {high:.4g}, median {usual:.4g}"
        links.reading.fact(f"{links.name}: times without traffic run from {spread}")
    if links.has("free_flow_time") and not (links.has("bpr_alpha") and links.has("bpr_beta")):
        links.reading.fact(f"{links.name}: bpr_alpha is 0.15 and bpr_beta is 4 unless given")


def _describe_network(network: Network, links: Table) -> dict[str, int]:
    reading = links.reading
    if parallel := network.link_count - len(np.unique(pair_keys(network.tail, network.head))):
        reading.fact(f"{links.name}: {counted(parallel, 'link')} parallel to another; all are kept")
    if network.coordinates is None:
        reading.fact("there are no coordinates, so there will be no maps")
    closed = int((~network.through).sum())
    return {"nodes": network.node_count, "links": network.link_count, "closed_zones": closed}


def _check_demand(scenario: Scenario, name: str, network: Network | None) -> dict[str, Any]:
    table = scenario.table(name, "demand")
    if network is None:
        table.numbers("volume", minimum=0)
        return {}
    read_demand(scenario, network, name)
    table.mark_used("class")
    volume = table.floats("volume")
    origin, destination = (locate(table.labels(end), network.node_ids) for end in ("origin", "destination"))
    sound = (origin >= 0) & (destination >= 0) & (volume > 0) & np.isfinite(volume)
    table, origin, destination, volume = table.take(sound), origin[sound], destination[sound], volume[sound]
    demand = Demand.from_rows(origin, destination, volume)
    stranded = _check_reach(table, network, origin, destination)
    return {
        "zones": len(np.union1d(origin, destination)),
        "pairs": len(demand.volume),
        "demand": demand.total + demand.intrazonal,
        "intrazonal_demand": demand.intrazonal,
        "unreachable_pairs": len(np.unique(pair_keys(origin, destination)[stranded])),
        "unreachable_demand": float(volume[stranded].sum()),
    }


def _check_reach(table: Table, network: Network, origin: np.ndarray, destination: np.ndarray) -> np.ndarray:
    """Which rows have no path."""
    stranded = origin != destination
    if stranded.any():
        hops = pair_costs(network, np.ones(network.link_count), origin[stranded], destination[stranded])
        stranded[stranded] = np.isinf(hops)
    if stranded.any() and table.reading.problems is not None:
        keys, names = pair_keys(origin, destination)[stranded], network.node_ids
        examples = (
            f"{names[key >> 32]!r} to {names[key & 0xFFFFFFFF]!r}" for key in np.unique(keys).tolist()
        )
        count, rows = counted(len(np.unique(keys)), "pair"), listing(np.unique(table.row_numbers[stranded]))
        message = (
            f"{count} unreachable ({listing(examples)}; rows {rows}); add the missing links, open a zone "
            "to through traffic, or remove this demand"
        )
        table.reading.problems.append(InputProblem(table.name, None, "destination", message))
    return stranded


def _check_table(table: Table, name: str, network: Network | None) -> None:
    required = _REQUIRED.get(name, ())
    _check_numbers(table, required)
    for column in required:
        with table.reading.step():
            table.labels(column, unique=name in _KEYED and column == required[0])
    if network is None:
        return
    for columns, known, what in (
        (NODE_COLUMNS, network.node_ids, "node"),
        (LINK_COLUMNS, network.link_ids, "link"),
    ):
        for column in filter(table.has, columns):
            table.positions(column, known, what)
    if name.endswith("routes") and all(map(table.has, ("origin", "destination", "link_ids"))):
        checked_routes(table, network)
    if name == "users" and table.has("origin") and table.has("destination"):
        origin, destination = (
            locate(table.labels(end), network.node_ids) for end in ("origin", "destination")
        )
        sound = (origin >= 0) & (destination >= 0)
        _check_reach(table.take(sound), network, origin[sound], destination[sound])


def _check_numbers(table: Table, required: tuple[str, ...]) -> None:
    for column in NUMBER_COLUMNS:
        with table.reading.step():
            # A column without a single number is the user's own text, whatever its name.
            if table.has(column) and (column in required or not np.isnan(table.floats(column)).all()):
                unlimited = {"capacity": np.inf, "upper": np.inf, "lower": -np.inf}.get(column, np.nan)
                default = None if column in required else unlimited
                table.numbers(column, default=default, minimum=0 if column in _NOT_NEGATIVE else None)
