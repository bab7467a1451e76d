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
from distroute.arrays import Flags
from distroute.errors import InputError
from distroute.io.diagnostics import Reading, counted, listing
from distroute.io.folder import head, suffix
from distroute.io.formats.layout import NetworkTables
from distroute.io.formats.wkt import Shape, as_text, binary_shape, parse_line
from distroute.io.tables import Table, memory_table
from distroute.io.tables.column_names import match_columns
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
    columns: dict[str, pl.Series]
    shapes: list[Shape]
    crs: str | None
    feature_ids: pl.Series | None = None


def read_layout(path: Path, reading: Reading) -> NetworkTables:
    links = read_layer(path, "links", reading)
    if links is None:
        raise InputError(f"{path.name}: holds no lines; give a file with a line for each link")
    nodes = read_layer(path, "nodes", reading, beside_links=True)
    return NetworkTables(links, nodes, _FORMATS[suffix(path)], crs=links.crs)


def read_layer(path: Path, kind: str, reading: Reading, *, beside_links: bool = False) -> Table | None:
    """The file's lines as "links" or its points as "nodes"; None if it has none.

    A feature that is neither gets a warning. `beside_links` says that the file's links have been read.
    """
    layer = _geojson_layer(path, reading) if suffix(path) == "geojson" else _gdal_layer(path, kind, reading)
    if layer is None:
        return None
    columns = layer.columns
    if suffix(path) == "shp":
        paired = {"travel_tim": "travel_time_ab", "travel_t_1": "travel_time_ba"}
        clipped = _CLIPPED | (paired if "travel_t_1" in columns else {})
        columns = {clipped.get(name.lower(), name): cells for name, cells in columns.items()}
    name = path.name if suffix(path) in ("shp", "geojson") else f"{path.name}'s {kind}"
    is_link, is_node = _links_and_nodes(columns, layer.shapes)
    rows = np.flatnonzero(is_link if kind == "links" else is_node)
    if not len(rows):
        return None
    # The reader of a file's links leaves its points to that of its nodes, and the other way round.
    left = ~(is_link | is_node) if kind == "links" or beside_links else ~is_node
    if left.any():
        numbers = listing(np.flatnonzero(left) + 1)
        reading.note(
            f"{name}: left out {counted(left.sum(), 'feature')} (number {numbers}); "
            "a link must be a line or name its two nodes, and a node must be a point"
        )
    shapes = [layer.shapes[row] for row in rows]
    # Attributes that only the other features have are no columns of these.
    columns = {
        label: cells[rows]
        for label, cells in columns.items()
        if cells[rows].is_not_null().any() or cells.is_null().all()
    }
    has_ids = bool({"id", f"{kind[:-1]}_id", "osmid"} & set(map(str.lower, columns)))
    if not has_ids and layer.feature_ids is not None and not layer.feature_ids[rows].has_nulls():
        columns["id"] = layer.feature_ids[rows]
    if kind == "links":
        columns["geometry"] = pl.Series([as_text(shape.line) for shape in shapes], dtype=pl.String)
    else:
        points = np.array([shape.points[0] if shape.points else [np.nan, np.nan] for shape in shapes])
        columns |= {"x_coord": pl.Series(points[:, 0]), "y_coord": pl.Series(points[:, 1])}
    return replace(memory_table(columns, name, kind, reading, rows=rows + 1), crs=layer.crs)


def _links_and_nodes(columns: dict[str, pl.Series], shapes: list[Shape]) -> tuple[Flags, Flags]:
    """A feature that names both its ends is a link, however it is drawn. MATSim draws some as bands."""
    is_line = np.array([bool(shape.line) for shape in shapes], bool)
    is_point = np.array([bool(shape.points) for shape in shapes], bool)
    is_blank = ~is_line & ~is_point & ~np.array([shape.has_area for shape in shapes], bool)
    found, cells = match_columns(list(columns), "links"), list(columns.values())
    is_link = is_line.copy()
    if "from_node_id" in found and "to_node_id" in found:
        tail, head = (cells[found[end][0]] for end in ("from_node_id", "to_node_id"))
        is_link |= (tail.is_not_null() & head.is_not_null()).to_numpy()
    # One without a shape is what the others are, so that its blank cells are reported.
    if is_link.any():
        return is_link | (is_blank & ~(is_point & ~is_link).any()), is_point & ~is_link
    return is_link, is_point | (is_blank & is_point.any())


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


