"""The matrices that SUMO's od2trips takes: Visum's O and V formats, `tazRelation` files, and Amitran's.

After `src/od/ODMatrix.cpp` of SUMO. A message's row is the line of the file.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from distroute.arrays import Floats, Ints
from distroute.errors import InputError
from distroute.io.diagnostics import Reading, counted, listing
from distroute.io.file_settings import setting
from distroute.io.folder import holds_matrix, suffix
from distroute.io.formats.xml_elements import Element, elements
from distroute.io.tables import Table
from distroute.io.text_encoding import read_bytes, to_utf8

_HOUR = 3600.0
_CLOCK = re.compile(r"(\d{1,3})(?:[.,:](\d{1,2})(?::(\d\d))?)?")


class Interval(NamedTuple):
    """The trips of one period and type of vehicle. Cells without trips are left out."""

    begin: float  # in seconds
    end: float
    vehicle_type: str  # blank if the file names none
    origins: list[str]
    destinations: list[str]
    counts: Floats
    lines: Ints


class _Line(NamedTuple):
    number: int
    words: list[str]


def matrix_files(folder: Path, reading: Reading) -> list[Path]:
    """The folder's matrices, or the one that `tables.demand` names; without those listed in `ignore`."""
    named = reading.options.tables.get("demand")
    paths = [folder / named] if named else sorted(folder.iterdir())
    paths = [path for path in paths if path.name[0] != "." and path.name not in reading.options.ignore]
    return [path for path in paths if holds_matrix(path) and (named or "skim" not in path.name.lower())]


def read_intervals(path: Path, reading: Reading) -> list[Interval]:
    """What a file holds for which `holds_matrix` is true."""
    reading.opened.add(path)
    if suffix(path) == "xml":
        return list(_xml_intervals(path, reading))
    return [_visum_interval(path, reading)]


def read_matrix(path: Path, reading: Reading) -> Table:
    """A table of demand. Periods are added up, and types of vehicle that travel at one time are classes."""
    intervals = read_intervals(path, reading)
    if not intervals:
        raise InputError(f"{path.name}: there is no interval with trips; add one")
    hours = (max(part.end for part in intervals) - min(part.begin for part in intervals)) / _HOUR
    if abs(hours - 1) > 0.01:
        reading.note(
            f"{path.name}: its trips leave over {hours:.3g} hours, and all are loaded at once; "
            "check that the capacities cover as long"
        )
    frame = pl.concat(
        pl.DataFrame(
            {"origin": part.origins, "destination": part.destinations, "volume": part.counts},
            schema={"origin": pl.String, "destination": pl.String, "volume": pl.Float64},
        ).with_columns(pl.lit(part.vehicle_type or "all").alias("class"), line=pl.Series(part.lines))
        for part in intervals
    )
    keys = ["origin", "destination", *(["class"] if _has_classes(intervals) else [])]
    if len(intervals) > 1:
        frame = frame.group_by(keys, maintain_order=True).agg(pl.col("volume").sum(), pl.col("line").first())
    reading.fact(f"{path.name}: a matrix of {counted(len(intervals), 'interval')}, over {hours:.3g} h")
    return Table(path.name, frame.select(*keys, "volume"), frame["line"].to_numpy(), reading).watched(
        "demand"
    )


def _has_classes(intervals: Sequence[Interval]) -> bool:
    """An interval's id may name a type of vehicle, or only the period."""
    spans = {(part.begin, part.end, part.vehicle_type) for part in intervals}
    return any(a[2] != b[2] and a[0] < b[1] and b[0] < a[1] for a, b in combinations(spans, 2))


def _interval(span: tuple[float, float], vehicle_type: str, cells: Table, factor: float = 1.0) -> Interval:
    counts = cells.numbers("volume", minimum=0) * factor
    filled = counts > 0
    return Interval(
        *span,
        vehicle_type=vehicle_type,
        origins=cells.labels("origin").filter(filled).to_list(),
        destinations=cells.labels("destination").filter(filled).to_list(),
        counts=counts[filled],
        lines=cells.row_numbers[filled],
    )


def _cells(
    path: Path, reading: Reading, lines: Sequence[int] | Ints, columns: Sequence[Iterable[str]]
) -> Table:
    schema = dict.fromkeys(("origin", "destination", "volume"), pl.String)
    frame = pl.DataFrame(dict(zip(schema, columns, strict=True)), schema=schema)
    return Table(path.name, frame, np.array(lines, dtype=np.int64), reading)


def _error(path: Path, line: _Line, cause: str) -> InputError:
    return InputError(f"{path.name}, row {line.number}: {' '.join(line.words)[:80]!r} {cause}")


def _visum_interval(path: Path, reading: Reading) -> Interval:
    """The first line has O or V, then M if a type of vehicle follows, and N if no period and factor do."""
    lines = _content_lines(path, reading)

    def next_line(what: str) -> _Line:
        if (line := next(lines, None)) is None:
            raise InputError(f"{path.name}: ends before its {what}; the file is cut short, so get it again")
        return line

    first = next_line("format")
    letters = first.words[0].upper()
    if not re.fullmatch(r"\$[OV][A-Z]*", letters):
        raise _error(path, first, "starts no matrix that is read; save it from Visum in format O or V")
    vehicle_type = " ".join(next_line("type of vehicle").words) if "M" in letters else ""
    span = None if "N" in letters else _period(path, next_line("period"))
    factor = 1.0 if "N" in letters else _factor(path, next_line("factor"))
    if span is None:
        reading.note(f"{path.name}: it states no period, so its trips were taken to leave within one hour")
    if factor != 1:
        reading.assume(f"{path.name}: the trips were multiplied by its factor, {factor:g}")
    if letters[1] == "O":
        cells = _listed_cells(path, list(lines), reading)
    else:
        cells = _square_cells(path, next_line("number of zones"), list(lines), reading)
    return _interval(span or (0.0, _HOUR), vehicle_type, cells, factor)


