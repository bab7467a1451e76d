"""Times, capacities and tolls from a dialect's columns, as the plain layout names them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from distroute.arrays import Flags, Floats
from distroute.io.diagnostics import counted, listing
from distroute.io.file_settings import setting
from distroute.io.formats.dialect import Columns, Dialect
from distroute.io.formats.gmns import without_nan
from distroute.io.formats.layout import NetworkTables
from distroute.io.formats.road_classes import filled
from distroute.io.plausibility import note_absurd_speeds
from distroute.io.tables import Table
from distroute.io.tables.column_names import key
from distroute.io.unit_names import unit_named
from distroute.io.units import (
    METERS,
    METERS_AN_HOUR,
    MINUTES,
    PLURAL,
    Units,
    checked_length_unit,
    crs_named,
    header_unit,
    usual_speed_unit,
)

_HINTS = {
    "free_flow_time": f"give length and free_speed, or {setting('free_speed')}",
    "capacity": setting("lane_capacity"),
}


def road_links(tables: NetworkTables, dialect: Dialect) -> tuple[Table, Units]:
    """Times are in minutes unless the file has another unit, and capacities are whole links'."""
    links = tables.links
    if links.has("length") and links.unwatched.text("length").is_null().all():
        links = links.without("length")
        tables = replace(tables, links=links)
    length_column = "length" if links.has("length") else next(filter(links.has, dialect.length), "length")
    named = next(filter(links.has, dialect.road_class), None)
    classes = (
        links.unwatched.text(named) if named else pl.repeat(None, len(links), dtype=pl.String, eager=True)
    )

    times = _chosen_first(links, "free_flow_time", dialect.time)
    stated = (links.reading.options.time_unit, *(header_unit(links, name, MINUTES) for name in times))
    time_unit = next((unit for unit in stated if unit), "minute")
    time = _first_given(links, _scales(times, MINUTES, time_unit, per=MINUTES[time_unit]))
    untimed = np.isnan(time)
    # Only the tools that write VDF columns lay down that these are minutes.
    own = [name for name, unit in times.items() if not unit and not key(name).startswith("vdf")]
    is_assumed = not any(stated) and not untimed.all() and next(filter(links.has, times), None) in own
    units, sure = _units(tables, dialect, length_column, timed=bool(untimed.any()))
    units = units._replace(time=time_unit, is_time_assumed=is_assumed)
    driven = _time_at_free_speed(links, dialect, units, length_column, classes, untimed)
    figures = {
        "free_flow_time": np.where(untimed, driven, time),
        "capacity": _capacity(links, dialect, classes),
        "bpr_alpha": _first_given(links, _unscaled(links, "bpr_alpha", dialect.alpha)),
        "bpr_beta": _first_given(links, _unscaled(links, "bpr_beta", dialect.beta)),
    }
    # Not every command reads these, so their columns count as used only when one does.
    links = _renamed(_renamed(links, "toll", dialect.toll), "background_flow", dialect.background)
    links = _renamed(links, "length", [length_column])
    spent = (*dialect.time, *dialect.link_capacity, *dialect.alpha, *dialect.beta)
    links = links.without(
        *(name for name in (*spent, *dialect.length, *dialect.speed) if key(name).startswith("vdf"))
    )
    links = links.without("dir_flag", "road_class")
    for name, values in figures.items():
        links = links if np.isnan(values).all() else links.derived(name, values)
    if sure:
        note_absurd_speeds(links, units, each=bool(untimed.any()))
    return replace(links, hints=_HINTS), units


def _chosen_first(links: Table, plain: str, columns: Columns) -> Columns:
    """A column that the setting `columns` names wins over the dialect's own."""
    return {plain: None, **columns} if plain in links.reading.options.columns else columns


def _unscaled(links: Table, plain: str, columns: Iterable[str]) -> dict[str, float]:
    return dict.fromkeys(_chosen_first(links, plain, dict.fromkeys(columns)), 1.0)


def _scales(columns: Columns, sizes: Mapping[str, float], default: str, per: float) -> dict[str, float]:
    return {name: sizes[unit or default] / per for name, unit in columns.items()}


def _first_given(links: Table, scales: Mapping[str, float], needed: Flags | None = None) -> Floats:
    """Each link's first figure among these columns. One that no link in need takes is not used."""
    values = np.full(len(links), np.nan)
    for column, scale in scales.items():
        gaps = np.isnan(values) if needed is None else np.isnan(values) & needed
        if not links.has(column):
            continue
        if not gaps.any():
            links.mark_harmless("another column gives every link's figure", column)
            continue
        given = links.unwatched.numbers(column, default=np.nan, minimum=0)
        values[gaps] = given[gaps] * scale
        if np.isnan(given[gaps]).all():
            links.mark_harmless("blank wherever it is needed", column)
        else:
            links.mark_used(column)
    return values


def _renamed(links: Table, plain: str, columns: Iterable[str]) -> Table:
    """Of several columns for one figure, a link takes the first that is not zero."""
    present = [name for name in _unscaled(links, plain, columns) if links.has(name)]
    if present in ([], [plain]):
        return links
    values = np.full(len(links), np.nan)
    for name in present:
        given = links.unwatched.numbers(name, default=np.nan, minimum=0)
        values = np.where((values > 0) | np.isnan(given), values, given)
    return links.derived(plain, values, *present).without(*(name for name in present if name != plain))


