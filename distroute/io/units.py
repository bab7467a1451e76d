"""Units of length and speed, and whether link lengths agree with the coordinates."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.io.file_settings import setting
from distroute.io.tables.table import Table, locate
from distroute.io.unit_names import unit_named

METERS = {"mile": 1609.344, "km": 1000.0, "meter": 1.0, "foot": 0.3048}
METERS_AN_HOUR = {"mph": 1609.344, "km/h": 1000.0, "m/s": 3600.0}
MINUTES = {"minute": 1.0, "hour": 60.0, "second": 1 / 60}
PLURAL = {"mile": "miles", "km": "kilometers", "meter": "meters", "foot": "feet"}
METERS_A_DEGREE = 111_195.0
# After MATSim's `MGC.java`. Atlantis is its name for a place that is not on earth.
_MATSIM_SYSTEMS = {
    "Atlantis": None,
    "WGS84": "EPSG:4326",
    **dict.fromkeys(("GK4", "DHDN_GK4"), "EPSG:31468"),
    "DHDN_SoldnerBerlin": "EPSG:3068",
    **dict.fromkeys(("CH1903_LV03", "CH1903_LV03_GT"), "EPSG:21781"),
    **dict.fromkeys(("CH1903_LV03_Plus", "CH1903_LV03_Plus_GT"), "EPSG:2056"),
    "EPSG5514_KROVAK": "EPSG:5514",
    **dict.fromkeys(("WGS84_SVY21", "WGS84_TM"), "EPSG:3414"),
    "WGS84_Albers": "+proj=aea +lon_0=25 +lat_1=20 +lat_2=-23 +datum=WGS84 +units=m",
    "WGS84_SA_Albers": "+proj=aea +lon_0=24 +lat_1=-18 +lat_2=-32 +datum=WGS84 +units=m",
    "PCS_ITRF2000_TM_UOS": "+proj=tmerc +lat_0=38 +lon_0=128 +k=0.9999 +x_0=400000 +y_0=600000 "
    "+ellps=bessel +units=m",
}


class Units(NamedTuple):
    length: str | None = None
    speed: str | None = None
    crs: str | None = None
    time: str | None = None
    coordinates: str | None = None  # "degree", "meter" or "foot", where the format says so without a crs
    is_time_assumed: bool = False  # whether `time` is only the dialect's usual unit


def header_unit(table: Table, column: str, known: Collection[str]) -> str | None:
    """The unit that a header gives in brackets, as in `Length (km)`."""
    inside = re.search(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]\s*$", table.header(column))
    unit = unit_named(inside[1]) if inside else None
    return unit if unit in known else None


def usual_speed_unit(length_unit: str) -> str:
    return "mph" if length_unit in ("mile", "foot") else "km/h"


def crs_named(text: str | None) -> str | None:
    """A reference system as pyproj knows it, from a bare EPSG code or from MATSim's name for it."""
    if not text or text.isdigit():
        return text and f"EPSG:{text}"
    if utm := re.fullmatch(r"(WGS84|NAD83)_UTM(\d\d?)([NS])", text):
        return f"EPSG:{(26900 if utm[1] == 'NAD83' else 32600 if utm[3] == 'N' else 32700) + int(utm[2])}"
    if meridian := re.fullmatch(r"SA_Lo(\d\d)", text):
        return f"+proj=tmerc +lon_0={meridian[1]} +datum=WGS84 +units=m"
    return _MATSIM_SYSTEMS.get(text, text.replace("epsg:", "EPSG:"))


def could_be_degrees(points: Floats) -> bool:
    return not (np.abs(points) > [180, 90]).any()


def checked_length_unit(links: Table, nodes: Table, units: Units, short_unit: str | None, timed: bool) -> str:
    """The unit that the lengths are really in. `timed` says whether travel times depend on it."""
    declared = units.length or "mile"
    length, straight, degrees = _lengths_and_distances(links.unwatched, nodes.unwatched, units.crs)
    if not len(length):
        return declared
    ratio, typical = float(np.median(length / straight)), float(np.median(length))
    if degrees:
        detour = {unit: ratio * meters for unit, meters in METERS.items()}
        fitting = next((unit for unit in METERS if 0.9 < detour[unit] < 1.35), None)
        slight, gross = not 0.8 < detour[declared] < 1.55, not 0.02 < detour[declared] < 50
    elif METERS[declared] > 1:
        # Projected coordinates are in feet or meters, but a sketch may be drawn in any unit.
        slight, gross = False, ratio > 0.2 and (units.crs is not None or typical > 50)
        fitting = short_unit if 0.9 < ratio < 1.35 else None
    else:
        slight, gross, fitting = False, ratio < 0.01 and units.crs is not None, None

    said = f"declared in {PLURAL[declared]}" if units.length else "taken as miles"
    cause = (
        f"{links.name}: lengths are {said} (median {typical:,.4g}), but by the nodes' coordinates they are"
    )
    if gross and fitting:
        mend = setting(f'length_unit = "{fitting}"')
        links.reading.note(
            f"{cause} in {PLURAL[fitting]}, and were read so; to confirm or overrule that, {mend}"
        )
        return fitting
    mend = setting("length_unit to mile, km, meter or foot")
    if gross and timed:
        raise InputError(f"{cause} not; {mend}")
    if gross or (slight and fitting and timed):
        links.reading.note(f"{cause} {f'more likely in {PLURAL[fitting]}' if fitting else 'not'}; {mend}")
    return declared


def _lengths_and_distances(links: Table, nodes: Table, crs: str | None) -> tuple[Floats, Floats, bool]:
    """Of the links that have both. The distance is in meters if the coordinates are degrees."""
    points = np.column_stack([nodes.numbers(axis, default=np.nan) for axis in ("x_coord", "y_coord")])
    points, ids = np.vstack([points, [np.nan, np.nan]]), nodes.labels("node_id").to_list()
    tail, head = (points[locate(links.labels(end), ids)] for end in ("from_node_id", "to_node_id"))
    length, step = links.numbers("length", default=np.nan, minimum=0), head - tail
    usable = (length > 0) & (np.hypot(*step.T) > 0)
    length, step, latitude = length[usable], step[usable], tail[usable, 1]
    close = usable.any() and np.median(np.hypot(*step.T)) < 0.2
    degrees = could_be_degrees(points) and bool(crs == "EPSG:4326" or close)
    if degrees:
        step = step * METERS_A_DEGREE * np.column_stack([np.cos(np.radians(latitude)), np.ones(len(step))])
    return length, np.hypot(*step.T), degrees
