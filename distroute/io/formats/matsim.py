"""MATSim's network.xml, after `network_v2.dtd` of github.com/matsim-org/matsim-libs, and its tables of links.

Links run one way. Lengths are in meters, speeds in m/s, and capacities are whole links' over `capperiod`.
"""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distroute.arrays import Ints
from distroute.errors import InputError
from distroute.io.diagnostics import Reading, counted, listing
from distroute.io.formats.access import ANY, is_for_cars
from distroute.io.formats.dialect import Dialect, has_headers
from distroute.io.formats.layout import NetworkTables
from distroute.io.formats.xml_elements import CHUNK_BYTES, Element, Parser, xml_bytes
from distroute.io.tables import Table, memory_table
from distroute.io.units import crs_named
from distroute.network.graph import Network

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
        reading.assume(f"{path.name}: capacities cover {hours:g} hours (capperiod), and were made hourly")
        links = links.with_columns(capacity=links.numbers("capacity", minimum=0) / hours)
    crs = metadata.text(_CRS)[0] if metadata.has(_CRS) else None
    return NetworkTables(links, nodes if len(nodes) else None, "MATSim", "matsim", crs_named(crs))


def disallowed_turns(links: Table, network: Network) -> Ints:
    """(bans, 2), from `disallowedNextLinks`. It lists, by mode, the runs of links that may not follow."""
    column = "disallowedNextLinks"
    use = links.reading.options.use
    modes = {"car" if is_for_cars(word) or word == ANY else word for word in use.split(",")}
    bans, longer = [], []
    for link, cell in enumerate(links.text(column)):
        try:
            runs = [run for mode, runs in json.loads(cell or "{}").items() if mode in modes for run in runs]
            following = [network.link_index.get(str(run[0])) for run in runs if len(run) == 1]
        except (ValueError, TypeError, AttributeError, KeyError, RecursionError):
            raise links.error(
                link, f"{column} {links.shown(column, link)} is not as MATSim writes it"
            ) from None
        bans += [(link, after) for after in following if after is not None]
        longer += [links.row_numbers[link] for run in runs if len(run) > 1]
    if longer:
        links.reading.note(
            f"{links.name}: {counted(len(longer), 'ban')} of {column} (rows {listing(longer)}) cannot be "
            "obeyed, as only a single turn can be banned, and not a run of several"
        )
    before, after = np.array(bans, dtype=np.int64).reshape(-1, 2).T
    return np.column_stack([before, after])[network.head[before] == network.tail[after]]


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


def _recognises(tables: NetworkTables) -> bool:
    """Also output_links.csv and the shapefiles, which have `lanes`. GMNS spells the speed `free_speed`."""
    links = tables.links
    if not has_headers(links, "freespeed") or has_headers(links, "free_flow_time"):
        return False
    has_own_ends = has_headers(links, "fromID", "toID") or has_headers(links, "link", "from_node", "to_node")
    is_export = links.header("freespeed").lower() == "freespeed" and (
        has_own_ends or has_headers(links, "modes")
    )
    return is_export or has_headers(links, "permlanes")


def _prepare(tables: NetworkTables) -> NetworkTables:
    links = tables.links
    if tables.dialect is None:
        links.reading.assume(
            f"{links.name}: as in MATSim, lengths were taken in meters, speeds in m/s, and capacities as "
            "whole links' in an hour"
        )
    links.mark_harmless("it is a flow of MATSim's run", *(c for c in links.columns if c.startswith("vol_")))
    if modes := next(filter(links.has, ("modes", "allowedModes")), None):
        links = links.derived("allowed_uses", links.unwatched.text(modes).fill_null("car"), modes)
    if links.has("permlanes"):
        links = links.derived("lanes", links.unwatched.floats("permlanes"), "permlanes")
    if links.has("freespeed"):  # transit links may have an infinite speed
        instant = links.unwatched.floats("freespeed") == np.inf
        if instant.any():
            speeds = links.unwatched.text("freespeed").scatter(np.flatnonzero(instant), None)
            links = links.derived("free_flow_time", np.where(instant, 0, np.nan))
            links = links.derived("free_speed", speeds, "freespeed")
    return replace(tables, links=links.without("modes", "allowedModes", "permlanes"))


MATSIM = Dialect(
    name="matsim",
    title="MATSim",
    format="MATSim",
    recognises=_recognises,
    prepare=_prepare,
    length={"length": "meter"},
    speed_unit="m/s",
    harmless={
        "every MATSim link runs one way": "oneway",
        "capacity is the whole link's": "lanes permlanes",
        "it is a count, for comparison": "volume",
        "freespeed is the speed that counts": "allowed_speed",
    },
)
