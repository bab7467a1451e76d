"""What was measured on the roads: counts of vehicles, and the times of links and trips."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import polars as pl

from distroute.arrays import Flags, Floats, Ints
from distroute.errors import InputError
from distroute.io.diagnostics import counted, listing
from distroute.io.file_settings import setting
from distroute.io.folder import suffix
from distroute.io.formats.edge_data import edge_data_file, read_edge_data
from distroute.io.network_reader import read_pairs
from distroute.io.provenance import Provenance, seconds_in_time_unit
from distroute.io.scenario import Scenario
from distroute.io.tables import Table, locate, memory_table
from distroute.io.tables.column_names import key
from distroute.io.units import MINUTES, header_unit
from distroute.network.demand import pair_keys
from distroute.network.graph import Network
from distroute.network.paths import pair_costs

OBSERVED_TABLES = ("counts", "observed_times")

_ENDS = ("from_node_id", "to_node_id")
_BOTH_WAYS = r"(?i)^(both|(two|2)[ -]?way|bi[ -]?dir|combined|total)"
_DAILY = ("aadt", "adt", "awdt", "aawt", "daily", "dailycount", "dailyvolume", "dtv")
_NONE = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Counts:
    name: str  # of the file
    link: Ints
    opposite: Ints  # the link of the other direction, or -1
    is_two_way: Flags  # whether the count is of both
    vehicles: Floats
    is_observed: bool = True  # false for those of a SUMO scenario's own routes

    def of(self, link_flow: Floats, *, two_way: Flags | bool | None = None) -> Floats:
        """What these counting places would see of the flows."""
        is_added = (self.is_two_way if two_way is None else two_way) & (self.opposite >= 0)
        return link_flow[self.link] + np.where(is_added, link_flow[self.opposite], 0.0)


@dataclass(frozen=True, eq=False)
class Times:
    """Each row is of a link, or of a pair. What it is not of is -1."""

    name: str
    link: Ints
    origin: Ints
    destination: Ints
    time: Floats  # in the network's unit


@dataclass(frozen=True, eq=False)
class Observations:
    network: Network
    counts: Counts
    times: Times
    period_minutes: float
    minute: float  # in the network's unit of time

    def __len__(self) -> int:
        return len(self.counts.link) + len(self.times.link)

    @property
    def values(self) -> Floats:
        """The counts, and then the times."""
        return np.concatenate([self.counts.vehicles, self.times.time])

    @property
    def is_count(self) -> Flags:
        return np.arange(len(self)) < len(self.counts.link)

    def without_own_routes(self) -> Self:
        return self if self.counts.is_observed else replace(self, counts=_no_counts())

    def places(self) -> pl.DataFrame:
        """`link_id, origin, destination` of each value, blank where they do not apply."""
        blank = np.full(len(self.counts.link), -1)

        def labels(ids: tuple[str, ...], *places: Ints) -> pl.Series:
            return pl.Series([*ids, None], dtype=pl.String).gather(np.concatenate(places))

        return pl.DataFrame(
            {
                "link_id": labels(self.network.link_ids, self.counts.link, self.times.link),
                "origin": labels(self.network.node_ids, blank, self.times.origin),
                "destination": labels(self.network.node_ids, blank, self.times.destination),
            }
        )

    def frames(self, share: float = 1.0) -> dict[str, pl.DataFrame]:
        """The plain tables that read back as these observations, with `share` of the counted vehicles."""
        frame = self.places().with_columns(value=self.values)
        counts = frame.filter(self.is_count).select("link_id", count=share * pl.col("value"))
        if self.counts.is_two_way.any():
            counts = counts.with_columns(both_directions=self.counts.is_two_way)
        tables = {"counts": counts, "observed_times": frame.filter(~self.is_count).rename({"value": "time"})}
        return {name: table for name, table in tables.items() if len(table)}

    def kept_in(self, provenance: Provenance, share: float) -> Provenance:
        """For a stored scenario that holds `share` of the traffic, as if it were that share of the period."""
        tables = self.without_own_routes().frames(share)
        period = {"period_minutes": share * self.period_minutes} if "counts" in tables else {}
        return replace(provenance, file_settings=provenance.file_settings | period, observed_tables=tables)


def read_observations(
    scenario: Scenario, network: Network, minute: float | None = None, period_minutes: float = 60.0
) -> Observations:
    """`minute` is in the network's unit, by default the scenario's. Its own period wins, if any."""
    traffic = scenario.layout.own_traffic
    stated = scenario.reading.options.period_minutes or (traffic.period / 60 if traffic else None)
    counts, stated = _find_counts(scenario, network, stated)
    if counts and not stated:
        scenario.reading.assume(
            f"{counts.name}: the counts and the demand are taken to be for {period_minutes:g} minutes; "
            f"if they are not, {setting('period_minutes')}"
        )
    table = _table(scenario, "observed_times", "time")
    minute = minute or (1.0 if table is None else 60 / seconds_in_time_unit(scenario))
    no_times = Times("", _NONE, _NONE, _NONE, np.zeros(0))
    times = no_times if table is None else _read_times(table, scenario, network, minute)
    return Observations(network, counts or _no_counts(), times, stated or period_minutes, minute)


def _find_counts(
    scenario: Scenario, network: Network, period: float | None
) -> tuple[Counts | None, float | None]:
    """From a table, else from SUMO's file, else from its routes; and their period, if that is known."""
    path = scenario.named_file("counts")
    if not (path and suffix(path) == "xml") and (table := _table(scenario, "counts", "count")) is not None:
        return _read_counts(table, network), period
    if path and suffix(path) == "xml":
        return _edge_counts(path, scenario, network, period)
    if scenario.files and (path := edge_data_file(scenario.files)):
        try:
            return _edge_counts(path, scenario, network, period)
        except InputError as error:  # no one asked for this file, so it must not stop a run
            scenario.reading.note(f"{error}; until then it is not used")
    traffic = scenario.layout.own_traffic
    if (
        not (traffic and traffic.route_counts)
        or scenario.table("demand") is not scenario.layout.tables["demand"]
    ):
        return None, period
    frame = pl.DataFrame(list(traffic.route_counts.items()), ["link_id", "count"], orient="row")
    table = memory_table(frame, "the scenario's own routes", "counts", scenario.reading)
    return replace(_read_counts(table, network), is_observed=False), period


