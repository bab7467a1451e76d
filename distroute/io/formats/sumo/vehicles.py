"""The vehicles of the route and additional files, and the types, routes, stops and zones that they name."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from distroute.io.formats.sumo.departures import RATES, Departures, read_departures
from distroute.io.formats.sumo.files import SumoFiles
from distroute.io.formats.sumo.roads import Net
from distroute.io.formats.xml_elements import Element, elements, seconds

VEHICLE_TAGS = ("vehicle", "trip", "flow")
PERSON_TAGS = ("person", "personFlow", "container", "containerFlow")
END_ATTRIBUTES = tuple(
    end + kind for end in ("from", "to") for kind in ("", "Taz", "Junction", "XY", "LonLat")
)

_STOPPING_PLACES = ("busStop", "trainStop", "containerStop", "parkingArea", "chargingStation")
_BINDING = ("line", "departEdge", "arrivalEdge", "via", "viaJunctions", "viaXY", "viaLonLat")
_BUILT_IN_TYPES = {"VEH": "passenger", "TAXI": "taxi", "BIKE": "bicycle", "RAIL": "rail", "PED": "pedestrian"}


class VehicleType(NamedTuple):
    classes: frozenset[str]  # several for a distribution
    scale: float = 1.0  # SUMO multiplies the type's vehicles by this
    on_call: bool = False  # a taxi that is dispatched
    weight: float = 1.0  # in a distribution that gives it no other
    members: tuple[tuple[str, float], ...] = ()  # of a distribution: types, each with its probability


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


class Vehicles(NamedTuple):
    """A vehicle, a trip or a flow."""

    itinerary: int
    departures: Departures


@dataclass
class Traffic:
    vehicles: list[Vehicles] = field(default_factory=list)  # in the order of `loaded_elements`
    itineraries: dict[Itinerary, int] = field(default_factory=dict)
    examples: list[Element] = field(default_factory=list)  # each itinerary's first vehicle, for messages
    types: dict[str, VehicleType] = field(default_factory=dict)
    routes: dict[str, tuple[Route, ...]] = field(default_factory=dict)
    zones: dict[str, Zone] = field(default_factory=dict)
    stop_lanes: dict[tuple[str, str], str] = field(default_factory=dict)
    persons: int = 0


def mixed_type(types: dict[str, VehicleType], members: list[tuple[str, float]]) -> VehicleType:
    """The distribution of the named types, with these weights."""
    total = sum(weight for _, weight in members)
    return VehicleType(
        classes=frozenset().union(*(types[name].classes for name, _ in members)),
        scale=sum(types[name].scale * weight for name, weight in members) / total,
        on_call=any(types[name].on_call for name, _ in members),
        members=tuple((name, weight / total) for name, weight in members),
    )


def loaded_elements(path: Path) -> Iterator[Element]:
    """A file's elements, with the flows of an `interval` taken out of it and given its times."""
    for element in elements(path):
        if element.tag != "interval" or any(child.tag == "edge" for child in element.children):
            yield element
            continue
        for flow in element.children:
            counted = "number" in flow and any(rate in flow for rate in RATES)
            times = {
                name: element[name] for name in ("begin", "end")[: 1 if counted else 2] if name in element
            }
            flow.attributes = times | flow.attributes
            yield flow


def read_traffic(files: SumoFiles, net: Net) -> Traffic:
    """Also gives the network the signal programs of the additional files. Unknown edges are an InputError."""
    reader = _Reader(net, files.begin, files.end)
    for _, path in files.loaded():
        for element in loaded_elements(path):
            reader.read(element)
    return reader.finish()


def _probabilities(distribution: Element, defaults: list[float]) -> list[float]:
    given = list(map(seconds, distribution.get("probabilities").split()))
    if not all(0 <= value < math.inf for value in given):
        raise distribution.error("has probabilities that are not all numbers of at least 0; correct them")
    return given[: len(defaults)] + defaults[len(given) :]


