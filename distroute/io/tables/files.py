"""The one reader and the one writer of tables."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from distroute import limits
from distroute.arrays import Ints
from distroute.errors import InputError
from distroute.io.diagnostics import RawCells, Reading, listing
from distroute.io.tables.column_names import (
    NODE_COLUMNS,
    NUMBER_COLUMNS,
    holds_labels,
    key,
    match_columns,
    near_misses,
)
from distroute.io.tables.dataframes import grid_of
from distroute.io.tables.delimited import read_delimited
from distroute.io.tables.formula_guard import guarded, unguarded
from distroute.io.tables.header import is_number
from distroute.io.tables.od_matrix import is_matrix, matrix_rows
from distroute.io.tables.table import Table
from distroute.io.tables.workbook import read_workbook
from distroute.io.text_encoding import read_bytes, to_utf8

_PADDING = " \t\n\r\xa0\u2007\u2009\u202f\u200b\u3000"
_UNIT = re.compile(r"-+|[(\[].*[)\]]|[a-z]+/[a-z]+|min|minutes|h|hours|s|km|m|mi|miles|ft|mph|veh|trips|%")
_MOST_COMPARED = 200  # columns
_SET_ASIDE = ", set aside"
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)


def read_table(path: Path, kind: str | None = None, reading: Reading | None = None) -> Table:
    """A CSV, xlsx or Parquet file, known by its content. `kind`, such as "links", selects the aliases."""
    kind, reading = kind or path.name.split(".")[0].lower(), reading or Reading()
    data, name = read_bytes(path), path.name
    reading.opened.add(path)
    if data.startswith(b"PAR1"):
        return _table(_tidied(_read_parquet(data, path.name), stored=False), path.name, kind, reading)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name}: an old or password-protected workbook; save it as plain xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        grid, name = read_workbook(data, path.name, kind, reading)
    else:
        data = to_utf8(data, path.name, reading.options.encoding, reading.note)
        grid = read_delimited(data, path.name, kind, reading)
    return _table(_tidied(grid, stored=True), name, kind, reading)


def memory_table(value: Any, name: str, kind: str, reading: Reading, rows: Ints | None = None) -> Table:
    """`rows` gives the number by which a message calls each row."""
    return _table(_tidied(grid_of(value, name, kind)._replace(rows=rows), stored=False), name, kind, reading)


def read_result_table(folder: Path, name: str) -> Table:
    """A table of a stored result, in whichever format it was saved."""
    for path in (folder / f"{name}.{suffix}" for suffix in ("csv", "parquet", "csv.gz")):
        if path.exists():
            return read_table(path)
    raise InputError(f"{folder}: the result has no {name}.csv; give the whole folder that --out wrote")


def write_table(frame: pl.DataFrame, path: Path) -> None:
    """Write CSV or Parquet, by suffix, with round-trip precision."""
    if path.suffix == ".parquet":
        frame.write_parquet(path)
        return
    names = guarded(pl.Series(frame.columns, dtype=pl.String))
    pl.DataFrame(dict(zip(names, map(guarded, frame), strict=True))).write_csv(path)


def _read_parquet(data: bytes, name: str) -> RawCells:
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        cells = scan.select(pl.len()).collect().item() * len(scan.collect_schema())
        limits.require_within(cells, limits.FREE_CELLS + limits.EXPANSION * len(data), "cells", name)
        frame = scan.collect()
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(
            f"{name}: not a readable Parquet file ({str(error)[:200]}); write it again"
        ) from None
    return RawCells(frame.columns, frame, np.arange(1, frame.height + 1))


def _tidied(grid: RawCells, *, stored: bool) -> RawCells:
    """Cells trimmed and null where blank, without the rows and nameless columns that hold nothing."""
    columns = [column if grid.bare else _tidy_column(column, stored) for column in grid.cells]
    if grid.separator is None:  # a text file was normalised as a whole
        columns = [column.str.normalize("NFC") if column.dtype == pl.String else column for column in columns]
    header = (
        _tidy_column(pl.Series(grid.header, dtype=pl.String), stored)
        .fill_null("")
        .str.normalize("NFC")
        .to_list()
    )
    kept = [k for k, column in enumerate(columns) if header[k] or column.null_count() < len(column)]
    cells, rows = pl.DataFrame([columns[k] for k in kept]), grid.rows
    if kept and all(column.has_nulls() for column in cells):
        filled = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
        rows = (np.arange(2, cells.height + 2) if rows is None else rows)[filled.to_numpy()]
        cells = cells.filter(filled)
    return RawCells([header[k] for k in kept], cells, rows, grid.separator)


def _tidy_column(cells: pl.Series, stored: bool) -> pl.Series:
    if cells.dtype.is_float():
        return cells.fill_nan(None)
    if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary, pl.Duration):
        words = [" ".join(map(str, v)) if isinstance(v, list) else v and str(v) for v in cells.to_list()]
        cells = pl.Series(cells.name, words, dtype=pl.String, strict=False)
    if cells.dtype != pl.String:
        return cells
    if cells.str.contains(f"^(?:[{_PADDING}]|$)|[{_PADDING}]$").any():
        cells = cells.str.strip_chars(_PADDING).replace("", None)
    return unguarded(cells) if stored else cells


def _table(grid: RawCells, name: str, kind: str, reading: Reading) -> Table:
    found = match_columns(grid.header, kind)
    grid, chosen = _with_chosen_columns(grid, kind, reading)
    if chosen:
        found = match_columns(grid.header, kind)
    elif kind == "demand" and is_matrix(grid, found):
        return matrix_rows(grid, name, reading)
    twins = _twins(grid, found, kind, reading)
    found = {column: [k for k in places if k not in twins] for column, places in found.items()}
    plain = {places[0]: column for column, places in found.items() if len(places) == 1}
    rivals = {column: [grid.header[k] for k in places] for column, places in found.items() if len(places) > 1}
    names: dict[str, None] = {}
    for index, label in enumerate(grid.header):
        column = plain.get(index, label or f"column {index + 1}")
        if column in names and index not in twins:
            rivals.setdefault(column, [column, column])
        while column in names:
            column += f" {index + 1}"
        names[column] = None
    renamed = {grid.header[k]: column for k, column in plain.items() if grid.header[k] != column} | chosen
    if renamed:
        reading.fact(f"{name}: read " + ", ".join(f"{old!r} as {new}" for old, new in renamed.items()))
    unknown = [label for index, label in enumerate(grid.header) if index not in {*plain, *twins}]
    for label, column in near_misses(unknown, found, kind).items():
        reading.note(f"{name}: the column {label!r} is not {column}; rename it if it should be")
    frame = grid.cells.rename(dict(zip(grid.cells.columns, names, strict=True)))
    table = Table(name, frame, grid.rows, reading, grid.separator, renamed, rivals)
    table = _without_margins(_without_remarks(table))
    _note_rounded_ids(table)
    _note_alike_names(table)
    table = table.watched(kind)
    table.mark_harmless("columns under [files] names another", *(n for n in names if n.endswith(_SET_ASIDE)))
    if table.use is not None:
        table.use.harmless |= {frame.columns[k]: f"it repeats {header!r}" for k, header in twins.items()}
    return table


def _twins(grid: RawCells, found: Mapping[str, list[int]], kind: str, reading: Reading) -> dict[int, str]:
    """By place, the columns that are another name for one figure and agree with it, and that one's name."""
    places = {column: list(own) for column, own in found.items()}
    taken = {k for own in found.values() for k in own}
    for k, label in enumerate(grid.header[:_MOST_COMPARED]):
        if k not in taken and (column := next(iter(match_columns([label], kind)), None)) in places:
            places[column].append(k)
    twins: dict[int, str] = {}
    for column, (first, *others) in places.items():
        agreeing = [k for k in others if _agree(grid, first, k, holds_labels(column), reading)]
        if set(found[column][1:]) <= set(agreeing):  # else the user is asked which of them all is meant
            twins |= dict.fromkeys(agreeing, grid.header[first])
    return twins


