"""A result read back from its folder. Its files are only ever read as data."""

import re
import shutil
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import ConfigDict

from distroute.errors import InputError
from distroute.io.manifest import (
    MANIFEST,
    REPORT,
    SUMMARY,
    first_release_files,
    is_file_within,
    read_manifest,
)
from distroute.io.result_folder import read_summary
from distroute.io.results import Result
from distroute.io.settings import Section
from distroute.io.tables.formula_guard import unguarded

_TABLE = re.compile(r"(?P<name>[^/]+?)(/part-[^/]*)?\.(csv|parquet)")
_TYPES = {
    str(kind): kind
    for kind in (
        *(pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64),
        *(pl.Float32, pl.Float64, pl.Boolean, pl.Null),
    )
}
# Where the types were not recorded, these columns are the user's labels, however much they look like numbers.
_LABELS = re.compile(r".*_ids?|origin|destination|group|class|name|first|second|nodes|mode|polynomial|fixed")
_HEAD = (
    *("format_version", "package_version", "command", "status", "converged"),
    *("warnings", "assumptions", "settings"),
)
_LONGEST_HEADLINE = 12


def load(result: str | PathLike[str]) -> "SavedResult":
    """Read a result back from the folder that `--out` or `Result.save` wrote, in this release or an earlier.

    Args:
        result: The folder.

    Returns:
        A result with the same figures and tables as attributes. A table is read when it is first used.

    Raises:
        InputError: The folder is not a result, is of a later release, or has a table that cannot be read.
    """
    return SavedResult(Path(result))


class _SavedSettings(Section):
    model_config = ConfigDict(extra="allow")


class _Tables(Mapping[str, pl.DataFrame]):
    """By name. A table is one file, or a folder of part files."""

    def __init__(self, folder: Path, files: list[str], types: Mapping[str, Mapping[str, str]]):
        self._folder, self._types = folder, types
        self._read: dict[str, pl.DataFrame] = {}
        self.files: dict[str, list[str]] = {}
        for match in filter(None, map(_TABLE.fullmatch, files)):
            self.files.setdefault(match["name"], []).append(match[0])

    def __iter__(self) -> Iterator[str]:
        return iter(self.files)

    def __len__(self) -> int:
        return len(self.files)

    def __contains__(self, name: object) -> bool:
        return name in self.files

    def __getitem__(self, name: str) -> pl.DataFrame:
        if name not in self._read:
            parts = [self._part(file, self._types.get(name, {})) for file in self.files[name]]
            self._read[name] = pl.concat(parts, how="vertical_relaxed")
        return self._read[name]

    def _part(self, name: str, types: Mapping[str, str]) -> pl.DataFrame:
        if not is_file_within(self._folder, name):
            raise InputError(f"{self._folder}: {name} is missing; give the whole folder that --out wrote")
        try:
            with (self._folder / name).open("rb") as file:
                return pl.read_parquet(file) if name.endswith(".parquet") else _typed(file, types)
        except (OSError, pl.exceptions.PolarsError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"{self._folder / name}: not the table that was saved ({cause})") from None


class SavedResult(Result):
    """What `distroute.load` returns. `folder` is where it lies, and `settings` holds plain values."""

    folder: Path

    def __init__(self, folder: Path):
        summary, manifest = read_summary(folder), read_manifest(folder) or {}
        folder = folder.resolve()
        files = list(manifest["files"]) if manifest else first_release_files(folder)
        figures = {name: value for name, value in summary.items() if name not in _HEAD}
        single = [name for name, value in figures.items() if not isinstance(value, list | dict)]
        super().__init__(
            status=summary.get("status", ""),
            converged=summary.get("converged", True),
            warnings=tuple(summary.get("warnings", ())),
            assumptions=tuple(summary.get("assumptions", ())),
            dialect=summary.get("dialect"),
            settings=_SavedSettings(**summary.get("settings", {})),
            report=SavedResult._page,
            sources=(folder / "scenario",) if (folder / "scenario").is_dir() else (),
        )
        vars(self).update(
            folder=folder,
            command=summary["command"],
            headline=tuple(manifest.get("headline", single[:_LONGEST_HEADLINE])),
            _summary=summary,
            _figures=dict.fromkeys(manifest.get("absent", ())) | figures,
            _files=files,
            _manifest=manifest,
            _tables=_Tables(folder, files, manifest.get("tables", {})),
        )

    @property
    def summary(self) -> dict[str, Any]:
        return dict(self._summary)

    @property
    def tables(self) -> Any:
        return self._tables

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        table = "rounds" if name == "history" and name not in self._tables else name  # `rounds` is a figure
        if self._figures.get(name) is None and table in self._tables:
            return self._tables[table]
        if name in self._figures:
            return self._figures[name]
        if f"{name}/{SUMMARY}" in self._files and is_file_within(self.folder, f"{name}/{SUMMARY}"):
            return SavedResult(self.folder / name)
        raise AttributeError(f"this result of {self.command} has no {name!r}; see .summary and .tables")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._figures, *self._tables]

    def __repr__(self) -> str:
        return f"distroute.load({str(self.folder)!r})"

    def write_files(self, folder: Path) -> None:
        tables = {file for files in self._tables.files.values() for file in files}
        for name in set(self._files) - tables - {SUMMARY, REPORT, MANIFEST}:
            if is_file_within(self.folder, name):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(self.folder / name, folder / name)

    def write_report(self, folder: Path) -> None:
        if self._page():
            super().write_report(folder)

    def _absent(self) -> list[str]:
        return list(self._manifest.get("absent", ()))

    def _page(self) -> str:
        there = is_file_within(self.folder, REPORT)
        return (self.folder / REPORT).read_text(encoding="utf-8", errors="replace") if there else ""


def _typed(file: Any, types: Mapping[str, str]) -> pl.DataFrame:
    """A CSV table with each column in its recorded type, or else in the first that fits all its cells."""
    frame = pl.read_csv(file, infer_schema=False)
    frame.columns = unguarded(pl.Series(frame.columns)).to_list()
    columns = []
    for cells in frame:
        if cells.name in types:
            kind = _TYPES.get(types[cells.name])
        else:
            guesses = () if _LABELS.fullmatch(cells.name) else (pl.Int64, pl.Float64, pl.Boolean)
            fits = (kind for kind in guesses if _cast(cells, kind, False).null_count() == cells.null_count())
            kind = next(fits, None)
            kind = pl.Float64 if kind and cells.null_count() == len(cells) else kind
        columns.append(_cast(cells, kind, True) if kind else unguarded(cells).alias(cells.name))
    return pl.DataFrame(columns)


def _cast(cells: pl.Series, kind: Any, strict: bool) -> pl.Series:
    if kind == pl.Boolean:
        default: dict[str, Any] = {} if strict else {"default": None}
        truth = {"true": True, "false": False}
        return cells.str.to_lowercase().replace_strict(truth, return_dtype=pl.Boolean, **default)
    return cells.cast(kind, strict=strict)
