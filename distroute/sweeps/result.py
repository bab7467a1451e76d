"""What a sweep returns: one row a point."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import polars as pl
from pydantic import Field

from distroute.io.results import Result
from distroute.io.settings import Settings
from distroute.sweeps.rounds import rounds_of

RECORDS_FILE, RECORDS_VERSION = "points.json", 2  # version 1 has no rounds or assumptions
FAILED = "failed"

_NOT_FIGURES = {"format_version", "package_version", "command", "settings", "status", "converged"}
_OWN_COLUMNS = ("status", "converged", "wall_seconds", "message")


class SweepSettings(Settings):
    """What a sweep's summary records of how it was called."""

    table: ClassVar[str] = "sweep"

    seed: int = Field(0, exclude=True)  # a point's seed is among the fixed or the varied settings
    command: str
    vary: dict[str, list[Any]]
    fixed: dict[str, Any]


@dataclass(frozen=True)
class PointOutcome:
    """How one point ended."""

    status: str
    converged: bool | None = None  # None where there is no answer
    wall_seconds: float = 0.0
    message: str | None = None
    figures: dict[str, Any] = field(default_factory=dict)
    headline: Sequence[str] = ()
    warnings: Sequence[str] = ()
    assumptions: Sequence[str] = ()
    rounds: dict[str, list[Any]] = field(default_factory=dict)  # of a negotiation, by column


def outcome_of(result: Result, seconds: float) -> PointOutcome:
    summary = {name: value for name, value in result.summary.items() if name not in _NOT_FIGURES}
    headline = dict(_flat({name: summary[name] for name in result.headline if name in summary}))
    figures = headline | dict(_flat(summary))
    return PointOutcome(
        status=result.status,
        converged=bool(result.converged),
        wall_seconds=seconds,
        figures=figures,
        headline=list(headline),
        warnings=list(result.warnings),
        assumptions=list(result.assumptions),
        rounds=rounds_of(result),
    )


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Single figures by dotted name; lists have no place in one row."""
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            yield prefix + name, value


def figure_column(name: str, keys: Sequence[str]) -> str:
    """A figure may share its name with a varied setting, as `users` does."""
    return f"result.{name}" if name in keys or name in _OWN_COLUMNS else name


def point_table(points: Sequence[Mapping[str, Any]], outcomes: Sequence[PointOutcome]) -> pl.DataFrame:
    keys = list(points[0])
    columns = {key: [point[key] for point in points] for key in keys}
    columns |= {name: [getattr(outcome, name) for outcome in outcomes] for name in _OWN_COLUMNS[:2]}
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome.figures):
        columns[figure_column(name, keys)] = [outcome.figures.get(name) for outcome in outcomes]
    columns |= {name: [getattr(outcome, name) for outcome in outcomes] for name in _OWN_COLUMNS[2:]}
    return pl.DataFrame([_column(name, values) for name, values in columns.items()])


def _column(name: str, values: list[Any]) -> pl.Series:
    kinds = {type(value) for value in values if value is not None}
    if kinds == {bool} or (kinds == {int} and all(abs(value or 0) < 2**63 for value in values)):
        return pl.Series(name, values)
    if kinds and kinds <= {int, float}:
        return pl.Series(name, [None if value is None else float(value) for value in values])
    texts = [value if value is None or isinstance(value, str) else json.dumps(value) for value in values]
    return pl.Series(name, texts, dtype=pl.String)


@dataclass(frozen=True, kw_only=True, eq=False)
class SweepResult(Result):
    """`points` has the varied settings, each point's status, and every single figure of its summary."""

    command: ClassVar[str] = "sweep"
    headline: ClassVar[tuple[str, ...]] = ("point_count", "solved", "unsolvable", "failed", "reused")

    swept_command: str
    keys: tuple[str, ...]
    plotted: tuple[str, ...]
    point_count: int
    solved: int  # with an answer, also one that stopped before its tolerance
    unsolvable: int  # shown to have none
    failed: int
    reused: int
    points: pl.DataFrame
    means: pl.DataFrame | None  # over the seeds, if the seed is varied
    rounds: pl.DataFrame | None  # of every point, if they are negotiations
    records: Mapping[str, PointOutcome] = field(repr=False)  # by the fingerprint of a point's inputs
    write_pictures: Callable[["SweepResult", Path], None] = field(repr=False)

    @property
    def exit_code(self) -> int:
        return 4 if self.failed else super().exit_code

    def write_files(self, folder: Path) -> None:
        records = {key: asdict(outcome) for key, outcome in self.records.items()}
        text = json.dumps({"format_version": RECORDS_VERSION, "points": records})
        (folder / RECORDS_FILE).write_text(text + "\n", encoding="utf-8")

    def write_report(self, folder: Path) -> None:
        super().write_report(folder)
        self.write_pictures(self, folder)


def read_records(folder: Path) -> dict[str, PointOutcome]:
    """The points of a stored sweep. They only save time, so what cannot be read is computed again."""
    try:
        stored = json.loads((folder / RECORDS_FILE).read_text(encoding="utf-8"))
        if stored["format_version"] in (1, RECORDS_VERSION):
            return {key: PointOutcome(**record) for key, record in stored["points"].items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        pass
    return {}
