"""SUMO's `fcd-output`, as XML, CSV or Parquet: where each vehicle is at each timestep."""

import math
import re
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.io.diagnostics import listing
from distroute.io.formats.xml_elements import chunks, elements, root_tag, seconds
from distroute.io.tables import read_table

_ROOT = "fcd-export"
_NAME = re.compile(r"(.*[._-])?fcd([._-].*)?\.(xml|csv|parquet)(\.gz)?", re.IGNORECASE)
_GEO_OPTION = re.compile(rb'<fcd-output\.geo value="true"')
_COLUMNS = {
    "time": pl.Float64,
    "vehicle": pl.String,
    "type": pl.String,
    "link": pl.String,
    "x": pl.Float64,
    "y": pl.Float64,
    "speed": pl.Float64,
}
_BATCH = 100_000  # rows that are held as Python objects


@dataclass(frozen=True, eq=False)
class FloatingCarData:
    name: str
    timesteps: Floats  # rising; with those that have no vehicle
    samples: pl.DataFrame  # `_COLUMNS`, in the order of time; type, link and speed may be null
    says_degrees: bool  # whether its header has --fcd-output.geo


def find_fcd(folder: Path | None) -> Path:
    """The one file in the scenario's folder that has `fcd` in its name."""
    found = sorted(path for path in folder.iterdir() if _NAME.fullmatch(path.name)) if folder else []
    if len(found) != 1:
        cause = (
            f"there are several ({listing((path.name for path in found), 5)})" if found else "there is none"
        )
        raise InputError(
            f"radio.mobility = trace needs one file of SUMO's fcd-output in the scenario, such as fcd.xml, "
            f"but {cause}; name it with --radio-fcd"
        )
    return found[0]


def read_fcd(path: Path) -> FloatingCarData:
    """Persons and containers are left out. A file that is cut off or of another kind is an InputError."""
    with closing(chunks(path, 2**14)) as parts:  # type: ignore[type-var]
        head = next(parts, b"")
    is_xml = not head or head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")
    timesteps, samples = _from_xml(path) if is_xml else _from_table(path, head)
    if samples.is_empty():
        raise InputError(f"{path.name}: there is no vehicle in it; let SUMO run until some have left")
    if len(back := np.flatnonzero(np.diff(timesteps) <= 0)):
        raise InputError(
            f"{path.name}: the timestep {timesteps[back[0] + 1]:g} follows {timesteps[back[0]]:g}; give the "
            "output of one run, as SUMO wrote it"
        )
    twice = samples.filter(pl.struct("time", "vehicle").is_duplicated())
    if len(twice):
        raise InputError(
            f"{path.name}: vehicle {twice['vehicle'][0]!r} is twice in the timestep {twice['time'][0]:g}; "
            "give the output of one run, as SUMO wrote it"
        )
    # A lane's id is its edge's and its number. Those within a junction begin with a colon.
    link = pl.when(~pl.col("link").str.starts_with(":")).then(pl.col("link").str.replace(r"_\d+$", ""))
    return FloatingCarData(path.name, timesteps, samples.with_columns(link), bool(_GEO_OPTION.search(head)))


def _from_xml(path: Path) -> tuple[Floats, pl.DataFrame]:
    if (root := root_tag(path)) not in (_ROOT, None):
        raise InputError(f"{path.name}: holds <{root}>, not <{_ROOT}>; give what SUMO's --fcd-output wrote")
    timesteps, batches, rows = list[float](), list[pl.DataFrame](), list[tuple[object, ...]]()
    for timestep in elements(path):
        if timestep.tag != "timestep":
            continue
        timesteps.append(timestep.number("time", minimum=-math.inf))
        for vehicle in timestep.all("vehicle"):
            given = vehicle.attributes
            x, y = vehicle.number("x", minimum=-math.inf), vehicle.number("y", minimum=-math.inf)
            lane = given.get("lane") or (given.get("edge") and f"{given['edge']}_0")
            speed = seconds(given.get("speed", ""))
            rows.append((timesteps[-1], vehicle["id"], given.get("type"), lane or None, x, y, speed))
        if len(rows) > _BATCH:
            batches.append(pl.DataFrame(rows, _COLUMNS, orient="row"))
            rows = []
    return np.array(timesteps), pl.concat([*batches, pl.DataFrame(rows, _COLUMNS, orient="row")])


def _from_table(path: Path, head: bytes) -> tuple[Floats, pl.DataFrame]:
    """SUMO names a column by its element and attribute, or with --output.column-header by the latter."""
    end = b""
    for chunk in chunks(path):
        end = (end + chunk)[-4:]
    if not end.rstrip(b"\0").endswith(b"PAR1" if head.startswith(b"PAR1") else b"\n"):
        raise InputError(f"{path.name}: it ends too early; the file is truncated, so let SUMO write it again")
    table = read_table(path, "fcd").unwatched
    time_column, prefix = ("timestep_time", "vehicle_") if table.has("timestep_time") else ("time", "")
    times = table.labels(time_column)
    time = times.replace_strict({text: seconds(text) for text in times.unique()}, return_dtype=pl.Float64)
    table.reject(~time.is_finite().to_numpy(), time_column, "is not a time; give seconds")
    timesteps = time.rle().struct.field("value").to_numpy()
    has_vehicle = table.text(f"{prefix}id").is_not_null()
    table = table.take(has_vehicle.to_numpy())

    def text(name: str) -> pl.Series:
        is_given = table.has(prefix + name)
        return table.text(prefix + name) if is_given else pl.Series([None] * len(table), dtype=pl.String)

    columns = {
        "time": time.filter(has_vehicle),
        "vehicle": text("id"),
        "type": text("type"),
        "link": text("lane").fill_null(text("edge") + "_0"),
        "x": table.numbers(f"{prefix}x"),
        "y": table.numbers(f"{prefix}y"),
        "speed": table.numbers(f"{prefix}speed", default=np.nan),
    }
    # In a table, persons and containers stand in the vehicles' columns.
    is_no_vehicle = pl.col("type").is_in(["DEFAULT_PEDTYPE", "DEFAULT_CONTAINERTYPE"]).fill_null(False)
    return timesteps, pl.DataFrame(columns, _COLUMNS).filter(~is_no_vehicle)
