"""Who may use a link. Every dialect, and every class of users, asks here."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from distroute.arrays import Flags
from distroute.errors import InputError
from distroute.io.diagnostics import ColumnUse, counted, listing
from distroute.io.file_settings import setting
from distroute.io.tables import Table

Beside = Callable[[str], Table | None]

ANY = "any"  # the use that may take every link

# The words by which files name one kind of traffic.
_CARS = {
    "auto",
    "car",
    "cars",
    "sov",
    "a",
    "p",
    "c",
    "passenger",
    "drive",
    "motorcar",
    "motor_vehicle",
    "pkw",
}
_TRUCKS = {"truck", "trucks", "hgv", "lorry", "lorries", "freight", "lkw"}
_BUSES = {"bus", "buses", "psv", "transit", "pt"}
_WALKERS = {"walk", "foot", "pedestrian", "ped"}
_CYCLISTS = {"bike", "bicycle"}
_TRAINS = {
    *("rail", "railway", "train", "tram", "subway", "metro"),
    *("light_rail", "monorail", "narrow_gauge", "funicular"),
}
_KINDS = (_CARS, _TRUCKS, _BUSES, _WALKERS, _CYCLISTS, _TRAINS)
_LETTERS = {"t": _BUSES, "w": _WALKERS, "b": _CYCLISTS, "c": _CARS}  # AequilibraE's default modes
_NOT_ROAD_TRAFFIC = _BUSES | _WALKERS | _CYCLISTS | _TRAINS | {"none", "artificial", "stopfacilitylink"}

# The classes of way that OSMnx's filter for driving leaves out, and the like in other tools.
_BUSWAYS = {"busway", "bus_guideway"}
CLOSED_WAYS = {
    *("abandoned", "bridleway", "construction", "corridor", "cycleway", "elevator", "escalator", "footway"),
    *("path", "planned", "platform", "proposed", "raceway", "razed", "steps", "track", "bikeway"),
    *("sidewalk", "crosswalk", "aeroway", "pedestrian", "walk", *_CYCLISTS, *_BUSWAYS, *_TRAINS),
}
_OSM_TAGS = ("highway", "railway", "area", "service", "access", "vehicle", "motor_vehicle", "motorcar")


@dataclass(frozen=True)
class Access:
    """How a table says who may use each of its rows.

    A link's own list of uses decides. Where that is blank or `all`, its class of way and its tags do.
    A `use` is one word, or several with commas between, of which a link must allow one.
    """

    column: str | None = None  # that lists the uses
    letters: bool = False  # whether uses are letters run together
    way_classes: tuple[str, ...] = ()  # the columns that may hold one
    osm_tags: bool = False
    beside: Beside = lambda name: None  # gives GMNS's use_group and use_definition
    written: Table | None = None  # the links before any were left out

    def open_to(self, links: Table, use: str) -> Flags:
        return np.any([self._open_to(links, word) for word in _split(use)], axis=0)

    def tells_apart(self, use: str) -> bool:
        """Whether the links say anything of this use. Those that know only `auto` say nothing of trucks."""
        words = _same(use)
        if self.osm_tags and is_heavy(use):
            return True
        if self.column is None or self.written is None or use.lower() == "all":
            return False
        cells = self.written.unwatched.text(self.column).drop_nulls().unique().to_list()
        spelled = "".join(self._spelled(cells))
        named = {word for cell in cells for word in re.findall(r"[\w+-]+", cell.lower())}
        named |= {word.removeprefix("no_") for word in named}
        return bool(self._with_groups(words) & named) or (self._letter(use) or "?") in spelled

    def kept(self, links: Table) -> Table:
        """Without the links that are closed to the setting `use`, such as footways."""
        use = links.reading.options.use
        if use.lower() == ANY:
            links.mark_harmless('use is "any"', *filter(None, [self.column]))
            return links
        allowed = self.open_to(links, use)
        if allowed.all():
            return links
        listed = self.column is not None and self._lists(links.unwatched)[~allowed].any()
        sources = [self.column or ""] if listed else [*filter(links.has, self._class_columns)]
        marks = pl.select(pl.coalesce(links.unwatched.text(name) for name in sources)).to_series()
        marks = marks.filter(~allowed).drop_nulls().unique().sort()
        if listed and not allowed.any():
            mend = setting("use to the word that stands for the traffic to be routed")
            cause = f"no link allows {use!r}, only {listing(marks)} in {links.header(sources[0])}"
            raise InputError(f"{links.name}: {cause}; {mend}")
        what = "OpenStreetMap tags" if self.osm_tags else links.header(sources[0]) if listed else "classes"
        why = f"whose {what} exclude {'cars' if self.osm_tags and use == 'auto' else repr(use)}"
        mend = setting('use = "any"')
        if not allowed.any():
            raise InputError(f"{links.name}: there are only links {why}; give a network of roads, or {mend}")
        # A word that is not known may be another name for the chosen use.
        is_routine = not listed or all(_uses(mark) <= _NOT_ROAD_TRAFFIC for mark in self._worded(marks))
        say = links.reading.assume if is_routine else links.reading.note
        say(
            f"{links.name}: left out {counted((~allowed).sum(), 'link')} {why} "
            f"(rows {listing(np.unique(links.row_numbers[~allowed]))}), marked {listing(marks)}; "
            f"if they should carry this traffic, {mend}"
        )
        if links.use is not None:
            links.use.kept_rows = links.row_numbers[allowed]
        return links.take(allowed)

    def notes_on_merged(self, links: Table, demand: ColumnUse) -> Iterator[str]:
        """For a command that has not told the classes of a table of demand apart."""
        if "class" not in demand.cells.columns or "class" in demand.used or not demand.used:
            return
        for name in demand.cells["class"].drop_nulls().unique(maintain_order=True).cast(pl.String).head(100):
            if self.tells_apart(name) and (closed := ~self.open_to(links.unwatched, name)).any():
                yield (
                    f"{demand.file}: the class {name!r} is routed like all others, also over "
                    f"{counted(closed.sum(), 'link')} closed to it; only assign keeps classes apart"
                )

    @property
    def _class_columns(self) -> tuple[str, ...]:
        return _OSM_TAGS if self.osm_tags else self.way_classes

    def _open_to(self, links: Table, use: str) -> Flags:
        if use.lower() == ANY:
            return np.ones(len(links), bool)
        listed = self._lists(links)
        by_way = ~self._closed_ways(links, _same(use), ~listed)
        return np.where(listed, self._lists_use(links, use), by_way) if self.column else by_way

    def _lists(self, links: Table) -> Flags:
        if self.column is None:
            return np.zeros(len(links), bool)
        return (links.text(self.column).fill_null("all").str.to_lowercase() != "all").to_numpy()

    def _lists_use(self, links: Table, use: str) -> Flags:
        assert self.column is not None
        wanted = self._with_groups(_same(use))
        cells = links.text(self.column).fill_null("all")
        distinct = cells.unique().to_list()
        open_cells = [cell for cell in distinct if _admits(cell, wanted)]
        if spelled := [cell for cell in self._spelled(distinct) if cell not in open_cells]:
            letter = self._letter(use) or use
            say = links.reading.fact if self.letters else links.reading.note
            say(
                f"{links.name}: {links.header(self.column)} such as {min(spelled)!r} "
                f"were read as a letter for each mode, {letter!r} for {use!r}"
            )
            open_cells += [cell for cell in spelled if letter in cell]
        return cells.is_in(open_cells).to_numpy()

    def _spelled(self, cells: Iterable[str]) -> list[str]:
        """The cells that are letters run together. Words such as "car" and "bus" are not."""
        words = {word for kind in _KINDS for word in kind if len(word) > 1} | {"all"}
        pattern = "[A-Za-z]+" if self.letters else "[ctbw]{2,4}"
        return [cell for cell in cells if re.fullmatch(pattern, cell) and cell.lower() not in words]

    def _worded(self, cells: Iterable[str]) -> list[str]:
        """The cells, with the letters of those that have only the usual ones written out."""
        spelled = set(self._spelled(cells))
        return [
            " ".join(min(_LETTERS.get(letter, {"?"})) for letter in cell) if cell in spelled else cell
            for cell in cells
        ]

    def _letter(self, use: str) -> str | None:
        words, definitions = self._with_groups(_same(use)), self.beside("use_definition")
        if definitions is not None and definitions.has("use") and definitions.has("mode_id"):
            for name, letter in zip(definitions.labels("use"), definitions.labels("mode_id"), strict=True):
                if name.lower() in words:
                    return letter
        return use if len(use) == 1 else next((k for k, kind in _LETTERS.items() if kind & words), None)

    def _with_groups(self, words: set[str]) -> set[str]:
        """And the groups of use_group.csv that hold one of the words, or hold such a group."""
        if (groups := self.beside("use_group")) is not None:
            members = list(zip(groups.labels("use_group"), groups.labels("uses"), strict=True))
            while grown := {name.lower() for name, uses in members if _uses(uses) & words} - words:
                words = words | grown
        return words

    def _closed_ways(self, links: Table, words: set[str], asked: Flags) -> Flags:
        """By the class of way and the tags. They say nothing of trains, and of walkers only the railways."""
        closed = np.zeros(len(links), bool)
        if words & _TRAINS:
            return closed
        is_driven = not words & (_WALKERS | _CYCLISTS)
        barring = CLOSED_WAYS - (_BUSWAYS if words & _BUSES else set()) if is_driven else _TRAINS
        if self.osm_tags:
            return _closed_by_tags(links, words, barring, is_driven)
        for column in filter(links.has, self.way_classes):
            names = links.unwatched.text(column).str.to_lowercase().str.replace(r"^highway\.", "")
            found = (names.is_in(barring) | names.str.starts_with("railway.")).fill_null(False).to_numpy()
            if (found & asked).any():
                links.mark_used(column)
            closed |= found
        return closed


def _closed_by_tags(links: Table, words: set[str], barring: set[str], is_driven: bool) -> Flags:
    """OpenStreetMap's rules. A merged edge has a list in each tag, and is closed if one of its ways is."""

    def tagged(column: str, *values: str) -> Flags:
        if not links.has(column):
            return np.zeros(len(links), bool)
        pattern = rf"\b({'|'.join(values)})\b" if values else "."
        return links.text(column).str.to_lowercase().str.contains(pattern).fill_null(False).to_numpy()

    # Rails in a street leave it a street.
    closed = tagged("highway", "no", *barring) | (~tagged("highway") if links.has("railway") else False)
    if not is_driven:
        links.reading.note(f"{links.name}: only motor vehicles' access is read from the tags")
        return closed
    closed |= tagged("area", "yes") | tagged("service", "emergency_access", "private")
    own = ("hgv",) if words & _TRUCKS else ("psv", "bus") if words & _BUSES else ("motorcar",)
    barred = np.zeros(len(links), bool)
    for column in ("access", "vehicle", "motor_vehicle", *own):  # the narrower tag decides
        barred = np.where(tagged(column), tagged(column, "no", "private"), barred)
    return closed | barred


