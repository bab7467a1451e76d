"""A scenario as named tables in the plain layout, whatever files they came from."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import polars as pl

from distroute import limits
from distroute.errors import InputError
from distroute.io.diagnostics import Reading, listing
from distroute.io.file_settings import FileSettings, setting
from distroute.io.folder import Folder, holds_tntp, stem, suffix
from distroute.io.formats import gmns, tntp
from distroute.io.formats.gmns_zones import Zones, closed_centroids, find_zones, with_centroids
from distroute.io.formats.networkx_graph import graph_tables, is_graph
from distroute.io.formats.omx import read_omx
from distroute.io.formats.tntp_download import fetch_network
from distroute.io.settings import ConfigPath, load_settings
from distroute.io.tables import Table, memory_table, read_table
from distroute.io.tables.column_names import KINDS
from distroute.io.units import METERS, Units, crs_named, unit_named

if TYPE_CHECKING:
    import networkx


@dataclass(frozen=True)
class Layout:
    """The network's tables, and what their format said about them."""

    format: str
    links: Table
    nodes: Table | None
    units: Units = field(default_factory=Units)
    zones: Zones = field(default_factory=Zones)


class Scenario:
    """Tables by name, from a folder, `tntp:NAME` or a NetworkX graph, and from memory: those in memory win.

    `Scenario(links=frame, demand=frame)`, `Scenario("SiouxFalls", sites=frame)` or
    `Scenario(graph, demand={(1, 2): 100})`. A table is a polars or pandas frame, a dict of columns, a list
    of dicts or a file's path. `files` holds settings of the `[files]` table, over those in scenario.toml.
    """

    def __init__(self, source: Any = None, /, *, files: Mapping[str, Any] | None = None, **tables: Any):
        self.reading = Reading()
        self._source, self._files = source, dict(files or {})
        self._given = {name: table for name, table in tables.items() if table is not None}
        self._read: dict[tuple[str, str], Table | None] = {}
        self.folder = None if source is None or is_graph(source) else _folder_of(source, self.reading)
        self.name = self.folder.resolve().name if self.folder else "scenario"
        self.reading.options = load_settings(FileSettings, self.folder, None, self._files)
        self.files = Folder(self.folder, self.reading) if self.folder else None

    @property
    def notes(self) -> list[str]:
        """What the readers have assumed or left out so far, for the user to see."""
        return self.reading.notes

    def table_kinds(self, demands: Collection[str] = ()) -> dict[str, str | None]:
        """The tables that are there, with their kind: None if no command reads a table of that name.

        `demands` names further tables of demand.
        """
        found = {name: path for name in (*KINDS, *demands) if (path := self._found(name))}
        network = ["links", "nodes"] if "links" in (*found, *self._given) or is_graph(self._source) else []
        taken = set(map(stem, found.values()))
        files = [path for path in self.files.files if stem(path) not in taken] if self.files else []
        tabular = ("csv", "tsv", "parquet", "xlsx")
        stems = [stem(path) for path in files if suffix(path) in tabular or stem(path).startswith("demand")]
        names = (*network, *found, *self._given, *self.reading.options.tables, *stems)
        kinds = {name: name if name in KINDS else None for name in names}
        return kinds | {name: "demand" for name in names if name in demands or name.startswith("demand")}

    @property
    def given(self) -> list[str]:
        """The names of the tables that were handed over in memory."""
        return list(self._given)

    def reopened(self, files: Mapping[str, Any]) -> "Scenario":
        """The same scenario, with nothing read yet and with further `[files]` settings."""
        return Scenario(self._source, files=self._files | dict(files), **self._given)

    def optional(self, name: str, kind: str | None = None) -> Table | None:
        """`kind` says what a table with a name of the user's choosing holds, such as "demand"."""
        kind = kind or ("demand" if name.lower().startswith("demand") else name)
        if (name not in ("links", "nodes") and kind != "demand") or not self._has_network:
            return self._raw(name, kind)
        if kind == "demand":
            table = self._raw(name, kind)
            return None if table is None else self.layout.zones.at_nodes(table)
        return self.layout.links if name == "links" else self.layout.nodes

    def as_written(self, name: str) -> Table | None:
        """A table with all the rows of its file, also those that the network's format leaves out."""
        return self._raw(name)

    def table(self, name: str, kind: str | None = None) -> Table:
        table = self.optional(name, kind)
        if table is not None:
            return table
        if self.files is None:
            raise InputError(
                f"{self.name}: the {name} table is missing; give it as Scenario(..., {name}=...)"
            )
        present = listing((path.name for path in self.files.files), 12) or "no tables"
        mend = f"add it, or {setting(f'tables.{name} to its file')}"
        file = name if "." in name else f"{name}.csv"
        raise InputError(f"{self.name}: {file} is missing (the folder has {present}); {mend}")

    @cached_property
    def layout(self) -> Layout:
        if not self._has_network:
            self.table("links")
        options, path = self.reading.options, self._path("links")
        if is_graph(self._source) and "links" not in self._given:
            links, nodes, units = graph_tables(self._source, self.reading)
            given = self._raw("nodes")
            layout = Layout("NetworkX", links, nodes if given is None else given, units)
        elif path and holds_tntp(path):
            layout = self._tntp_layout(path)
        elif self.files and (own := self.files.find("links")) and holds_tntp(own):
            # The links were replaced, but the closed zones are still those of the TNTP header.
            layout = self._tntp_layout(own)
            layout = replace(layout, links=_plain_links(self._numbered_links()))
        else:
            layout = self._table_layout()
        units = layout.units._replace(
            length=options.length_unit or layout.units.length, crs=crs_named(options.crs) or layout.units.crs
        )
        return replace(layout, units=units)

    @property
    def _has_network(self) -> bool:
        return is_graph(self._source) or "links" in self._given or self._path("links") is not None

    def _found(self, name: str) -> Path | None:
        with self.reading.step():
            return self._path(name)
        return None

    def _tntp_layout(self, path: Path) -> Layout:
        points = self._path("nodes")
        native = points is not None and suffix(points) in ("tntp", "txt", "geojson")
        network = tntp.read_tntp_network(path, points if native else None, self.reading)
        nodes, listed = network.nodes, None if native else self._raw("nodes")
        if listed is not None:
            nodes = tntp.with_node_table(nodes, listed)
        unit = unit_named(network.length_unit)
        return Layout("TNTP", network.links, nodes, Units(unit if unit in METERS else None))

    def _numbered_links(self) -> Table:
        links = self._raw("links")
        assert links is not None
        if links.has("link_id"):
            return links
        self.reading.note(f"{links.name}: there is no link_id, so links are numbered from 1 in order")
        return links.with_columns(link_id=np.arange(1, len(links) + 1))

    def _table_layout(self) -> Layout:
        links, nodes = self._numbered_links(), self._raw("nodes")
        if not gmns.is_gmns(links):
            return Layout("plain", _plain_links(links), nodes)
        links, units = gmns.gmns_links(links, nodes, self._raw("config"), self._raw("use_group"))
        links, zones = gmns.both_ways(links), Zones()
        if nodes is not None:
            nodes = closed_centroids(nodes)
            with self.reading.step():
                if (demand := self._raw("demand")) is not None:
                    zones = find_zones(nodes, demand)
            links, nodes = with_centroids(links, nodes, zones)
        return Layout("GMNS", links, nodes, units, zones)

    def _path(self, name: str) -> Path | None:
        if name in self._given:
            return Path(self._given[name]) if isinstance(self._given[name], str | PathLike) else None
        return self.files.find(name) if self.files else None

    def _raw(self, name: str, kind: str | None = None) -> Table | None:
        """A table as its file has it, before the network's format has a say."""
        kind = kind or name
        if (name, kind) not in self._read:
            table = self._load(name, kind)
            if table is not None and kind in ("links", "nodes", "users", "routes"):
                limits.require_within(len(table), getattr(limits, kind.upper()), kind, table.name)
            self._read[name, kind] = table
        return self._read[name, kind]

    def _load(self, name: str, kind: str) -> Table | None:
        path = self._path(name)
        if path is None:
            given = self._given.get(name)
            return None if given is None else memory_table(given, f"the {name} table", kind, self.reading)
        if suffix(path) == "omx":
            return read_omx(path, name, self.reading)
        if kind == "demand" and holds_tntp(path):
            return tntp.read_tntp_trips(path, self.reading)
        return read_table(path, kind, self.reading)


