"""The files that go with a network when no configuration names them, and the flows of a matrix."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from distroute import limits
from distroute.io.diagnostics import Reading, counted
from distroute.io.folder import holds_matrix
from distroute.io.formats.matrices import read_intervals
from distroute.io.formats.xml_elements import Element, elements, root_tag, seconds

VEHICLE_TAGS = ("vehicle", "trip", "flow")

_ROOTS = {
    **dict.fromkeys(("routes", "trips", "flows"), "route-files"),
    **dict.fromkeys(
        ("additional", "additionals", "add", "tazs", "districts", "tlLogics"), "additional-files"
    ),
}
# SUMO does not mind a root's name, so a file with another one goes by its first element.
_FIRST_ELEMENTS = {
    **dict.fromkeys(
        (*VEHICLE_TAGS, "vType", "vTypeDistribution", "route", "routeDistribution"), "route-files"
    ),
    **dict.fromkeys(("taz", "tlLogic", "rerouter", "variableSpeedSign", "calibrator"), "additional-files"),
}
_OUTPUTS = ("snapshot", "route-alternatives", "net", "network")


class _Entry(NamedTuple):
    stage: int  # each program's output is at a later one than its input: flow, trip, routed flow, vehicle
    depart: float | None  # None for a flow


def files_beside(network: Path, reading: Reading) -> dict[str, tuple[Path, ...]]:
    """The route files and the additional files, by SUMO's option. A file in `ignore` is left out."""
    found: dict[str, list[Path]] = {"route-files": [], "additional-files": []}
    for path in sorted(network.parent.iterdir()):
        name = path.name.lower().removesuffix(".gz")
        # duarouter writes its alternatives beside the routes, for the same vehicles.
        fits = name.endswith(".xml") and not name.endswith((".alt.xml", ".net.xml")) and name[0] != "."
        if fits and path.name not in reading.options.ignore and (option := _option_of(path)):
            found[option].append(path)
    found["route-files"] = _without_sources(found["route-files"], reading)
    return {option: tuple(paths) for option, paths in found.items()}


def matrix_flows(matrices: list[Path], loaded: list[Path], reading: Reading) -> list[Element]:
    """A flow for each cell. None if the files have vehicles, which od2trips may have made of them."""
    types = set()
    for element in (element for path in loaded if matrices for element in _flattened(path)):
        if element.tag in VEHICLE_TAGS:
            return []
        if element.tag in ("vType", "vTypeDistribution"):
            types |= {own.get("id") for own in (element, *element.all("vType"))}
    flows: list[Element] = []
    for path in matrices:
        for part in read_intervals(path, reading):
            limits.require_within(len(flows) + len(part.counts), limits.USERS, "cells", path.name)
            shared = {"begin": f"{part.begin:.3f}", "end": f"{part.end:.3f}"}
            if part.vehicle_type in types:
                shared["type"] = part.vehicle_type
            elif types and part.vehicle_type:
                reading.assume(
                    f"{path.name}: no vType is named {part.vehicle_type!r}, so its trips are by car"
                )
            cells = zip(
                part.origins, part.destinations, part.counts.tolist(), part.lines.tolist(), strict=True
            )
            for origin, destination, count, line in cells:
                # Only a random flow can have a fraction of a vehicle.
                rate = count / (part.end - part.begin)
                amount = {"number": f"{count:.0f}"} if count.is_integer() else {"period": f"exp({rate!r})"}
                ends = {"id": f"cell{len(flows) + 1}", "fromTaz": origin, "toTaz": destination}
                flows.append(Element("flow", ends | shared | amount, path, line))
    return sorted(flows, key=lambda flow: flow.number("begin"))


def flow_of(vehicle: str) -> str | None:
    """SUMO names the vehicles of the flow f as f.0, f.1 and so on."""
    flow, dot, number = vehicle.rpartition(".")
    return flow if dot and number.isdecimal() else None


def _option_of(path: Path) -> str | None:
    root = root_tag(path) or ""
    if root in _ROOTS or root in _OUTPUTS or holds_matrix(path):
        return _ROOTS.get(root)
    first = next(elements(path), None)
    return _FIRST_ELEMENTS.get(first.tag) if first else None


def _flattened(path: Path) -> Iterator[Element]:
    for element in elements(path):
        yield from element.children if element.tag == "interval" else [element]


def _without_sources(paths: list[Path], reading: Reading) -> list[Path]:
    """Leave out a file of flows or trips if most of them are also there as routes made from them."""
    if len(paths) < 2:
        return paths
    entries = {path: _entries(path) for path in paths}
    for path in paths:
        own = entries[path]
        made = {other: _made_from(own, theirs) for other, theirs in entries.items() if other != path}
        repeated = set().union(*made.values())
        if 2 * len(repeated) <= len(own):
            continue
        del entries[path]
        names = " and ".join(other.name for other, ids in made.items() if ids)
        text = f"{path.name} is left out, as {names} has the vehicles that were made from it"
        if lost := len(own) - len(repeated):
            reading.note(
                f"{text}, but for {counted(lost, 'trip or flow')}; to choose, name the files in a .sumocfg"
            )
        else:
            reading.assume(text)
    return list(entries)


def _entries(path: Path) -> dict[str, _Entry]:
    entries = {}
    for element in _flattened(path):
        if element.tag in VEHICLE_TAGS:
            routed = "route" in element or any(own.tag.startswith("route") for own in element.children)
            depart = None if element.tag == "flow" else seconds(element.get("depart"))
            entries[element["id"]] = _Entry(2 * routed + (element.tag != "flow"), depart)
    return entries


def _made_from(sources: dict[str, _Entry], others: dict[str, _Entry]) -> set[str]:
    """The ids of the sources that have become some of the others. Ids alone may agree by chance."""
    changed: set[str] = set()
    unchanged: set[str] = set()
    for name, entry in others.items():
        source = sources.get(name)
        if source and source.stage <= entry.stage and _leave_together(source, entry):
            (changed if source.stage < entry.stage else unchanged).add(name)
        flow = flow_of(name)
        if flow in sources and sources[flow].depart is None and entry.depart is not None:
            changed.add(flow)
    return changed and changed | unchanged


def _leave_together(first: _Entry, second: _Entry) -> bool:
    if first.depart is None or second.depart is None:
        return first.depart is second.depart
    return not abs(first.depart - second.depart) > 1  # also if neither is a number