def _gdal_layer(path: Path, kind: str, reading: Reading) -> _Layer | None:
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
            layers = pyogrio.list_layers(path.resolve()).tolist()
            layer = _chosen_layer(path, kind, layers)
            if layer is None:
                return None
            # AequilibraE's database has many tables of its own housekeeping, most of them empty.
            filled = (name for name, _ in layers if pyogrio.read_info(path.resolve(), layer=name)["features"])
            what = "project table" if suffix(path) == "sqlite" else "layer"
            reading.choose_part(path.name, what, layer, filled)
            meta, _, shapes, columns = pyogrio.raw.read(
                path.resolve(), layer=layer, force_2d=True, datetime_as_string=True
            )
    except (RuntimeError, OSError, UnicodeError) as error:
        raise InputError(
            f"{path.name}: not a readable {_FORMATS[suffix(path)]} ({error}); save it again"
        ) from None
    cells = (column_of(values.tolist()) if values.dtype == object else _figures(values) for values in columns)
    return _Layer(
        dict(zip(meta["fields"].tolist(), cells, strict=True)),
        [binary_shape(shape)[0] for shape in shapes],
        meta["crs"],
    )


def _figures(values: np.ndarray) -> pl.Series:
    return pl.Series(values, nan_to_null=True)


def _chosen_layer(path: Path, kind: str, layers: list[list[str]]) -> str | None:
    shape = "LineString" if kind == "links" else "Point"
    shaped = [name for name, geometry in layers if shape in (geometry or "")]
    named = [name for name, geometry in layers if geometry and re.fullmatch(_LAYER_NAMES[kind], name.lower())]
    found = [name for name in named if name in shaped or len(layers) > 1] or shaped
    if not found and len(layers) == 1 and layers[0][1]:  # its features may be of several types
        return layers[0][0]
    if len(found) > 1:
        raise InputError(f"{path.name}: several layers could be the {kind} ({listing(found)}); keep one")
    return found[0] if found else None


def _geojson_layer(path: Path, reading: Reading) -> _Layer:
    try:
        content = json.loads(to_utf8(read_bytes(path), path.name, None, reading.note, long_lines=True))
        features = content["features"]
        shapes = [_geojson_shape(feature["geometry"]) for feature in features]
        rows = [feature["properties"] or {} for feature in features]
        names = dict.fromkeys(name for row in rows for name in row)
        columns = {name: column_of([row.get(name) for row in rows]) for name in names}
        ids = column_of([feature.get("id") for feature in features])
        stated = str((content.get("crs") or {}).get("properties", {}).get("name", ""))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
        raise InputError(f"{path.name}: not a GeoJSON collection of features; correct or remove it") from None
    code = re.search(r"EPSG:.*?(\d+)$", stated)
    starts = [point for shape in shapes for point in (shape.line or shape.points)[:1]]
    degrees = could_be_degrees(np.array(starts).reshape(-1, 2))
    return _Layer(columns, shapes, f"EPSG:{code[1]}" if code else "EPSG:4326" if degrees else None, ids)


def _geojson_shape(geometry: dict[str, Any] | None) -> Shape:
    if not geometry:
        return Shape([], [])
    kind = geometry["type"]
    if kind == "GeometryCollection":
        return Shape.of_parts([_geojson_shape(part) for part in geometry["geometries"]])
    if kind in ("Polygon", "MultiPolygon"):
        return Shape([], [], has_area=True)
    depth = {"Point": 0, "MultiPoint": 1, "LineString": 1, "MultiLineString": 2}[kind]
    parts = [[[geometry["coordinates"]]], [geometry["coordinates"]], geometry["coordinates"]][depth]
    points = [[float(x), float(y)] for part in parts for x, y, *_ in part]
    return Shape([], points) if "Point" in kind else Shape(points, [])