def _time_at_free_speed(
    links: Table, dialect: Dialect, units: Units, length_column: str, classes: pl.Series, needed: Flags
) -> Floats:
    meters, meters_an_hour = METERS[units.length or ""], METERS_AN_HOUR[units.speed or ""]
    lengths = _chosen_first(links, "length", {**dialect.length, length_column: None})
    speeds = _chosen_first(links, "free_speed", dialect.speed)
    length = _first_given(links, _scales(lengths, METERS, units.length or "", per=meters), needed)
    speed = _first_given(
        links, _scales(speeds, METERS_AN_HOUR, units.speed or "", per=meters_an_hour), needed
    )
    speed = filled(links, speed, "free_speed", classes, needed, 1000 / meters_an_hour)
    if (stopped := needed & (speed == 0) & (length > 0)).any():
        links.reject(stopped, next(filter(links.has, speeds)), "must be above 0")
    minutes = 60 * length * (meters / meters_an_hour) / np.where(speed == 0, 1, speed)
    return np.where(length == 0, 0, minutes / MINUTES[units.time or ""])


def _capacity(links: Table, dialect: Dialect, classes: pl.Series) -> Floats:
    options = links.reading.options
    chosen = "capacity" in options.columns
    if chosen:
        links.mark_harmless("columns under [files] names another", *dialect.link_capacity)
    whole = _first_given(links, dict.fromkeys(() if chosen else dialect.link_capacity, 1.0))
    needed = np.isnan(whole)
    per_lane = dialect.capacity_per_lane if options.capacity_per_lane is None else options.capacity_per_lane
    if per_lane and not needed.all():
        _note_single_lanes(links.unwatched, whole, dialect)
    stated = _first_given(links, {"capacity": 1.0}, needed)
    if not np.isnan(stated).all():
        whose = "per lane, times lanes" if per_lane else "per link"
        other = setting(f"capacity_per_lane = {str(not per_lane).lower()}")
        links.reading.fact(f"{links.name}: capacity is {whose}; if not, {other}")
    if not per_lane:
        whole = np.where(needed, stated, whole)
    needed = np.isnan(whole)
    lane = filled(links, stated, "lane_capacity", classes, needed)
    lanes = _first_given(links, {"lanes": 1.0}, needed)
    lanes = filled(links, lanes, "lanes", classes, needed & ~np.isnan(lane) & links.has("lanes"))
    return np.where(needed, lane * lanes, whole)


def _note_single_lanes(links: Table, whole: Floats, dialect: Dialect) -> None:
    stated, lanes = (links.numbers(name, default=np.nan, minimum=0) for name in ("capacity", "lanes"))
    if (suspect := (whole == stated) & (lanes > 1)).any():
        column = next(filter(links.has, dialect.link_capacity))
        links.reading.note(
            f"{links.name}: {column} is the whole link's capacity, but equals one lane's on "
            f"{counted(suspect.sum(), 'link')} with more lanes (rows {listing(links.row_numbers[suspect])}); "
            "clear it there if the lanes should count"
        )


def _units(tables: NetworkTables, dialect: Dialect, length_column: str, *, timed: bool) -> tuple[Units, bool]:
    """By the settings, the headers, config.csv or the dialect; and whether speeds can be checked."""
    links, options, config = tables.links, tables.links.reading.options, tables.beside("config")
    if config is not None:
        config = without_nan(config)
        config.mark_harmless("it describes the data set", *config.columns)

    def stated(column: str) -> str | None:
        return config.text(column)[0] if config is not None and len(config) and config.has(column) else None

    def unit(given: str | None, column: str, known: dict[str, float]) -> str | None:
        found = given or unit_named(stated(column))
        if config is not None and stated(column) and found not in known:
            raise config.error(0, f"{column} {stated(column)!r} is an unknown unit; use {listing(known)}")
        return found

    speed_column = next((name for name, own in dialect.speed.items() if not own and links.has(name)), "")
    length = tables.length_unit or options.length_unit or header_unit(links, length_column, METERS)
    speed = tables.speed_unit or options.speed_unit or header_unit(links, speed_column, METERS_AN_HOUR)
    length = unit(length, "long_length", METERS)
    speed = unit(speed, "speed", METERS_AN_HOUR)
    own = dialect.length.get(length_column)
    units = Units(length or own, speed, crs_named(options.crs or stated("crs") or tables.crs))
    real = units.length or "mile"
    # Where another column of lengths comes first, the times do not depend on this one.
    decides = timed and next(filter(links.has, dialect.length), None) == length_column
    if tables.nodes is not None and not options.length_unit and tables.nodes.has("node_id"):
        short = unit_named(stated("short_length"))
        measured = _renamed(links, "length", [length_column])
        real = checked_length_unit(measured, tables.nodes, units, short if short in METERS else None, decides)
    units = units._replace(length=real, speed=speed or dialect.speed_unit or usual_speed_unit(real))
    said = f"lengths in {PLURAL[real]} and speeds in {units.speed}"
    if decides and not (own or (length and speed)):
        mend = f"add config.csv, or {setting('length_unit and speed_unit')}"
        links.reading.note(f"{links.name}: units are not stated, so {said} were assumed; {mend}")
    source = "from length and speed where the file has none" if timed else "as the file gives them"
    links.reading.fact(f"{links.name}: {said}; free-flow times are {source}")
    return units, bool(length or own or decides)