def _edge_counts(
    path: Path, scenario: Scenario, network: Network, period: float | None
) -> tuple[Counts, float]:
    traffic = scenario.layout.own_traffic
    table, seconds = read_edge_data(path, traffic, scenario.reading)
    if period and not traffic and abs(seconds / 60 / period - 1) > 0.1:
        raise InputError(
            f"{path.name}: the counts are for another period than the demand: they last "
            f"{seconds / 60:,.0f} minutes, and period_minutes is {period:g}; give the counts of that time"
        )
    return _read_counts(_known_edges(table, network), network), period or seconds / 60


def _no_counts() -> Counts:
    return Counts("", _NONE, _NONE, np.zeros(0, dtype=bool), np.zeros(0))


def _table(scenario: Scenario, name: str, column: str) -> Table | None:
    """A file that merely has the table's name may be the user's own, and must not stop a run."""
    table = scenario.optional(name)
    if table is None or table.has(column):
        return table
    daily = [header for header in table.columns if key(header) in _DAILY]
    cause = f"it has no column {column!r}, only {listing(table.columns, 30)}; rename one"
    if daily and name == "counts":
        cause = (
            f"{daily[0]!r} is for a whole day, which is another period than the demand's; add a column "
            "'count' with the vehicles of the demand's period"
        )
    if name in scenario.given or scenario.named_file(name):
        raise InputError(f"{table.name}: {cause}")
    if table.name not in scenario.reading.options.ignore:
        scenario.reading.note(f"{table.name} is not used: {cause}")
    return None


def _known_edges(table: Table, network: Network) -> Table:
    """SUMO's counts often take in cycle ways and rails, which the network of cars does not have."""
    labels = table.labels("link_id")
    is_known = locate(labels, network.link_ids) >= 0
    unknown = listing(map(repr, labels.filter(~is_known)))
    if not is_known.any():
        raise InputError(
            f"{table.name}: none of its edges ({unknown}) is a link of the network; correct them"
        )
    if not is_known.all():
        table.reading.note(
            f"{table.name}: left out the counts of {counted(int((~is_known).sum()), 'edge')} ({unknown}): "
            "each is not a link of the network, or is closed to cars; correct its id, or drop it"
        )
    return table.take(is_known)