ScenarioLike: TypeAlias = Union[Scenario, str, PathLike[str], Mapping[str, Any], "networkx.Graph"]


def open_scenario(source: ScenarioLike, config: ConfigPath = None, **files: Any) -> Scenario:
    """A mapping holds tables by name. Keywords go over `[files]` in `config`, and that over the folder's."""
    files = load_settings(FileSettings, None, config, files).model_dump(exclude_unset=True)
    if isinstance(source, Scenario):
        return source.reopened(files) if files else source
    if isinstance(source, Mapping):
        return Scenario(**{"files": files, **source})
    return Scenario(source, files=files)


def _folder_of(source: Any, reading: Reading) -> Path:
    if not isinstance(source, str | PathLike):
        mend = "give a folder, tntp:NAME or a NetworkX graph, or name tables as in Scenario(links=frame)"
        raise InputError(f"a {type(source).__name__} is not a scenario; {mend}")
    if str(source).lower().startswith("tntp:"):
        return fetch_network(str(source)[5:], reading)
    try:
        if Path(source).is_dir():
            return Path(source)
        cause = "a file, not a folder" if Path(source).exists() else "no such folder"
    except OSError as error:
        cause = str(error.strerror).lower()
    raise InputError(f"{source}: {cause}; give the folder that holds the scenario's files")


def _plain_links(links: Table) -> Table:
    return gmns.both_ways(_with_polynomial(links))


def _with_polynomial(links: Table) -> Table:
    """The collection's CSV networks give a link's time by the coefficients a0, a1 and so on."""
    powers = {int(name[1:]) for name in links.columns if re.fullmatch("[aA][0-9]", name)}
    if not {0, 1} <= powers or links.has("polynomial") or links.has("free_flow_time"):
        return links
    terms = pl.DataFrame({f"a{k}": links.numbers(f"a{k}", default=0.0) for k in range(max(powers) + 1)})
    links.reading.fact(f"{links.name}: a0 to a{max(powers)} are the coefficients of a polynomial link time")
    return links.with_columns(polynomial=terms.select(pl.concat_str(pl.all(), separator=" ")).to_series())
