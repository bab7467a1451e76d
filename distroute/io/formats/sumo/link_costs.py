"""Static link costs for SUMO's edges, from their lanes, speeds and signals."""

import math

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.io.formats.sumo.trips import City
from distroute.io.formats.xml_elements import seconds

SATURATION_FLOW = 1800.0  # vehicles a lane and hour of green
GIVE_WAY_FLOW = 600.0  # the same on a lane that gives way: about what finds gaps in 500 vehicles an hour

_ALPHA, _BETA = 0.15, 4.0
_HOUR = 3600.0
_CONNECTOR_CAPACITY = 1e9


def link_columns(city: City, saturation_flow: float) -> dict[str, Floats]:
    """The cost columns of the edges and then the connectors. Times are in minutes, and flows in the period.

    Before a signal, free-flow time includes the mean wait at red, and `bpr_alpha` makes the time at capacity
    include the uniform and the incremental delay of the Highway Capacity Manual. Where lanes give way, it
    makes the time include that incremental delay already at the flow which finds gaps.
    """
    roads = city.roads.edges
    period = city.period.seconds
    lanes, length, green, wait = np.array(
        [(road.lanes, road.length, *road.timing) for road in roads.values()]
    ).T
    capacity = _given(city, "capacity", lanes * saturation_flow * green)
    minor = np.array([road.giving_way for road in roads.values()])
    usable = 1 - minor * max(1 - GIVE_WAY_FLOW / saturation_flow, 0.0)  # of the capacity
    running = length * _pace(city)
    controlled = (green < 1) | (usable < 1)
    queueing = wait * green / np.where(green < 1, 1 - green, 1.0)
    queueing += 1800 * np.sqrt(min(period / _HOUR, 1.0) / (usable * capacity)) / usable**_BETA
    time = running + wait
    alpha = np.where(controlled, (_ALPHA * running + queueing) / np.maximum(time, 1e-9), _ALPHA)
    columns = {
        "free_flow_time": (_given(city, "free_flow_time", time) / 60, 0.0),
        "capacity": (capacity * period / _HOUR, _CONNECTOR_CAPACITY),
        "bpr_alpha": (_given(city, "bpr_alpha", alpha), 0.0),
        "bpr_beta": (_given(city, "bpr_beta", np.full(len(roads), _BETA)), _BETA),
        "background_flow": (np.array([city.background.get(name, 0.0) for name in roads]), 0.0),
        "length": (length, 0.0),
    }
    connectors = (0, city.zoned.network.link_count - len(roads))
    return {
        name: np.pad(values, connectors, constant_values=free) for name, (values, free) in columns.items()
    }


def _pace(city: City) -> Floats:
    """By edge, the mean over the cars of their seconds a meter."""
    pace = np.zeros(len(city.roads.edges))
    for vehicle_class in sorted({own for own, _ in city.drivers}):
        # The other classes drive on the cars' lanes, but under their own limits.
        rows = [
            (link, share, limit)
            for link, name in enumerate(city.roads.edges)
            for share, limit in city.net.limits(name, city.car_class, vehicle_class)
        ]
        link, share, limit = np.array(rows).T
        for (own, driver), cars in city.drivers.items():
            if own == vehicle_class:
                speed = np.minimum(driver.factor * np.minimum(limit, driver.desired_speed), driver.top_speed)
                pace += cars * np.bincount(link.astype(np.int64), share / speed)
    return pace


def _given(city: City, key: str, derived: Floats) -> Floats:
    """The derived figures, but an edge's own parameter where it has one."""
    values = derived.copy()
    for link, name in enumerate(city.roads.edges):
        edge = city.net.edges[name]
        if key in edge.given:
            values[link] = seconds(edge.given[key])
            if not (1e-12 if key == "capacity" else 0) <= values[link] < math.inf:
                cause = f"edge {name!r} has distroute.{key} {edge.given[key]!r}, which is no valid figure"
                raise InputError(f"{city.net.name}, line {edge.line}: {cause}; correct it")
    return values