def _agree(grid: RawCells, first: int, second: int, are_labels: bool, reading: Reading) -> bool:
    """As text or, unless they are ids, as figures: 2 and 2.0 agree. So must any units in the headers."""
    if len({re.sub(r"^[^(\[]*", "", grid.header[k]) for k in (first, second)}) > 1:
        return False
    frame = pl.DataFrame({"a": grid.cells[:, first], "b": grid.cells[:, second]})
    pair = Table("", frame, reading=Reading(reading.options, problems=[]), separator=grid.separator)
    same = pair.text("a").eq_missing(pair.text("b")).to_numpy()
    return bool(same.all() or (not are_labels and (same | (pair.floats("a") == pair.floats("b"))).all()))


def _with_chosen_columns(grid: RawCells, kind: str, reading: Reading) -> tuple[RawCells, dict[str, str]]:
    """The header as the setting `columns` names it, and the new name of each column that it chose."""
    header, chosen = list(grid.header), {}
    for plain, wanted in reading.options.columns.items():
        places = [k for k, label in enumerate(grid.header) if label == wanted]
        if places := places or [k for k, label in enumerate(grid.header) if key(label) == key(wanted)]:
            namesakes = [k for k, label in enumerate(header) if key(label) == key(plain)]
            for k in match_columns(header, kind).get(plain, namesakes):
                header[k] += _SET_ASIDE
            header[places[0]] = chosen[grid.header[places[0]]] = plain
    return grid._replace(header=header), chosen


