"""The vehicles of the route and additional files, and the types, routes, stops and zones that they name."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from distroute.io.formats.sumo.account import Account
from distroute.io.formats.sumo.beside import VEHICLE_TAGS, flow_of
from distroute.io.formats.sumo.departures import RATES, Departures, read_departures, start_time
from distroute.io.formats.sumo.files import SumoFiles, existing_file
from distroute.io.formats.sumo.roads import Net
from distroute.io.formats.sumo.signals import SIGNAL_TAGS
from distroute.io.formats.sumo.triggers import TRIGGER_TAGS
from distroute.io.formats.sumo.vehicle_types import (
    Types,
    built_in_types,
    is_on_call,
    probabilities,
    read_distribution,
    read_type,
    speed_factor,
)
from distroute.io.formats.xml_elements import Element, elements, seconds, with_included

PERSON_TAGS = ("person", "personFlow", "container", "containerFlow")
END_ATTRIBUTES = tuple(
    end + kind for end in ("from", "to") for kind in ("", "Taz", "Junction", "XY", "LonLat")
)

_STOPPING_PLACES = ("busStop", "trainStop", "containerStop", "parkingArea", "chargingStation")
_BINDING = frozenset(["line", "departEdge", "arrivalEdge", "via", "viaJunctions", "viaXY", "viaLonLat"])
_LONG_STOP = 300.0  # seconds


class Route(NamedTuple):
    edges: tuple[str, ...]
    probability: float = 1.0
    bound: bool = False  # by its stops, or since it repeats


class Zone(NamedTuple):
    """The edges on which a trip may start, and end."""

    sources: tuple[str, ...]
    sinks: tuple[str, ...]


class Itinerary(NamedTuple):
    """What a vehicle says of its type and its way. Vehicles that say the same share one."""

    type: str
    route: str | tuple[Route, ...]  # by name or in place; empty for a trip
    ends: tuple[tuple[str, str], ...]  # of a trip: attributes such as fromTaz, with their values
    waypoints: tuple[tuple[str, str], ...]  # of a trip: kinds such as edge or busStop, with their ids
    bound: bool  # to its route, by a line, a stop or the like
    on_call: bool | None = None  # whether it is a taxi that is dispatched, if it says so itself
    stretch: tuple[int | None, int | None] = (None, None)  # the slice of its route that it drives


class Vehicles(NamedTuple):
    """A vehicle, a trip or a flow."""

    itinerary: int
    departures: Departures
    speed_factor: float | None = None  # its own


@dataclass
class Traffic:
    vehicles: list[Vehicles] = field(default_factory=list)  # in the order of `loaded_elements`
    itineraries: dict[Itinerary, int] = field(default_factory=dict)
    examples: list[Element] = field(default_factory=list)  # each itinerary's first vehicle, for messages
    types: Types = field(default_factory=built_in_types)
    routes: dict[str, tuple[Route, ...]] = field(default_factory=dict)
    zones: dict[str, Zone] = field(default_factory=dict)
    stop_lanes: dict[tuple[str, str], str] = field(default_factory=dict)
    triggers: list[Element] = field(default_factory=list)  # rerouters and speed signs
    persons: int = 0


def connector_zone(edge: str, traffic: Traffic, net: Net) -> str | None:
    """SUMO gives each zone, and on request each junction, the edges ZONE-source and ZONE-sink."""
    zone, _, kind = edge.rpartition("-")
    return zone if kind in ("source", "sink") and (zone in traffic.zones or zone in net.junctions) else None


def loaded_elements(path: Path) -> Iterator[Element]:
    """A file's elements, with the flows of an `interval` taken out of it and given its times."""
    return (own for element in elements(path) for own in _unwrapped(element))


def read_traffic(files: SumoFiles, net: Net, account: Account) -> Traffic:
    """Also gives the network the additional files' signals and types. Unknown edges are an InputError."""
    reader = _Reader(net, files.begin, files.end, account)
    for element in net.zones:
        reader.read(element, "net")
    for option, path in files.loaded():
        order = _Order(files.begin)
        for element in elements(path):
            if element.tag in TRIGGER_TAGS:
                _gather_children(element)
            account.see(element, option)
            if element.tag not in VEHICLE_TAGS:
                account.see_files(element.path.parent, map(element.get, ("file", "dest", "output")))
            for own in _unwrapped(element):
                order.note(own, reader.read(own, option))
        if order.first_late and option == "route-files" and files.number("route-steps", 200.0) > 0:
            account.warn(
                order.first_late,
                f"leaves before what stands above it, so SUMO runs only {order.total - order.late:,.0f} of "
                f"the file's {order.total:,.0f} vehicles, while all count here and in simulate; sort the "
                "file by departure",
                name="unsorted",
            )
    for element in files.matrix_flows:
        reader.read(element, "route-files")
    return reader.finish()


