"""GMNS links in the dialects of the standard, osm2gmns and Path4GMNS, as plain links."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from distroute.arrays import Flags, Floats
from distroute.errors import InputError
from distroute.io.diagnostics import counted, listing
from distroute.io.file_settings import setting
from distroute.io.formats.road_classes import filled
from distroute.io.tables.column_names import key
from distroute.io.tables.table import Table
from distroute.io.units import (
    METERS,
    METERS_AN_HOUR,
    PLURAL,
    Units,
    checked_length_unit,
    crs_named,
    unit_named,
)

REVERSE = "-reverse"  # ends the id of an undirected link's second direction
_CAR_USES = {"auto", "car", "sov", "a", "p", "passenger", "drive"}
_HINTS = {
    "free_flow_time": f"give length and free_speed, or {setting('free_speed')}",
    "capacity": setting("lane_capacity"),
}


def is_gmns(links: Table) -> bool:
    if links.name.lower().startswith("link."):
        return True
    names = set(map(key, links.columns))
    return "freeflowtime" not in names and bool(names & {"freespeed", "vdffftt1", "vdffftt"})


def gmns_links(
    links: Table, nodes: Table | None, config: Table | None, groups: Table | None
) -> tuple[Table, Units]:
    """Times are in minutes and capacities are whole links'. Lengths stay in the file's unit."""
    links = _allowed(links, groups)
    time = _first_given(links, "VDF_fftt1", "VDF_fftt", "free_flow_time")
    units = _units(links, nodes, config, timed=bool(np.isnan(time).any()))
    named = (name for name in ("link_type_name", "facility_type", "highway") if links.has(name))
    classes = next(map(links.text, named), pl.Series([None] * len(links), dtype=pl.String))

    to_meters, speed_scale = METERS[units.length or ""], METERS_AN_HOUR[units.speed or ""]
    length, speed = (links.numbers(name, default=np.nan, minimum=0) for name in ("length", "free_speed"))
    speed = filled(links, speed, "free_speed", classes, np.isnan(time), 1000 / speed_scale)
    links.reject(np.isnan(time) & (speed == 0) & (length > 0), "free_speed", "must be above 0")
    derived = 60 * length * (to_meters / speed_scale) / np.where(speed == 0, 1, speed)
    columns = {
        "free_flow_time": np.where(np.isnan(time), np.where(length == 0, 0, derived), time),
        "capacity": _capacity(links, classes),
        "bpr_alpha": _first_given(links, "VDF_alpha1", "VDF_alpha", "bpr_alpha"),
        "bpr_beta": _first_given(links, "VDF_beta1", "VDF_beta", "bpr_beta"),
    }
    links = links.without(*(name for name in links.columns if key(name).startswith("vdf")), "dir_flag")
    links = links.with_columns(
        **{name: values for name, values in columns.items() if not np.isnan(values).all()}
    )
    return replace(links, hints=_HINTS), units


def both_ways(links: Table) -> Table:
    """Add the way back along each link whose `directed` is false, after the others."""
    if not links.has("directed"):
        return links
    undirected = np.flatnonzero(~links.flags("directed", default=True))
    if blank := links.text("directed").null_count():
        links.reading.fact(f"{links.name}: directed is blank on {counted(blank, 'link')}, taken as one-way")
    if len(undirected):
        count = counted(len(undirected), "undirected link")
        links.reading.fact(f"{links.name}: {count}; the way back has the link's id and then {REVERSE!r}")
        back = pl.Series(np.arange(len(links) + len(undirected)) >= len(links))
        links = links.take(np.concatenate([np.arange(len(links)), undirected]))
        ids, tail, head = map(links.text, ("link_id", "from_node_id", "to_node_id"))
        links = links.with_columns(
            link_id=(ids + REVERSE).zip_with(back, ids),
            from_node_id=head.zip_with(back, tail),
            to_node_id=tail.zip_with(back, head),
        )
    return links.without("directed")


def _first_given(links: Table, *columns: str) -> Floats:
    values = np.full(len(links), np.nan)
    for column in columns:
        values = np.where(np.isnan(values), links.numbers(column, default=np.nan, minimum=0), values)
    return values


def _capacity(links: Table, classes: pl.Series) -> Floats:
    whole, stated = _first_given(links, "VDF_cap1", "VDF_cap"), _first_given(links, "capacity")
    lanes, needed = _first_given(links, "lanes"), np.isnan(whole)
    per_lane = links.reading.options.capacity_per_lane is not False
    if per_lane and (suspect := (whole == stated) & (lanes > 1)).any():
        links.reading.note(
            f"{links.name}: VDF_cap1 is the whole link's capacity, but equals one lane's on "
            f"{counted(suspect.sum(), 'link')} with more lanes (rows {listing(links.row_numbers[suspect])}); "
            "clear it there if the lanes should count"
        )
    if needed.any():
        links.reading.fact(f"{links.name}: capacity is {'per lane, times lanes' if per_lane else 'per link'}")
    if not per_lane:
        whole = np.where(needed, stated, whole)
    lane = filled(links, stated, "lane_capacity", classes, needed)
    lanes = filled(links, lanes, "lanes", classes, np.isnan(whole) & ~np.isnan(lane) & links.has("lanes"))
    return np.where(np.isnan(whole), lane * lanes, whole)


def _units(links: Table, nodes: Table | None, config: Table | None, *, timed: bool) -> Units:
    options = links.reading.options

    def stated(column: str) -> str | None:
        return config.text(column)[0] if config is not None and len(config) and config.has(column) else None

    def unit(column: str, known: dict[str, float], option: str) -> str | None:
        found = getattr(options, option) or unit_named(stated(column))
        if config is not None and stated(column) and found not in known:
            raise config.error(0, f"{column} {stated(column)!r} is an unknown unit; use {listing(known)}")
        return found

    length, speed = unit("long_length", METERS, "length_unit"), unit("speed", METERS_AN_HOUR, "speed_unit")
    from_osm = links.has("osm_way_id")
    units = Units(length or ("meter" if from_osm else None), speed, crs_named(options.crs or stated("crs")))
    real = units.length or "mile"
    if nodes is not None and not options.length_unit:
        short = unit_named(stated("short_length"))
        real = checked_length_unit(links, nodes, units, short if short in METERS else None, timed)
    units = units._replace(length=real, speed=speed or ("mph" if real in ("mile", "foot") else "km/h"))
    said = f"lengths in {PLURAL[real]} and speeds in {units.speed}"
    if timed and links.has("length") and not (from_osm or (length and speed)):
        mend = f"add config.csv, or {setting('length_unit and speed_unit')}"
        links.reading.note(f"{links.name}: units are not stated, so {said} were assumed; {mend}")
    source = "from length and free_speed" if timed else "as the file gives them"
    links.reading.fact(f"{links.name}: {said}; free-flow times are in minutes, {source}")
    return units


def allows_use(table: Table, groups: Table | None) -> Flags:
    """Whether each link or movement is open to the chosen use."""
    use = table.reading.options.use.lower()
    if use == "any" or not table.has("allowed_uses"):
        return np.ones(len(table), dtype=bool)
    wanted = {"all", use} | (_CAR_USES if use in _CAR_USES else set())
    members = (
        [] if groups is None else list(zip(groups.labels("use_group"), groups.labels("uses"), strict=True))
    )
    while grown := {name.lower() for name, uses in members if _uses(uses) & wanted - {"all"}} - wanted:
        wanted |= grown
    cells = table.text("allowed_uses").fill_null("all")
    return cells.is_in([cell for cell in cells.unique() if _uses(cell) & wanted]).to_numpy()


def _allowed(links: Table, groups: Table | None) -> Table:
    """Leave out the links that are closed to the chosen use, such as footways."""
    use, allowed, mend = links.reading.options.use.lower(), allows_use(links, groups), setting('use = "any"')
    if len(links) and not allowed.any():
        cells = links.text("allowed_uses")
        raise InputError(
            f"{links.name}: no link allows {use!r}, only {listing(cells.unique().sort())}; {mend}"
        )
    if not allowed.all():
        links.reading.note(
            f"{links.name}: left out {counted((~allowed).sum(), 'link')} whose allowed_uses exclude {use!r} "
            f"(rows {listing(links.row_numbers[~allowed])}); to keep them, {mend}"
        )
    return links.take(allowed)


def _uses(cell: str) -> set[str]:
    return set(re.split(r"\s*[,;|]\s*", cell.lower()))
