"""A table of links or routes with their lines, as GeoJSON or as CSV with WKT."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from distroute.errors import InputError
from distroute.io.coordinates import in_degrees
from distroute.io.diagnostics import counted
from distroute.io.drawings import link_drawings, link_lines, route_lines, street_names
from distroute.io.formats.wkt import Line, as_text
from distroute.io.network_frames import plain_frame
from distroute.io.network_reader import read_link_sequences, read_network
from distroute.io.results import plain
from distroute.io.scenario import Scenario
from distroute.io.tables import write_table
from distroute.io.tables.table import Table
from distroute.io.units import could_be_degrees


class Features(NamedTuple):
    properties: pl.DataFrame
    lines: Iterable[Line | None]  # one for each row; those of routes are made as they are written
    head: dict[str, Any]  # further members of the GeoJSON object


def features_of(table: Table, scenario: Scenario, *, needs_lines: bool) -> Features:
    """A feature for each row of a table that has `link_id`, or a route's `link_ids`."""
    network = read_network(scenario)
    drawings = link_drawings(scenario)
    lines = list(link_lines(network, drawings))
    properties = plain_frame(table)
    is_routes = table.has("link_ids") and not table.has("link_id")
    if is_routes:
        start, links = read_link_sequences(table, network)
        properties = properties.with_columns(street_names(drawings, start, links))
    else:
        links = table.positions("link_id", network.link_ids, "link")
        if "name" in drawings and "name" not in properties:
            properties = properties.with_columns(drawings["name"].gather(links))
    drawn = [line for line in lines if line]
    if needs_lines and not drawn:
        raise InputError(f"{scenario.name}: there are no coordinates; add x_coord and y_coord in nodes.csv")
    if missing := sum(lines[link] is None for link in np.unique(links).tolist()):
        scenario.reading.note(f"no geometry for {counted(missing, 'link')}, for want of coordinates")
    head = _reprojected(drawn, scenario) if drawn else {}
    if is_routes:
        return Features(properties, route_lines(network, drawings, lines, start, links), head)
    return Features(properties, (lines[link] for link in links), head)


def write_geojson(path: Path, features: Features) -> None:
    rows = features.properties.iter_rows(named=True)
    with path.open("w", encoding="utf-8") as file:
        file.write(json.dumps({"type": "FeatureCollection", **features.head})[:-1] + ', "features": [')
        for index, (line, row) in enumerate(zip(features.lines, rows, strict=True)):
            shape = {"type": "LineString", "coordinates": line} if line else None
            feature = {"type": "Feature", "properties": plain(row), "geometry": shape}
            file.write(("," if index else "") + "\n" + json.dumps(feature, ensure_ascii=False, default=str))
        file.write("\n]}\n")


def write_wkt_csv(path: Path, features: Features) -> None:
    """GDAL takes a column named `WKT` for the geometry without being told."""
    shapes = pl.Series("WKT", [as_text(line or []) for line in features.lines], dtype=pl.String)
    write_table(features.properties.with_columns(shapes), path)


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
