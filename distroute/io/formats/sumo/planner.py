"""Which vehicles are cars that can be offered other routes, and which keep theirs as background flow."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distroute.io.formats.sumo.files import SumoFiles
from distroute.io.formats.sumo.roads import Net, Roads, roads_for
from distroute.io.formats.sumo.vehicle_classes import CAR_CLASSES, ROAD_CLASSES
from distroute.io.formats.sumo.vehicle_types import VehicleType, mixed_type
from distroute.io.formats.sumo.vehicles import Itinerary, Route, Traffic, Zone, connector_zone
from distroute.io.formats.sumo.zones import End, Pair, zoned_network
from distroute.io.formats.xml_elements import Element

# Why vehicles keep their routes; each continues "176 that ...".
NO_CAR = "are not cars"
BOUND = "have a line, stops, waypoints or a loop"
OWN_ROADS = "use other roads or turns than cars may"
WITHIN_ZONE = "stay within a zone"
NO_ROUTE = "have no route that they may take"
NO_EDGES = "start or end at coordinates"


class Steering(NamedTuple):
    """What becomes of the vehicles of one itinerary."""

    pairs: tuple[tuple[Pair, float], ...] = ()  # of cars: their ends, each with its probability
    reason: str = ""  # of the others: why they keep their routes
    routes: tuple[Route, ...] = ()  # their own
    legs: tuple[Pair, ...] = ()  # or else, between the ends and waypoints of a trip
    vehicle_class: str = ""  # on whose roads the legs run. With pairs, one that has more roads than the cars
    in_doubt: bool = False  # whether cars can make the trip


class Planner:
    def __init__(self, files: SumoFiles, net: Net, traffic: Traffic, car_class: str, *, has_closures: bool):
        self._net = net
        self._traffic = traffic
        self._car_class = car_class
        self._prefers_zones = files.is_set("device.rerouting.with-taz")
        # A trip that a closure cuts off may still be made before it, after it, or in part.
        self._skips_errors = files.is_set("ignore-route-errors") or has_closures
        self.roads = roads_for(net, car_class)
        self._roads = {car_class: self.roads}
        self._comparisons: dict[str, tuple[bool, bool]] = {}

    def split(self, itinerary: Itinerary) -> list[tuple[VehicleType, float]]:
        """Its type with its share: whole, or if it mixes them, its cars and then its other vehicles."""
        types = self._traffic.types
        kind = types[itinerary.type]
        cars = [member for member in kind.members if not self._reason_of(types[member[0]], itinerary)]
        others = [member for member in kind.members if member not in cars]
        if not (cars and others):
            return [(kind, 1.0)]
        return [(mixed_type(types, some), sum(share for _, share in some)) for some in (cars, others)]

    def plan(self, itinerary: Itinerary, kind: VehicleType, example: Element) -> Steering:
        reason = self._reason_of(kind, itinerary) or (BOUND if itinerary.bound else "")
        usual = kind.classes == {self._car_class}
        if itinerary.route:
            return self._plan_of_routes(self._routes(itinerary, example), kind, reason, example)
        ends = self._ends(itinerary, example)
        if ends is None:
            return Steering(reason=NO_EDGES)
        if reason:
            return self._background_trip(ends, kind, reason)
        if ends[0].label == ends[1].label:
            return Steering(reason=WITHIN_ZONE)
        legs = _legs(ends, self.roads)
        if not legs and usual and not self._skips_errors:
            raise example.error(f"starts or ends on no edge that allows {self._car_class!r}; correct it")
        if not legs:
            return Steering(reason=NO_ROUTE) if usual else self._background_trip(ends, kind, OWN_ROADS)
        plan = Steering(((legs[0], 1.0),), in_doubt=self._skips_errors or not usual)
        wider = next((own for own in sorted(kind.classes) if self._compared(own)[1]), None)
        return (
            plan._replace(legs=_legs(ends, self._roads[wider]) or (), vehicle_class=wider) if wider else plan
        )

    def routed(self, plans: list[Steering], kinds: list[VehicleType]) -> list[Steering]:
        """Give background trips their quickest routes, and settle which doubtful trips cars can make."""
        wanted: dict[str, dict[Pair, None]] = {self._car_class: {}}
        for plan in plans:
            wanted.setdefault(plan.vehicle_class, {}).update(dict.fromkeys(plan.legs))
            wanted[self._car_class].update({pair: None for pair, _ in plan.pairs if plan.in_doubt})
        ways = {
            name: _quickest(self._net, self._roads[name], [*pairs]) if pairs else {}
            for name, pairs in wanted.items()
        }

        def settled(plan: Steering, kind: VehicleType) -> Steering:
            own = ways[plan.vehicle_class]
            route = _joined([own[leg] for leg in plan.legs]) if all(leg in own for leg in plan.legs) else None
            if plan.pairs and route and not self._is_legal(route) and len(kind.classes) == 1:
                return Steering(reason=OWN_ROADS, routes=(route,))
            if plan.in_doubt and not all(pair in ways[self._car_class] for pair, _ in plan.pairs):
                return Steering(reason=NO_ROUTE, routes=plan.routes)
            if plan.pairs:
                return plan if route and not self._is_legal(route) else plan._replace(vehicle_class="")
            if plan.legs:
                return plan._replace(routes=(route,)) if route else Steering(reason=NO_ROUTE)
            return plan

        return [settled(plan, kind) for plan, kind in zip(plans, kinds, strict=True)]

    def _background_trip(self, ends: list[End], kind: VehicleType, reason: str) -> Steering:
        """It takes the roads of its own class, or in a distribution, of the commonest."""
        members = sorted(kind.members, key=lambda member: -member[1])
        classes = [min(self._traffic.types[name].classes) for name, _ in members] or sorted(kind.classes)
        vehicle_class = next((own for own in classes if own in ROAD_CLASSES), None)
        if vehicle_class is None:
            return Steering(reason=reason)
        legs = _legs(ends, self._roads_of(vehicle_class))
        if legs is None:
            return Steering(reason=NO_ROUTE)
        return Steering(reason=reason, legs=legs, vehicle_class=vehicle_class)

    def _plan_of_routes(
        self, routes: tuple[Route, ...], kind: VehicleType, reason: str, example: Element
    ) -> Steering:
        total = sum(route.probability for route in routes) or 1.0
        ends = [
            [self._edge_end(route.edges[0], "from", example), self._edge_end(route.edges[-1], "to", example)]
            for route in routes
        ]
        # SUMO finds a new route for one that starts or ends on a zone's connector.
        zoned = any(
            edge not in self._net.edges for route in routes for edge in (route.edges[0], route.edges[-1])
        )
        routes = tuple(
            Route(
                tuple(filter(self._net.edges.__contains__, own.edges)) if zoned else own.edges,
                own.probability / total,
                own.bound,
            )
            for own in routes
        )
        if any(route.bound or len(set(route.edges)) < len(route.edges) for route in routes):
            reason = reason or BOUND
        if not reason and any(first.label == last.label for first, last in ends):
            reason = WITHIN_ZONE
        if reason:
            drawn = all(route.edges for route in routes)
            return (
                Steering(reason=reason, routes=routes)
                if drawn
                else self._background_trip(ends[0], kind, reason)
            )
        usual = kind.classes == {self._car_class}
        legal = all(map(self._is_legal, routes))
        legs = [_legs(own, self.roads) for own in ends]
        if not all(legs) or not (legal or usual):
            return Steering(reason=NO_ROUTE if usual else OWN_ROADS, routes=routes)
        pairs = tuple((own[0], route.probability) for own, route in zip(legs, routes, strict=True) if own)
        return Steering(pairs, routes=() if zoned else routes, in_doubt=zoned or not legal)

    def _is_legal(self, route: Route) -> bool:
        """For the cars' class."""
        starts_well = all(edge in self.roads.edges for edge in route.edges[:1])
        return starts_well and self.roads.turns.issuperset(pairwise(route.edges))

    def _routes(self, itinerary: Itinerary, example: Element) -> tuple[Route, ...]:
        if not isinstance(itinerary.route, str):
            routes = itinerary.route
        elif (routes := self._traffic.routes.get(itinerary.route, ())) == ():
            raise example.error(f"has the unknown route {itinerary.route!r}; add the file that defines it")
        return routes if len(routes) > 1 else (routes[0]._replace(probability=1.0),)

    def _reason_of(self, kind: VehicleType, itinerary: Itinerary) -> str:
        if not kind.classes.issubset(CAR_CLASSES):
            return NO_CAR
        if not all(self._compared(own)[0] for own in kind.classes):
            return OWN_ROADS
        return BOUND if (kind.on_call if itinerary.on_call is None else itinerary.on_call) else ""

    def _roads_of(self, vehicle_class: str) -> Roads:
        if vehicle_class not in self._roads:
            self._roads[vehicle_class] = roads_for(self._net, vehicle_class)
        return self._roads[vehicle_class]

    def _compared(self, vehicle_class: str) -> tuple[bool, bool]:
        """Whether the class may use all the cars' roads and turns, and whether it has others too."""
        if vehicle_class not in self._comparisons:
            own = self._roads_of(vehicle_class)
            covers = own.turns >= self.roads.turns and own.edges.keys() >= self.roads.edges.keys()
            self._comparisons[vehicle_class] = covers, not own.turns <= self.roads.turns
        return self._comparisons[vehicle_class]

    def _ends(self, itinerary: Itinerary, example: Element) -> list[End] | None:
        """The start, each waypoint as a finish and again as a start, and the finish; None for coordinates."""
        given = dict(itinerary.ends)
        first, last = (self._end(given, side, example) for side in ("from", "to"))
        if any(name.endswith(("XY", "LonLat")) for name in given) and not (first and last):
            return None
        waypoints = list(itinerary.waypoints)
        if not waypoints and not (first and last):
            # SUMO runs a trip with one edge along that edge.
            waypoints = [("edge", given[side].strip()) for side in ("from", "to") if side in given]
            if not waypoints:
                raise example.error("has neither a route nor both from and to; add them")
            first = last = None
        ends = [
            self._waypoint(kind, name, side, example) for kind, name in waypoints for side in ("to", "from")
        ]
        if len(waypoints) == 1 and not (first or last):
            return ends[::-1]
        ends = [first, *ends] if first else ends[1:]
        return [*ends, last] if last else ends[:-1]

    def _end(self, given: dict[str, str], side: str, example: Element) -> End | None:
        kinds = ("Taz", "Junction", "") if self._prefers_zones else ("", "Taz", "Junction")
        kind = next((kind for kind in kinds if side + kind in given), None)
        if kind is None:
            return None
        name = given[side + kind].strip()
        return self._zone_end(kind, name, side, example) if kind else self._edge_end(name, side, example)

    def _waypoint(self, kind: str, name: str, side: str, example: Element) -> End:
        if kind == "junction":
            return self._zone_end("Junction", name, side, example)
        if kind == "edge":
            return self._edge_end(name, side, example)
        lane = name if kind == "lane" else self._traffic.stop_lanes.get((kind, name), "")
        if lane not in self._net.lane_edges:
            raise example.error(f"names the unknown {kind} {name!r}, not in {self._net.name}; correct it")
        return self._edge_end(self._net.lane_edges[lane], side, example)

    def _edge_end(self, edge: str, side: str, example: Element) -> End:
        if edge in self._net.edges:
            return End(f"{side}:{edge}", (edge,))
        if (zone := connector_zone(edge, self._traffic, self._net)) is None:
            raise example.error(f"names the unknown edge {edge!r}, not in {self._net.name}; correct it")
        return self._zone_end("Taz", zone, side, example)

    def _zone_end(self, kind: str, name: str, side: str, example: Element) -> End:
        is_zone = kind == "Taz" and name in self._traffic.zones
        if not is_zone and name not in self._net.junctions:
            raise example.error(f"has the unknown {side + kind} {name!r}; add the file that defines it")
        zone = self._traffic.zones[name] if is_zone else self._junction_zones[name]
        edges = tuple(dict.fromkeys(zone.sources if side == "from" else zone.sinks))
        return End(f"{'taz' if is_zone else 'junction'}:{name}", edges)

    @cached_property
    def _junction_zones(self) -> dict[str, Zone]:
        zones = dict.fromkeys(self._net.junctions, Zone((), ()))
        for name, edge in self._net.edges.items():
            zones[edge.tail] = zones[edge.tail]._replace(sources=(*zones[edge.tail].sources, name))
            zones[edge.head] = zones[edge.head]._replace(sinks=(*zones[edge.head].sinks, name))
        return zones


