"""What the tables of one scenario share while they are read."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import polars as pl

from distroute.arrays import Ints
from distroute.errors import InputError
from distroute.io.file_settings import FileSettings, setting

# What has become of a column, or of an element, attribute or option.
USED = "used"
HARMLESS = "harmless"
UNKNOWN = "unknown"
WARNED = "warning"


class Assumption(str):
    """A note of what is routine for such files, and asks nothing of the user.

    It travels in the same lists as warnings do, and a `Result` sets it apart from them.
    """

    __slots__ = ()


NO_TIME_UNIT = "The files name no unit of time"  # how the assumption starts that opens every summary


def assumed_minutes() -> Assumption:
    return Assumption(f"{NO_TIME_UNIT}, so minutes were assumed; if that is wrong, {setting('time_unit')}.")


class InputProblem(NamedTuple):
    file: str | None
    row: int | None
    column: str | None
    message: str


class RawCells(NamedTuple):
    """The cells below a header, before any column has a meaning."""

    header: list[str]
    cells: pl.DataFrame  # a column for each header cell
    rows: Ints | None  # as numbered in the file
    separator: str | None = None
    bare: bool = False  # known to hold no padding, quotes or apostrophes, so no cell needs tidying


@dataclass(eq=False)
class ColumnUse:
    """What has become of one file's columns. Every table that is made from the file shares this."""

    file: str
    kind: str  # such as "links", or "metadata" for a file's tags
    cells: pl.DataFrame
    rows: Ints | None
    headers: Mapping[str, str]  # the file's own name of each column that was renamed
    used: set[str] = field(default_factory=set)
    used_by_layout: frozenset[str] = frozenset()  # while the file was opened, and so by every command
    harmless: dict[str, str] = field(default_factory=dict)  # the reason, by column
    kept_rows: Ints | None = None  # their numbers, if some rows were left out
    verdicts: dict[str, tuple[str, str]] = field(default_factory=dict)  # remembered, as they read the cells


@dataclass
class Reading:
    options: FileSettings = field(default_factory=FileSettings)
    notes: list[str] = field(default_factory=list)  # warnings and assumptions, shown on every run
    facts: list[str] = field(default_factory=list)  # how files were understood, shown by `check`
    problems: list[InputProblem] | None = None  # if a list, bad rows are gathered here and reading goes on
    column_uses: list[ColumnUse] = field(default_factory=list)
    opened: set[Path] = field(default_factory=set)  # the files that a reader has taken
    parts: dict[tuple[str, str], str] = field(default_factory=dict)  # what each is, by file and own name
    opened_parts: set[tuple[str, str]] = field(default_factory=set)

    def note(self, text: str) -> None:
        """Warn of something that may make the result wrong, and that the user can mend or confirm."""
        if text not in self.notes:
            self.notes.append(text)

    def assume(self, text: str) -> None:
        """State what is routine: the same would be said of most sound files of this kind."""
        self.note(Assumption(text))

    def choose_part(self, file: str, what: str, chosen: str, among: Iterable[str]) -> None:
        """Keep track of a file's sheets, layers or matrices, so that none goes unread without a word."""
        self.parts |= {(file, name): what for name in among}
        self.opened_parts.add((file, chosen))

    def fact(self, text: str) -> None:
        if text not in self.facts:
            self.facts.append(text)

    @contextmanager
    def step(self) -> Iterator[None]:
        """While problems are gathered, one that stops this step does not stop the next."""
        try:
            yield
        except InputError as error:
            if self.problems is None:
                raise
            self.problems.append(InputProblem(None, None, None, str(error)))


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    shown = [str(item)[:60] for item in islice(items, most + 1)]
    shown = [text if text.isprintable() else repr(text) for text in shown]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
