"""Tables that are already in memory: polars and pandas frames, dicts of columns, lists of rows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from distroute.errors import InputError
from distroute.io.diagnostics import RawCells
from distroute.io.tables.column_names import match_columns


def grid_of(value: Any, name: str, kind: str) -> RawCells:
    try:
        columns = _columns(value, kind)
        cells = pl.DataFrame({str(index): column for index, (_, column) in enumerate(columns)})
    except (TypeError, ValueError, AttributeError, pl.exceptions.PolarsError) as error:
        mend = "give a data frame, a dict of equally long columns, a list of dicts or a file's path"
        raise InputError(f"{name}: this {type(value).__name__} is not a table ({error}); {mend}") from None
    return RawCells([cell_text(label) or "" for label, _ in columns], cells, None)


def cell_text(value: Any) -> str | None:
    """A value as a file would hold it. A whole float is an id that pandas or a spreadsheet widened."""
    if isinstance(value, float | np.floating):
        return None if math.isnan(value) else repr(float(value)).removesuffix(".0")
    return None if value is None else str(value)


def column_of(values: Sequence[Any]) -> pl.Series:
    """Floats stay numbers, which no decimal mark can confuse; anything else becomes text."""
    given = [value for value in values if value is not None]
    numeric = all(isinstance(v, float) or (type(v) is int and abs(v) < 2**53) for v in given)
    if numeric and any(isinstance(value, float) for value in given):
        return pl.Series([None if value is None else float(value) for value in values], dtype=pl.Float64)
    return pl.Series([cell_text(value) for value in values], dtype=pl.String)


def _columns(value: Any, kind: str) -> list[tuple[Any, pl.Series]]:
    if isinstance(value, pl.LazyFrame):
        value = value.collect()
    if isinstance(value, pl.DataFrame):
        return [(column.name, column) for column in value]
    if hasattr(value, "reset_index") and value.ndim == 1:  # a pandas series of trips by pair
        value = value.to_dict()
    if hasattr(value, "reset_index"):
        return [(label, _series(column)) for label, column in _with_index(value, kind).items()]
    if isinstance(value, Mapping) and value and all(isinstance(pair, tuple) for pair in value):
        origins, destinations = zip(*value, strict=True)
        value = {"origin": origins, "destination": destinations, "volume": list(value.values())}
    elif isinstance(value, list | tuple):
        labels = dict.fromkeys(label for row in value for label in row.keys())  # noqa: SIM118
        value = {label: [row.get(label) for row in value] for label in labels}
    if not isinstance(value, Mapping):
        if not hasattr(value, "__arrow_c_stream__"):
            raise TypeError("it has no column names")
        return _columns(pl.DataFrame(value), kind)
    sized = [len(column) for column in value.values() if not np.isscalar(column)]
    repeats = max(sized, default=1)
    return [(label, _series([v] * repeats if np.isscalar(v) else v)) for label, v in value.items()]


def _with_index(frame: Any, kind: str) -> Any:
    """A pandas index holds ids if it is named, or if it labels the rows of a matrix."""
    header = list(map(str, getattr(frame, "columns", [])))
    named = [label for label in frame.index.names if label is not None and str(label) not in header]
    zones = set(map(str, frame.index[:1000])) if kind == "demand" else set()
    is_matrix = bool(zones & set(header)) and "origin" not in match_columns(header, kind)
    return frame.reset_index(allow_duplicates=True) if named or is_matrix else frame


def _series(values: Any) -> pl.Series:
    if isinstance(values, pl.Series):
        return values
    if isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind in "biuf":
        return pl.Series(np.asarray(values))
    if hasattr(values, "isna"):
        values = [None if blank else value for value, blank in zip(values, values.isna(), strict=True)]
    return column_of(list(values))
