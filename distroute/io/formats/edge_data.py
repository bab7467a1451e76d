"""Counts in SUMO's edgeData form: intervals, each with the vehicles that entered some edges."""

from collections import defaultdict
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from distroute.errors import InputError
from distroute.io.diagnostics import Reading, counted, listing
from distroute.io.file_settings import setting
from distroute.io.folder import Folder, suffix
from distroute.io.formats.own_traffic import OwnTraffic
from distroute.io.formats.xml_elements import Element, elements, root_tag
from distroute.io.tables import Table, memory_table

_LEAST_COVER = 0.9  # of the time in which the vehicles leave
_MOST_OVERHANG = 2.5  # one interval may last this many times as long, since the last vehicles must arrive
_SLIVER = 0.01  # of an interval

Span = tuple[float, float]


class EdgeCounts(NamedTuple):
    table: Table  # link_id and count, with the line of each edge as its row
    seconds: float  # that the chosen intervals last


def edge_data_file(folder: Folder) -> Path | None:
    """The one file of counts that the folder holds, whatever its name."""
    options = folder.reading.options
    files = [path for path in folder.files if suffix(path) == "xml" and path.name not in options.ignore]
    found = list(filter(_holds_counts, files))
    if len(found) > 1:
        mend = setting(f'tables.counts = "{found[0].name}"')
        folder.reading.note(f"none of {listing(path.name for path in found)} is read as counts; {mend}")
    return found[0] if len(found) == 1 else None


def read_edge_data(path: Path, traffic: OwnTraffic | None, reading: Reading) -> EdgeCounts:
    """Each edge's vehicles in the intervals of the demand; in all intervals, if its times are not known."""
    reading.opened.add(path)
    by_span: dict[Span, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    lines: dict[str, int] = {}
    for interval in (element for element in elements(path) if element.tag == "interval"):
        span = interval.number("begin"), interval.number("end")
        if span[1] <= span[0]:
            raise interval.error("does not end after it begins; correct it")
        for edge in interval.all("edge"):
            if (vehicles := _vehicles(edge)) is not None:
                by_span[span][edge["id"]] += vehicles  # intervals with the same times are classes of vehicles
                lines.setdefault(edge["id"], edge.line)
    if not lines:
        raise InputError(
            f"{path.name}: no edge has `entered` or `count` in an interval; give an edgeData file"
        )
    spans = sorted(by_span)
    shares = _shares_in_period(path.name, spans, traffic, reading) if traffic else dict.fromkeys(spans, 1.0)
    _reject_overlaps(path.name, list(shares))

    seen = [name for name in lines if any(name in by_span[span] for span in shares)]
    whole = [name for name in seen if all(name in by_span[span] for span in shares)]
    if gaps := sorted(set(seen) - set(whole)):
        reading.note(
            f"{path.name}: left out {counted(len(gaps), 'edge')} ({listing(map(repr, gaps))}) that some "
            "intervals of the period lack; add them there, with 0 if nothing passed"
        )
    counts = [sum(share * by_span[span][name] for span, share in shares.items()) for name in whole]
    frame = pl.DataFrame({"link_id": whole, "count": counts}, {"link_id": pl.String, "count": pl.Float64})
    rows = np.array([lines[name] for name in whole], dtype=np.int64)
    seconds = sum(share * (end - begin) for (begin, end), share in shares.items())
    return EdgeCounts(memory_table(frame, path.name, "counts", reading, rows), seconds)


def _holds_counts(path: Path) -> bool:
    """SUMO writes the same form as an output. That has `sampledSeconds`, and counts only if named so."""
    with suppress(InputError):
        if root_tag(path) in ("meandata", "data"):
            edges = [edge for interval in islice(elements(path), 3) for edge in interval.all("edge")]
            is_output = any("sampledSeconds" in part for edge in edges[:1] for part in (edge, *edge.children))
            has_counts = any(_count_name(part) for edge in edges for part in (edge, *edge.all("lane")))
            return has_counts and (not is_output or "count" in path.name.lower())
    return False


def _count_name(element: Element) -> str | None:
    return next((name for name in ("entered", "count") if name in element), None)


def _vehicles(edge: Element) -> float | None:
    """SUMO counts a vehicle that starts on an edge as `departed`, and not as `entered`."""
    parts = [edge] if _count_name(edge) else edge.all("lane")
    counts = [
        part.number(name) + part.number("departed", 0.0) for part in parts if (name := _count_name(part))
    ]
    return sum(counts) if counts else None


def _shares_in_period(
    name: str, spans: list[Span], traffic: OwnTraffic, reading: Reading
) -> dict[Span, float]:
    """The share of each interval's vehicles that belongs to the demand."""
    first = traffic.begin
    last = max(traffic.end, first + 1)
    overlap = {span: min(span[1], last) - max(span[0], first) for span in spans}
    chosen = [span for span in spans if overlap[span] > _SLIVER * min(span[1] - span[0], last - first)]
    is_covered = sum(overlap[span] for span in chosen) >= _LEAST_COVER * min(last - first, traffic.period)
    longest = max((end - begin for begin, end in chosen), default=0.0)
    if not is_covered or longest > _MOST_OVERHANG * max(last - first, traffic.period):
        raise InputError(
            f"{name}: the counts are for another period than the demand: they run from {_clock(spans[0][0])} "
            f"to {_clock(max(end for _, end in spans))} in {counted(len(spans), 'interval')}, and the "
            f"vehicles leave from {_clock(first)} to {_clock(last)}; give the counts of that time"
        )
    period = f"the vehicles that leave from {_clock(first)} to {_clock(last)}"
    if len(chosen) == 1:
        interval = f"{_clock(chosen[0][0])} to {_clock(chosen[0][1])}"
        reading.assume(f"{name}: the counts from {interval} are taken to be those of {period}")
        return {chosen[0]: 1.0}
    reading.assume(f"{name}: the counts of {len(chosen)} intervals are added up for {period}")
    shares = {span: overlap[span] / (span[1] - span[0]) for span in chosen}
    return {span: 1.0 if share > _LEAST_COVER else share for span, share in shares.items()}


def _reject_overlaps(name: str, spans: list[Span]) -> None:
    for earlier, later in pairwise(spans):
        if later[0] < earlier[1] - 1:
            raise InputError(
                f"{name}: the intervals from {_clock(earlier[0])} to {_clock(earlier[1])} and from "
                f"{_clock(later[0])} to {_clock(later[1])} overlap, so vehicles would count twice; drop one"
            )


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{rest:02}" if rest else "")
