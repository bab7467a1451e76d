"""A command's result, and the folder that holds it."""

import json
import math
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

from distroute import __version__
from distroute.errors import DistrouteError, InputError
from distroute.io.settings import Section
from distroute.io.tables import write_table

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
    """Refuse a folder whose replacement would lose anything but an earlier result."""
    target = folder.resolve()
    if any(source and source.resolve().is_relative_to(target) for source in sources):
        raise InputError(f"{folder}: holds this run's input; give --out another folder")
    if not next(path for path in (target, *target.parents) if path.exists()).is_dir():
        raise InputError(f"{folder}: a file is in the way; give --out a folder")
    if target.exists() and any(target.iterdir()):
        try:
            read_summary(target)
        except InputError:
            raise InputError(
                f"{folder}: exists and is not an earlier result; give --out a new folder"
            ) from None


@contextmanager
def result_folder(folder: Path, sources: tuple[Path | None, ...] = ()) -> Iterator[Path]:
    """Yield an empty draft folder, which takes the place of `folder` if the block succeeds."""
    check_destination(folder, sources)
    target = folder.resolve()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=f".{target.name}.", dir=target.parent))
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}); give --out another place"
        ) from None
    draft, earlier = stage / "draft", stage / "earlier"
    try:
        draft.mkdir()
        yield draft
        if target.exists():
            target.rename(earlier)
        draft.rename(target)
    except OSError as error:
        raise DistrouteError(f"{folder}: not written, and nothing was replaced: {error}") from None
    finally:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        shutil.rmtree(stage, ignore_errors=True)