def _without_remarks(table: Table) -> Table:
    """Leave out lines of prose: a # comment anywhere, and a footnote that an empty row sets apart."""
    if table.frame.width < 3 or not table.frame[:, 1].has_nulls() or table.frame.dtypes[0] != pl.String:
        return table
    first, others = pl.nth(0), pl.nth(range(1, table.frame.width))
    prose = pl.all_horizontal(others.is_null()) & first.str.contains(" ", literal=True)
    marks = table.frame.select(prose=prose, comment=prose & first.str.starts_with("#")).fill_null(False)
    skipped = marks["comment"].to_numpy(writable=True)
    end = np.flatnonzero(~marks["prose"].to_numpy()).max(initial=-1) + 1
    if 0 < end < len(table) and table.row_numbers[end] > table.row_numbers[end - 1] + 1:
        skipped[end:] = True
    if skipped.any():
        table.reading.note(
            f"{table.name}: rows of remarks were skipped ({listing(table.row_numbers[skipped])})"
        )
    return table.take(~skipped)


def _without_margins(table: Table) -> Table:
    """Leave out a row of units below the header and a row of totals at the end."""
    if len(table) < 2:
        return table
    first, last = (table.frame.row(index, named=True) for index in (0, -1))
    words = [[str(cell) for cell in row.values() if cell is not None] for row in (first, last)]
    # "Total" and "km" may also be ids, so such a row must lack another id, or hold sums or only units.
    ids = [column for column in (*NODE_COLUMNS, "link_id", "flow_link_id") if column in first]
    lacks_id = [any(row[column] is None for column in ids) for row in (first, last)]
    unit_words = [_UNIT.fullmatch(word.lower()) is not None for word in words[0]]
    if lacks_id[0]:
        units = any(unit_words) and not any(map(is_number, words[0]))
    else:
        units = all(unit_words) and any(first.get(column) for column in NUMBER_COLUMNS)
    totals = _TOTAL.fullmatch(words[1][0]) is not None and (lacks_id[1] or _last_row_adds_up(table))
    if units:
        table.reading.note(str(table.error(0, f"skipped as a row of units ({listing(words[0])})")))
    if totals:
        table.reading.note(str(table.error(len(table) - 1, "skipped as a row of totals")))
    return table.take(np.arange(int(units), len(table) - totals)) if units or totals else table


def _last_row_adds_up(table: Table) -> bool:
    columns = [table.floats(column) for column in table.columns if column in NUMBER_COLUMNS]
    sums = [values[-1] and np.isclose(np.nansum(values[:-1]), values[-1]) for values in columns]
    return len(table) > 2 and len(sums) > 0 and all(sums)


def _note_alike_names(table: Table) -> None:
    for column in {"group", "class", "mode"} & set(table.columns):
        spellings: dict[str, str] = {}
        for label in table.frame[column].drop_nulls().unique(maintain_order=True).head(1000).cast(pl.String):
            if (first := spellings.setdefault(key(f"{label}."), label)) != label:
                cause = f"{column} {label!r} is not the same as {first!r}; spell them alike if it should be"
                table.reading.note(f"{table.name}: {cause}")


def _note_rounded_ids(table: Table) -> None:
    for column, kind in table.frame.schema.items():
        if kind == pl.String and holds_labels(column):
            rounded = table.frame[column].str.contains(r"^[0-9][.,][0-9]+E\+[0-9]+$")
            if rounded.any():
                first = int(rounded.arg_true()[0])
                cause = (
                    f"{column} {table.frame[column][first]!r} looks like a long id that a spreadsheet rounded"
                )
                table.reading.note(str(table.error(first, f"{cause}; store the column as text")))
