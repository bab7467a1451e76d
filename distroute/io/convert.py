"""`convert`: any scenario as plain tables or as GMNS."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import polars as pl
import tomli_w

from distroute.errors import InputError
from distroute.io.account import account
from distroute.io.coordinates import kept_file_settings
from distroute.io.diagnostics import HARMLESS, USED, WARNED
from distroute.io.formats.wkt import link_shapes
from distroute.io.network_frames import plain_frame
from distroute.io.network_reader import read_demand, read_network, read_plain_columns
from distroute.io.observations import read_observations
from distroute.io.results import Result
from distroute.io.scenario import Scenario
from distroute.io.tables.column_names import key
from distroute.io.turn_bans import turn_ban_tables

# What these say is in the links, nodes and settings that are written.
_GMNS_TABLES = ("config", "use_group", "use_definition", "geometry", "zone", "settings")


@dataclass(frozen=True, kw_only=True, eq=False)
class ConvertResult(Result):
    """The folder that `save` writes is a scenario."""

    command: ClassVar[str] = "convert"
    headline: ClassVar[tuple[str, ...]] = ("from_format", "to_format", "rows")

    from_format: str
    to_format: str
    rows: dict[str, int]  # by table
    frames: dict[str, pl.DataFrame] = field(repr=False)
    toml: dict[str, Any] = field(repr=False)
    files: dict[str, bytes] = field(default_factory=dict, repr=False)  # of a format that has no tables

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        return self.frames

    def write_files(self, folder: Path) -> None:
        for name, content in self.files.items():
            (folder / name).write_bytes(content)
        if self.toml:
            (folder / "scenario.toml").write_text(tomli_w.dumps(self.toml), encoding="utf-8")


def plain_scenario(
    scenario: Scenario, kinds: Mapping[str, str | None]
) -> tuple[dict[str, pl.DataFrame], dict[str, Any]]:
    frames = plain_tables(scenario, kinds) | observed_tables(scenario)
    return frames, plain_file_settings(scenario, frames)


def observed_tables(scenario: Scenario) -> dict[str, pl.DataFrame]:
    """As they were understood: by link and node, in the network's unit, and for the demand's period."""
    return read_observations(scenario, read_network(scenario)).without_own_routes().frames()


def plain_tables(scenario: Scenario, kinds: Mapping[str, str | None]) -> dict[str, pl.DataFrame]:
    """Every table, in the plain layout. Columns that distroute does not know are carried along."""
    network, frames = read_network(scenario), {}
    read_plain_columns(scenario.table("links"))
    for name, kind in kinds.items():
        if kind in ("turn_bans", "movement"):
            continue
        if kind is None and scenario.layout.format == "GMNS":
            if name == "use_group":  # the links' allowed_uses may name its groups
                frames[name] = plain_frame(scenario.table(name))
            elif name not in _GMNS_TABLES:
                scenario.reading.note(f"left out the table {name}, which no command reads")
            continue
        try:
            if (table := scenario.optional(name, kind)) is not None:
                frames[name.removesuffix(".csv")] = plain_frame(table.unwatched)
        except InputError as error:
            if kind:
                raise
            scenario.reading.note(f"left out {error}")
        if kind == "demand":
            read_demand(scenario, network, name)
            scenario.table(name, kind).mark_used("class")
    links = scenario.table("links")
    if links.has("geometry_id") and any(shapes := link_shapes(links, scenario.optional("geometry"))):
        frames["links"] = frames["links"].with_columns(geometry=pl.Series(shapes, dtype=pl.String))
    return frames | turn_ban_tables(network)


def plain_file_settings(scenario: Scenario, frames: Mapping[str, pl.DataFrame]) -> dict[str, Any]:
    """Of `[files]`, what still holds for the new files. A column that was accounted for stays so."""
    settled = {key(entry.column) for entry in account(scenario.reading) if entry.status in (USED, HARMLESS)}
    again = Scenario(
        **{name: frames[name] for name in ("links", "nodes") if name in frames}, files={"dialect": "plain"}
    )
    read_network(again)
    read_plain_columns(again.table("links"))
    flagged = [entry.column for entry in account(again.reading) if entry.status == WARNED]
    ignored = [
        *scenario.reading.options.ignore,
        *(name for name in flagged if settled & {key(name), key(scenario.layout.links.header(name))}),
    ]
    settings = kept_file_settings(scenario)
    if (
        "counts" in frames
        and (period := read_observations(scenario, read_network(scenario)).period_minutes) != 60
    ):
        settings["period_minutes"] = period
    return settings | ({"ignore": list(dict.fromkeys(ignored))} if ignored else {})


def carried_settings(stored: dict[str, Any], files: dict[str, Any]) -> dict[str, Any]:
    """The commands' settings, with the new files' `[files]`."""
    return {name: table for name, table in (stored | {"files": files}).items() if table}
