"""What the signal programs do to one connection: its share of green, and the wait at red."""

import math
from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

from distroute.io.formats.sumo.nema import ring_phases
from distroute.io.formats.sumo.period import Profile
from distroute.io.formats.xml_elements import Element

SIGNAL_TAGS = ("tlLogic", "WAUT", "wautJunction")

_GO = "GgsOo"  # green with and without priority, right on red, and switched off


class Timing(NamedTuple):
    green: float  # share of the cycle
    wait: float  # seconds, the mean for a lone vehicle that comes at a random time


NO_SIGNAL = Timing(1.0, 0.0)


@dataclass(frozen=True)
class Program:
    element: Element
    phases: tuple[tuple[float, str], ...]  # of the cycle that it repeats: seconds and state

    def timing(self, index: int) -> Timing:
        cycle = sum(duration for duration, _ in self.phases)
        if not cycle:
            return NO_SIGNAL
        if any(index >= len(state) for _, state in self.phases):
            raise self.element.error(f"has a phase without a state for link index {index}; lengthen it")
        runs = groupby(self.phases, lambda phase: phase[1][index] in _GO)
        reds = [0.0 if go else sum(duration for duration, _ in run) for go, run in runs]
        if len(reds) > 1 and reds[0] and reds[-1]:
            reds = [reds[0] + reds[-1], *reds[1:-1]]
        return Timing(max(1 - sum(reds) / cycle, 0.0), sum(red**2 for red in reds) / (2 * cycle))


class Signals:
    """As in SUMO, the program that is loaded last is the one that runs, until a WAUT switches to another."""

    def __init__(self) -> None:
        self.running: dict[str, list[tuple[float, Program | None]]] = {}  # with their shares of the cars
        self._programs: dict[tuple[str, str], Element] = {}  # by signal and program
        self._first: dict[str, str] = {}  # by signal, the program with which it starts
        self._switches: dict[str, list[tuple[float, str]]] = defaultdict(list)  # by signal: time and program
        self._timetables: dict[str, Element] = {}

    def read(self, element: Element) -> None:
        """Take in one of `SIGNAL_TAGS`."""
        if element.tag == "WAUT":
            self._timetables[element["id"]] = element
        elif element.tag == "wautJunction":
            self._join(element)
        elif element.all("phase") or "off" in (element.get("programID"), element.get("type")):
            self._programs[element["id"], element.get("programID")] = element
            self._first[element["id"]] = element.get("programID")
        elif loaded := self._programs.get((element["id"], element.get("programID"))):
            # One without phases changes the offset and the parameters of a program that is loaded.
            loaded.attributes["offset"] = element.get("offset", loaded.get("offset", "0"))
            loaded.children += element.all("param")

    def run(self, profile: Profile, start: float, *, all_off: bool) -> None:
        """Settle which programs the cars meet, in a simulation that begins at `start`."""
        for signal, first in self._first.items():
            shares: dict[str, float] = defaultdict(float)
            switches = [(-math.inf, first), *sorted(self._switches[signal]), (math.inf, "")]
            for (begin, name), (end, _) in pairwise(switches):
                shares["off" if all_off else name] += profile.share(begin, end)
            self.running[signal] = [
                (share, self._program(signal, name, start)) for name, share in shares.items() if share > 1e-9
            ]

    def timing(self, signal: str, index: int) -> Timing:
        if signal not in self.running or index < 0:
            return NO_SIGNAL
        timings = [(share, program.timing(index)) for share, program in self.running[signal] if program]
        return Timing(
            green=1 - sum(share * (1 - own.green) for share, own in timings),
            wait=sum(share * own.wait for share, own in timings),
        )

    def is_off(self, signal: str) -> bool:
        """For most of the cars."""
        return sum(share for share, program in self.running.get(signal, ()) if program is None) > 0.5

    def _join(self, element: Element) -> None:
        signal = element["junctionID"]
        if (timetable := self._timetables.get(element["wautID"])) is None:
            raise element.error(f"names the unknown WAUT {element['wautID']!r}; define it first")
        reference = timetable.number("refTime", 0.0, minimum=-math.inf)
        switches = [(reference + own.number("time"), own["to"]) for own in timetable.all("wautSwitch")]
        for name in (timetable["startProg"], *(name for _, name in switches)):
            if (signal, name) not in self._programs and name != "off":
                raise timetable.error(f"names the program {name!r}, which signal {signal!r} lacks; add it")
        self._first[signal] = timetable["startProg"]
        self._switches[signal] += switches

    def _program(self, signal: str, name: str, start: float) -> Program | None:
        """None if it is switched off."""
        element = self._programs.get((signal, name))
        if element is None or "off" in (name, element.get("type")):
            return None
        phases = ring_phases(element) if element.get("type") == "NEMA" else _cycle(element, start)
        return Program(element, tuple(phases))


def _cycle(program: Element, start: float) -> list[tuple[float, str]]:
    """The phases that come round again and again, from the one that is shown at `start`."""
    phases = program.all("phase")
    fixed = program.get("type", "static") == "static"
    ends = list(accumulate(phase.number("duration") for phase in phases))
    offset = start if program.get("offset") == "begin" else program.number("offset", 0.0, minimum=-math.inf)
    place = bisect_right(ends, (start - offset) % ends[-1]) % len(phases) if ends[-1] else 0
    visited: list[int] = []
    while place not in visited:
        visited.append(place)
        place = _next_phase(phases, place, fixed)
    return [(_duration(phases[own], fixed), phases[own]["state"]) for own in visited[visited.index(place) :]]


def _next_phase(phases: list[Element], place: int, fixed: bool) -> int:
    """A fixed program takes the first of `next`. An actuated one, with traffic on all arms, skips least."""
    words = phases[place].get("next").split()
    if not words or words == ["-1"]:
        return (place + 1) % len(phases)
    if not all(word.isdecimal() and int(word) < len(phases) for word in words):
        raise phases[place].error(f"has next {' '.join(words)[:80]!r}, which is no phase's index; correct it")
    return int(words[0]) if fixed else min(map(int, words), key=lambda own: (own - place - 1) % len(phases))


def _duration(phase: Element, fixed: bool) -> float:
    duration = phase.number("duration")
    if fixed:
        return duration
    least, most = (phase.number(name, -1.0, minimum=-1.0) for name in ("minDur", "maxDur"))
    return max(duration if most < 0 else min(duration, most), least)
