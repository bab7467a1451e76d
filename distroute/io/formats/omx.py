"""Open Matrix files: demand in and skims out, always by zone label."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from distroute import limits
from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.io.diagnostics import Reading, counted, listing
from distroute.io.file_settings import setting
from distroute.io.tables.column_names import key
from distroute.io.tables.dataframes import cell_text
from distroute.io.tables.table import Table
from distroute.io.text_encoding import require_modest_expansion

_BLOCK_CELLS = 2**22


def read_omx(path: Path, name: str, reading: Reading) -> Table:
    """The cells that are neither zero nor the matrix's `NA`. A message's row is the matrix row, from 1."""
    library = _library(path)
    try:
        limits.require_within(path.stat().st_size, limits.FILE_BYTES, "bytes", path.name)
        with library.open_file(str(path), "r") as file:
            matrices, lookups = (_datasets(file, group) for group in ("data", "lookup"))
            namesake = next((title for title in matrices if key(title) == key(name)), None)
            chosen = reading.options.matrix if name == "demand" or not namesake else None
            title = _choose(matrices, chosen or namesake, "matrix", path)
            zones = _zones(_zone_count(matrices[title], title, path), lookups, path, reading)
            origin, destination, volume = _filled_cells(matrices[title], path, reading)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, OverflowError) as error:
        raise InputError(f"{path.name}: not a readable OMX file ({error}); export it again") from None
    reading.fact(f"{path.name}: the matrix {title!r}, of {len(zones):,} zones")
    reading.choose_part(path.name, "matrix", title, matrices)
    columns = {"origin": zones.gather(origin), "destination": zones.gather(destination), "volume": volume}
    return Table(path.name, pl.DataFrame(columns), origin + 1, reading)


def write_omx(path: Path, zones: Sequence[str], matrices: Mapping[str, Floats]) -> None:
    """The lookup `zone` holds integers if every id is one, since most modelling suites read no other."""
    whole = all(zone.isascii() and zone.isdigit() and len(zone) < 19 for zone in zones)
    if whole and all(zone == str(int(zone)) for zone in zones):
        labels = np.array(list(map(int, zones)))
        labels = labels.astype(np.int32) if labels.max() < 2**31 else labels
    else:
        labels = np.array([zone.encode() for zone in zones])
    with _library(path).open_file(str(path), "w") as file:
        for title, values in matrices.items():
            file.create_matrix(title.replace("/", "_"), obj=values, attrs={"NA": np.nan})
        file.lookup.create_dataset("zone", data=labels)


def _library(path: Path) -> Any:
    try:
        import openmatrix
    except ImportError:
        raise InputError(f"{path.name}: OMX needs an extra; run pip install 'distroute[omx]'") from None
    return openmatrix


def _datasets(file: Any, group: str) -> dict[str, Any]:
    """Only data that the file itself holds: HDF5 can also point into other files."""
    import h5py

    def own(parent: Any, title: str) -> Any:
        link = h5py.Group.get(parent, title, getlink=True)
        return h5py.Group.__getitem__(parent, title) if isinstance(link, h5py.HardLink) else None

    parent = own(h5py.Group(file.id), group)
    members = {title: own(parent, title) for title in parent or ()}
    return {
        title: data
        for title, data in members.items()
        if isinstance(data, h5py.Dataset) and not data.external and not data.is_virtual
    }


def _choose(options: Mapping[str, Any], wanted: str | None, what: str, path: Path) -> str:
    if wanted in options or (wanted is None and len(options) == 1):
        return wanted or next(iter(options))
    if not options:
        raise InputError(f"{path.name}: the file holds no {what}; export it again as OMX")
    cause = f"there is no {what} {wanted!r}" if wanted else f"which {what} is meant?"
    mend = setting(f'{what} = "{next(iter(options))}"')
    raise InputError(f"{path.name}: {cause} It has {listing(options, 20)}; {mend}")


def _zone_count(matrix: Any, title: str, path: Path) -> int:
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"{path.name}: {title!r} has the shape {matrix.shape}; give a square matrix of numbers"
        )
    limits.require_within(matrix.shape[0], int(limits.MATRIX_CELLS**0.5), "zones", path.name)
    return matrix.shape[0]


def _zones(count: int, lookups: Mapping[str, Any], path: Path, reading: Reading) -> pl.Series:
    if not lookups and reading.options.lookup is None:
        reading.note(f"{path.name}: there is no lookup of zone ids, so rows were taken as zones 1 to {count}")
        return pl.int_range(1, count + 1, eager=True).cast(pl.String)
    title = _choose(lookups, reading.options.lookup, "lookup", path)
    if lookups[title].shape != (count,) or lookups[title].dtype.itemsize > 1024:
        raise InputError(f"{path.name}: the lookup {title!r} is not a list of {count} ids; export it again")
    values = lookups[title][()].tolist()
    labels = [v.decode(errors="replace").strip() if isinstance(v, bytes) else cell_text(v) for v in values]
    zones = pl.Series(labels, dtype=pl.String)
    if zones.is_duplicated().any():
        twice = zones.filter(zones.is_duplicated())[0]
        raise InputError(f"{path.name}: the lookup {title!r} names {twice!r} twice; zone ids must be unique")
    reading.fact(f"{path.name}: zone ids come from the lookup {title!r}")
    return zones


def _filled_cells(matrix: Any, path: Path, reading: Reading) -> list[np.ndarray]:
    """Read by blocks of rows, since a trip table is mostly zeros."""
    count, parts, filled = matrix.shape[0], [(np.empty(0, int), np.empty(0, int), np.empty(0))], 0
    step = _BLOCK_CELLS // max(count, 1)
    mark, missing = _missing_mark(matrix), 0
    for start in range(0, count, step):
        block = matrix[start : start + step]
        if mark is not None:
            unknown = np.isnan(block) if np.isnan(mark) else block == mark
            block[unknown], missing = 0, missing + int(unknown.sum())
        row, column = np.nonzero(block)
        filled += len(row)
        require_modest_expansion(path.name, path.stat().st_size, filled * 8)
        parts.append((row + start, column, block[row, column].astype(float)))
    if missing and mark != 0:
        reading.note(f"{path.name}: {counted(missing, 'cell')} with its NA, {mark:g}, taken as no trips")
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def _missing_mark(matrix: Any) -> float | None:
    """A Python float, so that it is compared at the matrix's own precision."""
    try:
        return float(np.ravel(matrix.attrs["NA"])[0])
    except (KeyError, IndexError, ValueError):  # no number can be such a mark
        return None
