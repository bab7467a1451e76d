"""Links and nodes from GeoPackage, shapefile, GeoJSON, or AequilibraE's project database.

Attributes become columns, and then mean what their dialect says. A message's row is the feature, from 1.
"""

import json
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from distroute import limits
from distroute.errors import InputError
from distroute.io.diagnostics import Reading, listing
from distroute.io.folder import head, suffix
from distroute.io.formats.layout import NetworkTables
from distroute.io.formats.wkt import Line, as_text, binary_points, parse_line
from distroute.io.tables import Table, memory_table
from distroute.io.tables.dataframes import column_of
from distroute.io.text_encoding import read_bytes, to_utf8
from distroute.io.units import could_be_degrees

_FORMATS = {"gpkg": "GeoPackage", "shp": "shapefile", "geojson": "GeoJSON", "sqlite": "AequilibraE project"}
# GDAL goes by content, and some of its formats point to other files and hosts. These begin as `head` has it.
_BEGINNINGS = {"gpkg": b"SQLITE FORMAT 3", "sqlite": b"SQLITE FORMAT 3", "shp": b"'\n"}
_LAYER_NAMES = {"links": "(.*[_-])?(links?|edges?|roads?)", "nodes": "(.*[_-])?nodes?"}
# A shapefile keeps ten letters of a name.
_LONG_NAMES = (
    "from_node_id free_flow_time background_flow allowed_uses facility_type link_type_name is_centroid "
    "travel_time street_count vdf_length_mi vdf_free_speed_mph"
)
_CLIPPED = {name[:10]: name for name in _LONG_NAMES.split()}
_CLIPPED |= {"capacity_a": "capacity_ab", "capacity_b": "capacity_ba"}


class _Layer(NamedTuple):
    columns: dict[str, Any]
    shapes: list[Line]
    crs: str | None


def read_layout(path: Path, reading: Reading) -> NetworkTables:
    links = read_layer(path, "links", reading)
    if links is None:
        raise InputError(f"{path.name}: holds no lines; give a file with a line for each link")
    return NetworkTables(links, read_layer(path, "nodes", reading), _FORMATS[suffix(path)], crs=links.crs)


def read_layer(path: Path, kind: str, reading: Reading) -> Table | None:
    """The file's lines as "links" or its points as "nodes"; None if it has none."""
    layer = _geojson_layer(path, kind, reading) if suffix(path) == "geojson" else _gdal_layer(path, kind)
    if layer is None:
        return None
    columns = layer.columns
    if suffix(path) == "shp":
        paired = {"travel_tim": "travel_time_ab", "travel_t_1": "travel_time_ba"}
        clipped = _CLIPPED | (paired if "travel_t_1" in columns else {})
        columns = {clipped.get(name.lower(), name): cells for name, cells in columns.items()}
    if kind == "links":
        columns["geometry"] = pl.Series(map(as_text, layer.shapes), dtype=pl.String)
    else:
        points = np.array([shape[0] if shape else [np.nan, np.nan] for shape in layer.shapes]).reshape(-1, 2)
        columns |= {"x_coord": points[:, 0], "y_coord": points[:, 1]}
    name = path.name if suffix(path) in ("shp", "geojson") else f"{path.name}'s {kind}"
    table = memory_table(columns, name, kind, reading, rows=np.arange(1, len(layer.shapes) + 1))
    return replace(table, crs=layer.crs)


def with_ends(tables: NetworkTables) -> NetworkTables:
    """Lines that name no nodes end at the points that they touch; missing nodes lie at the lines' ends."""
    links, nodes = tables.links, tables.nodes
    if nodes is not None and None not in (links.crs, nodes.crs) and links.crs != nodes.crs:
        raise InputError(f"{nodes.name}: its reference system is not that of {links.name}; save both in one")
    named = "from_node_id" in links.columns or "from_node_id" in links.rivals
    if (nodes is not None) == named or links.rivals:
        return tables
    lines = [parse_line(shape) or [[np.nan, np.nan]] for shape in links.text("geometry")]
    ends = {
        "from_node_id": np.array([line[0] for line in lines]),
        "to_node_id": np.array([line[-1] for line in lines]),
    }
    if nodes is not None:
        return replace(
            tables, links=links.with_columns(**{end: _touched(links, nodes, ends[end]) for end in ends})
        )
    drawn_back = links.has("dir_flag") and (links.unwatched.floats("dir_flag") == -1)
    first, last = ends.values()
    first, last = (np.where(np.reshape(drawn_back, (-1, 1)), b, a) for a, b in ((first, last), (last, first)))
    x, y = np.vstack([first, last]).T
    frame = pl.DataFrame(
        {"node_id": pl.concat([links.labels(end) for end in ends]), "x_coord": x, "y_coord": y}
    )
    frame = frame.fill_nan(None).unique("node_id", keep="first", maintain_order=True)
    return replace(tables, nodes=Table(links.name, frame, reading=links.reading))


