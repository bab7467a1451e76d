"""Zones, their neighbours and trip records, read and checked."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from distroute.arrays import Floats, Ints
from distroute.capacity.settings import BuildSettings
from distroute.errors import InputError
from distroute.io.scenario import Scenario
from distroute.io.tables import Table
from distroute.io.units import METERS

_EARTH_RADIUS = 6371.0
_LONGEST_TRIP = 360  # minutes; longer records come from meters left running

# Our own name first, then those of New York's taxi and for-hire records.
_ORIGIN, _DESTINATION = ("origin", "pulocationid"), ("destination", "dolocationid")
_PICKUP = ("pickup_time", "pickup_datetime", "tpep_pickup_datetime", "lpep_pickup_datetime")
_DROPOFF = ("dropoff_time", "dropoff_datetime", "tpep_dropoff_datetime", "lpep_dropoff_datetime")


@dataclass(frozen=True, eq=False)
class Zones:
    """NaN stands for what was not given, here and below."""

    ids: pl.Series
    coordinates: Floats
    capacity: Floats


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Each two neighbours, once in each direction."""

    table: Table
    row: Ints  # of the table
    tail: Ints
    head: Ints
    distance: Floats  # km
    walk_time: Floats
    ride_time: Floats

    def require(self, values: Floats, column: str) -> None:
        if np.isnan(values).any():
            options = " or ".join(dict.fromkeys([column, "distance"]))
            cause = f"{column} is unknown; give {options} here, or x_coord and y_coord for both zones"
            raise self.table.error(int(self.row[np.isnan(values).argmax()]), cause)


@dataclass(frozen=True, eq=False)
class Trips:
    """The records between two different, known zones."""

    origin: Ints
    destination: Ints
    count: Floats
    minutes: Floats
    hours: float
    read: float


def read_zones(scenario: Scenario) -> Zones:
    table = scenario.table("zones")
    xy = np.column_stack([table.numbers(axis, default=np.nan) for axis in ("x_coord", "y_coord")])
    return Zones(
        table.labels("zone_id", unique=True), xy, table.numbers("capacity", default=np.nan, minimum=0)
    )


def read_neighbours(scenario: Scenario, zones: Zones, settings: BuildSettings) -> Neighbours:
    table = scenario.table("neighbours")
    if not len(table):
        raise InputError(f"{table.name}: there are no neighbours; list the zones that adjoin")
    a, b = (_zone_of(table, column, zones) for column in ("zone_id", "neighbour_id"))
    for column, found in (("zone_id", a), ("neighbour_id", b)):
        table.reject(found < 0, column, "is not among the zones; add it there")
    table.reject(a == b, "neighbour_id", "is the zone itself; remove the row")
    # A row serves both directions, unless the other has a row of its own.
    tail, head = np.r_[a, b], np.r_[b, a]
    kept = np.unique(tail * len(zones.ids) + head, return_index=True)[1]
    tail, head, row = tail[kept], head[kept], kept % len(table)
    distance, walk, ride = (
        table.numbers(name, default=np.nan, minimum=0)[row] for name in ("distance", "walk_time", "ride_time")
    )
    straight = _kilometres(zones.coordinates[tail], zones.coordinates[head], settings.coordinate_unit)
    return Neighbours(table, row, tail, head, np.where(np.isnan(distance), straight, distance), walk, ride)


def read_trips(scenario: Scenario, zones: Zones, settings: BuildSettings) -> Trips:
    table = scenario.table("trip_records")
    origin, destination = (
        _zone_of(table, _column(table, names) or names[0], zones) for names in (_ORIGIN, _DESTINATION)
    )
    count = table.numbers("count", default=1.0, minimum=0)
    outside = (origin < 0) | (destination < 0)
    within = ~outside & (origin == destination)
    for left_out, why in ((outside, "start or end outside the zones"), (within, "stay within one zone")):
        if left_out.any():
            scenario.notes.append(
                f"{table.name}: {count[left_out].sum():,.10g} trips {why}, and were left out"
            )
    kept = ~outside & ~within & (count > 0)
    if not kept.any():
        raise InputError(f"{table.name}: no trip joins two different zones; use the ids of the zones table")

    start, end = _clock(table, _PICKUP), _clock(table, _DROPOFF)
    minutes = table.numbers("duration", default=np.nan)
    minutes = np.where(np.isnan(minutes), end - start, minutes)[kept]
    if (absurd := (minutes <= 0) | (minutes > _LONGEST_TRIP)).any():
        scenario.notes.append(
            f"{table.name}: {absurd.sum():,} durations are not within 0 to 6 hours; not used"
        )
    hours = settings.hours or _hours_covered(start, table, scenario.notes)
    return Trips(
        origin[kept],
        destination[kept],
        count[kept],
        np.where(absurd, np.nan, minutes),
        hours,
        float(count.sum()),
    )


def _column(table: Table, names: tuple[str, ...]) -> str | None:
    found = {column.lower(): column for column in table.columns}
    return next((found[name] for name in names if name in found), None)


def _zone_of(table: Table, column: str, zones: Zones) -> Ints:
    """-1 for a blank or unknown zone."""
    found = table.text(column).cast(pl.Enum(zones.ids), strict=False)
    return found.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()


def _clock(table: Table, names: tuple[str, ...]) -> Floats:
    """Minutes since 1970."""
    column = _column(table, names)
    if column is None:
        return np.full(len(table), np.nan)
    text = table.text(column)
    plain = text.str.replace("T", " ").str.replace(r"^(\S+ \d+:\d+)$", "${1}:00").str.slice(0, 19)
    times = plain.str.to_datetime("%Y-%m-%d %H:%M:%S", strict=False)
    table.reject(
        (times.is_null() & text.is_not_null()).to_numpy(), column, "is not a time like 2025-03-14 08:30:00"
    )
    return (times.dt.epoch("s") / 60).to_numpy()


def _hours_covered(start: Floats, table: Table, notes: list[str]) -> float:
    """Clock hours in which some trip began, so that a stray date, or the nights between peaks, add little."""
    known = start[np.isfinite(start)]
    hours = len(np.unique(known // 60)) or 1
    basis = (
        "their pick-up times fall in that many clock hours" if len(known) else "they have no pick-up times"
    )
    notes.append(
        f"{table.name}: took the records to cover {hours:,} h, as {basis}; set hours if that is wrong"
    )
    return float(hours)


def _kilometres(a: Floats, b: Floats, unit: str) -> Floats:
    if unit != "degrees":
        return np.hypot(*(a - b).T) * METERS[unit] / 1000
    east, north = np.radians(a - b).T
    return _EARTH_RADIUS * np.hypot(east * np.cos(np.radians(a[:, 1] + b[:, 1]) / 2), north)
