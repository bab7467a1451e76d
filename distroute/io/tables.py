"""One table, with typed columns whose errors name the file, the row and the value."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from distroute.arrays import Flags, Floats, Ints
from distroute.errors import InputError


@dataclass(frozen=True, eq=False)
class Table:
    name: str  # the file, as messages call it
    frame: pl.DataFrame  # blank cells are null
    rows: Ints | None = None  # the file's row number for each row; by default they follow a header

    def __len__(self) -> int:
        return self.frame.height

    @property
    def columns(self) -> list[str]:
        return self.frame.columns

    def has(self, column: str) -> bool:
        return column in self.frame.columns

    def error(self, index: int, cause: str) -> InputError:
        row = index + 2 if self.rows is None else self.rows[index]
        return InputError(f"{self.name}, row {row}: {cause}")

    def reject(self, bad: Flags, column: str, cause: str) -> None:
        """Raise if any row is bad. `cause` continues "capacity '0' ...", and gives the mend."""
        if bad.any():
            index = int(bad.argmax())
            value = self.frame[column][index]
            raise self.error(index, f"{column} {'' if value is None else str(value)!r} {cause}")

    def text(self, column: str) -> pl.Series:
        """The cells as text, null where blank."""
        if not self.has(column):
            raise InputError(f"{self.name}: no column {column!r}; it has {', '.join(self.columns)}")
        return self.frame[column].cast(pl.String)

    def labels(self, column: str, *, unique: bool = False) -> pl.Series:
        """Ids, as text. None may be blank."""
        labels = self.text(column)
        self.reject(labels.is_null().to_numpy(), column, "is blank; fill it in")
        if unique:
            self.reject(~labels.is_first_distinct().to_numpy(), column, "is used twice; ids must be unique")
        return labels

    def positions(self, column: str, known: Sequence[str], what: str) -> Ints:
        """The place of each id among `known`; `what` is "node" or "link"."""
        found = self.labels(column).cast(pl.Enum(list(known)), strict=False)
        self.reject(found.is_null().to_numpy(), column, f"is not a {what} of the network")
        return found.to_physical().to_numpy().astype(np.int64)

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
        cells = self.text(column)
        given = cells.is_not_null().to_numpy()
        values = cells.cast(pl.Float64, strict=False).to_numpy(writable=True)
        if default is None:
            self.reject(~given, column, "is blank; give a number")
        self.reject(given & ~np.isfinite(values), column, "is not a finite number")
        if minimum is not None:
            self.reject(values < minimum, column, f"must be at least {minimum:g}")
        if positive:
            self.reject(values <= 0, column, "must be above 0")
        values[~given] = default
        return values

    def flags(self, column: str, *, default: bool) -> Flags:
        if not self.has(column):
            return np.full(len(self), default)
        cells = self.text(column).str.to_lowercase().fill_null(str(default).lower())
        true = cells.is_in(["true", "1", "yes"]).to_numpy()
        self.reject(~true & ~cells.is_in(["false", "0", "no"]).to_numpy(), column, "must be true or false")
        return true


def read_table(path: Path) -> Table:
    try:
        frame = pl.read_csv(path, infer_schema=False)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{path.name}: cannot be read as a table: {error}") from None
    return Table(path.name, frame)


def write_table(frame: pl.DataFrame, path: Path) -> None:
    """Write CSV or Parquet, by suffix, with round-trip precision."""
    if path.suffix == ".parquet":
        frame.write_parquet(path)
    else:
        frame.write_csv(path)


def read_result_table(folder: Path, name: str) -> Table:
    """A table of a stored result, in whichever format it was saved."""
    if (folder / f"{name}.parquet").exists():
        return Table(f"{name}.parquet", pl.read_parquet(folder / f"{name}.parquet"))
    return read_table(folder / f"{name}.csv")
