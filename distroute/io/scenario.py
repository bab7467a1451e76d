"""A scenario as named tables in the plain layout, whatever files they came from."""

import logging
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from distroute import limits
from distroute.errors import InputError
from distroute.io.account import account_warnings
from distroute.io.diagnostics import Reading, assumed_minutes, listing
from distroute.io.file_settings import FileSettings, setting
from distroute.io.folder import GIS_SUFFIXES, VISUM_SUFFIXES, Folder, holds_matrix, holds_tntp, stem, suffix
from distroute.io.formats import gis, tntp
from distroute.io.formats.gmns_zones import with_zones_closed, without_blank_volumes
from distroute.io.formats.layout import Layout, NetworkTables
from distroute.io.formats.matrices import read_matrix
from distroute.io.formats.networkx_graph import graph_tables, is_graph
from distroute.io.formats.omx import read_omx
from distroute.io.formats.registry import find_network_file, layout_of, network_file, read_network_file
from distroute.io.formats.tntp_download import fetch_network
from distroute.io.settings import ConfigPath, load_settings, merged
from distroute.io.tables import Table, memory_table, read_table
from distroute.io.tables.column_names import KINDS
from distroute.io.tables.table import without_point
from distroute.io.unit_names import unit_named
from distroute.io.units import crs_named
from distroute.io.unread_files import unread_notes

if TYPE_CHECKING:
    import networkx

_LOG = logging.getLogger("distroute")


