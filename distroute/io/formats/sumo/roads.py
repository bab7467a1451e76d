"""A .net.xml file, and the part of it that one class of vehicles may use."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from distroute.errors import InputError
from distroute.io.formats.sumo.account import Account
from distroute.io.formats.sumo.signals import NO_SIGNAL, SIGNAL_TAGS, Signals, Timing
from distroute.io.formats.sumo.vehicle_classes import Permission, allows, class_named, permission_of
from distroute.io.formats.xml_elements import Element, elements, seconds

OWN_PARAMETER = "distroute."  # begins the key of each `param` that stands in for what the reader would derive

_WITHIN_JUNCTIONS = ("internal", "crossing", "walkingarea")
_GIVE_WAY = ("m", "=", "s", "w")  # minor road, right before left, stop, all-way stop
_SLOW_CROSSING = 30.0  # seconds
_BLINKING = "o"  # gives way when its signal is off


class Lane(NamedTuple):
    id: str
    permissions: tuple[Permission, ...]  # its own, or those of the closures that stand in their place
    speed: float
    length: float

    def allows(self, vehicle_class: str) -> bool:
        return all(allows(permission, vehicle_class) for permission in self.permissions)


class Edge(NamedTuple):
    tail: str
    head: str
    lanes: dict[str, Lane]  # by index
    given: dict[str, str]  # its own parameters
    line: int
    street: str
    shape: str  # empty if it runs straight from junction to junction
    type: str
    shared: bool  # whether the opposite direction drives on the same lanes


class Junction(NamedTuple):
    x: float
    y: float
    given: dict[str, str]


class Connection(NamedTuple):
    before: str
    after: str
    from_lane: str
    to_lane: str
    permissions: tuple[Permission, ...]  # its own, and that of the lane within the junction
    signal: str
    link_index: int
    state: str  # its right of way where no signal is on


@dataclass
class Net:
    """Without the edges that lie within junctions. Coordinates are in `crs`, or else in local meters."""

    name: str
    edges: dict[str, Edge] = field(default_factory=dict)
    junctions: dict[str, Junction] = field(default_factory=dict)
    connections: list[Connection] = field(default_factory=list)
    lane_edges: dict[str, str] = field(default_factory=dict)
    signals: Signals = field(default_factory=Signals)
    zones: list[Element] = field(default_factory=list)
    class_limits: dict[tuple[str, str], float] = field(default_factory=dict)  # by edge type and class
    # By edge, what its speed signs show by lane id, each with the share of the cars that meet it.
    signs: dict[str, list[tuple[float, dict[str, float]]]] = field(default_factory=dict)
    crs: str | None = None
    offset: tuple[float, float] = (0.0, 0.0)  # of the file's coordinates from those in `crs`

    def add_type(self, element: Element) -> None:
        """SUMO takes a lane type's restrictions for the whole edge's."""
        for child in element.children:
            for limit in [child] if child.tag == "restriction" else child.all("restriction"):
                key = element["id"], class_named(limit["vClass"])
                self.class_limits[key] = limit.number("speed", minimum=1e-3)

    def limits(self, name: str, lane_class: str, vehicle_class: str) -> list[tuple[float, float]]:
        """A class's limits on the fastest of the lanes for `lane_class`, each with its share of the cars.

        A limit for the class replaces the lane's own, also a lower one. A sign can only lower it.
        """
        edge = self.edges[name]
        own = self.class_limits.get((edge.type, vehicle_class))
        lanes = [lane for lane in edge.lanes.values() if lane.speed and lane.allows(lane_class)]

        def limit(lane: Lane, shown: dict[str, float]) -> float:
            return min(shown[lane.id], own or math.inf) if lane.id in shown else own or lane.speed

        signs = self.signs.get(name, [(1.0, {})])
        return [(share, max(limit(lane, shown) for lane in lanes)) for share, shown in signs]

    def points(self, name: str) -> list[list[float]]:
        """An edge's centre line."""
        edge = self.edges[name]
        if not edge.shape:
            return [list(self.junctions[end][:2]) for end in (edge.tail, edge.head)]
        points = [_point(text) for text in edge.shape.split()]
        if len(points) < 2 or not all(math.isfinite(x + y) for x, y in points):
            cause = f"edge {name!r} has a shape that is no list of points x,y; correct it"
            raise InputError(f"{self.name}, line {edge.line}: {cause}")
        return [[round(x - self.offset[0], 6), round(y - self.offset[1], 6)] for x, y in points]


class Road(NamedTuple):
    """An edge, as one class of vehicles finds it."""

    lanes: int
    speed: float  # its limit, or the harmonic mean of those that signs show
    length: float
    timing: Timing  # of the signal at its end: the mean over its lanes
    giving_way: float  # the share of its lanes on which every turn gives way


class Roads(NamedTuple):
    edges: dict[str, Road]
    turns: set[tuple[str, str]]


