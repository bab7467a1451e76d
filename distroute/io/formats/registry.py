"""The formats and dialects that are known, and the way from any of them to the plain layout."""

import re
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distroute.errors import InputError
from distroute.io.diagnostics import Reading, listing
from distroute.io.file_settings import setting
from distroute.io.folder import suffix
from distroute.io.formats import gmns_zones
from distroute.io.formats.access import Access
from distroute.io.formats.aequilibrae import AEQUILIBRAE, AEQUILIBRAE_GMNS
from distroute.io.formats.dialect import Dialect
from distroute.io.formats.directions import both_ways, with_paired_rows
from distroute.io.formats.gmns import GMNS
from distroute.io.formats.gmns_plus import GMNS_PLUS
from distroute.io.formats.layout import Layout, NetworkTables
from distroute.io.formats.matsim import MATSIM
from distroute.io.formats.osm2gmns import OSM2GMNS_0, OSM2GMNS_1
from distroute.io.formats.osmnx import OSMNX
from distroute.io.formats.path4gmns import PATH4GMNS
from distroute.io.formats.plain import plain_layout
from distroute.io.formats.road_links import road_links
from distroute.io.formats.visum import VISUM
from distroute.io.formats.wkt import with_coordinates
from distroute.io.tables import Table


class NetworkFile(NamedTuple):
    """A file that holds a whole network. Its module has `read_layout(path, reading)`."""

    format: str
    pattern: str  # of the file's name, in lower case and without .gz
    module: str


_LINK_LAYERS = "links?|edges?|net|network|roads?|streets?"

# A folder without a table of links is searched for these, in this order.
NETWORK_FILES = (
    NetworkFile("SUMO", r".*\.sumocfg", "distroute.io.formats.sumo.layout"),
    NetworkFile("SUMO", r".*\.net\.xml", "distroute.io.formats.sumo.layout"),
    NetworkFile("GraphML", r".*\.graphml", "distroute.io.formats.networkx_graph"),
    NetworkFile("MATSim", r"(?!.*change).*network.*\.xml", "distroute.io.formats.matsim"),
    NetworkFile("AequilibraE", r"project_database\.sqlite", "distroute.io.formats.gis"),
    NetworkFile("GIS", rf"(.*[_-])?({_LINK_LAYERS})\.(gpkg|shp|geojson)", "distroute.io.formats.gis"),
    NetworkFile("GIS", r"(?!(.*[_-])?(nodes?|zones?)\.).*\.gpkg", "distroute.io.formats.gis"),
    NetworkFile("MATSim", r"(?!.*\.(net|rou|add)\.xml).*net[^.]*\.xml", "distroute.io.formats.matsim"),
)

# The first that recognises the tables is theirs. Tables that none recognises are plain.
DIALECTS = (
    *(VISUM, AEQUILIBRAE, OSMNX, MATSIM),
    *(GMNS_PLUS, AEQUILIBRAE_GMNS, OSM2GMNS_1, OSM2GMNS_0, PATH4GMNS, GMNS),
)


def network_file(path: Path) -> NetworkFile | None:
    """The format of a file that the user has named, which need not have a telling name."""
    for name in (path, Path(f"network.{suffix(path)}")):
        if found := next((kind for kind in NETWORK_FILES if _matches(kind, name)), None):
            return found
    return None


def find_network_file(files: list[Path]) -> Path | None:
    for kind in NETWORK_FILES:
        found = [path for path in files if _matches(kind, path)]
        if len(found) > 1:
            names, mend = listing(path.name for path in found), setting(f'tables.links = "{found[0].name}"')
            raise InputError(f"{found[0].parent.name}: several files could be the network ({names}); {mend}")
        if found:
            return found[0]
    return None


def read_network_file(path: Path, reading: Reading) -> Layout | NetworkTables | None:
    """None if the file is a table like any other."""
    kind = network_file(path)
    return import_module(kind.module).read_layout(path, reading) if kind else None


def _matches(kind: NetworkFile, path: Path) -> bool:
    return re.fullmatch(kind.pattern, path.name.lower().removesuffix(".gz").removesuffix(".zip")) is not None


def layout_of(tables: NetworkTables) -> Layout:
    """Apply the dialect that the setting names, or else the one that the tables show."""
    name = tables.links.reading.options.dialect or tables.dialect
    dialect = next((d for d in DIALECTS if (d.name == name if name else d.recognises(tables))), None)
    if tables.nodes is not None:
        tables = replace(tables, nodes=with_coordinates(tables.nodes))
    if not (dialect and dialect.names_links):
        tables = replace(tables, links=_numbered(tables.links))
    return plain_layout(tables) if dialect is None else _dialect_layout(dialect.prepare(tables), dialect)


def _numbered(links: Table) -> Table:
    if links.has("link_id"):
        return links
    links.reading.assume(f"{links.name}: there is no link_id, so links are numbered from 1 in order")
    return links.with_columns(link_id=np.arange(1, len(links) + 1))


def _dialect_layout(tables: NetworkTables, dialect: Dialect) -> Layout:
    links, nodes, zones = with_paired_rows(tables.links), tables.nodes, gmns_zones.Zones()
    for table in (links,) if nodes is None else (links, nodes):
        for reason, columns in dialect.harmless.items():
            table.mark_harmless(reason, *columns.split())
    access = Access(
        column=next(filter(links.has, dialect.uses), None),
        letters=dialect.mode_letters,
        way_classes=tuple(dict.fromkeys((*dialect.road_class, *dialect.way_class))),
        osm_tags=dialect.osm_tags,
        beside=tables.beside,
        written=links,
    )
    links, units = road_links(replace(tables, links=access.kept(links)), dialect)
    links = both_ways(links)
    if nodes is not None:
        nodes = gmns_zones.closed_centroids(nodes, links, leading=dialect.leading_zones_closed)
        with links.reading.step():
            zones = gmns_zones.find_zones(nodes, tables.beside("demand"))
        links, nodes = gmns_zones.with_centroids(links, nodes, zones)
    return Layout(
        tables.format or dialect.format, links, nodes, units, zones, dialect=dialect.title, access=access
    )
