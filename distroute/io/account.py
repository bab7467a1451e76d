"""The account of a scenario's columns: each is used, known to be harmless, or reported."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from distroute.io.diagnostics import HARMLESS, UNKNOWN, USED, WARNED, ColumnUse, Reading, listing
from distroute.io.file_settings import setting
from distroute.io.formats.access import CLOSED_WAYS
from distroute.io.tables.column_names import key


class Entry(NamedTuple):
    file: str
    column: str  # as the file spells it
    status: str
    reason: str  # why it is harmless, or what it may bear on


# Patterns are matched against a name in lower case with spaces between its words. The first one decides.
_DESCRIPTIONS = {
    r"(.* )?(name|label|notes?|comments?|description|remarks?)|ref|unnamed 0": "a name or a note",
    r"(ref|obs|observed) .*|counts?|aadt": "an observation, for comparison",
    r"(the )?geom(etry)?( id)?|wkt( .*)?|shape( .*)?": "a shape, which only maps use",
}
_TOPICS = {
    "tolls": r"toll|distance factor|\bfares?\b|\bfees?\b|price|pricing|charg|maut|p[eé]age|peaje",
    "background flow": r"backgr|pre ?load|\b(base|fixed|exogenous|extra|add) ?(flow|vol)|volad",
    "zones": r"zone|centroid|\btaz|thru|through|connector",
    "capacity": r"capac|kapaz|\bcap|cap\b|lane|spur|streifen|saturat"
    r"|\b(pce|pcu|phf|plf|lns?|voies|carriles)\b",
    "direction": r"(one|two|both|\b[12]) ?way|bi ?dir|direct|revers|backward|forward|einbahn|richtung"
    r"|\b(dir|ab|ba|sens|sentido)\b",
    "time": r"time|delay|penalt|speed|veloc|fft|vdf|bpr|alpha|beta|power|cost|imped|durat"
    r"|signal|green|conical|akcelik|zeit|geschw|vitesse|\b(tt|spd|ffs|mph|kph|kmh|mins?|secs?|temps|tiempo)\b"
    r"|\b[tv] 0|\b[tv] ?max|^a \d$|polynom|congest|minutes|seconds|hours",
    "access": r"allow|access|clos|prohib|restrict|permit|forbid|block|enabl|disabl|exclu|privat"
    r"|status|barrier|t ?sys|construct|in ?service|\bexist|\b(buil[dt]|open\w*|start) ?(year|yr)"
    r"|\b(open|ban|banned|active|inactive|modes?|uses?|hov|sov|bus|trucks?"
    r"|hgv|cars?|auto|motor\w*|vehicles?|only|turns?|uturn|driv\w*)\b",
    "the amount of traffic": r"factor|multipl|scale|weight|occup|volume|demand"
    r"|\b(flow|vol|load|trips|period)\b",
    "travellers' choices": r"particip|utilit|\bvot\b|value of",
    "anything, as it has no name": r"^column \d+$",
}
_OTHERS = {
    r"(.* )?(id|no|fid|key|index)|osmid|objectid|origid": "an id",
    r"(.* )?(type|types|class|category)|highway": "a class of road or place, which decides nothing by itself",
    r"[xyz]( coord)?|lon|lat|longitude|latitude|elevation": "a position",
    r"distance|dist|len|(.* )?width|grade|slope|bridge|tunnel|surface": "a physical detail",
}
# The plain layout's own columns, which not every model has a use for.
_PLAIN = {
    "links": "link_id from_node_id to_node_id free_flow_time capacity bpr_alpha bpr_beta polynomial length",
    "nodes": "node_id x_coord y_coord through",
    "demand": "origin destination volume",
    "use_definition": "persons_per_vehicle pce",
    "movement": "allowed_uses start_ib_lane end_ib_lane start_ob_lane end_ob_lane lanes volume",
    "routes": "route_id flow time cost",
}
_CLOSED_TO_CARS = {*CLOSED_WAYS, "closed"}
_ZERO_MEANS_NOTHING = ("tolls", "background flow", "time", "zones", "travellers' choices")
# By the kind of table and the words of a name: how to make the column count. The first that fits is given.
_ADVICE = {
    "links": {
        "toll": "this command charges no tolls of the network's own",
        "background flow": "this command has no background flow",
        "lanes": "if capacity is one lane's, set capacity_per_lane = true",
        "allowed uses": 'to leave out the links that are closed to cars, set use = "auto"',
        "dir|direction": 'if it is 1, -1, or 0 for both ways, set dialect = "aequilibrae"',
        "(is )?one ?way|dir flag": 'if it is false of two-way links only, set columns.directed = "{}"',
        ".*toll.*": 'if it is the toll, set columns.toll = "{}"',
        ".*(backgr|pre ?load).*": 'if it is traffic that is always there, set columns.background_flow = "{}"',
        r"(?!.*(lane|\b(ab|ba)\b)).*(cap|kapaz).*": 'if it is the capacity, set columns.capacity = "{}"',
        r"(?!.*\b(ab|ba)\b).*(time|fft).*": 'if it is the free-flow time, set columns.free_flow_time = "{}"',
    },
    "nodes": {".*centroid.*": "if routes may not cross the ends of trips, set closed_zones = true"},
    "metadata": {
        "toll factor": "only assign takes it, as toll_weight",
        "distance factor": "only assign takes it, as distance_weight",
    },
    "demand": {".*": "only volume counts, and rows of one pair are added up"},
}


def account(reading: Reading) -> list[Entry]:
    """An entry for each column and metadata tag of the files that have been read."""
    return [entry for use in reading.column_uses for entry in _entries(use, reading)]


def account_warnings(reading: Reading) -> list[str]:
    """A warning for what looks as if it bears on the result, and has not been used so far."""
    warnings = []
    for use in reading.column_uses:
        if not use.used and use.kind != "metadata":
            continue  # the command only asked whether the table is there
        by_topic: dict[tuple[str, str], list[str]] = {}
        for column, entry in zip(use.cells.columns, _entries(use, reading), strict=True):
            if entry.status == WARNED:
                advice = first_match(_ADVICE.get(use.kind, {}), words_of(column)) or ""
                by_topic.setdefault((entry.reason, advice), []).append(entry.column)
        for (topic, advice), columns in by_topic.items():
            verb = "is" if len(columns) == 1 else "are"
            warnings.append(
                f"{use.file}: {listing(map(repr, columns), 40)} {verb} not used, but may bear on {topic}; "
                f"{advice.format(columns[0])}{advice and '; '}{to_accept(columns)}"
            )
    return [*warnings, *_unmatched_choices(reading)]


def _entries(use: ColumnUse, reading: Reading) -> Iterator[Entry]:
    ignored = set(map(key, reading.options.ignore))
    for column in use.cells.columns:
        header = use.headers.get(column, column)
        if use.cells[column].null_count() == use.cells.height:
            verdict = HARMLESS, "blank"
        elif column in use.used:
            verdict = USED, "" if header == column else f"as {column}"
        elif column in use.harmless:
            verdict = HARMLESS, use.harmless[column]
        elif ignored & {key(header), key(column)}:
            verdict = HARMLESS, "listed in ignore"
        else:
            verdict = use.verdicts.get(column) or use.verdicts.setdefault(column, _judged(use, column))
        yield Entry(use.file, header, *verdict)


def _judged(use: ColumnUse, column: str) -> tuple[str, str]:
    """By its name, and for words that close a road or mark a zone, by its cells."""
    cells, words = use.cells[column], words_of(column)
    if use.kind == "turns":  # left_turn is an attribute there, which a coefficient may name
        words = words.replace("turn", "")
    if use.kept_rows is not None:
        rows = np.arange(2, len(cells) + 2) if use.rows is None else use.rows
        cells = cells.filter(np.isin(rows, use.kept_rows))
    if cells.null_count() == len(cells):
        return HARMLESS, "blank"
    if column in _PLAIN.get(use.kind, "").split():
        return HARMLESS, "this command's model has no use for it"
    is_class = re.search(r"\b(type|class|category) (name|label|description)$", words)
    if (reason := first_match(_DESCRIPTIONS, words)) and not is_class:
        return HARMLESS, reason
    values = set(cells.drop_nulls().unique().head(1000).cast(pl.String).str.to_lowercase())
    if use.kind == "links" and values & _CLOSED_TO_CARS:
        return WARNED, "access"
    if use.kind == "nodes" and "centroid" in values and "through" not in use.cells.columns:
        return WARNED, "zones"
    if reason:
        return HARMLESS, reason
    if topic := next((topic for topic, pattern in _TOPICS.items() if re.search(pattern, words)), None):
        zero = all(re.fullmatch(r"0*[.,]?0*|nan", value) for value in values)
        if zero and topic in _ZERO_MEANS_NOTHING and not re.search("thru|through|particip", words):
            return HARMLESS, "zero throughout"
        return WARNED, "the amount of traffic" if use.kind == "demand" else topic
    if use.kind == "demand" and len(values) > 1 and not re.fullmatch("id|fid|index|row", words):
        return WARNED, "the amount of traffic"  # it may tell periods or kinds of trips apart
    reason = first_match(_OTHERS, words)
    return (HARMLESS, reason) if reason else (UNKNOWN, "")


def words_of(name: str) -> str:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z0-9])|(?<=[A-Z])(?=[0-9])|(?<=[0-9])(?=[^\W\d])", " ", name[:200])
    return " ".join(re.findall(r"[^\W_]+", parted.lower()))


def first_match(reasons: dict[str, str], words: str) -> str | None:
    return next((reason for pattern, reason in reasons.items() if re.fullmatch(pattern, words)), None)


def to_accept(names: list[str]) -> str:
    return "to accept this, " + setting("ignore = [" + ", ".join(f'"{name}"' for name in names[:40]) + "]")


def _unmatched_choices(reading: Reading) -> Iterator[str]:
    found = {
        key(header) for use in reading.column_uses for header in (*use.headers.values(), *use.cells.columns)
    }
    for plain, wanted in reading.options.columns.items():
        if reading.column_uses and key(wanted) not in found:
            yield f"columns.{plain} under [files] has no effect, as no table has a column {wanted!r}"