def _touched(links: Table, nodes: Table, ends: np.ndarray) -> pl.Series:
    from scipy.spatial import KDTree

    points = np.column_stack([nodes.numbers(axis) for axis in ("x_coord", "y_coord")])
    near = 1e-6 if could_be_degrees(points) else 0.1
    distance, nearest = KDTree(points).query(np.nan_to_num(ends, nan=1e30), k=2)
    mend = "give the links from_node_id and to_node_id"
    links.reject(distance[:, 0] > near, "geometry", f"ends at no point of {nodes.name}; {mend}")
    links.reject(distance[:, 1] <= near, "geometry", f"ends at several points of {nodes.name}; {mend}")
    return nodes.labels("node_id").gather(np.minimum(nearest[:, 0], len(points) - 1))


def _gdal_layer(path: Path, kind: str) -> _Layer | None:
    try:
        import pyogrio
        import pyogrio.raw
    except ImportError:
        raise InputError(f"{path.name}: GIS files need an extra; run pip install 'distroute[gis]'") from None
    if not head(path).startswith(_BEGINNINGS[suffix(path)]):
        raise InputError(f"{path.name}: not a {_FORMATS[suffix(path)]}, or packed; save or unpack it")
    limits.require_within(path.stat().st_size, limits.FILE_BYTES, "bytes", path.name)
    try:
        with warnings.catch_warnings(action="ignore"):
            layer = _chosen_layer(path, kind, pyogrio.list_layers(path.resolve()).tolist())
            if layer is None:
                return None
            meta, _, shapes, columns = pyogrio.raw.read(
                path.resolve(), layer=layer, force_2d=True, datetime_as_string=True
            )
    except (RuntimeError, OSError, UnicodeError) as error:
        raise InputError(
            f"{path.name}: not a readable {_FORMATS[suffix(path)]} ({error}); save it again"
        ) from None
    cells = (column_of(values.tolist()) if values.dtype == object else values for values in columns)
    return _Layer(
        dict(zip(meta["fields"].tolist(), cells, strict=True)),
        [binary_points(shape)[0] for shape in shapes],
        meta["crs"],
    )


def _chosen_layer(path: Path, kind: str, layers: list[list[str]]) -> str | None:
    shape = "LineString" if kind == "links" else "Point"
    shaped = [name for name, geometry in layers if shape in (geometry or "")]
    named = [name for name, geometry in layers if geometry and re.fullmatch(_LAYER_NAMES[kind], name.lower())]
    found = [name for name in named if name in shaped or len(layers) > 1] or shaped
    if len(found) > 1:
        raise InputError(f"{path.name}: several layers could be the {kind} ({listing(found)}); keep one")
    return found[0] if found else None


def _geojson_layer(path: Path, kind: str, reading: Reading) -> _Layer | None:
    wanted = ("LineString", "MultiLineString") if kind == "links" else ("Point",)
    try:
        content = json.loads(to_utf8(read_bytes(path), path.name, None, reading.note, long_lines=True))
        features = content["features"]
        if not any((feature["geometry"] or {}).get("type") in wanted for feature in features):
            return None
        features = [f for f in features if not f["geometry"] or f["geometry"]["type"] in wanted]
        shapes = [_geojson_points(feature["geometry"]) for feature in features]
        rows = [feature["properties"] or {} for feature in features]
        names = dict.fromkeys(name for row in rows for name in row)
        columns = {name: column_of([row.get(name) for row in rows]) for name in names}
        if all("id" in f for f in features) and not {"id", f"{kind[:-1]}_id", "osmid"} & set(
            map(str.lower, names)
        ):
            columns["id"] = column_of([feature["id"] for feature in features])
        stated = str((content.get("crs") or {}).get("properties", {}).get("name", ""))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
        raise InputError(f"{path.name}: not a GeoJSON collection of features; correct or remove it") from None
    code = re.search(r"EPSG:.*?(\d+)$", stated)
    degrees = could_be_degrees(np.array([shape[0] for shape in shapes if shape]).reshape(-1, 2))
    return _Layer(columns, shapes, f"EPSG:{code[1]}" if code else "EPSG:4326" if degrees else None)


def _geojson_points(geometry: dict[str, Any] | None) -> Line:
    if not geometry:
        return []
    depth = {"Point": 0, "LineString": 1, "MultiLineString": 2}[geometry["type"]]
    parts = [[[geometry["coordinates"]]], [geometry["coordinates"]], geometry["coordinates"]][depth]
    return [[float(x), float(y)] for part in parts for x, y, *_ in part]
