"""Demand written as a matrix: origins down the first column, destinations along the header."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from distroute.errors import InputError
from distroute.io.diagnostics import RawCells, Reading
from distroute.io.tables.column_names import key
from distroute.io.tables.header import is_number
from distroute.io.tables.table import Table

_TOTALS = ("total", "totals", "sum", "grand total")
_CORNER = re.compile("(from|o|orig|origins?)(to|d|dest|destinations?)")


def is_matrix(grid: RawCells, found: Mapping[str, object]) -> bool:
    if len(grid.header) < 2 or not grid.cells.height:
        return False
    zones = [label for label in grid.header[1:] if label.lower() not in _TOTALS]
    origins = set(Table("", grid.cells).text(grid.cells.columns[0]).head(100_000))
    shared = sum(zone in origins for zone in zones)
    if "origin" in found and "destination" in found:
        return shared == len(zones) and "volume" not in found  # zones that happen to be called O and D
    has_corner = "" in (grid.header[0], grid.header[-1]) or _CORNER.fullmatch(key(grid.header[0]))
    first, *others = grid.cells
    # A list that names its origins in words would name its destinations so too.
    are_named = "destination" not in found and _holds_words(first) and not any(map(_holds_words, others))
    return (
        bool(has_corner)
        or 2 * shared >= len(zones) > 0
        or all(map(is_number, zones))
        or (are_named and len(zones) > 2)
    )


def matrix_rows(grid: RawCells, name: str, reading: Reading) -> Table:
    """A row for each cell that holds trips."""
    wide, destinations = _trimmed(grid, name, reading)
    origins, block = wide.labels("origin", unique=True), wide.frame.drop("origin")
    reading.fact(f"{name}: a matrix of {len(origins):,} origins (rows) by {len(destinations):,} destinations")
    numeric = all(kind.is_numeric() for kind in block.dtypes)
    volume = pl.concat(block.cast(pl.Float64 if numeric else pl.String).get_columns())
    rows = np.tile(wide.row_numbers.astype(np.int32), len(destinations))
    table = Table(name, volume.to_frame("volume"), rows, reading, grid.separator)
    values, filled = table.floats("volume"), volume.is_not_null()
    if not numeric:
        filled = filled & (volume != "-")  # how accounting formats show zero
    kept = np.flatnonzero((values != 0) & filled.to_numpy())
    kept = kept[np.argsort(kept % len(origins), kind="stable")]
    column, row = np.divmod(kept, len(origins))
    # Cells that are no numbers stay as they were written, for the message.
    volumes = volume.gather(kept) if np.isnan(values[kept]).any() else values[kept]
    columns = {"origin": origins.gather(row), "destination": destinations.gather(column), "volume": volumes}
    return replace(table, frame=pl.DataFrame(columns), rows=rows[kept])


def _trimmed(grid: RawCells, name: str, reading: Reading) -> tuple[Table, pl.Series]:
    """The column `origin` and the block of trips without totals or remarks, and the block's zones."""
    corner = -1 if grid.header[0] and not grid.header[-1] else 0
    if is_number(grid.header[corner]):
        raise InputError(
            f"{name}: the first row begins with the number {grid.header[0]!r}, so it is no header; add "
            "origin,destination,volume above a list, or zone ids above and beside a matrix, the corner empty"
        )
    wide = Table(name, grid.cells.rename({grid.cells.columns[corner]: "origin"}), grid.rows, reading)
    if len(wide) > 1 and (wide.text("origin")[-1] or "").lower() in _TOTALS:
        wide = wide.take(np.arange(len(wide) - 1))
        reading.note(f"{name}: the last row was skipped as totals")
    origins, zones = set(wide.text("origin")), {}
    for zone, cells in zip(grid.header, wide.frame, strict=True):
        if cells.name == "origin":
            continue
        if zone not in origins and (zone.lower() in _TOTALS or _holds_words(cells)):
            reading.note(f"{name}: the column {zone!r} is no zone, and was skipped")
        elif not zone or zone in zones:
            cause = f"names the zone {zone!r} twice" if zone else "lacks a zone id above a column"
            raise InputError(f"{name}: the header of the matrix {cause}; give each column its own id")
        else:
            zones[zone] = cells.name
    if not zones:
        raise InputError(
            f"{name}: no column holds trips; it needs origin, destination and volume, or a matrix"
        )
    return replace(wide, frame=wide.frame[["origin", *zones.values()]]), pl.Series(list(zones))


def _holds_words(cells: pl.Series) -> bool:
    return (
        cells.dtype == pl.String and cells.null_count() < len(cells) and cells.str.contains(r"^\p{L}").all()
    )
