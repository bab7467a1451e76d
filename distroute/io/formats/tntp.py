"""The TNTP files of the Transportation Networks collection, with the tags that tap-b adds.

After github.com/bstabler/TransportationNetworks, and `src/fileio.c` of github.com/spartalab/tap-b.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from distroute import limits
from distroute.errors import InputError
from distroute.io.diagnostics import Reading, counted, listing
from distroute.io.file_settings import setting
from distroute.io.folder import head
from distroute.io.formats.layout import Layout
from distroute.io.formats.plain import whole_capacity
from distroute.io.plausibility import note_absurd_speeds
from distroute.io.tables.column_names import key, match_columns
from distroute.io.tables.table import Table
from distroute.io.text_encoding import read_bytes, to_utf8
from distroute.io.unit_names import unit_named
from distroute.io.units import METERS, MINUTES, Units

_STANDARD = "init_node term_node capacity length free_flow_time b power speed toll link_type"
_STANDARD_PLACES = {2: "capacity", 3: "length", 8: "toll"}
_COUNT_LIMITS = {
    "NUMBER OF ZONES": limits.ZONES,
    "NUMBER OF NODES": limits.NODES,
    "NUMBER OF LINKS": limits.LINKS,
}
_LINE = pl.col("line")
_DESCRIPTIVE_TAGS = ("NUMBER OF ZONES", "NUMBER OF NODES", "END OF METADATA", "SCENARIO")


@dataclass(frozen=True)
class _File:
    name: str
    metadata: dict[str, str]
    comments: list[str]  # those above the data
    body: pl.DataFrame  # row, line

    def count(self, tag: str) -> float | None:
        try:
            return float(self.metadata[tag]) if tag in self.metadata else None
        except ValueError:
            raise InputError(f"{self.name}: <{tag}> {self.metadata[tag][:40]!r} is not a number") from None


def read_tntp_network(path: Path, listed_nodes: Table | None, reading: Reading) -> Layout:
    if holds_trips(path):
        raise InputError(f"{path.name}: holds trips, not links; see whether two files' names are swapped")
    file = _open(path, reading)
    links = _link_cells(file, reading)
    links.mark_harmless(
        "free_flow_time gives the time", "speed", "speed_limit", "critical_speed", "free_speed"
    )
    links = replace(links, tags=_tags(file, reading, "NUMBER OF LINKS", "FIRST THRU NODE", "ORIGINAL HEADER"))
    if (stated := file.count("NUMBER OF LINKS")) not in (None, -1, len(links)):
        reading.note(f"{file.name}: <NUMBER OF LINKS> is {stated:,.0f}, but the file has {len(links):,}")
    original = file.metadata.get("ORIGINAL HEADER", "") + "\t" + "\t".join(file.comments[-1:])
    if units := re.findall(r"[^\t~()]{1,40}\([^\t()]{1,20}\)", original):
        reading.fact(f"{file.name}: the header states " + ", ".join(unit.strip() for unit in units))
    if "asym" in file.name.lower():
        reading.note(
            f"{file.name}: the junction interactions of this network are not in its files; only BPR is"
        )
    nodes = _nodes(file, links, reading)
    if "total capacity" in original.lower():
        links.mark_harmless("capacity is the whole link's", "lanes")
    links = _without_closed(whole_capacity(links, "per lane" in original.lower()))
    options = reading.options
    stated_units = Units(
        options.length_unit or _unit(original, "length", METERS),
        time=options.time_unit or _unit(original, "time|fftt", MINUTES),
    )
    note_absurd_speeds(links, stated_units)
    return Layout(
        "TNTP", links, nodes if listed_nodes is None else _with_node_table(nodes, listed_nodes), stated_units
    )


def _unit(header: str, name: str, known: dict[str, float]) -> str | None:
    found = re.search(rf"(?:{name})\s*\((\w+)\)", header, re.IGNORECASE)
    return unit if found and (unit := unit_named(found[1])) in known else None


def read_tntp_trips(path: Path, reading: Reading) -> Table:
    """The entries that are not zero."""
    file = _open(path, reading)
    heading = r"(?i)^origin\s*([^\s;]+)"
    entry = r"[^\s;:]+\s*:\s*[^\s;]*|[^\s;][^;]*"  # or whatever else stands there, for the message
    body = file.body.with_columns(
        _LINE.str.replace(heading, "").str.extract_all(entry),
        origin=_LINE.str.extract(heading).forward_fill(),
    )
    entries = body.explode("line").drop_nulls("line")
    parts = _LINE.str.splitn(":", 2).struct
    frame = entries.select(
        "origin", destination=parts[0].str.strip_chars_end(), volume=parts[1].str.strip_chars_start()
    )
    table = Table(file.name, frame, entries["row"].to_numpy(), reading)
    broken = (frame["origin"].is_null() | frame["volume"].is_null()).to_numpy()
    mend = "trips are written 'destination : volume;' below a line 'Origin N'"
    table.reject_each(broken, "volume", lambda at: f"cannot read {entries['line'][at][:60]!r}; {mend}")
    volume = table.floats("volume")
    stated, total = file.count("TOTAL OD FLOW"), float(np.nansum(volume))
    if stated is not None and abs(total - stated) > 1e-5 * abs(stated) + 0.05:
        reading.note(f"{file.name}: <TOTAL OD FLOW> is {stated:,.10g}, but the trips add up to {total:,.10g}")
    tags = _tags(file, reading, "TOTAL OD FLOW", "DEMAND MULTIPLIER")
    table = replace(table.take((volume != 0) & ~broken), tags=tags)
    if (multiplier := file.count("DEMAND MULTIPLIER")) in (None, 1):
        return table
    reading.assume(f"{file.name}: the trips were multiplied by its <DEMAND MULTIPLIER>, {multiplier:g}")
    return table.with_columns(volume=table.numbers("volume", minimum=0) * multiplier)


def holds_trips(path: Path) -> bool:
    """Whatever the file is called."""
    start = head(path)
    return (
        b"<NUMBER OF LINKS>" not in start
        and re.search(rb"<TOTAL OD FLOW>|[\r\n]\s*ORIGIN\s", start) is not None
    )


def _tags(file: _File, reading: Reading, *used: str) -> Table:
    frame = pl.DataFrame({f"<{tag}>": [value or "true"] for tag, value in file.metadata.items()})
    tags = Table(file.name, frame, np.ones(frame.height, int), reading).watched("metadata")
    tags.mark_used(*(f"<{tag}>" for tag in used))
    reading.column_uses[-1].used_by_layout = frozenset(reading.column_uses[-1].used)
    tags.mark_harmless("it describes the file", *(f"<{tag}>" for tag in _DESCRIPTIVE_TAGS))
    return tags


def _open(path: Path, reading: Reading) -> _File:
    data = to_utf8(read_bytes(path), path.name, reading.options.encoding, reading.note)
    limits.require_within(data.count(b"\n"), limits.FREE_CELLS + len(data) // 4, "lines", path.name)
    text = pl.Series("line", [data]).cast(pl.String).str.replace_all("\xa0", " ", literal=True)
    lines = text.str.split("\n").explode().to_frame().with_row_index("row", 1)
    # Quotes come from a spreadsheet that saved the file.
    lines = lines.with_columns(_LINE.str.strip_chars(' \t;"')).filter(_LINE != "")
    is_data = ~lines["line"].str.contains("^[<~]")
    head = lines["line"].head(int(is_data.arg_true()[0]) if is_data.any() else len(lines)).head(10_000)
    tags = (re.match(r"<([^>]*)>(.*)", line) for line in head)
    metadata = {tag[1].strip().upper(): tag[2].strip() for tag in tags if tag}
    comments = [line[1:].strip() for line in head if line.startswith("~")]
    body = lines.filter(is_data).with_columns(_LINE.str.replace(r"[\s;]*~.*", ""))
    file = _File(path.name, metadata, comments, body)
    for tag, limit in _COUNT_LIMITS.items():
        limits.require_within(file.count(tag) or 0, limit, tag.split()[-1].lower(), f"{path.name}, <{tag}>")
    return file


def _column_names(comments: list[str], width: int) -> list[str]:
    """From the last comment that names the columns, since layouts differ; else the standard order."""
    for comment in (*reversed(comments), _STANDARD):
        for pattern in (r"\s*\t\s*", r"\s{2,}", r"\s+"):
            header = re.split(pattern, comment[:2000])
            found = match_columns(header, "links")
            plain = {places[0]: name for name, places in found.items()}
            if _is_header(plain, len(header), width):
                names = [
                    plain.get(k, f"{name} {k}" if name in header[:k] else name)
                    for k, name in enumerate(header)
                ]
                names += ["link_type"] if len(names) == 9 and key(names[-1]) == "toll" else []
                return names + [f"column {k + 1}" for k in range(len(names), width)]
    raise AssertionError("the standard header always fits")


def _is_header(plain: dict[int, str], size: int, width: int) -> bool:
    """`plain` has the names that were recognised among a comment's `size` words; rows have `width` values."""
    names = set(plain.values())
    if (plain.get(0), plain.get(1)) != ("from_node_id", "to_node_id"):
        # Symbols such as u, b and t0 are also aliases, of other columns.
        return size <= width and {"from_node_id", "to_node_id", "free_flow_time", "capacity"} <= names
    displaced = any(name != plain.get(k) and name in names for k, name in _STANDARD_PLACES.items())
    return "free_flow_time" in names or (size == width and displaced)


