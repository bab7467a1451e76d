"""A command's result, and the folder that holds it."""

import json
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import polars as pl

from distroute.errors import DistrouteError, InputError
from distroute.io.settings import Section
from distroute.io.tables import write_table
from distroute.version import __version__

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A subclass declares its figures and tables as fields.

    A data frame is saved under its field's name, a field with `repr=False` is not saved, and any other
    field that is not None goes into the summary.
    """

    command: ClassVar[str]
    headline: ClassVar[tuple[str, ...]] = ()  # the figures of the short summary

    status: str
    converged: bool = True  # false if the solver stopped before its tolerance
    warnings: tuple[str, ...] = ()
    settings: Section = field(repr=False)
    report: Callable[[Any], str] = field(repr=False)  # turns this result into its HTML page
    sources: tuple[Path | None, ...] = field(default=(), repr=False)  # input folders, never overwritten

    @property
    def exit_code(self) -> int:
        return 0 if self.converged else 4

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        return {name: value for name, value in self._saved() if isinstance(value, pl.DataFrame)}

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        figures = {name: value for name, value in self._saved() if not isinstance(value, pl.DataFrame)}
        head = {"format_version": FORMAT_VERSION, "package_version": __version__, "command": self.command}
        return plain(head | figures | {"settings": self.settings.model_dump(mode="json")})

    def save(self, folder: str | PathLike[str], *, table_format: str = "csv") -> Path:
        """Write the folder whole or not at all. Only an earlier result is ever replaced."""
        if table_format not in ("csv", "parquet"):
            raise InputError(f"table_format {table_format!r} is unknown; use 'csv' or 'parquet'")
        with result_folder(Path(folder), self.sources) as draft:
            for name, table in self.tables.items():
                write_table(table, draft / f"{name}.{table_format}")
            self.write_files(draft)
            (draft / "report.html").write_text(self.report(self), encoding="utf-8")
            (draft / "summary.json").write_text(json.dumps(self.summary, indent=1) + "\n", encoding="utf-8")
        return Path(folder)

    def write_files(self, folder: Path) -> None:
        """Add what a subclass stores beside its tables."""

    def _saved(self) -> Iterator[tuple[str, Any]]:
        values = ((item.name, getattr(self, item.name)) for item in fields(self) if item.repr)
        return ((name, value) for name, value in values if value is not None)


def plain(value: Any) -> Any:
    """The value as strict JSON data; a number that is not finite becomes null."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_summary(folder: Path, *commands: str) -> dict[str, Any]:
    """The summary of a stored result, which one of `commands` (if any are named) must have written."""
    try:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8-sig"))
        version, command, _ = summary["format_version"], summary["command"], summary["package_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder}: not a distroute result; give a folder that --out wrote") from None
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(f"{folder}: result format {version} is newer than this release; upgrade distroute")
    if commands and command not in commands:
        raise InputError(f"{folder}: this is a result of {command!r}; give one of {commands[0]!r}")
    return summary


def check_destination(folder: Path, sources: tuple[Path | None, ...] = ()) -> None:
    """Refuse a folder that cannot be written, or whose replacement would lose more than an earlier result."""
    try:
        target = folder.resolve()
        nearest = next(path for path in (target, *target.parents) if path.exists())
        occupied = target.is_dir() and any(target.iterdir())
    except (OSError, RuntimeError) as error:  # the latter is a loop of symbolic links
        raise _unwritable(folder, getattr(error, "strerror", "a loop of links")) from None
    if any(source and Path(os.path.realpath(source)).is_relative_to(target) for source in sources):
        raise InputError(f"{folder}: holds this run's input; give --out another folder")
    if not nearest.is_dir():
        raise InputError(f"{folder}: a file is in the way; give --out a folder")
    if occupied:
        try:
            read_summary(target)
        except InputError:
            raise InputError(
                f"{folder}: exists and is not an earlier result; give --out a new folder"
            ) from None
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise _unwritable(folder, f"{nearest} is read-only")


@contextmanager
def result_folder(folder: Path, sources: tuple[Path | None, ...] = ()) -> Iterator[Path]:
    """Yield an empty draft folder, which takes the place of `folder` if the block succeeds."""
    check_destination(folder, sources)
    target = folder.resolve()
    in_place = _must_stay(target)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        stage = Path(
            tempfile.mkdtemp(prefix=f".{target.name[:40]}.", dir=target if in_place else target.parent)
        )
    except OSError as error:
        raise _unwritable(folder, error.strerror) from None
    draft, earlier = stage / "draft", stage / "earlier"
    try:
        draft.mkdir()
        yield draft
        if in_place:
            earlier.mkdir()
            # The summary, which marks a result, leaves first and comes last.
            moves = [(path, earlier / path.name) for path in reversed(_entries(target)) if path != stage]
            moves += [(path, target / path.name) for path in _entries(draft)]
        else:
            moves = [(target, earlier)] * target.exists() + [(draft, target)]
        _move_all_or_none(moves)
    except OSError as error:
        raise DistrouteError(f"{folder}: not written, and nothing was replaced: {error}") from None
    finally:
        # If even the way back failed, the stage holds the only copy of the earlier result.
        if not earlier.exists() or (target / "summary.json").exists() or not any(earlier.iterdir()):
            shutil.rmtree(stage, ignore_errors=True)


def _must_stay(target: Path) -> bool:
    """Whether only the folder's contents can be swapped: a shell would be left behind in the old one."""
    return target.is_dir() and (
        target.samefile(os.curdir) or os.path.ismount(target) or not os.access(target.parent, os.W_OK)
    )


def _entries(folder: Path) -> list[Path]:
    return sorted(folder.iterdir(), key=lambda path: path.name == "summary.json")


def _move_all_or_none(moves: list[tuple[Path, Path]]) -> None:
    begun = []
    try:
        for old, new in moves:
            begun.append((old, new))
            old.rename(new)
    except BaseException:
        for old, new in reversed(begun):
            if not os.path.lexists(old):
                new.rename(old)
        raise


def _unwritable(folder: Path, cause: str | None) -> InputError:
    return InputError(f"{folder}: cannot be written ({cause}); give --out another place")