def _legs(ends: list[End], roads: Roads) -> tuple[Pair, ...] | None:
    """Without those within a zone. None if one starts or finishes off the roads."""
    kept = [End(end.label, tuple(edge for edge in end.edges if edge in roads.edges)) for end in ends]
    if not all(end.edges for end in kept):
        return None
    return tuple((a, b) for a, b in zip(kept[::2], kept[1::2], strict=True) if a.label != b.label)


def _quickest(net: Net, roads: Roads, pairs: list[Pair]) -> dict[Pair, tuple[str, ...]]:
    """The edges of each pair that the roads join."""
    from distroute.network.alternatives import shortest_routes  # most scenarios need no search, nor Numba

    zoned = zoned_network(net, roads, pairs)
    time = np.zeros(zoned.network.link_count)
    time[: len(roads.edges)] = [road.length / road.speed + road.timing.wait for road in roads.edges.values()]
    found = shortest_routes(zoned.network, time, *zoned.nodes_of(pairs), 1)
    return {
        pair: tuple(zoned.edges[link] for link in found.links_of(first).tolist() if link < len(zoned.edges))
        for pair, (first, end) in zip(pairs, pairwise(found.pair_start.tolist()), strict=True)
        if end > first
    }


def _joined(ways: list[tuple[str, ...]]) -> Route | None:
    edges: list[str] = []
    for way in ways:
        edges += way[1:] if edges and way[:1] == (edges[-1],) else way
    return Route(tuple(edges)) if edges else None
