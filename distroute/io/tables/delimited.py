"""CSV and its relatives: the separator, the header and the cells."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from statistics import median_high
from typing import NamedTuple

import numpy as np
import polars as pl

from distroute import limits
from distroute.errors import InputError
from distroute.io.diagnostics import RawCells, Reading, counted, listing
from distroute.io.tables.header import SEARCHED_ROWS, find_header, report_skipped

# The comma comes last: in a tie it is more likely to be the decimal mark.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_SEARCHED_BYTES = 2**17
_PARSED_BYTES = 2**25


class _Layout(NamedTuple):
    separator: str
    above: list[list[str]]
    header: list[str]
    lines: int  # up to the end of the header
    merit: tuple[int, float]


def read_delimited(data: bytes, name: str, kind: str, reading: Reading) -> RawCells:
    """`data` is UTF-8 with plain line ends."""
    if not data or data.isspace():
        raise InputError(f"{name}: the file is empty; it needs a header and rows")
    head = _first_lines(data)
    layout = max((_layout(head, separator, kind) for separator in _SEPARATORS), key=lambda one: one.merit)
    width, first_row = len(layout.header), len(layout.above) + 2
    limits.require_within(width, limits.COLUMNS, "columns", name)
    report_skipped(layout.above, width, name, reading)
    if layout.separator != ",":
        reading.fact(f"{name}: cells are separated by {_SEPARATORS[layout.separator]}")

    body = data[sum(len(line.encode()) for line in head[: layout.lines]) :]
    if data.startswith(b"```"):  # copied from a README with its fence
        body = body.rstrip().removesuffix(b"```")
    cell_limit = limits.FREE_CELLS + 2 * len(body)
    mend = "remove the empty rows and columns"
    limits.require_within(body.count(b"\n") * (width + 1), cell_limit, "cells", name, mend)
    cells = _parse(body, layout.separator, width + 1, name, first_row)
    rows = np.arange(first_row, first_row + cells.height)

    beyond = cells[:, width]
    if beyond.null_count() < len(beyond) and (filled := beyond.str.strip_chars() != "").any():
        at = int(filled.arg_true()[0])
        raise InputError(
            f"{name}, row {rows[at]}: {cells[at, width][:60]!r} lies beyond the header's {width} columns; "
            f"name its column, or put quotes round any cell that holds {layout.separator!r}"
        )
    if width and cells[:, width - 1].has_nulls():
        _note_short_rows(body, layout.separator, width, name, layout.lines + 1, reading)
    bare = body.isascii() and not any(mark.encode() in body for mark in " \t\"'" if mark != layout.separator)
    return RawCells(layout.header, cells.drop(cells.columns[width]), rows, layout.separator, bare)


def _first_lines(data: bytes) -> list[str]:
    """Enough lines to find the header in; of a wide matrix, only a few."""
    stream, lines = io.BytesIO(data), []
    for line in islice(stream, SEARCHED_ROWS):
        lines.append(line.decode())
        if stream.tell() > _SEARCHED_BYTES and len(lines) >= 8:
            break
    return lines


def _layout(lines: list[str], separator: str, kind: str) -> _Layout:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    with suppress(csv.Error):  # a cell too long for this reader is no header
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    if not rows:
        return _Layout(separator, [], [], 0, (-1, 0))
    at, known = find_header(rows, kind)
    widths = [len(row) for row in rows[at:] if any(cell.strip() for cell in row)] or [0]
    usual = median_high(widths)
    regular = widths.count(usual) / len(widths) if usual > 1 else 0.01 * (separator == ",")
    cornerless = kind == "demand" and not known and set(widths[1:]) == {widths[0] + 1}  # as R writes a matrix
    return _Layout(separator, rows[:at], [""] * cornerless + rows[at], ends[at], (known, regular))


def _parse(body: bytes, separator: str, width: int, name: str, first_row: int) -> pl.DataFrame:
    if b'"' in body and not _quotes_are_regular(body, separator):
        body = _requoted(body, separator, name, first_row)
    names = separator.join(map(str, range(width))).encode()
    try:
        parts = [
            pl.read_csv(
                names + b"\n" + lines, separator=separator, infer_schema=False, truncate_ragged_lines=True
            )
            for lines in _whole_rows(body)
        ]
        return pl.concat(parts, rechunk=False)
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{name}: cannot be read as a table: {str(error).splitlines()[0][:200]}") from None


def _whole_rows(body: bytes) -> Iterator[bytes]:
    """A large body in pieces, since the parser copies what it is given. Its quotes must be regular."""
    first = 0
    end = body.find(b"\n", _PARSED_BYTES) + 1
    while 0 < end < len(body):
        if body.count(b'"', first, end) % 2:  # within a cell
            end = body.find(b"\n", body.find(b'"', end)) + 1
            continue
        yield body[first:end]
        first = end
        end = body.find(b"\n", first + _PARSED_BYTES) + 1
    yield body[first:]


def _quotes_are_regular(body: bytes, separator: str) -> bool:
    """Whether quotes only ever enclose whole cells, which is all that the fast parser reads safely."""
    cell = rf'(?:"(?:[^"]|"")*"|[^"\n{separator}]*)'
    whole = rf"\A{cell}(?:[\n{separator}]{cell})*\z"
    return pl.Series([body]).cast(pl.String).str.contains(whole).item()


def _requoted(body: bytes, separator: str, name: str, first_row: int) -> bytes:
    """The same cells, where the file has spaces round its quotes or a quote inside a cell."""
    text = re.sub(rf'" +(?=[\n{separator}]|\Z)', '"', body.decode())
    out, row = io.StringIO(), first_row
    writer = csv.writer(out, delimiter=separator, lineterminator="\n")
    try:
        for cells in csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True):
            writer.writerow(cells)
            row += 1
    except csv.Error:
        cause = 'a quote is not closed where its cell ends; close it, and write a quote inside a cell as ""'
        raise InputError(f"{name}, row {row}: {cause}") from None
    return out.getvalue().encode()


def _note_short_rows(
    body: bytes, separator: str, width: int, name: str, first: int, reading: Reading
) -> None:
    """A file that was cut off, or a row that lost a cell, would otherwise take defaults in silence."""
    lines = pl.Series([body]).cast(pl.String).str.split("\n").explode()
    quotes = lines.str.count_matches('"', literal=True)
    whole = (quotes % 2 == 0) & (quotes.cum_sum() % 2 == 0)  # not part of a cell with a line break
    counts = lines.str.replace_all('"[^"]*"', "x").str.count_matches(separator, literal=True)
    usable = whole & lines.str.contains(rf"[^\s{separator}]")
    short = usable & (counts < min(width - 1, counts.filter(usable).to_numpy().max(initial=0)))
    if short.any():
        rows = short.arg_true() + first
        reading.note(
            f"{name}: fewer cells than the other rows in {counted(len(rows), 'row')} ({listing(rows)}); "
            "the last cells were taken as blank"
        )
