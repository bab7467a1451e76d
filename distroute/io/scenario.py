"""A scenario as named tables in the plain layout, whatever files they came from."""

from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from distroute.errors import InputError
from distroute.io.tables import Table, read_table
from distroute.io.tntp import read_tntp


class Scenario:
    """Tables by name, from a folder, from memory, or both: those in memory win.

    `Scenario(links=frame, demand=frame)`, or `Scenario("SiouxFalls", sites=frame)`.
    """

    def __init__(self, source: str | PathLike[str] | None = None, /, **tables: Any):
        self.folder = None if source is None else Path(source)
        if self.folder and not self.folder.is_dir():
            raise InputError(f"{source}: no such folder; give the folder that holds the scenario's files")
        self.name = self.folder.resolve().name if self.folder else "scenario"
        self.notes: list[str] = []  # what the reader assumed or left out, for the user to see
        self._tables = {name: Table(f"the {name} table", pl.DataFrame(t)) for name, t in tables.items()}

    def optional(self, name: str) -> Table | None:
        if name not in self._tables and self.folder and (self.folder / f"{name}.csv").exists():
            self._tables[name] = read_table(self.folder / f"{name}.csv")
        if name not in self._tables and self.folder and (table := read_tntp(self.folder, name)) is not None:
            self._tables[name] = table
        return self._tables.get(name)

    def table(self, name: str) -> Table:
        table = self.optional(name)
        if table is None:
            raise InputError(f"{self.name}: {name}.csv is missing; add it")
        return table


ScenarioLike = Scenario | str | PathLike[str]


def open_scenario(source: ScenarioLike) -> Scenario:
    return source if isinstance(source, Scenario) else Scenario(source)