def _link_cells(file: _File, reading: Reading) -> Table:
    lines = file.body["line"]
    words = lines.str.extract_all(r"[^\s;]+")
    usual = int(words.list.len().mode().to_numpy().max(initial=0))
    limits.require_within(usual, limits.COLUMNS, "columns", file.name)
    names = _column_names(file.comments, usual)
    # Only the tabs show which cell of a short row is the empty one.
    tabbed = lines.str.split("\t").list.eval(pl.element().str.strip_chars(" ;"))
    words = tabbed.zip_with((words.list.len() < usual) & (tabbed.list.len() == usual), words)
    cells = {
        name: words.list.get(k, null_on_oob=True).replace("", None) for k, name in enumerate(names[:usual])
    }
    if not len(lines):
        raise InputError(f"{file.name}: there are no links; add a row for each")
    numbers = pl.int_range(1, len(lines) + 1, eager=True).cast(pl.String)
    table = Table(file.name, pl.DataFrame({"link_id": numbers} | cells), file.body["row"].to_numpy(), reading)
    sizes = words.list.len().to_numpy()
    table.reject_each(
        sizes != usual,
        "link_id",
        lambda at: f"has {sizes[at]} values where the other rows have {usual}; correct the row",
    )
    table = replace(table.without("link_id").watched("links"), frame=table.frame)
    if not any(key(name) == "toll" for name in cells):
        table = table.with_columns(toll=np.zeros(len(table)))
    return table


