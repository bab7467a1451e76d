"""MATSim's network.xml, after `network_v2.dtd` of github.com/matsim-org/matsim-libs.

Links run one way. Lengths are in meters, speeds in m/s, and capacities are whole links' over `capperiod`.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distroute.errors import InputError
from distroute.io.diagnostics import Reading
from distroute.io.formats.dialect import Dialect, has_headers
from distroute.io.formats.layout import NetworkTables
from distroute.io.formats.xml_elements import CHUNK_BYTES, Element, Parser, xml_bytes
from distroute.io.tables import Table, memory_table
from distroute.io.units import crs_named

_CRS = "coordinateReferenceSystem"


def read_layout(path: Path, reading: Reading) -> NetworkTables:
    """Elements' attributes become columns, nested ones too. A message's row is the line of the file."""
    rows: dict[str, list[dict[str, Any]]] = {"node": [], "link": []}
    lines: dict[str, list[int]] = {"node": [], "link": []}
    tags: dict[str, Any] = {}
    parser, data = Parser(path, depth=2), xml_bytes(path)
    for element in parser.elements(data[at : at + CHUNK_BYTES] for at in range(0, len(data), CHUNK_BYTES)):
        if parser.root and _name(parser.root) != "network":
            break
        if (name := _name(element)) in rows:
            rows[name].append(_nested_attributes(element) | element.attributes)
            lines[name].append(element.line)
        else:
            tags |= element.attributes if name == "links" else _nested_attributes(element)
    if parser.root is None or _name(parser.root) != "network":
        raise InputError(f"{path.name}: not a MATSim network, as it does not begin with <network>")
    tags |= parser.root.attributes
    if not rows["link"]:
        raise InputError(f"{path.name}: there are no links; give a MATSim network that has some")
    links, nodes = (
        memory_table(rows[name], path.name, f"{name}s", reading, rows=np.array(lines[name]))
        for name in ("link", "node")
    )
    metadata = memory_table([{"capperiod": "01:00:00"} | tags], path.name, "metadata", reading)
    metadata.mark_harmless("MATSim ignores it", *{"capDivider", "capdivider", "capPeriod"} & set(tags))
    metadata.mark_harmless(
        "it is for simulation or display", "effectivecellsize", "effectivelanewidth", "xml:lang"
    )
    if (hours := _hours(metadata)) != 1:
        reading.note(f"{path.name}: capacities cover {hours:g} hours (capperiod), and were made hourly")
        links = links.with_columns(capacity=links.numbers("capacity", minimum=0) / hours)
    crs = metadata.text(_CRS)[0] if metadata.has(_CRS) else None
    crs = {"Atlantis": None, "WGS84": "EPSG:4326"}.get(crs or "", crs_named(crs))
    return NetworkTables(links, nodes if len(nodes) else None, "MATSim", "matsim", crs)


def _name(element: Element) -> str:
    return element.tag.rpartition(":")[2]


def _nested_attributes(element: Element) -> dict[str, str]:
    if _name(element) == "attribute":
        return {element.get("name"): element.text}
    return {name: text for child in element.children for name, text in _nested_attributes(child).items()}


def _hours(metadata: Table) -> float:
    text = metadata.text("capperiod")[0] or ""
    parts = re.fullmatch(r"(\d{1,4}):(\d\d)(?::(\d\d))?", text)
    hours = sum(int(part or 0) / 60**k for k, part in enumerate(parts.groups())) if parts else 0
    if not hours:
        raise InputError(
            f"{metadata.name}: capperiod {text[:40]!r} is no length of time; write it as 01:00:00"
        )
    return hours


def _prepare(tables: NetworkTables) -> NetworkTables:
    links = tables.links
    modes = links.unwatched.text("modes") if links.has("modes") else None
    links = links.derived(
        "allowed_uses", np.full(len(links), "car") if modes is None else modes.fill_null("car"), "modes"
    )
    if links.has("permlanes"):
        links = links.derived("lanes", links.unwatched.floats("permlanes"), "permlanes")
    if links.has("freespeed"):  # transit links may have an infinite speed
        instant = links.unwatched.floats("freespeed") == np.inf
        if instant.any():
            speeds = links.unwatched.text("freespeed").scatter(np.flatnonzero(instant), None)
            links = links.derived("free_flow_time", np.where(instant, 0, np.nan))
            links = links.derived("free_speed", speeds, "freespeed")
    return replace(tables, links=links.without("modes", "permlanes"))


MATSIM = Dialect(
    name="matsim",
    title="MATSim",
    format="MATSim",
    recognises=lambda tables: (
        has_headers(tables.links, "freespeed", "permlanes")
        and not has_headers(tables.links, "free_flow_time")
    ),
    prepare=_prepare,
    length={"length": "meter"},
    speed_unit="m/s",
    harmless={
        "every MATSim link runs one way": "oneway",
        "it is a count, for comparison": "volume",
        "freespeed is the speed that counts": "allowed_speed",
    },
)
