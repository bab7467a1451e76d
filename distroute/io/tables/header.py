"""Finding the header among a table's first rows, below any title."""

import re
from collections.abc import Sequence
from statistics import median_high

from distroute.io.diagnostics import Reading
from distroute.io.tables.column_names import key, known_keys

SEARCHED_ROWS = 60
_NUMBER = re.compile(r"[+-]?[\d.,]*\d(e[+-]?\d+)?", re.IGNORECASE)


def find_header(rows: Sequence[Sequence[str]], kind: str) -> tuple[int, int]:
    """The header's place, and how many known column names it has (0 if it was found by shape)."""
    known = known_keys(kind)
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    scores = [0 if _has_number(row) else len(_keys(row) & known) for row in filled]
    if max(scores, default=0) >= 2:
        at = scores.index(max(scores))
        below = next((index for index in range(at + 1, len(rows)) if filled[index]), at)
        # A title may name the very columns that the next row does.
        is_title = scores[at] >= 3 and _keys(filled[below]) >= _keys(filled[at])
        return below if is_title else at, scores[at]
    # The header of a matrix has an empty corner, so it may be one cell short.
    usual = median_high([len(row) for row in filled if row] or [0])
    needed = max(usual - 1, min(usual, 2))
    return next((index for index, row in enumerate(filled) if len(row) >= needed), 0), 0


def report_skipped(above: Sequence[Sequence[str]], width: int, name: str, reading: Reading) -> None:
    filled = [[cell.strip() for cell in row if cell.strip()] for row in above]
    if any(len(row) >= max(width - 1, 3) and _has_number(row) for row in filled):
        reading.note(f"{name}: the header is row {len(above) + 1}; rows of figures above it were skipped")
    elif any(filled):
        reading.fact(f"{name}: the header is row {len(above) + 1}; the text above it was skipped")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell[:100]) is not None


def _keys(cells: Sequence[str]) -> set[str]:
    return set(map(key, cells[:200]))


def _has_number(cells: Sequence[str]) -> bool:
    return any(map(is_number, cells))
