"""AequilibraE 1.7, after its `links.sql`, `nodes.sql`, `parameters.yml` and `gmns_exporter.py`.

A link runs from `a_node` to `b_node` (direction 1), back (-1) or both ways (0), with figures that end in
`_ab` and `_ba`. Distances are in meters, capacities are whole links', and modes are letters run together.
Its GMNS export has kilometers, and a row for each direction under one id.
"""

import re
from dataclasses import replace

import numpy as np

from distroute.io.formats.dialect import Dialect, has_any_header, has_headers
from distroute.io.formats.directions import with_ways_back
from distroute.io.formats.gmns import GMNS, is_gmns, prepare_gmns
from distroute.io.formats.layout import NetworkTables
from distroute.io.formats.road_classes import least_figure
from distroute.io.tables import Table
from distroute.io.tables.column_names import match_columns

# TransCAD, from which the convention comes, puts the letters first.
_ONE_WAY = re.compile(r"(?i)(?P<last>.+)[_ ](?P<after>ab|ba)|(?P<before>ab|ba)[_ ](?P<first>.+)")
_HARMLESS = {
    "it describes the roadside": "cycleway cycleway_right cycleway_left busway busway_right busway_left",
}


def _directional_columns(links: Table) -> dict[str, dict[str, str]]:
    """By figure, its column for "ab" and for "ba"."""
    figures: dict[str, dict[str, str]] = {}
    for name in links.columns:
        if parts := _ONE_WAY.fullmatch(name):
            figure, way = parts["last"] or parts["first"], parts["after"] or parts["before"]
            plain = next(iter(match_columns([figure, "x"], "links").items()), None)
            known = plain and plain[0] not in ("link_id", "from_node_id", "to_node_id")
            figures.setdefault(plain[0] if plain and known else figure.lower(), {})[way.lower()] = name
    return {figure: ways for figure, ways in figures.items() if len(ways) == 2}


def _recognises(tables: NetworkTables) -> bool:
    links = tables.links
    if _directional_columns(links):
        return has_any_header(links, "direction", "dir") or has_headers(links, "a_node", "b_node")
    named = has_headers(links, "a_node", "b_node", "direction")
    return named and bool(np.isin(links.unwatched.floats("direction"), (-1, 0, 1)).all())


def _prepare(tables: NetworkTables) -> NetworkTables:
    links = tables.links
    column = "direction" if links.has("direction") or not links.has("dir") else "dir"
    direction = links.numbers(column, default=0)
    links.reject(~np.isin(direction, (-1, 0, 1)), column, "must be 1, -1, or 0 for both ways")
    figures = {figure: (ways["ab"], ways["ba"]) for figure, ways in _directional_columns(links).items()}
    links = with_ways_back(links.without(column), direction, figures)
    return _with_osm_speeds(replace(tables, links=links), "speed")


def _with_osm_speeds(tables: NetworkTables, column: str) -> NetworkTables:
    """An import from OpenStreetMap copies a limit as it stands, even "30 mph"."""
    links = tables.links
    if links.has(column) and (tags := links.unwatched.text(column)).str.contains("[a-df-z]").any():
        links = links.with_columns(**{column: least_figure(tags)})
    if tables.nodes is not None:
        tables.nodes.mark_harmless("it sums up the node's links", "modes", "link_types")
    return replace(tables, links=links)


def _is_export(tables: NetworkTables) -> bool:
    marked = has_headers(tables.nodes, "is_centroid", "link_types")
    return is_gmns(tables) and (marked or has_headers(tables.beside("use_definition"), "mode_id"))


AEQUILIBRAE = Dialect(
    name="aequilibrae",
    title="AequilibraE",
    format="AequilibraE",
    recognises=_recognises,
    prepare=_prepare,
    time={"free_flow_time": None, "travel_time": None, "time": None},
    length={"distance": "meter", "length": None},
    speed={"speed": None, "free_speed": None},
    uses=("modes",),
    mode_letters=True,
    road_class=("link_type",),
    harmless=_HARMLESS,
)

AEQUILIBRAE_GMNS = replace(
    GMNS,
    name="aequilibrae-gmns",
    title="GMNS of AequilibraE",
    recognises=_is_export,
    prepare=lambda tables: _with_osm_speeds(prepare_gmns(tables), "free_speed"),
    time={**GMNS.time, "travel_time": None},
    length={"length": "km"},
    capacity_per_lane=False,
    mode_letters=True,
    harmless={**GMNS.harmless, **_HARMLESS},
)
