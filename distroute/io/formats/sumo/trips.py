"""Which vehicles are cars that can be offered other routes, and which keep theirs as background flow."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.io.formats.sumo.files import SumoFiles
from distroute.io.formats.sumo.roads import Net, Roads, allows, read_net, roads_for
from distroute.io.formats.sumo.vehicles import (
    Itinerary,
    Route,
    Traffic,
    VehicleType,
    Zone,
    mixed_type,
    read_traffic,
)
from distroute.io.formats.sumo.zones import End, Pair, ZonedNetwork, zoned_network
from distroute.io.formats.xml_elements import Element

CAR_CLASSES = ("passenger", "private", "evehicle", "hov", "taxi", "vip", "custom1", "custom2", "ignoring")

# Why vehicles keep their routes; each continues "176 that ...".
NO_CAR = "are not cars"
BOUND = "have a line, stops, waypoints or a loop"
OWN_ROADS = "use other roads or turns than cars may"
NO_ROUTE = "have no route that cars may take"
NO_EDGES = "start or end at coordinates"
WITHIN_ZONE = "stay within a zone"

_NO_LOAD = frozenset(["bicycle", "scooter", "wheelchair", "pedestrian"])


class Steering(NamedTuple):
    """What becomes of the vehicles of one itinerary."""

    pairs: tuple[tuple[Pair, float], ...] = ()  # of cars: their ends, each with its probability
    reason: str = ""  # of the others: why they keep their routes
    routes: tuple[Route, ...] = ()  # their own
    legs: tuple[Pair, ...] = ()  # or else, between the ends and waypoints of a trip
    in_doubt: bool = False  # whether cars can make the trip


@dataclass(frozen=True)
class City:
    """A SUMO scenario, read. `plans` and `volume` are by itinerary.

    Where a type is a distribution of cars and other vehicles, the itinerary's entries are those of the cars,
    and the others have further entries at the end.
    """

    files: SumoFiles
    net: Net
    traffic: Traffic
    car_class: str
    roads: Roads
    plans: list[Steering]
    volume: Floats
    background: dict[str, float]  # vehicles by edge
    car_members: dict[str, set[str]]  # of each such distribution

    @cached_property
    def demand(self) -> dict[Pair, float]:
        trips: dict[Pair, float] = defaultdict(float)
        for plan, volume in zip(self.plans, self.volume.tolist(), strict=True):
            for pair, probability in plan.pairs if volume else ():
                trips[pair] += volume * probability
        return trips

    @cached_property
    def zoned(self) -> ZonedNetwork:
        return zoned_network(self.net, self.roads, self.demand)


def read_city(files: SumoFiles) -> City:
    """Raises an InputError, with the file and line, for what SUMO would refuse too."""
    net = read_net(files.network)
    traffic = read_traffic(files, net)
    volume = np.zeros(len(traffic.examples))
    for vehicles in traffic.vehicles:
        volume[vehicles.itinerary] += vehicles.departures.number
    counts: Counter[str] = Counter()
    for index, (itinerary, example) in enumerate(zip(traffic.itineraries, traffic.examples, strict=True)):
        if itinerary.type not in traffic.types:
            raise example.error(f"has the unknown type {itinerary.type!r}; add the file that defines it")
        volume[index] *= traffic.types[itinerary.type].scale * files.number("scale", 1.0)
        counts.update(dict.fromkeys(traffic.types[itinerary.type].classes, volume[index]))
    car_class = max(CAR_CLASSES[:-1], key=counts.__getitem__)
    planner = _Planner(files, net, traffic, car_class)
    if not planner.roads.edges:
        raise InputError(f"{net.name}: no lane allows the class {car_class!r}; give a network with roads")
    itineraries = list(traffic.itineraries)
    splits = [planner.split(itinerary.type) for itinerary in itineraries]
    parts = [(index, *split[0]) for index, split in enumerate(splits)]
    parts += [(index, *split[1]) for index, split in enumerate(splits) if len(split) > 1]
    plans = [planner.plan(itineraries[index], kind, traffic.examples[index]) for index, kind, _ in parts]
    plans = _routed(net, planner.roads, plans)
    volume = np.array([volume[index] * share for index, _, share in parts])
    background = _background(net, car_class, [kind for _, kind, _ in parts], plans, volume)
    mixes = {
        own.type: set(dict(s[0][0].members)) for own, s in zip(itineraries, splits, strict=True) if s[1:]
    }
    return City(files, net, traffic, car_class, planner.roads, plans, volume, background, mixes)


class _Planner:
    def __init__(self, files: SumoFiles, net: Net, traffic: Traffic, car_class: str):
        self._net, self._traffic, self._car_class = net, traffic, car_class
        self._prefers_zones = files.is_set("device.rerouting.with-taz")
        self._skips_errors = files.is_set("ignore-route-errors")
        self.roads = roads_for(net, car_class)
        self._has_car_roads = {car_class: True}

    def split(self, name: str) -> list[tuple[VehicleType, float]]:
        """A type with its share: whole, or if it mixes them, its cars and then its other vehicles."""
        types = self._traffic.types
        cars = [member for member in types[name].members if not self._reason_of(types[member[0]])]
        others = [member for member in types[name].members if member not in cars]
        if not (cars and others):
            return [(types[name], 1.0)]
        return [(mixed_type(types, some), sum(share for _, share in some)) for some in (cars, others)]

    def plan(self, itinerary: Itinerary, kind: VehicleType, example: Element) -> Steering:
        reason = self._reason_of(kind) or (BOUND if itinerary.bound else "")
        usual = kind.classes == {self._car_class}
        if itinerary.route:
            return self._plan_of_routes(self._routes(itinerary, example), reason, usual)
        ends = self._ends(itinerary, example)
        if ends is None:
            return Steering(reason=NO_EDGES)
        if reason:
            return Steering(reason=reason, legs=self._legs(ends))
        if ends[0].label == ends[1].label:
            return Steering(reason=WITHIN_ZONE)
        if not (legs := self._legs(ends)) and usual and not self._skips_errors:
            raise example.error(f"starts or ends on no edge that allows {self._car_class!r}; correct it")
        in_doubt = self._skips_errors or not usual
        return Steering(((legs[0], 1.0),), in_doubt=in_doubt) if legs else Steering(reason=NO_ROUTE)

    def _plan_of_routes(self, routes: tuple[Route, ...], reason: str, usual: bool) -> Steering:
        total = sum(route.probability for route in routes) or 1.0
        routes = tuple(route._replace(probability=route.probability / total) for route in routes)
        if any(route.bound or len(set(route.edges)) < len(route.edges) for route in routes):
            reason = reason or BOUND
        legal = all(self.roads.turns.issuperset(pairwise(route.edges)) for route in routes)
        on_roads = all(
            edge in self.roads.edges for route in routes for edge in route.edges[:1] + route.edges[-1:]
        )
        if reason or not on_roads or not (legal or usual):
            return Steering(reason=reason or OWN_ROADS, routes=routes)
        pairs = [((_start(route.edges[0]), _finish(route.edges[-1])), route.probability) for route in routes]
        return Steering(tuple(pairs), routes=routes, in_doubt=not legal)

    def _routes(self, itinerary: Itinerary, example: Element) -> tuple[Route, ...]:
        if not isinstance(itinerary.route, str):
            routes = itinerary.route
        elif (routes := self._traffic.routes.get(itinerary.route, ())) == ():
            raise example.error(f"has the unknown route {itinerary.route!r}; add the file that defines it")
        return routes if len(routes) > 1 else (routes[0]._replace(probability=1.0),)

    def _reason_of(self, kind: VehicleType) -> str:
        if not kind.classes.issubset(CAR_CLASSES):
            return NO_CAR
        if not all(map(self._may_use_car_roads, kind.classes)):
            return OWN_ROADS
        return BOUND if kind.on_call else ""

    def _may_use_car_roads(self, vehicle_class: str) -> bool:
        if vehicle_class not in self._has_car_roads:
            own = roads_for(self._net, vehicle_class)
            covers = own.turns >= self.roads.turns and own.edges.keys() >= self.roads.edges.keys()
            self._has_car_roads[vehicle_class] = covers
        return self._has_car_roads[vehicle_class]

    def _ends(self, itinerary: Itinerary, example: Element) -> list[End] | None:
        """The start, each waypoint as a finish and again as a start, and the finish; None for coordinates."""
        given, ends = dict(itinerary.ends), []
        for kind, name in itinerary.waypoints:
            edge = self._edge_at(kind, name, example)
            ends += [_finish(edge), _start(edge)]
        first, last = (self._end(given, side, example) for side in ("from", "to"))
        if any(name.endswith(("XY", "LonLat")) for name in given) and not (first and last):
            return None
        if not (ends or (first and last)):
            raise example.error("has neither a route nor both from and to; add them")
        ends = [first, *ends] if first else ends[1:]
        return [*ends, last] if last else ends[:-1]

    def _end(self, given: dict[str, str], side: str, example: Element) -> End | None:
        kinds = ("Taz", "Junction", "") if self._prefers_zones else ("", "Taz", "Junction")
        kind = next((kind for kind in kinds if side + kind in given), None)
        if kind is None:
            return None
        name = given[side + kind].strip()
        if not kind:
            return (_start if side == "from" else _finish)(self._edge_at("edge", name, example))
        is_zone = kind == "Taz" and name in self._traffic.zones
        if not is_zone and name not in self._net.junctions:
            raise example.error(f"has the unknown {side + kind} {name!r}; add the file that defines it")
        zone = self._traffic.zones[name] if is_zone else self._junction_zones[name]
        edges = tuple(dict.fromkeys(zone.sources if side == "from" else zone.sinks))
        return End(f"{'taz' if is_zone else 'junction'}:{name}", edges)

    def _edge_at(self, kind: str, name: str, example: Element) -> str:
        lane = name if kind == "lane" else self._traffic.stop_lanes.get((kind, name), "")
        edge = name if kind == "edge" else self._net.lane_edges.get(lane)
        if edge is None or edge not in self._net.edges:
            raise example.error(f"names the unknown {kind} {name!r}, not in {self._net.name}; correct it")
        return edge

    def _legs(self, ends: list[End]) -> tuple[Pair, ...]:
        """Those that start and finish on the cars' roads."""
        kept = [End(end.label, tuple(e for e in end.edges if e in self.roads.edges)) for end in ends]
        legs = zip(kept[::2], kept[1::2], strict=True)
        return tuple((a, b) for a, b in legs if a.edges and b.edges and a.label != b.label)

    @cached_property
    def _junction_zones(self) -> dict[str, Zone]:
        zones = dict.fromkeys(self._net.junctions, Zone((), ()))
        for name, edge in self._net.edges.items():
            zones[edge.tail] = zones[edge.tail]._replace(sources=(*zones[edge.tail].sources, name))
            zones[edge.head] = zones[edge.head]._replace(sinks=(*zones[edge.head].sinks, name))
        return zones


