"""A NEMA controller's two rings as one sequence of phases, when every phase is called and runs to its end."""

import re
from itertools import pairwise
from typing import NamedTuple

from distroute.io.formats.xml_elements import Element


class _Phase(NamedTuple):
    green: float
    clearance: float  # yellow and red
    state: str


def ring_phases(program: Element) -> list[tuple[float, str]]:
    """Seconds and state. Both rings cross a barrier together, so the quicker one holds its last green."""
    phases = {
        own["name"].strip(): _Phase(
            green=own.number("maxDur" if "maxDur" in own else "duration"),
            clearance=own.number("yellow", 0.0) + own.number("red", 0.0),
            state=own["state"],
        )
        for own in program.all("phase")
    }
    greens: list[tuple[float, float, str]] = []  # begin, end and state
    barrier = 0.0
    for side in zip(*(_sides(program, ring, phases) for ring in (0, 1)), strict=True):
        next_barrier = barrier + max(sum(own.green + own.clearance for own in ring) for ring in side)
        for ring in side:
            time = barrier
            for place, phase in enumerate(ring, 1):
                end = next_barrier - phase.clearance if place == len(ring) else time + phase.green
                greens.append((time, end, phase.state))
                time = end + phase.clearance
        barrier = next_barrier
    cuts = sorted({0.0, barrier, *(time for green in greens for time in green[:2])})
    red = "r" * min(len(phase.state) for phase in phases.values())
    sequence = []
    for begin, end in pairwise(cuts):
        shown = [state for first, last, state in greens if first <= begin < last]
        lights = (next((own for own in link if own != "r"), "r") for link in zip(red, *shown, strict=False))
        sequence.append((end - begin, "".join(lights)))
    return sequence


def _sides(program: Element, ring: int, phases: dict[str, _Phase]) -> list[list[_Phase]]:
    """A ring's phases before the one barrier, and before the other."""
    given = program.parameters()
    order = _names(given.get(f"ring{ring + 1}", ""))
    barriers = given.get("barrierPhases", ""), given.get("coordinatePhases", given.get("barrier2Phases", ""))
    last = [name for barrier in barriers for name in _names(barrier)[ring : ring + 1]]
    if len(last) < 2 or not set(last) <= set(order):
        mend = "give it the parameters ring1, ring2, barrierPhases and barrier2Phases"
        raise program.error(f"does not say where ring {ring + 1} meets its barriers; {mend}")
    if unknown := set(order) - phases.keys() - {"0"}:
        raise program.error(f"has no phase named {min(unknown)}, which ring {ring + 1} lists; add it")
    start = order.index(last[0]) + 1
    order = order[start:] + order[:start]
    middle = order.index(last[1]) + 1
    return [[phases[name] for name in side if name != "0"] for side in (order[:middle], order[middle:])]


def _names(text: str) -> list[str]:
    return re.findall(r"[^\s,]+", text)
