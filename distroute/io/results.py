"""A command's result."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import polars as pl

from distroute.errors import InputError
from distroute.io.diagnostics import NO_TIME_UNIT, Assumption
from distroute.io.manifest import REPORT, SUMMARY
from distroute.io.notebook import notebook_html
from distroute.io.result_folder import FORMAT_VERSION, check_destination, read_summary, result_folder
from distroute.io.settings import Section
from distroute.io.tables import write_table
from distroute.version import __version__

__all__ = ["Result", "check_destination", "notes_of", "opening_assumptions", "plain", "read_summary"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """What every command returns. Its figures and its tables, as Polars data frames, are attributes.

    In a notebook it shows its main figures and a picture. `save` writes it, and `distroute.load` reads it.

    A subclass declares its figures and tables as fields. A data frame is saved under its field's name, a
    field with `repr=False` is not saved, and any other field that is not None goes into the summary.

    Attributes:
        status: How the run ended, in a word such as `converged`.
        converged: False if the solver stopped before its tolerance, and this is its best answer so far.
        warnings: What may be wrong with the input or the answer, as sentences.
        assumptions: What was taken for granted, as is routine for such files, as sentences.
        dialect: The dialect, or else the format, in which the network was read; None if none was read.
        settings: The settings as used, defaults included.
        report: The function that turns this result into its HTML page.
        sources: The input folders, which `save` refuses to overwrite.
    """

    command: ClassVar[str]
    headline: ClassVar[tuple[str, ...]] = ()  # the figures of the short summary

    status: str
    converged: bool = True
    warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    dialect: str | None = None
    settings: Section = field(repr=False)
    report: Callable[[Any], str] = field(repr=False)
    sources: tuple[Path | None, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        """Jobs hand over all their notes as `warnings`."""
        routine = [str(note) for note in self.warnings if isinstance(note, Assumption)]
        warnings = [note for note in self.warnings if not isinstance(note, Assumption)]
        object.__setattr__(self, "warnings", tuple(dict.fromkeys(warnings)))
        object.__setattr__(self, "assumptions", tuple(dict.fromkeys((*self.assumptions, *routine))))

    @property
    def exit_code(self) -> int:
        """The code with which the command line ends."""
        return 0 if self.converged else 4

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """The tables, by the names of their files."""
        return {name: value for name, value in self._saved() if isinstance(value, pl.DataFrame)}

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        figures = {name: value for name, value in self._saved() if not isinstance(value, pl.DataFrame)}
        head = {"format_version": FORMAT_VERSION, "package_version": __version__, "command": self.command}
        return plain(head | figures | {"settings": self.settings.model_dump(mode="json")})

    def save(self, folder: str | PathLike[str], *, table_format: str = "csv", report: bool = True) -> Path:
        """Write the summary, the tables and the report, all or none.

        Args:
            folder: A new or empty folder, or an earlier result. Of that, only the files that distroute
                wrote are replaced; any that were added or changed since are kept.
            table_format: `csv` or `parquet`.
            report: Whether to draw `report.html` and any other pictures.

        Returns:
            The folder.

        Raises:
            InputError: The folder cannot be written, holds this run's input, or holds something else.
            DistrouteError: Writing failed, as on a full disk. An earlier result is then still whole.
        """
        if table_format not in ("csv", "parquet"):
            raise InputError(f"table_format {table_format!r} is unknown; use 'csv' or 'parquet'")
        types = self.streamed_tables | {
            name: {column: str(kind.base_type()) for column, kind in table.schema.items()}
            for name, table in self.whole_tables.items()
        }
        description = {"headline": self.headline, "absent": self._absent(), "tables": types}
        with result_folder(Path(folder), self.sources, description) as draft:
            self.write_tables(draft, table_format)
            self.write_files(draft)
            if report:
                self.write_report(draft)
            (draft / SUMMARY).write_text(json.dumps(self.summary, indent=1) + "\n", encoding="utf-8")
        return Path(folder)

    @property
    def whole_tables(self) -> dict[str, pl.DataFrame]:
        """The tables that are written from memory. By default that is all."""
        return self.tables

    @property
    def streamed_tables(self) -> dict[str, dict[str, str]]:
        """The types of the columns of the tables that a subclass writes part by part."""
        return {}

    def write_tables(self, folder: Path, table_format: str) -> None:
        """Add the tables to the folder that `save` is preparing."""
        for name, table in self.whole_tables.items():
            write_table(table, folder / f"{name}.{table_format}")

    def write_files(self, folder: Path) -> None:
        """Add what a subclass stores beside its tables, to the folder that `save` is preparing."""

    def write_report(self, folder: Path) -> None:
        """Add the report, and whatever else is drawn, to the folder that `save` is preparing."""
        (folder / REPORT).write_text(self.report(self), encoding="utf-8")

    def _repr_html_(self) -> str:
        return notebook_html(self.report(self), self.summary, self.headline)

    def _absent(self) -> list[str]:
        """The figures and tables that do not apply to this run."""
        return [item.name for item in fields(self) if item.repr and getattr(self, item.name) is None]

    def _saved(self) -> Iterator[tuple[str, Any]]:
        values = ((item.name, getattr(self, item.name)) for item in fields(self) if item.repr)
        return ((name, value) for name, value in values if value is not None)


def notes_of(summary: Mapping[str, Any]) -> list[str]:
    """A result's warnings and assumptions, as the `warnings` of another result that is built on it."""
    return [*summary.get("warnings", ()), *map(Assumption, summary.get("assumptions", ()))]


def opening_assumptions(result: Result) -> list[str]:
    """Those that every figure hangs on, and that therefore stand among the opening sentences."""
    return [text for text in result.assumptions if text.startswith(NO_TIME_UNIT)]


def plain(value: Any) -> Any:
    """The value as strict JSON data; a number that is not finite becomes null."""
    if isinstance(value, type):
        return f"<class {value.__qualname__}>"
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