def _start(edge: str) -> End:
    return End(f"from:{edge}", (edge,))


def _finish(edge: str) -> End:
    return End(f"to:{edge}", (edge,))


def _routed(net: Net, roads: Roads, plans: list[Steering]) -> list[Steering]:
    """Give background trips their quickest routes, and settle which doubtful trips cars can make."""
    pairs = dict.fromkeys(leg for plan in plans for leg in plan.legs)
    pairs |= dict.fromkeys(pair for plan in plans if plan.in_doubt for pair, _ in plan.pairs)
    if not pairs:
        return plans
    from distroute.network.alternatives import shortest_routes  # most scenarios need no search, nor Numba

    zoned = zoned_network(net, roads, pairs)
    time = np.zeros(zoned.network.link_count)
    time[: len(roads.edges)] = [road.length / road.speed + road.timing.wait for road in roads.edges.values()]
    found = shortest_routes(zoned.network, time, *zoned.nodes_of(pairs), 1)
    ways = {
        pair: tuple(zoned.edges[link] for link in found.links_of(first).tolist() if link < len(zoned.edges))
        for pair, (first, end) in zip(pairs, pairwise(found.pair_start.tolist()), strict=True)
        if end > first
    }

    def settled(plan: Steering) -> Steering:
        if plan.in_doubt and not all(pair in ways for pair, _ in plan.pairs):
            return Steering(reason=NO_ROUTE, routes=plan.routes)
        edges: list[str] = []
        for leg in plan.legs:
            way = ways.get(leg, ())
            edges += way[1:] if edges and way[:1] == (edges[-1],) else way
        return plan._replace(routes=(Route(tuple(edges)),)) if edges else plan

    return list(map(settled, plans))


def _background(
    net: Net, car_class: str, kinds: list[VehicleType], plans: list[Steering], volume: Floats
) -> dict[str, float]:
    """A vehicle counts as one car, except on an edge where its class has a lane of its own."""
    by_classes: dict[tuple[frozenset[str], str], float] = defaultdict(float)
    for (classes, *_), plan, count in zip(kinds, plans, volume.tolist(), strict=True):
        for route in plan.routes if plan.reason and not classes <= _NO_LOAD else ():
            for edge in route.edges:
                by_classes[classes, edge] += count * route.probability
    flow: dict[str, float] = defaultdict(float)
    for (classes, edge), count in by_classes.items():
        reserved = [lane for lane in net.edges[edge].lanes.values() if not allows(lane.permission, car_class)]
        if "ignoring" in classes or not any(allows(lane.permission, c) for lane in reserved for c in classes):
            flow[edge] += count
    return flow