class Scenario:
    """A network, its demand and further tables, which every command takes in place of a folder.

    For example `Scenario(links=frame, demand=frame)`, `Scenario("SiouxFalls", sites=frame)` or
    `Scenario(graph, demand={(1, 2): 100})`. Tables are read when a command first needs them.

    Args:
        source: A folder, a file that holds a whole network, `tntp:NAME` or a NetworkX graph. It may be
            left out if `tables` has everything.
        files: Settings of the `[files]` table, which win over those in scenario.toml.
        **tables: Tables by name, which win over the source's. Each is a polars or pandas frame, a dict of
            columns, a list of dicts or a file's path. Demand may also be a dict by pair.

    Raises:
        InputError: The source does not exist or cannot be downloaded, or a setting is wrong.
    """

    def __init__(self, source: Any = None, /, *, files: Mapping[str, Any] | None = None, **tables: Any):
        self.reading = Reading()
        self._source, self._files = source, dict(files or {})
        self._given = {name: table for name, table in tables.items() if table is not None}
        self._read: dict[tuple[str, str], Table | None] = {}
        self._files_of: dict[str, set[Path]] = {}  # by table
        self._takes_minutes: bool | None = None  # by the command at hand; None if it needs no unit of time
        self.unused: list[str] = []  # the latest of those `notes` that depend on what the command has used
        place = None if source is None or is_graph(source) else _place_of(source, self.reading)
        self.folder = place.parent if place and place.is_file() else place
        chosen = {"tables": {"links": place.name}} if place and place.is_file() else {}
        self.name = self.folder.resolve().name if self.folder else "scenario"
        self.reading.options = load_settings(FileSettings, self.folder, None, merged(self._files, chosen))
        self.files = Folder(self.folder, self.reading) if self.folder else None
        for name in self._given if self.files else ():
            with suppress(InputError):  # a file that was replaced on purpose is no news
                self.reading.opened.update(filter(None, [self.files.find(name) if self.files else None]))
        self._layout_files = set(self.reading.opened)

    @property
    def notes(self) -> list[str]:
        """What the readers have assumed or left out so far, and the telling columns that nothing has used."""
        notes = self.reading.notes
        notes[:] = [note for note in notes if note not in self.unused]
        self.unused = [*account_warnings(self.reading), *unread_notes(self.reading, self.files)]
        if (layout := vars(self).get("layout")) is not None:
            demands = [use for use in self.reading.column_uses if use.kind == "demand"]
            self.unused += [
                note for use in demands for note in layout.access.notes_on_merged(layout.links, use)
            ]
            if layout.units.is_time_assumed if self._takes_minutes is None else self._takes_minutes:
                self.unused.append(assumed_minutes())
        notes += self.unused
        return notes

    @property
    def dialect(self) -> str | None:
        """The dialect, or else the format, in which the network has been read. None before that."""
        layout = vars(self).get("layout")
        return None if layout is None else layout.dialect or layout.format

    def table_kinds(self, demands: Collection[str] = ()) -> dict[str, str | None]:
        """The tables that are there, with their kind: None if no command reads a table of that name.

        `demands` names further tables of demand.
        """
        found = {name: path for name in (*KINDS, *demands) if (path := self._found(name))}
        network = ["links", "nodes"] if "links" in (*found, *self._given) or is_graph(self._source) else []
        taken = set(map(stem, found.values()))
        files = [path for path in self.files.files if stem(path) not in taken] if self.files else []
        tabular = ("csv", "tsv", "parquet", "xlsx")
        files = [path for path in files if suffix(path) not in ("xml", "sumocfg")]
        stems = [stem(path) for path in files if suffix(path) in tabular or stem(path).startswith("demand")]
        within: list[str] = []
        with suppress(InputError):  # it is raised again when the links are read
            within += self.layout.tables if self._has_network_file else ()
        names = (*network, *found, *within, *self._given, *self.reading.options.tables, *stems)
        kinds = {name: name if name in KINDS else None for name in names}
        return kinds | {name: "demand" for name in names if name in demands or name.startswith("demand")}

    @property
    def given(self) -> list[str]:
        """The names of the tables that were handed over in memory."""
        return list(self._given)

    def reopened(self, files: Mapping[str, Any]) -> "Scenario":
        """The same scenario, with nothing read yet and with further `[files]` settings."""
        return Scenario(self._source, files=self._files | dict(files), **self._given)

    def time_unit(self, named: str | None = None) -> str:
        """The unit of the links' times, for a command that needs one: the files', else `named`, else minutes.

        Where neither says, the notes and so the command's opening sentences state the assumption.
        """
        units = self.layout.units
        stated = None if units.is_time_assumed else units.time
        self._takes_minutes = not (stated or unit_named(named))
        return stated or unit_named(named) or "minute"

    def forget_use(self) -> None:
        """Start the account of columns and files anew: what an earlier command used, the next may not."""
        for use in self.reading.column_uses:
            use.used = set(use.used_by_layout)
        self.reading.opened &= self._layout_files
        self._takes_minutes = None

    def optional(self, name: str, kind: str | None = None) -> Table | None:
        """`kind` says what a table with a name of the user's choosing holds, such as "demand"."""
        kind = kind or ("demand" if name.lower().startswith("demand") else name)
        if name in ("links", "nodes") and self._has_network:
            return self.layout.links if name == "links" else self.layout.nodes
        table = self._raw(name, kind)
        if table is None and self._has_network_file:
            return self.layout.tables.get(name)
        if table is None or kind != "demand" or not self._has_network:
            return table
        return self.layout.zones.at_nodes(
            without_blank_volumes(table) if self.layout.format == "GMNS" else table
        )

    def named_file(self, name: str) -> Path | None:
        """A table's file, if the user has named one for it."""
        return self._path(name) if name in self._given or name in self.reading.options.tables else None

    def as_written(self, name: str) -> Table | None:
        """A table with all the rows of its file, also those that the network's format leaves out."""
        return self._raw(name)

    def table(self, name: str, kind: str | None = None) -> Table:
        """As `optional`, but a table that is missing is an InputError."""
        table = self.optional(name, kind)
        if table is not None:
            return table
        if self.files is None:
            raise InputError(
                f"{self.name}: the {name} table is missing; give it as Scenario(..., {name}=...)"
            )
        present = listing((path.name for path in self.files.files), 12) or "no tables"
        mend = f"add it, or {setting(f'tables.{name} to its file')}"
        if name == "demand" and self.dialect == "SUMO":
            raise InputError(
                f"{self.name}: SUMO's files have no vehicles (the folder has {present}); add a route file "
                "with some, and name it in the .sumocfg if there is one, or add a demand.csv"
            )
        if name == "links" and (visum := [p for p in self.files.files if suffix(p) in VISUM_SUFFIXES]):
            raise InputError(
                f"{visum[0].name}: Visum's own files are not read; export its links as a shapefile, GeoJSON "
                "or CSV named links, with FROMNODENO, TONODENO, TSYSSET, LENGTH, V0PRT and CAPPRT"
            )
        file = name if "." in name else f"{name}.csv"
        raise InputError(f"{self.name}: {file} is missing (the folder has {present}); {mend}")

    @cached_property
    def layout(self) -> Layout:
        if not self._has_network:
            self.table("links")
        layout, options = self._read_layout(), self.reading.options
        units = layout.units._replace(
            length=options.length_unit or layout.units.length,
            time=options.time_unit or layout.units.time,
            crs=crs_named(options.crs) or layout.units.crs or (layout.nodes.crs if layout.nodes else None),
            coordinates=options.coordinate_unit or layout.units.coordinates,
        )
        if options.closed_zones is not None:
            nodes = with_zones_closed(
                layout.nodes, layout.links, self._zone_nodes(layout), options.closed_zones
            )
            layout = replace(layout, nodes=nodes)
        read_as = f"{layout.links.name}: read as {layout.dialect or layout.format}"
        self.reading.facts.insert(0, read_as)
        if layout.format != "plain":
            _LOG.info(read_as)
        for use in self.reading.column_uses:
            use.used_by_layout = frozenset(use.used)
        self._layout_files = set(self.reading.opened)
        return replace(layout, units=units)

    def _read_layout(self) -> Layout:
        path = self._path("links")
        self.reading.opened.update(filter(None, [path]))
        if is_graph(self._source) and "links" not in self._given:
            return self._interpreted(graph_tables(self._source, self.reading))
        if path and holds_tntp(path):
            return self._tntp_layout(path)
        found = self._network_file_contents
        if isinstance(found, Layout):
            return found
        if found is not None:
            limits.require_within(len(found.links), limits.LINKS, "links", found.links.name)
            return self._interpreted(found)
        links = self._raw("links")
        assert links is not None
        if self.files and (own := self.files.find("links")) and holds_tntp(own):
            # The links were replaced, but the closed zones are still those of the TNTP header.
            layout = self._tntp_layout(own)
            self.reading.column_uses = [
                use for use in self.reading.column_uses if use is not layout.links.use
            ]
            return replace(layout, links=layout_of(NetworkTables(links, None, dialect="plain")).links)
        return self._interpreted(NetworkTables(links, None))

    @cached_property
    def _network_file_contents(self) -> Layout | NetworkTables | None:
        """Read once, even if they cannot be interpreted, so that no column is accounted for twice."""
        path = self._path("links")
        return read_network_file(path, self.reading) if path else None

    def _interpreted(self, tables: NetworkTables) -> Layout:
        """A table of nodes wins over those that the network's own file holds."""
        listed = self._raw("nodes")
        if listed is not None and tables.nodes is not None and listed.name != tables.nodes.name:
            self.reading.assume(f"the nodes are those of {listed.name}, and not of {tables.nodes.name}")
        tables = replace(tables, nodes=tables.nodes if listed is None else listed, beside=self._raw)
        from_gis = (path := self._path("links")) and suffix(path) in GIS_SUFFIXES
        return layout_of(gis.with_ends(tables) if from_gis else tables)

    def _tntp_layout(self, path: Path) -> Layout:
        points = self._path("nodes")
        native = points is not None and suffix(points) in ("tntp", "txt")
        nodes = tntp.read_tntp_nodes(points, self.reading) if points and native else self._raw("nodes")
        self.reading.opened.update(filter(None, [path, points]))
        layout = tntp.read_tntp_network(path, nodes, self.reading)
        return replace(layout, units=layout.units._replace(crs=nodes.crs)) if nodes else layout

    def _zone_nodes(self, layout: Layout) -> set[str]:
        """The nodes that stand for zones, or at which trips or users start or end."""
        zones = set(layout.zones.node.values())
        for name in ("demand", "users"):
            table = self._raw(name) or layout.tables.get(name)
            if table is not None and not (name == "demand" and zones):
                zones.update(
                    *(without_point(table.unwatched.labels(end)) for end in ("origin", "destination"))
                )
        return zones

    @property
    def _has_network(self) -> bool:
        return is_graph(self._source) or "links" in self._given or self._path("links") is not None

    @property
    def _has_network_file(self) -> bool:
        return (path := self._path("links")) is not None and network_file(path) is not None

    def _found(self, name: str) -> Path | None:
        with self.reading.step():
            return self._path(name)
        return None

    def _path(self, name: str) -> Path | None:
        if name in self._given:
            return Path(self._given[name]) if isinstance(self._given[name], str | PathLike) else None
        if self.files is None:
            return None
        path = self.files.find(name)
        if path is None and name == "links":
            path = find_network_file(self.files.files)
        return (
            self._unswapped(name, path) if path and name in ("links", "demand") and holds_tntp(path) else path
        )

    def _unswapped(self, name: str, path: Path) -> Path:
        """Some copies of the collection have the links in the file of trips, and the trips in the other."""
        assert self.files is not None
        if tntp.holds_trips(path) == (name == "demand") or not tntp.holds_trips(
            self.files.find("links") or path
        ):
            return path
        other = self.files.find("demand" if name == "links" else "links")
        if (
            other is None
            or other == path
            or not holds_tntp(other)
            or tntp.holds_trips(other) != (name == "demand")
        ):
            return path
        names = " and ".join(sorted((path.name, other.name)))
        self.reading.note(f"the names of {names} are swapped, so each was read by its content")
        return other

    def _raw(self, name: str, kind: str | None = None) -> Table | None:
        """A table as its file has it, before the network's format has a say."""
        kind = kind or name
        if (name, kind) not in self._read:
            before = set(self.reading.opened)
            table = self._load(name, kind)
            if table is not None and kind in ("links", "nodes", "users", "routes"):
                limits.require_within(len(table), getattr(limits, kind.upper()), kind, table.name)
            self._read[name, kind] = table
            self._files_of.setdefault(name, set()).update(self.reading.opened - before)
        self.reading.opened |= self._files_of[name]
        return self._read[name, kind]

    def _load(self, name: str, kind: str) -> Table | None:
        path = self._path(name)
        if path is None:
            given = self._given.get(name)
            return None if given is None else memory_table(given, f"the {name} table", kind, self.reading)
        self.reading.opened.add(path)
        if kind == "nodes" and suffix(path) in GIS_SUFFIXES:
            return gis.read_layer(path, kind, self.reading)
        if suffix(path) == "omx":
            return read_omx(path, name, self.reading)
        if kind == "demand" and holds_tntp(path):
            return tntp.read_tntp_trips(path, self.reading)
        if kind == "demand" and (suffix(path) == "mtx" or holds_matrix(path)):
            return read_matrix(path, self.reading)
        return read_table(path, kind, self.reading)


