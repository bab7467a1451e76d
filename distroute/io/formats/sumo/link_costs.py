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
_LEAST_PERIOD = 300.0  # over less than a few signal cycles, a capacity means nothing
_MOST_BINS = 10_000
_CONNECTOR_CAPACITY = 1e9


def demand_period(city: City) -> float:
    """The seconds over which the cars leave. Beyond an hour, their number over the rate that they meet."""
    rows = [own.departures for own in city.traffic.vehicles if city.plans[own.itinerary].pairs]
    spells = np.array([(row.begin, row.end, row.number) for row in rows if row.number]).reshape(-1, 3)
    if not len(spells):
        return _HOUR
    begin, end, count = spells.T
    span = max(60.0 * math.ceil((end.max() - begin.min()) / 60 - 1e-9), _LEAST_PERIOD)
    bins = max(min(round(span / _HOUR), _MOST_BINS), 1)
    cuts = begin.min() + np.linspace(0, span, bins + 1)[1:-1]
    gone = [count @ np.clip((cut - begin) / np.maximum(end - begin, 1e-9), 0, 1) for cut in cuts]
    share = np.diff([0.0, *gone, count.sum()]) / count.sum()
    return span / bins / float(share @ share)


def link_columns(city: City, period: float, saturation_flow: float) -> dict[str, Floats]:
    """The cost columns of the edges and then the connectors. Times are in minutes, and flows in `period`.

    Before a signal, free-flow time includes the mean wait at red, and `bpr_alpha` makes the time at capacity
    include the uniform and the incremental delay of the Highway Capacity Manual. Where lanes give way, it
    makes the time include that incremental delay already at the flow which finds gaps.
    """
    roads = city.roads.edges
    lanes, speed, length, green, wait = np.array([(*road[:3], *road.timing) for road in roads.values()]).T
    capacity = _given(city, "capacity", lanes * saturation_flow * green)
    minor = np.array([road.giving_way for road in roads.values()])
    usable = 1 - minor * max(1 - GIVE_WAY_FLOW / saturation_flow, 0.0)  # of the capacity
    running, controlled = length / speed, (green < 1) | (usable < 1)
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
