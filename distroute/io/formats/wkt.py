"""Points and lines as well-known text, and from well-known binary."""

import re
import struct
from typing import NamedTuple

import numpy as np
import polars as pl

from distroute.io.tables import Table

Line = list[list[float]]

_POINT = 1
_LINE = 2
_POLYGON = 3  # higher codes are collections


class Shape(NamedTuple):
    """A feature's geometry. The parts of a collection are run together."""

    line: Line
    points: Line
    has_area: bool = False

    @staticmethod
    def of_parts(parts: "list[Shape]") -> "Shape":
        return Shape(
            [point for part in parts for point in part.line],
            [point for part in parts for point in part.points],
            any(part.has_area for part in parts),
        )


def parse_line(shape: str | None) -> Line | None:
    """The parts of a multi-line are run together."""
    inside = re.fullmatch(r"(?:MULTI)?LINESTRING[ ZM]*\((.*)\)", shape or "", re.IGNORECASE | re.DOTALL)
    points = re.sub("[()]", "", inside[1]).split(",") if inside else []
    try:
        line = [[float(x), float(y)] for x, y, *_ in map(str.split, points)]
    except ValueError:
        return None
    return line if len(line) > 1 else None


def link_shapes(links: Table, geometry: Table | None) -> list[str | None]:
    """Each link's WKT, from its own row or from GMNS's table of geometry."""
    shapes = links.text("geometry").to_list() if links.has("geometry") else [None] * len(links)
    if geometry is None or not links.has("geometry_id"):
        return shapes
    shared = dict(zip(geometry.labels("geometry_id"), geometry.text("geometry"), strict=True))
    return [own or shared.get(label) for own, label in zip(shapes, links.text("geometry_id"), strict=True)]


def as_text(points: Line) -> str | None:
    inside = ", ".join(f"{x!r} {y!r}" for x, y in points)
    return None if not points else f"POINT ({inside})" if len(points) == 1 else f"LINESTRING ({inside})"


def binary_shape(data: bytes | None, start: int = 0) -> tuple[Shape, int]:
    """A flat shape from well-known binary, and where it ends."""
    if not data:
        return Shape([], []), start
    order = "<" if data[start] else ">"
    kind, count = struct.unpack_from(f"{order}II", data, start + 1)
    if kind in (_POINT, _LINE):
        first, count = (start + 5, 1) if kind == _POINT else (start + 9, count)
        points = np.frombuffer(data, f"{order}f8", 2 * count, first).reshape(-1, 2).tolist()
        return Shape([], points) if kind == _POINT else Shape(points, []), first + 16 * count
    parts = []
    start += 9
    for _ in range(count):
        if kind == _POLYGON:  # each ring is a count and its points
            start += 4 + 16 * struct.unpack_from(f"{order}I", data, start)[0]
        else:
            part, start = binary_shape(data, start)
            parts.append(part)
    return Shape([], [], has_area=True) if kind == _POLYGON else Shape.of_parts(parts), start


def with_coordinates(nodes: Table) -> Table:
    """Nodes that have a point but no coordinates get them from it."""
    if "x_coord" in nodes.columns or "x_coord" in nodes.rivals or not nodes.has("geometry"):
        return nodes
    shapes = nodes.text("geometry")
    x, y = (
        shapes.str.extract(r"(?i)^POINT[ ZM]*\(\s*([^\s,)]+)[\s,]+([^\s,)]+)", group).cast(
            pl.Float64, strict=False
        )
        for group in (1, 2)
    )
    return nodes.with_columns(x_coord=x, y_coord=y)
