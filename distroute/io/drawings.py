"""Links and routes as a map shows them: their lines, and the names of their streets."""

import math
from collections.abc import Iterator
from itertools import groupby, pairwise

import numpy as np
import polars as pl

from distroute.arrays import Ints
from distroute.io.formats.wkt import Line, link_shapes, parse_line
from distroute.io.scenario import Scenario
from distroute.network.graph import Network

_NAME_COLUMNS = ("name", "street_name", "street", "road_name", "link_name")


def link_drawings(scenario: Scenario) -> pl.DataFrame:
    """`name` and `geometry`, a row for each link. A column that is blank throughout is left out."""
    links = scenario.table("links").unwatched
    names = next((links.text(column) for column in _NAME_COLUMNS if links.has(column)), None)
    shapes = link_shapes(links, scenario.optional("geometry"))
    columns = [pl.Series("name", names, dtype=pl.String), pl.Series("geometry", shapes, dtype=pl.String)]
    return pl.DataFrame([column for column in columns if column.null_count() < len(column)])


def link_lines(network: Network, drawings: pl.DataFrame) -> Iterator[Line | None]:
    """Each link from its tail to its head: along its shape, or else straight. None without coordinates."""
    points = np.full((network.node_count, 2), np.nan) if network.coordinates is None else network.coordinates
    shapes = drawings["geometry"] if "geometry" in drawings else [None] * network.link_count
    for tail, head, shape in zip(
        points[network.tail].tolist(), points[network.head].tolist(), shapes, strict=True
    ):
        line = parse_line(shape) or [tail, head]
        # The two directions of a road often share one shape.
        forward = math.dist(line[0], tail) + math.dist(line[-1], head)
        if forward > math.dist(line[0], head) + math.dist(line[-1], tail):
            line.reverse()
        yield line if np.isfinite(line).all() else None


def route_lines(
    network: Network, drawings: pl.DataFrame, lines: list[Line | None], start: Ints, links: Ints
) -> Iterator[Line | None]:
    """Each run of links as one line. Among shaped roads, a zone's connector that has no shape is no road."""
    is_connector = np.zeros(network.link_count, dtype=bool)
    if "geometry" in drawings:
        touches_zone = ~(network.through[network.tail] & network.through[network.head])
        is_connector = touches_zone & drawings["geometry"].is_null().to_numpy()
    for first, end in pairwise(start.tolist()):
        own = links[first:end]
        roads = own[~is_connector[own]]
        parts = [lines[link] for link in (roads if len(roads) else own)]
        points = [point for part in parts for point in part or ()]
        line = [point for point, _ in groupby(points)]
        yield None if None in parts else line if len(line) > 1 else points


def street_names(drawings: pl.DataFrame, start: Ints, links: Ints) -> pl.Series:
    """The streets of each run of links in the order in which they are driven, as `High St > Mill Rd`."""
    names = drawings["name"].to_list() if "name" in drawings else []
    cells = []
    for first, end in pairwise(start.tolist()):
        own = filter(None, (names[link] for link in links[first:end].tolist())) if names else ()
        cells.append(" > ".join(name for name, _ in groupby(own)) or None)
    return pl.Series("street_names", cells, dtype=pl.String)
