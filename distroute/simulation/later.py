"""A SUMO scenario moved to a later time, since a peak's slots may begin before SUMO's clock does."""

import math

from distroute.io.formats.xml_elements import Element, seconds

_TIMES = {
    **dict.fromkeys(("vehicle", "trip", "person", "container"), ("depart",)),
    **dict.fromkeys(("flow", "personFlow", "containerFlow", "interval"), ("begin", "end")),
    "stop": ("until", "arrival", "started", "ended", "jumpUntil"),
    "step": ("time",),  # of a speed sign
    "WAUT": ("refTime",),  # from which its switches count
}


def move_later(element: Element, shift: float) -> None:
    """Add `shift` seconds to the times in a file's element and below it."""
    if element.tag not in ("route", "routeDistribution"):  # whose stops count from each vehicle's departure
        _move(element, shift)


def _move(element: Element, shift: float) -> None:
    if element.tag == "WAUT":
        element.attributes.setdefault("refTime", "0")
    for name in _TIMES.get(element.tag, ()):
        if 0 <= (time := seconds(element.get(name, ""))) < math.inf:
            element.attributes[name] = f"{time + shift:.3f}"
    for child in element.children:
        _move(child, shift)
