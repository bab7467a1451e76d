"""Demand written as a matrix: origins down the first column, destinations along the header."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from distroute.errors import InputError
from distroute.io.header import is_number
from distroute.io.reading import Grid, Reading
from distroute.io.table import Table

_TOTALS = ("total", "totals", "sum", "grand total")


def is_matrix(grid: Grid, found: Mapping[str, object]) -> bool:
    if len(grid.header) < 2 or not grid.cells.height:
        return False
    zones = [label for label in grid.header[1:] if label.lower() not in _TOTALS]
    origins = set(Table("", grid.cells).text(grid.cells.columns[0]).head(100_000))
    shared = sum(zone in origins for zone in zones)
    if "origin" in found and "destination" in found:
        return shared == len(zones)  # zones that happen to be called O and D
    return 2 * shared >= len(zones) > 0 or not grid.header[0] or all(map(is_number, zones))


def matrix_rows(grid: Grid, name: str, reading: Reading) -> Table:
    """A row for each cell that holds trips."""
    if is_number(grid.header[0]):
        raise InputError(
            f"{name}: the first row begins with the number {grid.header[0]!r}, so it is no header; add "
            "origin,destination,volume above a list, or zone ids above and beside a matrix, the corner empty"
        )
    wide = Table(name, grid.cells.rename({grid.cells.columns[0]: "origin"}), grid.rows, reading)
    zones, cells = grid.header[1:], wide.frame.columns[1:]
    # Zones run both ways, and so do totals, but a zone seldom comes last under such a name.
    if zones[-1].lower() in _TOTALS:
        zones, cells = zones[:-1], cells[:-1]
        reading.note(f"{name}: the last column was skipped as totals")
    if (wide.text("origin")[-1] or "").lower() in _TOTALS:
        wide = wide.take(np.arange(len(wide) - 1))
        reading.note(f"{name}: the last row was skipped as totals")
    destinations = pl.Series(zones, dtype=pl.String)
    if not zones or "" in zones or destinations.is_duplicated().any():
        twice = next(iter(destinations.filter(destinations.is_duplicated())), "")
        cause = f"names the zone {twice!r} twice" if twice else "lacks a zone id above a column"
        raise InputError(f"{name}: the header of the matrix {cause}; give each column its own id")
    origins = wide.labels("origin", unique=True)
    reading.fact(f"{name}: a matrix of {len(origins):,} origins (rows) by {len(zones):,} destinations")

    block = wide.frame.select(cells)
    numeric = all(kind.is_numeric() for kind in block.dtypes)
    volume = pl.concat(block.cast(pl.Float64 if numeric else pl.String).get_columns())
    # A whole number of trips is evidence about the decimal mark, so zeros go only after the parse.
    table = Table(
        name, volume.to_frame("volume"), np.tile(wide.row_numbers, len(zones)), reading, grid.separator
    )
    values = table.floats("volume")
    dash = volume.cast(pl.String) == "-"  # how accounting formats show zero
    kept = np.flatnonzero((values != 0) & (volume.is_not_null() & ~dash).to_numpy())
    column, row = np.divmod(kept, len(origins))
    order = np.argsort(row, kind="stable")
    table = table.take(kept[order])
    pairs = {"origin": origins.gather(row[order]), "destination": destinations.gather(column[order])}
    volumes = table.frame["volume"] if np.isnan(values[kept]).any() else values[kept[order]]
    return replace(table, frame=pl.DataFrame(pairs | {"volume": volumes}))
