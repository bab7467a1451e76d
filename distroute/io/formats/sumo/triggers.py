"""Closures and speed signs. They change with time, and the static network is the one that most cars meet."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

from distroute.io.formats.sumo.account import Account
from distroute.io.formats.sumo.period import Profile
from distroute.io.formats.sumo.roads import Lane, Net
from distroute.io.formats.sumo.vehicle_classes import Permission, allows, permission_of
from distroute.io.formats.xml_elements import Element

TRIGGER_TAGS = ("rerouter", "variableSpeedSign")

_NOBODY = ("", "all")
_AUTHORITY = ("authority", "")
_FEW = 0.01  # of the cars


class Closure(NamedTuple):
    trigger: Element
    begin: float
    end: float
    # None if the lane keeps its permissions, and SUMO only sends round it those who pass the rerouter.
    permission: Permission | None
    heeded: float = 1.0  # by this share of the cars


class Triggers:
    """Gives a network the permissions and the speed signs that its cars meet."""

    def __init__(
        self, net: Net, profile: Profile, car_types: Mapping[tuple[str, ...], float], account: Account
    ):
        """`car_types` has the share of the cars by their type's names: its own, and its distribution's."""
        self.closed: dict[str, Element] = {}  # by edge, what has taken a lane from the cars
        self._net = net
        self._profile = profile
        self._car_types = car_types
        self._account = account
        self._closures: dict[str, list[Closure]] = defaultdict(list)  # by lane id
        self._steps: dict[str, list[tuple[float, str, float]]] = defaultdict(
            list
        )  # by edge: time, lane, speed
        self._signposted: list[tuple[Element, str]] = []  # rerouters that leave an edge's permissions alone
        self._successors: dict[str, set[str]] = defaultdict(set)

    def apply(self, triggers: list[Element], car_class: str) -> None:
        for connection in self._net.connections if triggers else ():
            self._successors[connection.before].add(connection.after)
        for element in triggers:
            if element.tag == "rerouter":
                self._read_rerouter(element)
            else:
                self._read_sign(element)
        for name in dict.fromkeys(map(self._net.lane_edges.__getitem__, self._closures)):
            lanes = self._net.edges[name].lanes
            for index, lane in lanes.items():
                lanes[index] = self._as_most_meet_it(lane, car_class)
        for name, steps in self._steps.items():
            self._net.signs[name] = list(self._shown(steps))

    def check_detours(self, origins: Iterable[str]) -> None:
        """Warn where cars that start on these edges can reach a closed edge without being told of it."""
        rerouters = defaultdict(list)
        for element, name in self._signposted:
            rerouters[name].append(element)
        starts = set(origins) if rerouters else set()
        for name, elements in rerouters.items():
            told = {edge for element in elements for edge in _edges_of(element)}
            if name in self.closed and name in self._reached(starts - told, avoiding=told):
                self._account.warn(
                    elements[0],
                    f"is taken to close {name!r} to all cars, but in SUMO those that pass none of its edges "
                    'drive through; to close it there too, give its closingReroute disallow="all"',
                )

    def _read_rerouter(self, element: Element) -> None:
        intervals = element.all("interval")
        signposts = any(not any(permission_of(c)) for own in intervals for c in own.all("closingReroute"))
        beyond = self._reached(_edges_of(element)) if signposts else set()
        for interval in intervals:
            begin = interval.number("begin", -math.inf, minimum=-math.inf)
            end = interval.number("end", math.inf, minimum=-math.inf)
            for closing in interval.all("closingLaneReroute"):
                permission = permission_of(closing) if any(permission_of(closing)) else _AUTHORITY
                for lane_id in self._lanes(closing, [closing["id"]]):
                    self._closures[lane_id].append(Closure(element, begin, end, permission))
            for closing in interval.all("closingReroute"):
                if (name := closing["id"]) not in self._net.edges:
                    raise closing.error(f"is no edge of {self._net.name}; correct it")
                if any(permission_of(closing)):
                    closure = Closure(element, begin, end, permission_of(closing))
                elif name in beyond:
                    closure = Closure(element, begin, end, None, self._heeded(element))
                    self._signposted.append((element, name))
                else:
                    mend = 'list edges before it, or give the closingReroute disallow="all"'
                    self._account.warn(
                        element, f"closes nothing, as none of its edges leads to {name!r}; {mend}"
                    )
                    continue
                for lane in self._net.edges[name].lanes.values():
                    self._closures[lane.id].append(closure)

    def _heeded(self, rerouter: Element) -> float:
        if rerouter.flag("off") or rerouter.number("timeThreshold", 0.0):
            return 0.0
        named = set(rerouter.get("vTypes").split())
        share = (
            sum(own for names, own in self._car_types.items() if named.intersection(names)) if named else 1.0
        )
        return share * min(rerouter.number("probability", 1.0), 1.0)

    def _read_sign(self, element: Element) -> None:
        """A step without a speed, or with a negative one, gives the lane back its own."""
        steps = {
            step.number("time", minimum=-math.inf): step.number("speed", -1.0, minimum=-math.inf)
            for step in element.all("step")
        }
        for lane in self._lanes(element, element["lanes"].split()):
            for begin, end in pairwise([*sorted(steps), math.inf]):
                self._steps[self._net.lane_edges[lane]].append((begin, lane, steps[begin]))
                if steps[begin] == 0:
                    self._closures[lane].append(Closure(element, begin, end, _NOBODY))

    def _lanes(self, element: Element, ids: list[str]) -> list[str]:
        """Without those within junctions."""
        lanes = [lane for lane in ids if lane in self._net.lane_edges or not lane.startswith(":")]
        if unknown := set(lanes) - self._net.lane_edges.keys():
            raise element.error(
                f"names the unknown lane {min(unknown)!r}, not in {self._net.name}; correct it"
            )
        return lanes

    def _as_most_meet_it(self, lane: Lane, car_class: str) -> Lane:
        closures = self._closures.get(lane.id, [])
        times = sorted({-math.inf, math.inf, *(time for own in closures for time in (own.begin, own.end))})
        shares: dict[tuple[Permission, ...], float] = defaultdict(float)
        for begin, end in pairwise(times):
            active = [own for own in closures if own.begin <= begin < own.end]
            permissions = tuple(own.permission for own in active if own.permission) or lane.permissions
            diverted = max((own.heeded for own in active if not own.permission), default=0.0)
            share = self._profile.share(begin, end)
            shares[permissions] += share * (1 - diverted)
            shares[_NOBODY,] += share * diverted
        barring = {own for own in shares if not all(allows(permission, car_class) for permission in own)}
        barred = sum(shares[own] for own in barring)
        closed = barred >= 0.5
        name = self._net.lane_edges[lane.id]
        if _FEW < barred < 1 - _FEW:
            self._account.warn(
                closures[0].trigger,
                f"leaves a lane of {name!r} closed to {barred:.0%} of the cars, and the static model "
                f"takes it as {'closed' if closed else 'open'} to all; to study one time, set begin and end "
                "in a .sumocfg",
            )
        if closed and lane.allows(car_class):
            self.closed[name] = closures[0].trigger
        usual = max((own for own in shares if (own in barring) == closed), key=shares.__getitem__)
        return lane._replace(permissions=usual)

    def _shown(self, steps: list[tuple[float, str, float]]) -> Iterator[tuple[float, dict[str, float]]]:
        shown: dict[str, float] = {}
        since = -math.inf
        for time, lane, speed in [*sorted(steps, key=lambda step: step[0]), (math.inf, "", -1.0)]:
            if share := self._profile.share(since, time):
                yield share, {own: limit for own, limit in shown.items() if limit > 0}
            shown[lane] = speed
            since = time

    def _reached(self, starts: Iterable[str], avoiding: Iterable[str] = ()) -> set[str]:
        """The edges to which these lead."""
        pending = list(starts)
        stops = set(avoiding)
        reached: set[str] = set()
        while pending:
            new = self._successors[pending.pop()] - reached
            reached |= new
            pending += new - stops
        return reached


def _edges_of(rerouter: Element) -> list[str]:
    return rerouter.get("edges").replace(";", " ").split()