def read_net(path: Path, account: Account) -> Net:
    """Raises an InputError for bad XML, a missing attribute, or a reference to what the file lacks."""
    net = Net(path.name)
    inner_edges = set()
    inner_lanes: dict[str, Permission] = {}
    account.see_root(path)
    for element in elements(path):
        account.see(element, "net")
        if element.tag == "edge" and element.get("function") in _WITHIN_JUNCTIONS:
            inner_edges.add(element["id"])
            inner_lanes |= {lane["id"]: permission_of(lane) for lane in element.all("lane")}
            _check_crossing_time(element, account)
        elif element.tag == "edge":
            _add_edge(net, element)
        elif element.tag == "junction" and element.get("type") != "internal":
            x, y = (element.number(axis, minimum=-math.inf) for axis in "xy")
            net.junctions[element["id"]] = Junction(x - net.offset[0], y - net.offset[1], _given(element))
        elif element.tag == "connection":
            if not {element["from"], element["to"]} & inner_edges:
                net.connections.append(_connection(net, element, inner_lanes))
        elif element.tag == "location":
            net.crs = _crs(element.get("projParameter", "!"))
            if net.crs:
                net.offset = _point(element.get("netOffset", "0,0"))
        elif element.tag == "type":
            net.add_type(element)
        elif element.tag == "taz":
            net.zones.append(element)
        elif element.tag in SIGNAL_TAGS:
            net.signals.read(element)
    if not net.edges:
        raise InputError(f"{path.name}: has no edges; give a network that netconvert or netedit wrote")
    for name, edge in net.edges.items():
        if unknown := {edge.tail, edge.head} - net.junctions.keys():
            cause = f"edge {name!r} ends at {min(unknown)!r}, which is no junction of the network; add it"
            raise InputError(f"{path.name}, line {edge.line}: {cause}")
    return net


def roads_for(net: Net, vehicle_class: str) -> Roads:
    """The edges with a lane for the class, and the turns that a connection allows it and that get green."""
    turns = set()
    gives_way: dict[tuple[str, str], bool] = {}  # by edge and lane
    timings: dict[str, dict[str, list[Timing]]] = defaultdict(lambda: defaultdict(list))
    for connection in net.connections:
        if (
            net.edges[connection.before].lanes[connection.from_lane].allows(vehicle_class)
            and net.edges[connection.after].lanes[connection.to_lane].allows(vehicle_class)
            and all(allows(permission, vehicle_class) for permission in connection.permissions)
        ):
            timing = net.signals.timing(connection.signal, connection.link_index)
            if timing.green > 1e-9:
                lane = connection.before, connection.from_lane
                blinks = connection.state == _BLINKING and net.signals.is_off(connection.signal)
                gives_way[lane] = gives_way.get(lane, True) and (blinks or connection.state in _GIVE_WAY)
                turns.add((connection.before, connection.after))
                timings[connection.before][connection.from_lane].append(timing)
    edges = {}
    for name, edge in net.edges.items():
        if lanes := [lane for lane in edge.lanes.values() if lane.speed and lane.allows(vehicle_class)]:
            timing = _mean([_mean(own) for own in timings[name].values()] or [NO_SIGNAL])
            minor = sum(gives_way[name, lane] for lane in timings[name]) / len(lanes)
            speed = 1 / sum(share / limit for share, limit in net.limits(name, vehicle_class, vehicle_class))
            edges[name] = Road(len(lanes), speed, lanes[0].length, timing, minor)
    return Roads(edges, {turn for turn in turns if turn[0] in edges and turn[1] in edges})


def _mean(timings: list[Timing]) -> Timing:
    return Timing(*map(fmean, zip(*timings, strict=True)))


def _point(text: str) -> tuple[float, float]:
    """NaN for what is no number. A height is dropped."""
    x, y, *_ = *map(seconds, text.split(",")), math.nan
    return x, y


def _given(element: Element) -> dict[str, str]:
    own = {key: value for key, value in element.parameters().items() if key.startswith(OWN_PARAMETER)}
    return {key.removeprefix(OWN_PARAMETER): value for key, value in own.items()}


def _check_crossing_time(inner_edge: Element, account: Account) -> None:
    for lane in inner_edge.all("lane") if inner_edge["function"] == "internal" else ():
        slow = lane.number("length") > _SLOW_CROSSING * lane.number("speed")
        if slow and allows(permission_of(lane), "passenger"):
            cause = f"takes over {_SLOW_CROSSING:.0f} s, but the time within junctions does not count"
            account.warn(lane, f"{cause}; make it an edge of its own", name="internal")


def _add_edge(net: Net, element: Element) -> None:
    name, lanes = element["id"], {}
    if name in net.edges:
        raise element.error("is defined twice; ids must be unique")
    for index, lane in enumerate(element.all("lane")):
        lanes[lane.get("index", str(index))] = Lane(
            lane["id"], (permission_of(lane),), lane.number("speed"), lane.number("length")
        )
        net.lane_edges[lane["id"]] = name
    if not lanes:
        raise element.error("has no lane; build the network with netconvert")
    net.edges[name] = Edge(
        tail=element["from"],
        head=element["to"],
        lanes=lanes,
        given=_given(element),
        line=element.line,
        street=element.get("name"),
        shape=element.get("shape"),
        type=element.get("type"),
        shared="bidi" in element,
    )


def _connection(net: Net, element: Element, inner_lanes: dict[str, Permission]) -> Connection:
    for end in ("from", "to"):
        if element[end] not in net.edges:
            raise element.error(f"names the unknown edge {element[end]!r}; correct it")
        if element[f"{end}Lane"] not in net.edges[element[end]].lanes:
            raise element.error(f"names a lane that edge {element[end]!r} does not have; correct it")
    return Connection(
        before=element["from"],
        after=element["to"],
        from_lane=element["fromLane"],
        to_lane=element["toLane"],
        permissions=(permission_of(element), inner_lanes.get(element.get("via"), ("", ""))),
        signal=element.get("tl"),
        link_index=int(element.number("linkIndex", -1, minimum=-1)),
        state=element.get("state"),
    )


def _crs(projection: str) -> str | None:
    """SUMO writes a PROJ string, or a single character where it has none."""
    utm = re.fullmatch(
        r"\+proj=utm \+zone=(\d+)( \+south)?( \+ellps=WGS84)? \+datum=WGS84 \+units=m.*", projection
    )
    if utm and "south" not in projection[utm.end(1) + len(utm[2] or "") :]:
        return f"EPSG:{(32700 if utm[2] else 32600) + int(utm[1])}"
    return projection if len(projection) > 3 else None