ScenarioLike: TypeAlias = Union[Scenario, str, PathLike[str], Mapping[str, Any], "networkx.Graph"]


def open_scenario(source: ScenarioLike, config: ConfigPath = None, **files: Any) -> Scenario:
    """A mapping holds tables by name. Keywords go over `[files]` in `config`, and that over the folder's."""
    files = load_settings(FileSettings, None, config, files).model_dump(exclude_unset=True)
    if isinstance(source, Scenario):
        source.forget_use()
        return source.reopened(files) if files else source
    if isinstance(source, Mapping):
        return Scenario(**{"files": files, **source})
    return Scenario(source, files=files)


def _place_of(source: Any, reading: Reading) -> Path:
    """A folder, or a file that holds a whole network."""
    if not isinstance(source, str | PathLike):
        mend = "give a folder, tntp:NAME or a NetworkX graph, or name tables as in Scenario(links=frame)"
        raise InputError(f"a {type(source).__name__} is not a scenario; {mend}")
    if str(source).lower().startswith("tntp:"):
        return fetch_network(str(source)[5:], reading)
    try:
        if Path(source).is_dir() or (Path(source).is_file() and network_file(Path(source))):
            return Path(source)
        cause = "a file, not a folder" if Path(source).exists() else "no such folder"
    except OSError as error:
        cause = str(error.strerror).lower()
    raise InputError(f"{source}: {cause}; give the folder that holds the scenario's files")
