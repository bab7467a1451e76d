"""One sheet of an xlsx workbook, as cells."""

import io
import re
import warnings
import zipfile
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from distroute import limits
from distroute.errors import InputError
from distroute.io.diagnostics import RawCells, Reading, listing
from distroute.io.file_settings import setting
from distroute.io.tables.column_names import key
from distroute.io.tables.dataframes import cell_text, column_of
from distroute.io.tables.header import SEARCHED_ROWS, find_header, report_skipped
from distroute.io.text_encoding import require_modest_expansion

_SHEET_ROWS = 2**20  # the most that the format allows
# In a workbook that holds several tables.
_OTHER_TITLES = {
    "links": "link roads edges network",
    "nodes": "node junctions",
    "demand": "od odmatrix trips matrix",
}


def read_workbook(data: bytes, name: str, kind: str, reading: Reading) -> tuple[RawCells, str]:
    """The cells, and the name by which messages call them."""
    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        require_modest_expansion(name, len(data), unpacked)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            rows, name = _values(data, name, kind, reading, limits.FREE_CELLS + unpacked)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in zipfile, XML or openpyxl in many ways
        raise InputError(f"{name}: not a readable xlsx workbook ({error}); save it as xlsx or CSV") from None
    texts = [_texts(row) for row in rows[:SEARCHED_ROWS]]
    if not any(map(any, texts)):
        raise InputError(f"{name}: the sheet is empty; it needs a header and rows")
    at, _ = find_header(texts, kind)
    report_skipped(texts[:at], len(texts[at]), name, reading)
    columns = list(zip_longest(*rows[at:]))
    cells = pl.DataFrame({str(index): column_of(column[1:]) for index, column in enumerate(columns)})
    return RawCells(_texts([column[0] for column in columns]), cells, np.arange(at + 2, len(rows) + 1)), name


def _values(
    data: bytes, name: str, kind: str, reading: Reading, cell_limit: int
) -> tuple[list[list[Any]], str]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True)
    title = _choose_sheet(book, name, kind, reading)
    filled = [each.title for each in book.worksheets if each.title == title or _has_rows(each)]
    reading.choose_part(name, "sheet", title, filled)
    if _holds_several_tables(name, reading):
        name = f"{name} [{title}]"
    else:
        reading.fact(f"{name}: read from the sheet {title!r}")
    rows, formulas = _cells(book[title], name, cell_limit)
    if formulas:
        stored = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        rows, _ = _cells(stored[title], name, cell_limit)
    for row, column, place in formulas:
        if rows[row][column] is None:
            cause = f"the formula in {place} has no stored value; open the workbook and save it again"
            raise InputError(f"{name}, row {row + 1}: {cause}")
    return rows, name


def _has_rows(sheet: Any) -> bool:
    """Whether it could hold a table: a cover or a note has no two rows of several cells."""
    sheet.reset_dimensions()
    rows = sheet.iter_rows(max_row=SEARCHED_ROWS, values_only=True)
    return sum(sum(cell is not None for cell in row) > 1 for row in rows) > 1


def _holds_several_tables(name: str, reading: Reading) -> bool:
    return sum(Path(file).name == name for file in reading.options.tables.values()) > 1


def _cells(sheet: Any, name: str, cell_limit: int) -> tuple[list[list[Any]], list[tuple[int, int, str]]]:
    """The rows, and where the formulas are."""
    sheet.reset_dimensions()  # the size that a sheet claims is often wrong
    rows: list[list[Any]] = []
    formulas, width = [], 0
    for index, row in enumerate(sheet.iter_rows()):
        width = max(width, len(row))
        limits.require_within(index + 1, _SHEET_ROWS, "rows", name)
        limits.require_within((index + 1) * width, cell_limit, "cells", name, "remove the empty cells")
        rows.append([_value(cell) for cell in row])
        formulas += [(index, k, cell.coordinate) for k, cell in enumerate(row) if cell.data_type == "f"]
    return rows, formulas


def _value(cell: Any) -> Any:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))  # an id that is shown with leading zeros
    # A formula whose result is empty text has a value, unlike one that was never calculated.
    return "" if cell.value is None and cell.data_type == "str" else cell.value


def _choose_sheet(book: Any, name: str, kind: str, reading: Reading) -> str:
    titles = [sheet.title for sheet in book.worksheets]
    is_shared, sheet = _holds_several_tables(name, reading), reading.options.sheet
    for wanted in (kind, *_OTHER_TITLES.get(kind, "").split(), sheet) if is_shared else (sheet, kind):
        if named := [title for title in titles if wanted and key(title) == key(wanted)]:
            return named[0]
    merit = {}
    for each in book.worksheets:
        each.reset_dimensions()
        head = [_texts(row) for row in each.iter_rows(max_row=SEARCHED_ROWS, values_only=True)]
        if each.sheet_state == "visible":
            merit[each.title] = 2 if find_header(head, kind)[1] else int(any(map(any, head)))
    best = [title for title in merit if merit[title] == max(merit.values())] or titles
    if len(best) > 1 and any(merit.values()):
        mend = f"name the right one {kind!r}" if is_shared else setting(f'sheet = "{best[0]}"')
        raise InputError(f"{name}: several sheets could hold the table ({listing(best)}); {mend}")
    return best[0]


def _texts(row: Any) -> list[str]:
    return [cell_text(value) or "" for value in row]