def _unwrapped(element: Element) -> Iterator[Element]:
    if element.tag != "interval" or any(child.tag == "edge" for child in element.children):
        yield element
        return
    for flow in element.children:
        counted = "number" in flow and any(rate in flow for rate in RATES)
        times = {name: element[name] for name in ("begin", "end")[: 1 if counted else 2] if name in element}
        flow.attributes = times | flow.attributes
        yield flow


def _gather_children(trigger: Element) -> None:
    """Its steps or intervals may stand in other files."""
    if trigger.tag == "variableSpeedSign" and trigger.get("file"):
        trigger.children += elements(existing_file(trigger, trigger["file"]))
    trigger.children = list(with_included(trigger.children))


class _Order:
    """SUMO reads a route file bit by bit, and drops whatever leaves before an earlier entry."""

    def __init__(self, begin: float):
        self.total = 0.0
        self.late = 0.0
        self.first_late: Element | None = None
        self._begin = begin
        self._latest = -math.inf

    def note(self, element: Element, number: float) -> None:
        """`number` is that of the element's vehicles within the simulated time."""
        if element.tag not in VEHICLE_TAGS + PERSON_TAGS:
            return
        self.total += number
        if "depart" in element:
            time = seconds(element["depart"])  # NaN, and so never out of order, if it is a word
            if time < self._begin:
                return
        elif element.get("number") == "0":
            return
        else:
            time = start_time(element, self._begin)
        if time < self._latest and number:
            self.late += number
            self.first_late = self.first_late or element
        elif time > self._latest and not element.get("line"):
            self._latest = time


