"""What a scenario's coordinates mean, and the same points in meters or in degrees."""

import re
from typing import Any, NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.io.file_settings import setting
from distroute.io.network_reader import read_network
from distroute.io.scenario import Scenario
from distroute.io.units import METERS, METERS_A_DEGREE, could_be_degrees
from distroute.network.graph import Network

WGS84 = "EPSG:4326"
_EQUATOR_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669438  # of WGS 84
_WEB_MERCATOR = ("EPSG:3857", "EPSG:900913")
_UTM = r"EPSG:(32[67]\d\d|258[23]\d|269[012]\d)|.*\+units=m(\s.*)?"


class CoordinateSystem(NamedTuple):
    crs: str | None
    unit: str | None  # "degree", "meter", "km", "foot", or None if it is not known
    reason: str  # how the unit is known, or why it is not


def coordinate_system(scenario: Scenario) -> CoordinateSystem:
    """By the setting `coordinate_unit` or the format, else by the `crs`, else by the links' lengths."""
    units, network = scenario.layout.units, read_network(scenario)
    if network.coordinates is None:
        return CoordinateSystem(units.crs, None, "the nodes have no coordinates")
    if units.coordinates:
        return CoordinateSystem(units.crs, units.coordinates, "as stated")
    if units.crs and (unit := _unit_of(units.crs)):
        if unit == "degree" and not could_be_degrees(network.coordinates):
            return CoordinateSystem(
                units.crs, None, f"{units.crs} is in degrees, but the coordinates are too large for that"
            )
        return CoordinateSystem(units.crs, unit, "by the reference system")
    return CoordinateSystem(units.crs, *_measured_unit(scenario, network))


def coordinates_in_meters(scenario: Scenario, points: Floats | None = None) -> Floats:
    """The nodes, or other points in the same system, as (n, 2) on a plane whose distances are meters.

    Degrees are projected about the middle of the network, which suits a city or a region. A node
    without coordinates is NaN. Raises InputError if there are none, or their unit is not known.
    """
    system, nodes = coordinate_system(scenario), read_network(scenario).coordinates
    if nodes is None:
        raise InputError(f"{scenario.name}: {system.reason}; add x_coord and y_coord in nodes.csv")
    if system.unit is None:
        mend = setting('crs, or coordinate_unit to "degree", "meter", "km" or "foot",')
        raise InputError(
            f"{scenario.name}: the unit of the coordinates is not known, as {system.reason}; {mend}"
        )
    points = nodes if points is None else np.asarray(points, float)
    if system.crs in _WEB_MERCATOR:  # whose meters are true only at the equator
        nodes, points = _from_web_mercator(nodes), _from_web_mercator(points)
    elif system.unit != "degree":
        return points * METERS[system.unit]
    first = nodes[np.isfinite(nodes).all(axis=1)][0]
    around = _wrapped(nodes - first)
    middle = first + (np.nanmin(around, axis=0) + np.nanmax(around, axis=0)) / 2
    east, north = np.radians(_wrapped(points - middle)).T
    flattening = 1 - _ECCENTRICITY_SQUARED * np.sin(np.radians(middle[1])) ** 2
    across = _EQUATOR_RADIUS / np.sqrt(flattening)
    along = across * (1 - _ECCENTRICITY_SQUARED) / flattening
    return np.column_stack([east * across * np.cos(np.radians(points[:, 1])), north * along])


def in_degrees(points: Floats, crs: str) -> Floats | None:
    """Longitude and latitude on WGS 84; None if that needs pyproj, and it is not installed."""
    if crs == WGS84:
        return points
    if (system := _pyproj_system(crs)) is None:
        return _from_web_mercator(points) if crs in _WEB_MERCATOR else None
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        degrees = np.column_stack(Transformer.from_crs(system, WGS84, always_xy=True).transform(*points.T))
    except ProjError as error:
        raise InputError(f"crs {crs[:60]!r} cannot be turned into degrees ({error}); give another") from None
    if not np.isfinite(degrees).all() or not could_be_degrees(degrees):
        raise InputError(f"the coordinates lie outside {crs[:60]}; give the crs that they are in")
    return degrees


def kept_file_settings(scenario: Scenario) -> dict[str, Any]:
    """The `[files]` table with which plain tables keep this scenario's units and reference system."""
    units = scenario.layout.units
    kept = {
        "length_unit": units.length,
        "time_unit": None if units.is_time_assumed else units.time,
        "crs": units.crs,
        "coordinate_unit": units.coordinates,
    }
    return {name: value for name, value in kept.items() if value}


def _wrapped(steps: Floats) -> Floats:
    return (steps + 180) % 360 - 180


def _from_web_mercator(points: Floats) -> Floats:
    x, y = points.T / _EQUATOR_RADIUS
    return np.degrees(np.column_stack([x, np.arctan(np.sinh(y))]))


def _unit_of(crs: str) -> str | None:
    if crs == WGS84:
        return "degree"
    if crs in _WEB_MERCATOR or re.fullmatch(_UTM, crs):
        return "meter"
    if (system := _pyproj_system(crs)) is None or not system.axis_info:
        return None
    size = system.axis_info[0].unit_conversion_factor
    fitting = (unit for unit in ("meter", "foot") if abs(size / METERS[unit] - 1) < 1e-4)
    return "degree" if system.is_geographic else next(fitting, None)


def _pyproj_system(crs: str) -> Any:
    try:
        import pyproj
    except ImportError:
        return None
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"crs {crs[:60]!r} is no known reference system; give one such as EPSG:3735"
        ) from None


def _measured_unit(scenario: Scenario, network: Network) -> tuple[str | None, str]:
    """A link is a little longer than the straight line between its ends."""
    assert network.coordinates is not None
    links, units, points = scenario.layout.links.unwatched, scenario.layout.units, network.coordinates
    steps = np.hypot(*(points[network.head] - points[network.tail]).T)
    if not (steps > 0).any():
        return None, "no link joins two different points"
    # A sketch in small numbers has steps of about one; a link of a fifth of a degree is 20 km long.
    degrees = could_be_degrees(points) and np.median(steps[steps > 0]) < 0.2
    length = links.floats("length") if links.has("length") else np.zeros(len(steps))
    usable = (steps > 0) & (length > 0)
    ratio = float(np.median(length[usable] / steps[usable])) if usable.any() else None
    # The meters that one unit of the coordinates would be, under each unit that the lengths may have.
    sizes = [ratio * meters for unit, meters in METERS.items() if ratio and units.length in (unit, None)]
    if degrees and (not sizes or any(0.25 < size / METERS_A_DEGREE < 4 for size in sizes)):
        return "degree", "by their size"
    size = sizes[0] if len(sizes) == 1 else None
    for unit in ("meter", "foot"):
        if size and 0.9 < size / METERS[unit] < 1.5:
            return unit, "by the links' lengths"
    if units.crs:
        return None, f"reading {units.crs[:60]} needs an extra (pip install 'distroute[gis]')"
    return None, "there is no crs, and " + (
        "the links' lengths fit neither meters nor feet"
        if size
        else "no lengths in a known unit to compare with"
    )