def is_for_cars(use: str) -> bool:
    return use.lower() in _CARS


def is_heavy(use: str) -> bool:
    return use.lower() in _TRUCKS | _BUSES


def _split(use: str) -> list[str]:
    return [word.strip() for word in use.split(",")]


def _same(use: str) -> set[str]:
    """The words under which a link may allow this use. A car with passengers is a car too."""
    word = use.lower()
    if word.startswith("hov"):
        return {word, "hov", *_CARS - {"sov"}}
    words = next((set(kind) for kind in _KINDS[:-1] if word in kind), {word})
    return words | {"motor_vehicle"} if words & (_TRUCKS | _BUSES) else words


def _admits(cell: str, words: set[str]) -> bool:
    """A cell that only bars some uses, as `no trucks` does, admits the others."""
    if barred := re.fullmatch(r"(?:no|not|(?:all )?except)[ _](.+)", cell.lower()):
        return not {word.removeprefix("no_") for word in _uses(barred[1])} & words
    return bool(_uses(cell) & (words | {"all"}))


def _uses(cell: str) -> set[str]:
    """Some tools write a Python list, or only spaces between the uses; but "no car" is one use."""
    words = set(re.findall(r"[\w+-]+", cell.lower()))
    return set(re.split(r"\s*[,;|]\s*", cell.lower())) if words & {"no", "not", "except"} else words
