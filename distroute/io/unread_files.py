"""A word for each table in a scenario's folder, and each sheet or layer of a file, that was not read."""

import re
from collections.abc import Iterator
from pathlib import Path

from distroute.io.account import first_match, to_accept, words_of
from distroute.io.diagnostics import Assumption, Reading, listing
from distroute.io.folder import GIS_SUFFIXES, Folder, holds_matrix, stem, suffix
from distroute.io.tables.column_names import KINDS

# By the words of a name: tables of GMNS, DTALite, MATSim or the user that would change a result.
_TELLING = {
    "link tod": "links by time of day",
    "lane tod": "lanes by time of day",
    "segment": "changes along links",
    "segment tod": "changes along links by time of day",
    "movement": "turns",
    "movement tod": "turns by time of day",
    "mode type": "classes of vehicles",
    "(?!turn bans$)(.* )?turns?( .*)?": "turns",
    "(.* )?(closures?|restrictions|closed (links|roads))": "closures",
    ".*change ?events": "changes over time",
    "((link|road) )?tolls?|road ?pricing": "tolls",
    "demand .*|.* demand": "trips",
}
_ADVICE = {"turns": "list banned turns in turn_bans.csv; "}
# These only describe a scenario, or are another tool's results.
_DESCRIPTIVE = re.compile(
    r"zones?|geometry|lane|location|config|use (group|definition)|link types?|modes|attributes documentation"
    r"|signal .*|time set definitions|neighbours|trip records|(link|od|system) performance|route assignment"
    r"|(.* )?(skims?|results?|outputs?)( .*)?|about|notes?|info|legend|metadata"
)
_NO_TABLE = re.compile(r"(read ?me|licen[cs]e|copying|notice|changelog|requirements|citation)\b.*")


def unread_notes(reading: Reading, folder: Folder | None) -> Iterator[str]:
    """A warning for each that may bear on the result, and one routine note for all the others."""
    if not any(use.kind == "links" for use in reading.column_uses):
        return
    routine = []
    for label, name, is_routine in _unread(reading, folder):
        if {label, name} & set(reading.options.ignore):
            continue
        words = words_of(name if label != name else stem(Path(name)))
        if what := first_match(_TELLING, words):
            advice = _ADVICE.get(what, "")
            yield f"{label} is not read, so its {what} do not count; {advice}{to_accept([name])}"
        elif is_routine or words.replace(" ", "_") in KINDS or _DESCRIPTIVE.fullmatch(words):
            routine.append(label)
        else:
            yield f"{label} is not read, so nothing in it counts; {to_accept([name])}"
    if routine:
        yield Assumption(f"this command does not read {listing(routine, 20)}")


def _unread(reading: Reading, folder: Folder | None) -> Iterator[tuple[str, str, bool]]:
    """How a message calls each, its name for `ignore`, and whether its kind of file makes that routine."""
    for (file, part), what in reading.parts.items():
        if (file, part) not in reading.opened_parts:
            yield f"the {what} {part!r} of {file}", part, what in ("matrix", "project table")
    if folder is None:
        return
    opened = {path.resolve() for path in reading.opened}
    for path in folder.files:
        if path.resolve() not in opened and _holds_table(path, folder):
            # Another form of the network, a map that was drawn from it, or a model's flows beside it.
            is_routine = suffix(path) in (*GIS_SUFFIXES, "graphml", "sqlite", "xml", "sumocfg")
            is_routine |= suffix(path) == "tntp" and re.search("flow|toll", stem(path)) is not None
            yield path.name, path.name, is_routine and not holds_matrix(path)


def _holds_table(path: Path, folder: Folder) -> bool:
    if suffix(path) == "dbf":  # the attributes of a shapefile
        return not any(stem(other) == stem(path) and suffix(other) == "shp" for other in folder.files)
    if folder.has_sumo_network and suffix(path) in ("xml", "sumocfg"):  # SUMO's reader accounts for its own
        return holds_matrix(path)
    return not _NO_TABLE.fullmatch(words_of(stem(path)))
