"""A SUMO scenario, read: the roads that its cars meet, their demand, and the other vehicles' flow."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.io.formats.sumo.account import Account
from distroute.io.formats.sumo.files import SumoFiles
from distroute.io.formats.sumo.period import Period, Profile
from distroute.io.formats.sumo.planner import Planner, Steering
from distroute.io.formats.sumo.roads import Net, Roads, read_net
from distroute.io.formats.sumo.triggers import Triggers
from distroute.io.formats.sumo.vehicle_classes import CAR_CLASSES, ROAD_CLASSES
from distroute.io.formats.sumo.vehicle_types import Driver, VehicleType, single_types
from distroute.io.formats.sumo.vehicles import Itinerary, Traffic, read_traffic
from distroute.io.formats.sumo.zones import Pair, ZonedNetwork, zoned_network
from distroute.io.formats.xml_elements import Element


class Part(NamedTuple):
    """An itinerary's vehicles. Where its type mixes cars with other vehicles, each of the two is a part."""

    itinerary: int
    kind: VehicleType
    factor: float  # on the number of the itinerary's vehicles: its share of them, times SUMO's scales


@dataclass(frozen=True)
class City:
    """`parts`, `plans` and `volume` begin with one entry for each itinerary, which is that of its cars."""

    files: SumoFiles
    net: Net
    traffic: Traffic
    car_class: str
    roads: Roads
    parts: list[Part]
    plans: list[Steering]
    closed: dict[str, Element]  # by edge, what has taken a lane from the cars
    account: Account

    @cached_property
    def volume(self) -> Floats:
        return self.volume_within(-math.inf, math.inf)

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

    @cached_property
    def period(self) -> Period:
        cars = [own for own in self.traffic.vehicles if self.plans[own.itinerary].pairs]
        rows = ((own.departures, self.parts[own.itinerary].factor) for own in cars)
        return Profile(rows, self.files.begin).period()

    @cached_property
    def car_members(self) -> dict[str, set[str]]:
        """Of each type distribution that mixes cars with other vehicles."""
        names = [own.type for own in self.traffic.itineraries]
        mixed = (part.itinerary for part in self.parts[len(names) :])
        return {names[index]: set(dict(self.parts[index].kind.members)) for index in mixed}

    @cached_property
    def drivers(self) -> dict[tuple[str, Driver], float]:
        """The share of the cars by class and driver."""
        names = [own.type for own in self.traffic.itineraries]
        numbers: dict[tuple[int, float | None], float] = defaultdict(float)
        for own in self.traffic.vehicles:
            if self.plans[own.itinerary].pairs:
                numbers[own.itinerary, own.speed_factor] += own.departures.number
        cars: dict[tuple[str, Driver], float] = defaultdict(float)
        for (index, factor), number in numbers.items():
            for name, share in self.parts[index].kind.members or [(names[index], 1.0)]:
                kind = self.traffic.types[name]
                driver = kind.driver._replace(factor=factor) if factor else kind.driver
                cars[min(kind.classes), driver] += number * share * self.parts[index].factor
        total = sum(cars.values())
        return (
            {key: count / total for key, count in cars.items()}
            if total
            else {(self.car_class, Driver()): 1.0}
        )

    @cached_property
    def background(self) -> dict[str, float]:
        """By edge, the vehicles that keep their routes and leave while the cars do.

        A vehicle counts as one car, except on an edge where its class has a lane of its own.
        """
        itineraries = list(self.traffic.itineraries)
        volume = self.volume_within(self.period.begin, self.period.end).tolist()
        by_classes: dict[tuple[frozenset[str], str], float] = defaultdict(float)
        for part, plan, count in zip(self.parts, self.plans, volume, strict=True):
            for route in plan.routes if plan.reason and part.kind.classes & ROAD_CLASSES else ():
                for edge in route.edges[slice(*itineraries[part.itinerary].stretch)]:
                    by_classes[part.kind.classes, edge] += count * route.probability
        flow: dict[str, float] = defaultdict(float)
        for (classes, edge), count in by_classes.items():
            reserved = [own for own in self.net.edges[edge].lanes.values() if not own.allows(self.car_class)]
            if "ignoring" in classes or not any(lane.allows(own) for lane in reserved for own in classes):
                flow[edge] += count
        return flow

    @cached_property
    def departures(self) -> Floats:
        """Rows of itinerary, begin, number and headway, with a column for each vehicle, trip or flow."""
        return (
            np.array([(own.itinerary, *own.departures[:3]) for own in self.traffic.vehicles]).reshape(-1, 4).T
        )

    def volume_within(self, begin: float, end: float) -> Floats:
        """By part, the vehicles that leave from `begin` to `end`."""
        itinerary, first, number, headway = self.departures
        last = first + number * headway
        # A flow's last headway reaches beyond its last vehicle. A time that is not known is never outside.
        overlap = np.where(last - headway < end, last, end) - np.maximum(first, begin)
        spread = last > first
        share = np.where(
            spread,
            np.maximum(overlap, 0) / np.where(spread, last - first, 1),
            ~((first < begin) | (first > end)),
        )
        numbers = np.bincount(itinerary.astype(np.int64), number * share)
        return np.array([numbers[part.itinerary] * part.factor for part in self.parts])


