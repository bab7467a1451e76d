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
from distroute.io.coordinates import in_degrees
from distroute.io.diagnostics import counted
from distroute.io.formats.wkt import Line, link_shapes, parse_line
from distroute.io.network_reader import read_network
from distroute.io.results import plain
from distroute.io.scenario import Scenario
from distroute.io.tables.table import Table
from distroute.io.units import could_be_degrees
from distroute.network.graph import Network


def write_geojson(path: Path, results: Table, properties: pl.DataFrame, scenario: Scenario) -> None:
    """A feature for each row of `results`, drawn along the link's WKT `geometry` or else straight."""
    network = read_network(scenario)
    links = results.positions("link_id", network.link_ids, "link")
    lines = list(_lines(network, link_shapes(scenario.table("links"), scenario.optional("geometry"))))
    drawn = [line for link in links if (line := lines[link])]
    if not drawn:
        raise InputError(f"{scenario.name}: there are no coordinates; add x_coord and y_coord in nodes.csv")
    if missing := len(links) - len(drawn):
        scenario.reading.note(f"no geometry for {counted(missing, 'link')}, for want of coordinates")
    head = {"type": "FeatureCollection", **_reprojected([line for line in lines if line], scenario)}
    with path.open("w", encoding="utf-8") as file:
        file.write(json.dumps(head)[:-1] + ', "features": [')
        for index, (link, row) in enumerate(zip(links, properties.iter_rows(named=True), strict=True)):
            shape = {"type": "LineString", "coordinates": lines[link]} if lines[link] else None
            feature = {"type": "Feature", "properties": plain(row), "geometry": shape}
            file.write(("," if index else "") + "\n" + json.dumps(feature, ensure_ascii=False, default=str))
        file.write("\n]}\n")


def _lines(network: Network, shapes: list[str | None]) -> Iterator[Line | None]:
    points = np.full((network.node_count, 2), np.nan) if network.coordinates is None else network.coordinates
    for tail, head, shape in zip(
        points[network.tail].tolist(), points[network.head].tolist(), shapes, strict=True
    ):
        line = parse_line(shape) or [tail, head]
        # The two directions of a road often share one shape.
        if math.dist(line[0], tail) + math.dist(line[-1], head) > math.dist(line[0], head) + math.dist(
            line[-1], tail
        ):
            line.reverse()
        yield line if np.isfinite(line).all() else None


def _reprojected(lines: list[Line], scenario: Scenario) -> dict[str, Any]:
    """Turn the lines into longitude and latitude, as GeoJSON has them; failing that, name their system."""
    crs, points = scenario.layout.units.crs, np.array([point for line in lines for point in line])
    degrees = in_degrees(points, crs) if crs else None
    if degrees is not None and could_be_degrees(degrees):
        for line, part in zip(
            lines, np.split(degrees, np.cumsum([len(line) for line in lines])), strict=False
        ):
            line[:] = part.tolist()
    elif crs and degrees is None:
        mend = "run pip install 'distroute[gis]'"
        scenario.reading.note(
            f"the coordinates stay in {crs[:60]}, which web maps misplace; to reproject them, {mend}"
        )
        if code := re.fullmatch(r"EPSG:(\d+)", crs):  # GDAL and QGIS still honour this older member
            return {"crs": {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code[1]}"}}}
    elif not could_be_degrees(points):
        scenario.reading.note(
            "the coordinates are not degrees and have no EPSG code, so a GIS will misplace them; give --crs"
        )
    return {}