class _Reader:
    def __init__(self, net: Net, begin: float, end: float):
        self._net, self._window = net, (begin, end)
        types = {
            f"DEFAULT_{name}TYPE": VehicleType(frozenset([own])) for name, own in _BUILT_IN_TYPES.items()
        }
        self._traffic = Traffic(types=types)
        self._edges: dict[str, tuple[str, ...]] = {}  # by their text, so that each is checked once
        self._files_of_ids: dict[tuple[bool, str], Path] = {}
        self._distributions: list[Element] = []  # may name what a later file defines

    def read(self, element: Element) -> None:
        traffic, tag = self._traffic, element.tag
        if tag in VEHICLE_TAGS:
            self._add_vehicles(element)
        elif tag in PERSON_TAGS:
            traffic.persons += 1
        elif tag == "vType":
            self._add_type(element)
        elif tag == "route":
            traffic.routes[element["id"]] = (self._route(element),)
        elif tag in ("vTypeDistribution", "routeDistribution"):
            self._distributions.append(element)
            for member in element.children:
                if "id" in member and member.tag in ("vType", "route"):
                    self.read(member)
        elif tag == "taz":
            both = element.get("edges").split()
            ends = ([*both, *(end["id"] for end in element.all(kind))] for kind in ("tazSource", "tazSink"))
            traffic.zones[element["id"]] = Zone(*(self._known(element, " ".join(edges)) for edges in ends))
        elif tag in _STOPPING_PLACES:
            traffic.stop_lanes[tag.replace("train", "bus"), element["id"]] = element["lane"]
        else:
            self._net.signals.read(element)

    def finish(self) -> Traffic:
        traffic = self._traffic
        for element in self._distributions:
            if element.tag == "routeDistribution":
                traffic.routes[element["id"]] = self._choice_of_routes(element)
            else:
                traffic.types[element["id"]] = self._choice_of_types(element)
        return traffic

    def _choice_of_types(self, element: Element) -> VehicleType:
        types, listed = self._traffic.types, element.get("vTypes").split()
        names = listed + [own.get("id") or own["refId"] for own in element.all("vType")]
        if unknown := set(names) - types.keys():
            raise element.error(f"names the unknown type {min(unknown)!r}; add the file that defines it")
        weights = _probabilities(element, [types[name].weight for name in listed])
        weights += [own.number("probability", 1.0) for own in element.all("vType")]
        if not sum(weights):
            raise element.error("has no type with a probability above 0; add one")
        return mixed_type(types, [member for member in zip(names, weights, strict=True) if member[1]])

    def _add_type(self, element: Element) -> None:
        base = self._traffic.types.get(element.get("refId"), VehicleType(frozenset(["passenger"])))
        classes = frozenset([element["vClass"]]) if "vClass" in element else base.classes
        on_call = base.on_call or "has.taxi.device" in element.parameters()
        scale, weight = element.number("scale", base.scale), element.number("probability", 1.0)
        self._traffic.types[element["id"]] = VehicleType(classes, scale, on_call, weight)

    def _add_vehicles(self, element: Element) -> None:
        traffic, key = self._traffic, (element.tag == "flow", element["id"])
        if key in self._files_of_ids:
            mend = "ids must be unique, so keep one of them, or name the files to use in a .sumocfg"
            raise element.error(f"is also in {self._files_of_ids[key].name}; {mend}")
        self._files_of_ids[key] = element.path
        route: str | tuple[Route, ...] = element.get("route")
        bound = any(element.get(name) for name in _BINDING) or "has.taxi.device" in element.parameters()
        stops = []
        for child in element.children:
            if child.tag == "route":
                route = (self._route(child),)
            elif child.tag == "routeDistribution":
                route = self._choice_of_routes(child)
            elif child.tag == "stop":
                bound = True
                kinds = [kind for kind in ("edge", "lane", *_STOPPING_PLACES) if kind in child]
                stops += [(kind.replace("train", "bus"), child[kind]) for kind in kinds[:1]]
        ends = () if route else tuple((name, element[name]) for name in END_ATTRIBUTES if name in element)
        waypoints = () if route else tuple(("edge", e) for e in element.get("via").split()) or tuple(stops)
        departures = read_departures(element, *self._window)
        bound = bound or math.isnan(departures.begin)
        itinerary = Itinerary(element.get("type", "DEFAULT_VEHTYPE"), route, ends, waypoints, bound)
        index = traffic.itineraries.setdefault(itinerary, len(traffic.examples))
        if index == len(traffic.examples):
            traffic.examples.append(Element(element.tag, {"id": element["id"]}, element.path, element.line))
        traffic.vehicles.append(Vehicles(index, departures))

    def _route(self, element: Element) -> Route:
        if "refId" in element:
            route = self._named_route(element, element["refId"])
        elif edges := self._known(element, element["edges"]):
            route = Route(edges, bound=bool(element.all("stop") or element.number("repeat", 0.0)))
        else:
            raise element.error("has no edges; list them")
        return route._replace(probability=element.number("probability", 1.0))

    def _named_route(self, element: Element, name: str) -> Route:
        if name not in self._traffic.routes:
            raise element.error(f"names the unknown route {name!r}; define it first")
        return self._traffic.routes[name][0]

    def _choice_of_routes(self, element: Element) -> tuple[Route, ...]:
        routes = [self._named_route(element, name) for name in element.get("routes").split()]
        weights = _probabilities(element, [route.probability for route in routes])
        routes = [route._replace(probability=own) for route, own in zip(routes, weights, strict=True)]
        routes += map(self._route, element.all("route"))
        if not any(route.probability for route in routes):
            raise element.error("has no route with a probability above 0; add one")
        return tuple(route for route in routes if route.probability)

    def _known(self, element: Element, text: str) -> tuple[str, ...]:
        if text not in self._edges:
            self._edges[text] = tuple(text.split())
            for edge in self._edges[text]:
                if edge not in self._net.edges:
                    raise element.error(
                        f"names the unknown edge {edge!r}, not in {self._net.name}; correct it"
                    )
        return self._edges[text]
