"""What a result keeps of its input beside plain tables: the units, shapes, counts and any SUMO files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl
import tomli_w

from distroute.io.coordinates import kept_file_settings
from distroute.io.drawings import link_drawings
from distroute.io.formats.sumo.files import CONFIGURATION, copy_of, find_files, write_files
from distroute.io.network_frames import cost_frame, node_frame
from distroute.io.scenario import Scenario
from distroute.io.settings import stored_settings
from distroute.io.tables import write_table
from distroute.io.turn_bans import turn_ban_tables
from distroute.io.units import MINUTES
from distroute.network.costs import LinkCosts
from distroute.network.graph import Network


@dataclass(frozen=True)
class Provenance:
    file_settings: dict[str, Any] = field(default_factory=dict)  # the `[files]` table of the stored tables
    sumo_files: dict[str, bytes] = field(default_factory=dict, repr=False)
    observed_tables: dict[str, pl.DataFrame] = field(default_factory=dict, repr=False)  # counts and times
    link_drawings: pl.DataFrame = field(default_factory=pl.DataFrame, repr=False)  # columns for `links`

    def write(self, folder: Path, **settings: dict[str, Any]) -> None:
        """Add sumo/, and a scenario.toml with the given commands' settings, to a folder of plain tables."""
        tables = settings | ({"files": self.file_settings} if self.file_settings else {})
        (folder / "scenario.toml").write_text(tomli_w.dumps(tables), encoding="utf-8")
        for name, table in self.observed_tables.items():
            write_table(table, folder / f"{name}.csv")
        if self.sumo_files:
            write_files(self.sumo_files, folder / "sumo")

    def write_network(self, folder: Path, network: Network, costs: LinkCosts) -> None:
        """A new folder that is a scenario without demand."""
        folder.mkdir()
        links = cost_frame(network, costs).with_columns(*self.link_drawings)
        tables = {"links": links, "nodes": node_frame(network)} | turn_ban_tables(network)
        for name, table in tables.items():
            write_table(table, folder / f"{name}.csv")
        self.write(folder)


def provenance_of(scenario: Scenario) -> Provenance:
    """SUMO's files are copied now, so that the result has them as they were read."""
    path = sumo_source(scenario)
    return Provenance(
        kept_file_settings(scenario),
        copy_of(find_files(path, scenario.reading)) if path else {},
        link_drawings=link_drawings(scenario),
    )


def sumo_source(scenario: Scenario) -> Path | None:
    """The SUMO file that a scenario is, or that was stored with the tables made from it."""
    if scenario.layout.format == "SUMO":
        return scenario.layout.file
    stored = scenario.folder and scenario.folder / "sumo" / CONFIGURATION
    return stored if stored and stored.is_file() and "links" not in scenario.given else None


def seconds_in_time_unit(scenario: Scenario, otherwise: str | None = None) -> float:
    """By the scenario's files, else by `otherwise`, else by `[negotiate]`, else for minutes."""
    negotiate = stored_settings(scenario.folder, None)[1].get("negotiate")
    named = otherwise or (negotiate.get("time_unit") if isinstance(negotiate, dict) else None)
    return 60 * MINUTES.get(scenario.time_unit(str(named)), 1.0)
