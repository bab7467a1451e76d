"""One table, with typed columns whose errors name the file, the row and the value."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from distroute.arrays import Flags, Floats, Ints
from distroute.errors import InputError
from distroute.io.diagnostics import ColumnUse, InputProblem, Reading, counted, listing
from distroute.io.file_settings import setting
from distroute.io.tables import numerals
from distroute.io.tables.column_names import NUMBER_COLUMNS, holds_labels, key
from distroute.io.tables.header import is_number

LISTED_PROBLEMS = 1000  # of one kind in one column
_SAMPLE = 2000  # cells that are asked first about the decimal mark

# Spreadsheets translate their truth values.
_TRUE = ["true", "1", "1.0", "yes", "y", "t", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"]
_FALSE = ["false", "0", "0.0", "no", "n", "f", "falsch", "faux", "falso", "onwaar"]


@dataclass(frozen=True, eq=False)
class Table:
    """A column is found by its plain name or by the file's own, whatever the case and spacing.

    A column counts as used once its cells are fetched, which is how a run knows what it has ignored.
    """

    name: str  # the file, as messages call it
    frame: pl.DataFrame  # blank cells are null
    rows: Ints | None = None  # the file's row number for each row; by default they follow a header
    reading: Reading = field(default_factory=Reading)
    separator: str | None = None
    renamed: Mapping[str, str] = field(default_factory=dict)  # from the file's name to the plain one
    rivals: Mapping[str, Sequence[str]] = field(default_factory=dict)  # names that several columns claim
    hints: Mapping[str, str] = field(default_factory=dict)  # a further mend for a column's blanks
    use: ColumnUse | None = None
    origins: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # of columns made from the file's
    crs: str | None = None  # of a GIS layer
    tags: "Table | None" = None  # the file's metadata, as one row

    def __len__(self) -> int:
        return self.frame.height

    @property
    def columns(self) -> list[str]:
        return self.frame.columns

    @property
    def row_numbers(self) -> Ints:
        return np.arange(2, len(self) + 2) if self.rows is None else self.rows

    def has(self, column: str) -> bool:
        return self._find(column) is not None

    def plain_name(self, column: str) -> str:
        """The name under which the frame holds a column."""
        return self._find(column) or column

    def take(self, which: Flags | Ints) -> Self:
        """Some of the rows, which keep their numbers."""
        indices = np.flatnonzero(which) if which.dtype == bool else which
        return replace(self, frame=self.frame[indices], rows=self.row_numbers[indices])

    def with_columns(self, **columns: pl.Series | np.ndarray) -> Self:
        """With columns added or replaced; NaN is blank."""
        added = [pl.Series(name, values, nan_to_null=True) for name, values in columns.items()]
        return replace(self, frame=self.frame.with_columns(added))

    def without(self, *columns: str) -> Self:
        return replace(
            self, frame=self.frame.drop({found for name in columns if (found := self._find(name))})
        )

    def watched(self, kind: str) -> Self:
        """With an account of its columns, which starts here."""
        headers = {plain: own for own, plain in self.renamed.items()}
        use = ColumnUse(self.name, kind, self.frame, self.rows, headers)
        self.reading.column_uses.append(use)
        return replace(self, use=use)

    @property
    def unwatched(self) -> Self:
        """For a look at the cells that does not count as using them."""
        return replace(self, use=None)

    def derived(self, column: str, values: pl.Series | np.ndarray, *sources: str) -> Self:
        """With a column whose use counts as the use of `sources`."""
        origins = tuple(origin for source in sources for origin in self._origins(source))
        return replace(self.with_columns(**{column: values}), origins={**self.origins, column: origins})

    def mark_used(self, *columns: str) -> None:
        if self.use is not None:
            self.use.used.update(origin for column in columns for origin in self._origins(column))

    def mark_harmless(self, reason: str, *columns: str) -> None:
        """Say why these columns may go unused."""
        if self.use is not None:
            for origin in (origin for column in columns for origin in self._origins(column)):
                self.use.harmless.setdefault(origin, reason)

    def header(self, column: str) -> str:
        """What the file calls a column."""
        name = next(iter(self._origins(column)), column)
        return next((own for own, plain in self.renamed.items() if plain == name), name)

    def _origins(self, column: str) -> tuple[str, ...]:
        found = column if column in self.frame.schema else self._find(column)
        return () if found is None else self.origins.get(found, (found,))

    def error(self, index: int, cause: str) -> InputError:
        return InputError(f"{self.name}, row {index + 2 if self.rows is None else self.rows[index]}: {cause}")

    def reject(self, bad: Flags, column: str, cause: str) -> None:
        """Raise if any row is bad. `cause` continues "capacity '0' ...", and gives the mend."""
        if bad.any():
            blank = column in self.hints and self.shown(column, int(bad.argmax())) == "''"
            hint = f", or {self.hints[column]}" if blank else ""
            self.reject_each(bad, column, lambda index: f"{column} {self.shown(column, index)} {cause}{hint}")

    def reject_each(self, bad: Flags, column: str, cause: Callable[[int], str]) -> None:
        """Like `reject`, with a whole message made from each bad row's index."""
        indices = np.flatnonzero(bad)
        if not len(indices):
            return
        rows, problems = self.row_numbers[indices], self.reading.problems
        if problems is None:
            others = np.setdiff1d(rows, rows[:1])
            more = f" (likewise {counted(len(others), 'more row')}: {listing(others)})" if len(others) else ""
            raise self.error(int(indices[0]), cause(int(indices[0])) + more)
        for index, row in zip(indices[:LISTED_PROBLEMS].tolist(), rows.tolist(), strict=False):
            problems.append(InputProblem(self.name, row, column, cause(index)))
        if (left := len(indices) - LISTED_PROBLEMS) > 0:
            problems.append(
                InputProblem(self.name, None, column, f"{column} is also wrong in {left:,} more rows")
            )

    def shown(self, column: str, index: int) -> str:
        """A cell, for a message."""
        value = self._cells(column)[index] if self.has(column) else None
        text = "" if value is None else str(value)
        return repr(text if len(text) <= 80 else text[:77] + "...")

    def text(self, column: str) -> pl.Series:
        """The cells as text, null where blank."""
        cells = self._cells(column)
        if cells.dtype.is_float():  # pandas and spreadsheets turn the id 7 into 7.0
            return cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
        return cells.cast(pl.String)

    def labels(self, column: str, *, unique: bool = False) -> pl.Series:
        """Ids, as text. None may be blank."""
        labels = self.text(column)
        if self._cells(column).dtype.is_float():
            rounded = np.abs(self.floats(column)) > 2**53
            self.reject(rounded, column, "has lost digits by being held as a number; store the ids as text")
        if labels.has_nulls():
            self.reject(labels.is_null().to_numpy(), column, "is blank; fill it in")
            labels = labels.fill_null("")
        if unique and not _ascend(labels):
            self.reject(~labels.is_first_distinct().to_numpy(), column, "is used twice; ids must be unique")
        return labels

    def positions(self, column: str, known: Sequence[str], what: str) -> Ints:
        """The place of each id among `known`; `what` is "node" or "link"."""
        labels = self.labels(column)
        found = locate(labels, known)
        if (found < 0).any():
            mend = missing_id_mend(labels[int(found.argmin())], known, what)
            self.reject(found < 0, column, f"is not a {what} of the network; {mend}")
        return np.maximum(found, 0)

    def numbers(
        self,
        column: str,
        *,
        default: float | None = None,
        minimum: float | None = None,
        positive: bool = False,
    ) -> Floats:
        """Finite numbers. A `default`, which may be NaN or infinite, fills blanks and a missing column."""
        if default is not None and not self.has(column):
            return np.full(len(self), float(default))
        values = self.floats(column)
        given = self._cells(column).is_not_null().to_numpy()
        if default is None:
            self.reject(~given, column, "is blank; give a number")
        elif (given & np.isnan(values)).any():
            given = given & ~self._missing_marks(column)
        if (bad := given & ~np.isfinite(values) & (values != default)).any():
            marked = {".", ","} & set(self.shown(column, int(bad.argmax())))
            mend = "write one, with the same decimal mark as the others" if marked else "write one"
            self.reject(bad, column, f"is not a finite number; {mend}")
        if minimum is not None:
            self.reject(values < minimum, column, f"must be at least {minimum:g}")
        if positive:
            self.reject(values <= 0, column, "must be above 0")
        values[~given] = default
        return values

    def floats(self, column: str) -> Floats:
        """The column's values unchecked: NaN where a cell is blank or is no number."""
        cells = self._cells(column)
        if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
            return cells.cast(pl.Float64).to_numpy(writable=True)
        cells = cells.cast(pl.String)
        if self._points_are_decimal(cells):
            values = cells.cast(pl.Float64, strict=False)
            if values.null_count() == cells.null_count():
                return values.to_numpy(writable=True)
        cells = numerals.tidy(cells)
        values = numerals.with_point(cells, self._decimal_mark(column, cells))
        return values.cast(pl.Float64, strict=False).to_numpy(writable=True)

    def flags(self, column: str, *, default: bool) -> Flags:
        if not self.has(column):
            return np.full(len(self), default)
        cells = self.text(column).str.to_lowercase().fill_null(str(default).lower())
        true = cells.is_in(_TRUE).to_numpy()
        self.reject(~true & ~cells.is_in(_FALSE).to_numpy(), column, "must be true or false")
        return true

    def _find(self, column: str) -> str | None:
        if column not in self.rivals and column in self.frame.schema:
            return column
        names = {name: name for name in self.columns} | dict(self.renamed)
        hits = self.rivals.get(column) or list(
            {to: 0 for name, to in names.items() if key(name) == key(column)}
        )
        if len(hits) > 1:
            cause = f"the columns {listing(map(repr, hits))} could each be {column}"
            mend = f"give that name to exactly one of them, or {setting(f'columns.{column} to its name')}"
            raise InputError(f"{self.name}: {cause}; {mend}")
        return hits[0] if hits and hits[0] in self.frame.schema else None

    def _cells(self, column: str) -> pl.Series:
        found = self._find(column)
        if found is None:
            if any(map(is_number, self.columns)):
                cause = f"its first row ({listing(self.columns)}) is no header"
                raise InputError(f"{self.name}: no column {column!r}, as {cause}; add the column names")
            mend = "add it" + (f", or {self.hints[column]}" if column in self.hints else " or rename one")
            if (self.separator or ".xlsx" in self.name) and column not in self.hints:
                mend += f", or {setting(f'columns.{column} to its name')}"
            raise InputError(f"{self.name}: no column {column!r}; it has {listing(self.columns, 30)}; {mend}")
        self.mark_used(found)
        return self.frame[found]

    def _missing_marks(self, column: str) -> Flags:
        marks = self.text(column).str.to_lowercase().is_in(numerals.BLANKS)
        if marks.any():
            first = int(marks.arg_true()[0])
            rows = counted(int(marks.sum()), "row")
            cause = f"{column} {self.shown(column, first)} was taken as blank ({rows})"
            self.reading.note(str(self.error(first, cause)))
        return marks.fill_null(True).to_numpy()

    def _points_are_decimal(self, cells: pl.Series) -> bool:
        """The quick test that settles every clean file."""
        votes = numerals.votes(cells.head(_SAMPLE))
        if votes[","]:
            return False
        mark = self.reading.options.decimal or (votes["."] and ".")
        return mark == "." or not cells.str.contains(".", literal=True).any()

    def _decimal_mark(self, column: str, cells: pl.Series) -> str:
        """By the setting, else the column's cells, else the other columns, else the file's separator."""
        votes = numerals.votes(cells.head(_SAMPLE))
        if not any(votes.values()):
            votes = numerals.votes(cells)
        if self.reading.options.decimal or any(votes.values()):
            proved: str = self.reading.options.decimal or ("," if votes[","] > votes["."] else ".")
            if proved == ",":
                self.reading.fact(f"{self.name}: {column} has decimal commas")
            return proved
        open_cells = numerals.either_way(cells)
        if not open_cells.any():
            return "."
        first = int(open_cells.arg_true()[0])
        written = cells[first][-4]
        if len(self._table_marks) == 1:
            mark = next(iter(self._table_marks))
            if mark == "." or written == ",":
                return mark
        elif written == "." and self.separator in (",", None):
            return "."
        elif numerals.looks_grouped(cells):
            mark = numerals.OTHER_MARK[written]
        elif written == "." and self.separator != ";":
            mark = "."
        else:
            mend = setting('decimal = "." or decimal = ","')
            cause = f"is ambiguous: {written!r} may be the decimal mark or a thousands separator; {mend}"
            self.reject(open_cells.to_numpy(), column, cause)
            return "."
        value = numerals.with_point(cells[first : first + 1], mark)[0]
        mend = setting(f'decimal = "{numerals.OTHER_MARK[mark]}"')
        cause = f"{column} {self.shown(column, first)} was read as {value}; if that is wrong, {mend}"
        self.reading.note(str(self.error(first, cause)))
        return mark

    @cached_property
    def _table_marks(self) -> set[str]:
        """Only columns that are known to hold numbers have a say: "1,2" elsewhere may be a list."""
        marks = set()
        for name, kind in self.frame.schema.items():
            if kind == pl.String and not holds_labels(name):
                votes = numerals.votes(numerals.tidy(self.frame[name]))
                trusted = (name in NUMBER_COLUMNS and name != "lanes") or self.separator != ","
                marks |= {mark for mark, count in votes.items() if count and (trusted or mark == ".")}
        return marks


