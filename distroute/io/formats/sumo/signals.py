"""What a signal program does to one connection: its share of green, and the wait at red."""

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from distroute.io.formats.xml_elements import Element

_GO = "GgsOo"  # green with and without priority, right on red, and switched off


class Timing(NamedTuple):
    green: float  # share of the cycle
    wait: float  # seconds, the mean for a lone vehicle that comes at a random time


NO_SIGNAL = Timing(1.0, 0.0)


@dataclass(frozen=True)
class Program:
    element: Element
    phases: tuple[tuple[float, str], ...]  # seconds and state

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
    """As in SUMO, the program that is loaded last is the one that runs, unless a WAUT starts another."""

    def __init__(self) -> None:
        self.running: dict[str, Program] = {}
        self._programs: dict[tuple[str, str], Program] = {}
        self._first_programs: dict[str, str] = {}  # by WAUT

    def read(self, element: Element) -> None:
        """Take in a `tlLogic`, `WAUT` or `wautJunction`, and pass over anything else."""
        if element.tag == "tlLogic":
            timed = "maxDur" if element.get("type") == "NEMA" else "duration"
            phases = tuple((phase.number(timed), phase["state"]) for phase in element.all("phase"))
            if phases or element.get("programID") == "off":  # one without phases only shifts the offset
                program = self.running[element["id"]] = Program(element, phases)
                self._programs[element["id"], element.get("programID")] = program
        elif element.tag == "WAUT":
            self._first_programs[element["id"]] = element.get("startProg")
        elif element.tag == "wautJunction":
            key = element["junctionID"], self._first_programs.get(element["wautID"], "")
            if key in self._programs:
                self.running[key[0]] = self._programs[key]

    def timing(self, signal: str, index: int) -> Timing:
        return self.running[signal].timing(index) if signal in self.running and index >= 0 else NO_SIGNAL
