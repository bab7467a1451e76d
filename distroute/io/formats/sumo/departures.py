"""When the vehicles of a `vehicle`, `trip` or `flow` leave."""

import math
import re
from typing import NamedTuple

import numpy as np

from distroute import limits
from distroute.arrays import Floats
from distroute.io.formats.xml_elements import Element, seconds

RATES = ("period", "vehsPerHour", "perHour", "probability")

_ON_REQUEST = ("triggered", "containerTriggered", "split")
_DAY = 86400.0
_LATEST = 1e12  # beyond this, a float has no milliseconds


class Departures(NamedTuple):
    """`number` vehicles from `begin` on, `headway` apart. In a random flow both are means."""

    begin: float  # NaN for a vehicle that waits for its passengers
    number: float = 1.0
    headway: float = 0.0
    random: str = ""  # SUMO's "probability" or "exp", or "spread": one at a whole second in each headway
    counted: bool = True  # false if a random flow stops at a time, not at a number

    @property
    def end(self) -> float:
        return self.begin + self.number * self.headway

    def draw(self, random: np.random.Generator) -> Floats:
        if not self.random:
            return self.begin + self.headway * np.arange(self.number)
        if self.random == "spread":
            return np.floor(
                self.begin + self.headway * (np.arange(self.number) + random.random(int(self.number)))
            )
        size = math.ceil(self.number if self.counted else self.number + 8 * math.sqrt(self.number) + 10)
        if self.random == "exp":
            times = self.begin + np.cumsum(random.exponential(self.headway, size))
        else:
            times = self.begin - 1.0 + np.cumsum(random.geometric(1 / self.headway, size)).astype(np.float64)
        return times if self.counted else times[times < self.end]


def start_time(element: Element, default: float) -> float:
    """The `depart` or `begin` of a vehicle, a person or a flow; NaN if another's arrival sets it off."""
    name = "begin" if element.tag.lower().endswith("flow") else "depart"
    text = element.get(name, "begin") if name == "begin" else element[name]
    return math.nan if text in _ON_REQUEST else default if text in ("begin", "now") else element.number(name)


def flow_end(element: Element, begin: float, last: float) -> float:
    """Where a flow ends unless its number runs out first. `last` is the end of the simulation."""
    if "number" in element and "end" not in element and any(rate in element for rate in RATES):
        return math.inf
    return element.number("end", last if last < math.inf else begin + _DAY)


def read_departures(element: Element, first: float, last: float) -> Departures:
    """Those from `first` to `last`, when the simulation begins and ends. A bad figure is an InputError."""
    begin = start_time(element, first)
    if begin > _LATEST:
        raise element.error(f"leaves at {begin:g} s, later than any simulation runs; correct it")
    if element.tag != "flow" or math.isnan(begin):
        return Departures(begin, 0.0 if begin < first or begin >= last else element.number("number", 1.0))
    end, number = flow_end(element, begin, last), element.number("number", math.inf)
    if end < begin and "end" in element:
        raise element.error("ends before it begins; correct its times")
    headway, random = _headway(element, max(end - begin, 0.0), number)
    if not headway:
        count = number * (first <= begin < last)
    elif random:
        begin = max(begin, first)
        count = min(number, max(min(end, last) - begin, 0.0) / headway)
    else:
        skipped = max(np.ceil((first - begin) / headway), 0.0)
        count = max(min(number, np.ceil((min(end, last) - begin) / headway - 1e-9)) - skipped, 0.0)
        begin += skipped * headway
    limits.require_within(count, limits.USERS, "vehicles", f"{element.path.name}, line {element.line}")
    return Departures(float(begin), float(count), headway, random, count == number)


def _headway(element: Element, duration: float, number: float) -> tuple[float, str]:
    given = [rate for rate in RATES if rate in element]
    if len(given) > 1 or not (given or "number" in element):
        raise element.error(f"needs a number, or just one of {', '.join(RATES)}; correct it")
    if not given:
        return duration / max(number, 1), ""
    name, poisson = given[0], re.fullmatch(r"exp\((.*)\)", element[given[0]].strip())
    value = seconds(poisson[1] if poisson else element[name])
    if not 1e-12 < value <= (1 if name == "probability" else 1e12):
        raise element.error(f"has {name} {element[name][:80]!r}, which is no valid rate; correct it")
    if poisson or name == "probability":
        return 1 / value, "exp" if poisson else "probability"
    # SUMO counts time in milliseconds.
    return max(round(value if name == "period" else 3600 / value, 3), 0.001), ""