def _read_counts(table: Table, network: Network) -> Counts:
    table, vehicles = _measured(table, "count", table.numbers("count", default=np.nan, minimum=0))
    link = _links(table, network)
    opposite = _opposite_links(network)[link]
    is_two_way = table.flags("both_directions", default=False)
    if table.has("direction") and not table.has("both_directions"):
        is_two_way = table.text("direction").str.contains(_BOTH_WAYS).fill_null(False).to_numpy()
        if is_two_way.any():
            table.reading.assume(
                f"{table.name}: by the column 'direction', {counted(int(is_two_way.sum()), 'row')} count "
                "both directions together, and are compared with the sum of the two links"
            )
    table.reject_each(
        is_two_way & (opposite < 0),
        "link_id",
        lambda row: (
            f"the count is of both directions together, but link {network.link_ids[link[row]]!r} has no one "
            "link in the other direction; give the count of each link"
        ),
    )
    table.reject_each(
        ~pl.Series(link).is_first_distinct().to_numpy(),
        "link_id",
        lambda row: (
            f"link {network.link_ids[link[row]]!r} is counted twice; give each link one row for the whole "
            "period, with its intervals and lanes added up and its days averaged, and each direction "
            "its own link"
        ),
    )
    return Counts(table.name, link, opposite, is_two_way, vehicles)


def _read_times(table: Table, scenario: Scenario, network: Network, minute: float) -> Times:
    time = table.numbers("time", default=np.nan, positive=True)
    if unit := header_unit(table, "time", MINUTES):
        time *= MINUTES[unit] * minute
    table, time = _measured(table, "time", time)
    if table.has("link_id") and table.has("origin"):
        is_of_link = table.text("link_id").is_not_null().to_numpy()
    else:
        is_of_link = np.full(len(table), table.has("link_id") or table.has("from_node_id"))
    link, origin, destination = np.full((3, len(table)), -1)
    if is_of_link.any():
        link[is_of_link] = _links(table.take(is_of_link), network)
    if not is_of_link.all():
        trips = table.take(~is_of_link)
        if scenario.layout.zones.node:  # zones are named as in the demand
            trips = scenario.layout.zones.at_nodes(trips.with_columns(volume=np.ones(len(trips))))
        first, last = read_pairs(trips, network)
        trips.reject(
            first == last, "destination", "is the origin too, so the trip uses no link; drop the row"
        )
        hops = pair_costs(network, np.ones(network.link_count), first, last)
        trips.reject(np.isinf(hops), "destination", "cannot be reached from the origin; correct one of them")
        origin[~is_of_link] = first
        destination[~is_of_link] = last
    return Times(table.name, link, origin, destination, time)


def _measured(table: Table, column: str, values: Floats) -> tuple[Table, Floats]:
    """Without the blank rows, such as those of a broken detector."""
    is_blank = np.isnan(values)
    if is_blank.all():
        raise InputError(f"{table.name}: no row has a {column}; add some, or remove the file")
    if is_blank.any():
        rows = f"{counted(int(is_blank.sum()), 'row')} ({listing(table.row_numbers[is_blank])})"
        table.reading.note(f"{table.name}: left out {rows} with a blank {column}")
    return table.take(~is_blank), values[~is_blank]


def _links(table: Table, network: Network) -> Ints:
    """By `link_id`, or else by the two ends."""
    if table.has("link_id") or not all(map(table.has, _ENDS)):
        table.mark_harmless("link_id names the link", *_ENDS)
        return table.positions("link_id", network.link_ids, "link")
    link = _only_link(network, *(table.positions(end, network.node_ids, "node") for end in _ENDS))
    table.reject(link < 0, _ENDS[1], "is not joined to from_node_id by exactly one link; give a link_id")
    return link


def _opposite_links(network: Network) -> Ints:
    """Where several links run back, SUMO's is the one whose id differs by a leading minus."""
    opposite = _only_link(network, network.head, network.tail)
    for link in np.flatnonzero(opposite < 0).tolist():
        label = network.link_ids[link]
        opposite[link] = network.link_index.get(label[1:] if label.startswith("-") else f"-{label}", -1)
    return np.where(opposite == np.arange(network.link_count), -1, opposite)


def _only_link(network: Network, tail: Ints, head: Ints) -> Ints:
    """The link between each tail and head, or -1 if there is none or more than one."""
    keys = pair_keys(network.tail, network.head)
    order = np.argsort(keys)
    low, high = (np.searchsorted(keys[order], pair_keys(tail, head), side) for side in ("left", "right"))
    return np.where(high - low == 1, order.take(low, mode="clip"), -1)