def locate(labels: pl.Series, known: Sequence[str]) -> Ints:
    """The place of each label among `known`, or -1. The label 7.0 finds the id 7, and 7 finds 7.0."""
    ids = pl.Series(known, dtype=pl.String)
    found = _first_places(labels, ids)
    if (found < 0).any():
        loose = _first_places(without_point(labels), without_point(ids))
        found = np.where(found < 0, loose, found)
    return found


def without_point(labels: pl.Series) -> pl.Series:
    return labels.str.replace(r"^([0-9]+)[.,]0+$", "$1")


def missing_id_mend(label: str, known: Sequence[str], what: str) -> str:
    bare = label.lstrip("0").casefold()
    twin = next((other for other in known if other.lstrip("0").casefold() == bare), None)
    if twin:
        return f"ids are text and must match exactly, and the network has {twin!r}"
    return f"correct it, or add the {what}"


def _ascend(labels: pl.Series) -> bool:
    """Most long lists of ids count upwards, which proves them unique without hashing."""
    numbers = labels.cast(pl.Int64, strict=False)
    return not numbers.has_nulls() and bool((numbers[1:] > numbers[:-1]).all())


def _first_places(labels: pl.Series, ids: pl.Series) -> Ints:
    first = ids.is_first_distinct()
    codes = labels.cast(pl.Enum(ids.filter(first)), strict=False).to_physical().cast(pl.Int64).fill_null(-1)
    return np.append(first.arg_true().to_numpy().astype(np.int64), -1)[codes.to_numpy()]