def _without_closed(links: Table) -> Table:
    """Munich has times of inf and one blank, where a length of zero was divided by something."""
    time, reading = links.floats("free_flow_time"), links.reading
    blank = links.text("free_flow_time").is_null().to_numpy()
    pointlike = (
        blank & (links.unwatched.floats("length") == 0) if links.has("length") else np.zeros(len(links), bool)
    )
    infinite, given = time == np.inf, reading.options.infinite_time

    def place(which: np.ndarray) -> str:
        return f"{links.name}: {counted(which.sum(), 'link')} (rows {listing(links.row_numbers[which])})"

    cells = links.text("free_flow_time")
    if pointlike.any():
        reading.note(f"{place(pointlike)} with no length and a blank free_flow_time: taken as 0")
        cells = cells.set(pl.Series(pointlike), "0")
    if infinite.any() and given is not None:
        reading.note(f"{place(infinite)} with an infinite free_flow_time: taken as {given:g}")
        return links.with_columns(free_flow_time=cells.set(pl.Series(infinite), f"{given:.17e}"))
    if infinite.any():
        mend = setting("infinite_time = 0, or another time,")
        reading.note(f"{place(infinite)} with an infinite free_flow_time: closed; to keep them, {mend}")
    return links.with_columns(free_flow_time=cells).take(~infinite)


def _nodes(file: _File, links: Table, reading: Reading) -> Table:
    """The nodes that links use, in numerical order, as zones come first."""
    first = file.count("FIRST THRU NODE") or 1
    ends = [links.labels(end) for end in ("from_node_id", "to_node_id")]
    for end in ends if first > 1 else ():
        unnumbered = end.cast(pl.Float64, strict=False).is_null().to_numpy()
        links.reject(unnumbered, end.name, "must be a number, to be compared with <FIRST THRU NODE>")
    number = pl.col("node_id").cast(pl.Float64, strict=False)
    frame = pl.concat(ends).unique().to_frame("node_id").sort(number, "node_id")
    frame = frame.with_columns(through=(number >= first).fill_null(True) | (first <= 1))
    if (stated := file.count("NUMBER OF NODES")) not in (None, frame.height):
        reading.fact(f"{file.name}: <NUMBER OF NODES> is {stated:,.0f}, and links use {frame.height:,}")
    if "FIRST THRU NODE" not in file.metadata:
        reading.note(f"{file.name}: there is no <FIRST THRU NODE>, so routes may cross every zone")
    return Table(file.name, frame, reading=reading)


def _with_node_table(nodes: Table, listed: Table) -> Table:
    """Add coordinates and any further columns. A node's own `through` wins over <FIRST THRU NODE>."""
    axes = {axis: listed.numbers(axis, default=np.nan) for axis in ("x_coord", "y_coord")}
    listed = listed.with_columns(node_id=listed.labels("node_id", unique=True), **axes)
    stated = listed.flags("through", default=True)
    given = listed.has("through") and listed.text("through").is_not_null().to_numpy()
    listed = listed.with_columns(through=pl.Series(np.where(given, stated, np.nan)).fill_nan(None) > 0)
    known = listed.frame.unique("node_id", keep="first")
    frame = nodes.frame.join(known, on="node_id", how="left", maintain_order="left", suffix=" stated")
    frame = frame.with_columns(through=pl.coalesce("through stated", "through")).drop("through stated")
    return replace(nodes, frame=frame, use=listed.use)


def read_tntp_nodes(path: Path, reading: Reading) -> Table:
    body = _open(path, reading).body
    if body.height and not body["line"][0][0].isdigit():  # a header
        body = body.slice(1)
    words = body["line"].str.extract_all(r"[^\s;]+")
    cells = {
        name: words.list.get(k, null_on_oob=True) for k, name in enumerate(("node_id", "x_coord", "y_coord"))
    }
    return Table(path.name, pl.DataFrame(cells), body["row"].to_numpy(), reading).watched("nodes")
