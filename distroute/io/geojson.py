"""Link results as GeoJSON lines."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from distroute.errors import InputError
from distroute.io.diagnostics import counted
from distroute.io.network_reader import read_network
from distroute.io.results import plain
from distroute.io.scenario import Scenario
from distroute.io.tables.table import Table
from distroute.io.units import could_be_degrees
from distroute.network.graph import Network

Line = list[list[float]]


def write_geojson(path: Path, results: Table, properties: pl.DataFrame, scenario: Scenario) -> None:
    """A feature for each row of `results`, drawn along the link's WKT `geometry` or else straight."""
    network = read_network(scenario)
    links = results.positions("link_id", network.link_ids, "link")
    lines = list(_lines(network, _shapes(scenario)))
    drawn = [line for link in links if (line := lines[link])]
    if not drawn:
        raise InputError(f"{scenario.name}: there are no coordinates; add x_coord and y_coord in nodes.csv")
    if missing := len(links) - len(drawn):
        scenario.reading.note(f"no geometry for {counted(missing, 'link')}, for want of coordinates")
    head = {"type": "FeatureCollection", **_reference_system(drawn, scenario)}
    with path.open("w", encoding="utf-8") as file:
        file.write(json.dumps(head)[:-1] + ', "features": [')
        for index, (link, row) in enumerate(zip(links, properties.iter_rows(named=True), strict=True)):
            shape = {"type": "LineString", "coordinates": lines[link]} if lines[link] else None
            feature = {"type": "Feature", "properties": plain(row), "geometry": shape}
            file.write(("," if index else "") + "\n" + json.dumps(feature, ensure_ascii=False, default=str))
        file.write("\n]}\n")


def _shapes(scenario: Scenario) -> list[str | None]:
    """Each link's WKT, from its own row or from GMNS's table of geometry."""
    links = scenario.table("links")
    shapes = links.text("geometry").to_list() if links.has("geometry") else [None] * len(links)
    if links.has("geometry_id") and (table := scenario.optional("geometry")) is not None:
        shared = dict(zip(table.labels("geometry_id"), table.text("geometry"), strict=True))
        return [
            own or shared.get(label) for own, label in zip(shapes, links.text("geometry_id"), strict=True)
        ]
    return shapes


def _lines(network: Network, shapes: list[str | None]) -> Iterator[Line | None]:
    points = np.full((network.node_count, 2), np.nan) if network.coordinates is None else network.coordinates
    for tail, head, shape in zip(
        points[network.tail].tolist(), points[network.head].tolist(), shapes, strict=True
    ):
        line = _parsed(shape) or [tail, head]
        # The two directions of a road often share one shape.
        if math.dist(line[0], tail) + math.dist(line[-1], head) > math.dist(line[0], head) + math.dist(
            line[-1], tail
        ):
            line.reverse()
        yield line if np.isfinite(line).all() else None


def _parsed(shape: str | None) -> Line | None:
    inside = re.fullmatch(r"(?:MULTI)?LINESTRING[ ZM]*\(+([^()]*)\)+", shape or "", re.IGNORECASE)
    try:
        line = [[float(x), float(y)] for x, y, *_ in map(str.split, inside[1].split(","))] if inside else []
    except ValueError:
        return None
    return line if len(line) > 1 else None


def _reference_system(lines: list[Line], scenario: Scenario) -> dict[str, Any]:
    """GeoJSON means longitude and latitude; GDAL and QGIS still honour the older `crs` member."""
    crs = scenario.layout.units.crs
    code = re.fullmatch(r"EPSG:(\d+)", crs or "")
    if code and code[1] != "4326":
        return {"crs": {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code[1]}"}}}
    if not could_be_degrees(np.array([line[0] for line in lines])):
        scenario.reading.note(
            "the coordinates are not degrees and have no EPSG code, so a GIS will misplace them; give --crs"
        )
    return {}