def _content_lines(path: Path, reading: Reading) -> Iterator[_Line]:
    """Without comments, and without the list of the zones' names with which Visum ends a file."""
    # Only comments and names are likely to need a code page, so a guess at one is no news.
    data = to_utf8(read_bytes(path), path.name, reading.options.encoding, reading.fact, long_lines=True)
    for number, text in enumerate(data.decode().split("\n"), start=1):
        words = text.replace(";", " ").split()
        if words and words[0].upper() == "$NAMES":
            return
        if words and not words[0].startswith("*"):
            yield _Line(number, words)


def _period(path: Path, line: _Line) -> tuple[float, float] | None:
    """Written as hours.minutes, so 7.30 is half past seven. Visum writes dashes or zeros for none."""
    if set(line.words) == {"-"}:
        return None
    clocks = [clock for word in line.words if (clock := _CLOCK.fullmatch(word))]
    if len(line.words) != 2 or len(clocks) != 2 or any(int(clock[2] or 0) >= 60 for clock in clocks):
        raise _error(path, line, "is no period; give its start and end in hours and minutes, as 7.00 8.30")
    begin, end = (sum(int(part or 0) * _HOUR / 60**k for k, part in enumerate(c.groups())) for c in clocks)
    if begin == end == 0:
        return None
    if end <= begin:
        raise _error(path, line, "is a period that does not end after it starts; correct it")
    return begin, end


def _factor(path: Path, line: _Line) -> float:
    if len(line.words) != 1 or not re.fullmatch(r"(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d\d?)?", line.words[0]):
        raise _error(path, line, "is no factor; after the period, give one number, such as 1.00")
    return float(line.words[0].replace(",", "."))


def _listed_cells(path: Path, lines: list[_Line], reading: Reading) -> Table:
    for line in lines:
        if len(line.words) != 3:
            raise _error(path, line, "is not an origin, a destination and a number of trips; correct it")
    columns = [[line.words[k] for line in lines] for k in range(3)]
    return _cells(path, reading, [line.number for line in lines], columns)


def _square_cells(path: Path, size: _Line, lines: list[_Line], reading: Reading) -> Table:
    """The zones' ids and then each row, all wrapped over as many lines as they need."""
    if len(size.words) != 1 or not re.fullmatch("[0-9]{1,9}", size.words[0]):
        raise _error(path, size, "is no number of zones; give one whole number")
    count = int(size.words[0])
    words = [word for line in lines for word in line.words]
    if len(words) != count * (count + 1):
        raise InputError(
            f"{path.name}: {counted(count, 'zone')} need {count:,} ids and {count**2:,} cells, but "
            f"{len(words):,} values follow in all; correct the number of zones, or get the whole file"
        )
    line_of = np.repeat([line.number for line in lines], [len(line.words) for line in lines])
    # The ids and each row start a line. If one does not, a value is lacking in one row and spare in another.
    starts = count * np.arange(1, count + 1)
    if (shifted := line_of[starts] == line_of[starts - 1]).any():
        raise InputError(
            f"{path.name}, row {line_of[starts][shifted][0]}: a row of the matrix starts within this line, "
            f"so the one before has not {count:,} values; correct it"
        )
    zones = pl.Series(words[:count], dtype=pl.String)
    if zones.is_duplicated().any():
        raise InputError(f"{path.name}: lists the zone {zones.filter(zones.is_duplicated())[0]!r} twice")
    origin, destination = np.divmod(np.arange(count**2), count)
    return _cells(path, reading, line_of[count:], [zones[origin], zones[destination], words[count:]])


def _xml_intervals(path: Path, reading: Reading) -> Iterator[Interval]:
    passed_over: dict[str, None] = {}

    def cells(parent: Element, tag: str, names: tuple[str, str, str]) -> Table:
        pairs = parent.all(tag)
        passed_over.update({f"<{child.tag}>": None for child in parent.children if child.tag != tag})
        passed_over.update({name: None for pair in pairs for name in pair.attributes if name not in names})
        if lacking := next((pair for pair in pairs if names[2] not in pair), None):
            raise lacking.error(f"has no {names[2]}; add it, or {setting('matrix to its attribute')}")
        columns = [[pair[name] for pair in pairs] for name in names]
        return _cells(path, reading, [pair.line for pair in pairs], columns)

    for element in elements(path):
        if element.tag == "interval":
            span = element.number("begin"), element.number("end")
            if span[1] <= span[0]:
                raise element.error("does not end after it begins; correct it")
            names = ("from", "to", reading.options.matrix or "count")
            yield _interval(span, element.get("id"), cells(element, "tazRelation", names))
        elif element.tag == "actorConfig":
            for part in element.all("timeSlice"):
                begin = part.number("startTime") / 1000
                span = begin, begin + part.number("duration", minimum=1) / 1000
                yield _interval(
                    span, element["id"], cells(part, "odPair", ("origin", "destination", "amount"))
                )
        else:
            passed_over[f"<{element.tag}>"] = None
    if unused := [name for name in passed_over if name.strip("<>") not in reading.options.ignore]:
        mend = setting("ignore to their names")
        reading.note(
            f"{path.name}: only its trips are read, and not {listing(unused)}; to accept this, {mend}"
        )
