"""Vehicle types and their distributions: class, speed and headway."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from distroute.io.formats.sumo.vehicle_classes import class_named
from distroute.io.formats.xml_elements import Element, is_true, seconds

_BUILT_IN = {"VEH": "passenger", "TAXI": "taxi", "BIKE": "bicycle", "RAIL": "rail", "PED": "pedestrian"}
_TOWN_SPEED = 50 / 3.6


class Driver(NamedTuple):
    """The defaults are SUMO's for a car. Its speed is  min(top_speed, factor * min(limit, desired_speed))."""

    top_speed: float = 200 / 3.6
    desired_speed: float = math.inf
    factor: float = 1.0
    tau: float = 1.0
    length: float = 5.0
    gap: float = 2.5

    @property
    def headway(self) -> float:
        """Seconds, in a platoon in town."""
        return self.tau + (self.length + self.gap) / _TOWN_SPEED


class VehicleType(NamedTuple):
    classes: frozenset[str]  # several for a distribution
    scale: float = 1.0  # SUMO multiplies the type's vehicles by this
    on_call: bool = False  # a taxi that is dispatched
    weight: float = 1.0  # in a distribution that gives it no other
    members: tuple[tuple[str, float], ...] = ()  # of a distribution: types, each with its probability
    driver: Driver = Driver()


Types = dict[str, VehicleType]


def built_in_types() -> Types:
    return {f"DEFAULT_{name}TYPE": VehicleType(frozenset([own])) for name, own in _BUILT_IN.items()}


def read_type(element: Element, types: Types) -> VehicleType:
    if "refId" in element and element["refId"] not in types:
        raise element.error(f"names the unknown type {element['refId']!r}; define it first")
    base = types.get(element.get("refId"), VehicleType(frozenset(["passenger"])))
    model = next((own for own in element.children if own.tag.startswith("carFollowing")), element)
    driver = Driver(
        top_speed=element.number("maxSpeed", base.driver.top_speed, minimum=1e-6),
        desired_speed=element.number("desiredMaxSpeed", base.driver.desired_speed, minimum=1e-6),
        factor=speed_factor(element) or base.driver.factor,
        tau=model.number("tau", element.number("tau", base.driver.tau)),
        length=element.number("length", base.driver.length),
        gap=element.number("minGap", base.driver.gap),
    )
    taxi = is_on_call(element)
    return VehicleType(
        classes=frozenset([class_named(element["vClass"])]) if "vClass" in element else base.classes,
        scale=element.number("scale", base.scale),
        on_call=base.on_call if taxi is None else taxi,
        weight=element.number("probability", base.weight),
        driver=driver,
    )


def read_distribution(element: Element, types: Types) -> VehicleType:
    listed = element.get("vTypes").split()
    inside = element.all("vType")
    names = listed + [own.get("id") or own["refId"] for own in inside]
    if unknown := set(names) - types.keys():
        raise element.error(f"names the unknown type {min(unknown)!r}; add the file that defines it")
    if element["id"] in names:
        raise element.error("has itself as a member; give the two different ids")
    weights = probabilities(element, [types[name].weight for name in listed])
    weights += [own.number("probability", types[own.get("id") or own["refId"]].weight) for own in inside]
    if not sum(weights):
        raise element.error("has no type with a probability above 0; add one")
    members = [
        (member, weight * share)
        for name, weight in zip(names, weights, strict=True)
        for member, share in single_types(types, name)
        if weight
    ]
    return mixed_type(types, members)


def mixed_type(types: Types, members: list[tuple[str, float]]) -> VehicleType:
    """The distribution of the named types, with these weights."""
    total = sum(weight for _, weight in members)
    return VehicleType(
        classes=frozenset().union(*(types[name].classes for name, _ in members)),
        scale=sum(types[name].scale * weight for name, weight in members) / total,
        on_call=any(types[name].on_call for name, _ in members),
        members=tuple((name, weight / total) for name, weight in members),
    )


def single_types(types: Types, name: str) -> Iterator[tuple[str, float]]:
    """A distribution's members with their probabilities, or else the type itself."""
    yield from types[name].members or [(name, 1.0)]


def probabilities(distribution: Element, defaults: list[float]) -> list[float]:
    given = list(map(seconds, distribution.get("probabilities").split()))
    if not all(0 <= value < math.inf for value in given):
        raise distribution.error("has probabilities that are not all numbers of at least 0; correct them")
    return given[: len(defaults)] + defaults[len(given) :]


def speed_factor(element: Element) -> float | None:
    """A type's or a vehicle's own. Of a distribution, such as norm(1.1,0.1), it is the mean."""
    if "speedFactor" not in element:
        return None
    text = element["speedFactor"]
    factor = seconds(mean[1] if (mean := re.match(r"\s*normc?\(([^,)]*)", text)) else text)
    if not 0 < factor < math.inf:
        raise element.error(f"has speedFactor {text[:80]!r}, which is no valid factor; correct it")
    return factor


def is_on_call(element: Element) -> bool | None:
    """None if the type or the vehicle does not say whether it has the taxi device."""
    value = element.parameters().get("has.taxi.device") if element.children else None
    return None if value is None else is_true(value)