class _Reader:
    def __init__(self, net: Net, begin: float, end: float, account: Account):
        self._net = net
        self._window = begin, end
        self._account = account
        self._traffic = Traffic()
        self._edges: dict[str, tuple[str, ...]] = {}  # by their text, so that each is checked once
        self._files_of_ids: dict[tuple[bool, str], Path] = {}  # by whether it is a flow, and its id
        self._flow_sizes: dict[str, float] = {}
        self._numbered: dict[
            str, tuple[int, Element]
        ] = {}  # by flow, the first vehicle named like one of its own
        self._distributions: list[Element] = []  # may name what a later file defines

    def read(self, element: Element, option: str) -> float:
        """Returns the number of the element's vehicles."""
        traffic = self._traffic
        tag = element.tag
        if tag in VEHICLE_TAGS:
            return self._add_vehicles(element)
        if tag in PERSON_TAGS:
            traffic.persons += 1
        elif tag == "vType":
            traffic.types[element["id"]] = read_type(element, traffic.types)
        elif tag == "route":
            traffic.routes[element["id"]] = (self._route(element),)
        elif tag in ("vTypeDistribution", "routeDistribution"):
            self._distributions.append(element)
            for member in element.children:
                if "id" in member and member.tag in ("vType", "route"):
                    self.read(member, option)
        elif tag == "taz":
            both = element.get("edges").split()
            ends = ([*both, *(end["id"] for end in element.all(kind))] for kind in ("tazSource", "tazSink"))
            traffic.zones[element["id"]] = Zone(*(self._known(element, " ".join(edges)) for edges in ends))
        elif tag in _STOPPING_PLACES:
            traffic.stop_lanes[tag.replace("train", "bus"), element["id"]] = element["lane"]
        elif option == "additional-files":
            self._change_network(element)
        return 0.0

    def finish(self) -> Traffic:
        traffic = self._traffic
        for element in self._distributions:
            if element.tag == "routeDistribution":
                traffic.routes[element["id"]] = self._choice_of_routes(element)
            else:
                traffic.types[element["id"]] = read_distribution(element, traffic.types)
        for flow, (number, vehicle) in self._numbered.items():
            if number < self._flow_sizes.get(flow, 0.0):
                file = self._files_of_ids[True, flow].name
                raise vehicle.error(
                    f"is also a vehicle of the flow {flow!r} in {file}; keep only one of the two"
                )
        return traffic

    def _change_network(self, element: Element) -> None:
        if element.tag in SIGNAL_TAGS:
            self._net.signals.read(element)
        elif element.tag in TRIGGER_TAGS:
            self._traffic.triggers.append(element)
        elif element.tag == "type":
            self._net.add_type(element)

    def _add_vehicles(self, element: Element) -> float:
        traffic = self._traffic
        departures = read_departures(element, *self._window)
        self._add_id(element, departures)
        route: str | tuple[Route, ...] = element.get("route")
        binding = not _BINDING.isdisjoint(element.attributes) and any(map(element.get, _BINDING))
        stops = []
        for child in element.children:
            if child.tag == "route":
                route = (self._route(child),)
            elif child.tag == "routeDistribution":
                route = self._choice_of_routes(child)
            elif child.tag == "stop":
                binding = True
                kinds = [kind for kind in ("edge", "lane", *_STOPPING_PLACES) if kind in child]
                stops += [(kind.replace("train", "bus"), child[kind]) for kind in kinds[:1]]
                if departures.number:
                    self._check_stop(child, departures.begin)
        itinerary = Itinerary(
            type=element.get("type", "DEFAULT_VEHTYPE"),
            route=route,
            ends=() if route else tuple((name, element[name]) for name in END_ATTRIBUTES if name in element),
            waypoints=() if route else _waypoints(element) or tuple(stops),
            bound=binding or math.isnan(departures.begin),
            on_call=is_on_call(element),
            stretch=_stretch(element) if binding else (None, None),
        )
        index = traffic.itineraries.setdefault(itinerary, len(traffic.examples))
        if index == len(traffic.examples):
            traffic.examples.append(Element(element.tag, {"id": element["id"]}, element.path, element.line))
        factor = speed_factor(element)
        traffic.vehicles.append(Vehicles(index, departures, factor and (round(factor, 2) or factor)))
        return departures.number

    def _add_id(self, element: Element, departures: Departures) -> None:
        name = element["id"]
        key = element.tag == "flow", name
        if key in self._files_of_ids:
            mend = "ids must be unique, so keep one of them, or name the files to use in a .sumocfg"
            raise element.error(f"is also in {self._files_of_ids[key].name}; {mend}")
        self._files_of_ids[key] = element.path
        if element.tag == "flow":
            self._flow_sizes[name] = departures.number
        elif departures.number and (flow := flow_of(name)) is not None:
            self._numbered.setdefault(flow, (int(name.rpartition(".")[2][:18]), element))

    def _check_stop(self, stop: Element, depart: float) -> None:
        """A long stop on a lane is the usual way to stage an accident or road works."""
        if ("lane" in stop or "edge" in stop) and "speed" not in stop and not _parks(stop):
            # The time until a vehicle is there is not known, so a timetable gets more slack.
            waits = seconds(stop.get("duration", "0")), (seconds(stop.get("until", "0")) - depart) / 6
            if any(wait >= _LONG_STOP for wait in waits):
                place = stop.get("lane") or stop.get("edge")
                mend = 'close the lane with a closingLaneReroute, or give the stop parking="true"'
                self._account.warn(
                    stop, f"blocks a lane at {place!r} for long, but the capacity stays; {mend}"
                )

    def _route(self, element: Element) -> Route:
        if "refId" in element:
            route = self._named_route(element, element["refId"])
        elif edges := self._known(element, element["edges"], connectors=True):
            route = Route(edges, bound=bool(element.all("stop") or element.number("repeat", 0.0)))
            for stop in element.all("stop"):
                self._check_stop(stop, math.nan)
        else:
            raise element.error("has no edges; list them")
        return route._replace(probability=element.number("probability", 1.0))

    def _named_route(self, element: Element, name: str) -> Route:
        if name not in self._traffic.routes:
            raise element.error(f"names the unknown route {name!r}; define it first")
        return self._traffic.routes[name][0]

    def _choice_of_routes(self, element: Element) -> tuple[Route, ...]:
        """A route that is only listed has the weight 1 in SUMO, whatever probability it states itself."""
        routes = [self._named_route(element, name) for name in element.get("routes").split()]
        weights = probabilities(element, [1.0] * len(routes))
        routes = [route._replace(probability=own) for route, own in zip(routes, weights, strict=True)]
        routes += map(self._route, element.all("route"))
        if not any(route.probability for route in routes):
            raise element.error("has no route with a probability above 0; add one")
        return tuple(route for route in routes if route.probability)

    def _known(self, element: Element, text: str, *, connectors: bool = False) -> tuple[str, ...]:
        if text in self._edges:
            return self._edges[text]
        edges = tuple(text.split())
        others = [edge for edge in edges if edge not in self._net.edges]
        for edge in others:
            if not (connectors and connector_zone(edge, self._traffic, self._net)):
                raise element.error(f"names the unknown edge {edge!r}, not in {self._net.name}; correct it")
        if not others:
            self._edges[text] = edges
        return edges


def _waypoints(trip: Element) -> tuple[tuple[str, str], ...]:
    junctions = tuple(("junction", name) for name in trip.get("viaJunctions").split())
    return junctions or tuple(("edge", name) for name in trip.get("via").split())


def _stretch(vehicle: Element) -> tuple[int | None, int | None]:
    """A random first or last edge counts as the route's own."""
    first, last = (vehicle.get(name) for name in ("departEdge", "arrivalEdge"))
    return int(first[:9]) if first.isdecimal() else None, int(last[:9]) + 1 if last.isdecimal() else None


def _parks(stop: Element) -> bool:
    """A vehicle that waits for a passenger leaves the lane, unless it is told not to."""
    if "parking" in stop:
        return stop.flag("parking") or stop["parking"] == "opportunistic"
    return stop.get("triggered", "false") != "false"