def read_city(files: SumoFiles) -> City:
    """Raises an InputError, with the file and line, for what SUMO would refuse too."""
    account = Account()
    account.see_options(files.name, files.named)
    net = read_net(files.network, account)
    traffic = read_traffic(files, net, account)
    itineraries = list(traffic.itineraries)
    for itinerary, example in zip(itineraries, traffic.examples, strict=True):
        if itinerary.type not in traffic.types:
            raise example.error(f"has the unknown type {itinerary.type!r}; add the file that defines it")
    scales = [files.number("scale", 1.0) * traffic.types[own.type].scale for own in itineraries]

    car_class, car_types, profile = _cars(files, traffic, itineraries, scales)
    net.signals.run(profile, files.begin, all_off=files.is_set("tls.all-off"))
    triggers = Triggers(net, profile, car_types, account)
    triggers.apply(traffic.triggers, car_class)
    planner = Planner(files, net, traffic, car_class, has_closures=bool(triggers.closed))
    if not planner.roads.edges:
        raise InputError(f"{net.name}: no lane allows the class {car_class!r}; give a network with roads")

    splits = [
        [Part(index, kind, share * scales[index]) for kind, share in planner.split(itinerary)]
        for index, itinerary in enumerate(itineraries)
    ]
    parts = [split[0] for split in splits] + [split[1] for split in splits if len(split) > 1]
    plans = [planner.plan(itineraries[index], kind, traffic.examples[index]) for index, kind, _ in parts]
    plans = planner.routed(plans, [part.kind for part in parts])
    city = City(files, net, traffic, car_class, planner.roads, parts, plans, triggers.closed, account)
    triggers.check_detours(edge for origin, _ in city.demand for edge in origin.edges)
    return city


def _cars(
    files: SumoFiles, traffic: Traffic, itineraries: list[Itinerary], scales: list[float]
) -> tuple[str, dict[tuple[str, ...], float], Profile]:
    """The commonest class of cars, their shares by the names of their types, and their departures."""
    numbers: dict[str, float] = defaultdict(float)
    for own in traffic.vehicles:
        numbers[itineraries[own.itinerary].type] += own.departures.number * scales[own.itinerary]
    by_class: Counter[str] = Counter()
    by_names: dict[tuple[str, ...], float] = defaultdict(float)
    car_share: dict[str, float] = defaultdict(float)
    for name, number in numbers.items():
        for member, share in single_types(traffic.types, name):
            if (vehicle_class := min(traffic.types[member].classes)) in CAR_CLASSES:
                by_class.update({vehicle_class: number * share})
                by_names[name, member] += number * share
                car_share[name] += share
    total = sum(by_names.values()) or 1.0
    factors = [scale * car_share[own.type] for own, scale in zip(itineraries, scales, strict=True)]
    profile = Profile(((own.departures, factors[own.itinerary]) for own in traffic.vehicles), files.begin)
    car_class = max(CAR_CLASSES[:-1], key=by_class.__getitem__)
    return car_class, {names: number / total for names, number in by_names.items()}, profile
