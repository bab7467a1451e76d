"""Which links the chosen use, by default a car, may take."""

import re
from collections.abc import Callable

import numpy as np

from distroute.arrays import Flags
from distroute.errors import InputError
from distroute.io.diagnostics import counted, listing
from distroute.io.file_settings import setting
from distroute.io.tables import Table

Beside = Callable[[str], Table | None]

_CARS = {"auto", "car", "cars", "sov", "a", "p", "c", "passenger", "drive", "motorcar", "motor_vehicle"}
_LETTERS = {"transit": "t", "bus": "t", "walk": "w", "bike": "b", "bicycle": "b"}  # AequilibraE's defaults


def is_for_cars(use: str) -> bool:
    return use.lower() in _CARS


def allowed_links(links: Table, column: str, beside: Beside, *, letters: bool = False) -> Table:
    """Leave out the links whose `column` does not list the chosen use, such as footways."""
    use = links.reading.options.use
    if use.lower() == "any":
        links.mark_harmless('use is "any"', column)
        return links
    allowed = allows(links, column, beside, letters=letters)
    if len(links) and not allowed.any():
        found = listing(links.text(column).unique().sort())
        mend = setting("use to the word that stands for the traffic to be routed")
        raise InputError(
            f"{links.name}: no link allows {use!r}, only {found} in {links.header(column)}; {mend}"
        )
    return keep_links(links, allowed, f"whose {links.header(column)} exclude {use!r}", column)


def allows(links: Table, column: str, beside: Beside, *, letters: bool = False) -> Flags:
    use = links.reading.options.use
    wanted = {"all", use.lower()} | (_CARS if is_for_cars(use) else set())
    if (groups := beside("use_group")) is not None:
        members = list(zip(groups.labels("use_group"), groups.labels("uses"), strict=True))
        while grown := {name.lower() for name, uses in members if _uses(uses) & wanted - {"all"}} - wanted:
            wanted |= grown
    cells = links.text(column).fill_null("all")
    distinct = cells.unique().to_list()
    open_cells = [cell for cell in distinct if _uses(cell) & wanted]
    # Words such as "car" and "bus" must not be taken for letters.
    spelled = [cell for cell in distinct if re.fullmatch("[A-Za-z]+" if letters else "[ctbw]{2,4}", cell)]
    spelled = [cell for cell in spelled if cell not in _LETTERS and cell not in open_cells]
    if spelled:
        letter = _letter(use, wanted, beside("use_definition"))
        say = links.reading.fact if letters else links.reading.note
        say(
            f"{links.name}: {links.header(column)} such as {min(spelled)!r} "
            f"were read as a letter for each mode, {letter!r} for {use!r}"
        )
        open_cells += [cell for cell in spelled if letter in cell]
    return cells.is_in(open_cells).to_numpy()


def keep_links(links: Table, allowed: Flags, why: str, column: str) -> Table:
    if allowed.all():
        return links
    mend = setting('use = "any"')
    if not allowed.any():
        raise InputError(f"{links.name}: there are only links {why}; give a network of roads, or {mend}")
    kinds = listing(links.text(column).filter(~allowed).drop_nulls().unique().sort())
    links.reading.note(
        f"{links.name}: left out {counted((~allowed).sum(), 'link')} {why} "
        f"(rows {listing(np.unique(links.row_numbers[~allowed]))}), marked {kinds}; "
        f"if they should carry this traffic, {mend}"
    )
    if links.use is not None:
        links.use.kept_rows = links.row_numbers[allowed]
    return links.take(allowed)


def _letter(use: str, wanted: set[str], definitions: Table | None) -> str:
    if definitions is not None and definitions.has("use") and definitions.has("mode_id"):
        for name, letter in zip(definitions.labels("use"), definitions.labels("mode_id"), strict=True):
            if name.lower() in wanted:
                return letter
    return use if len(use) == 1 else "c" if is_for_cars(use) else _LETTERS.get(use.lower(), use)


def _uses(cell: str) -> set[str]:
    """Some tools write a Python list, or only spaces between the uses; but "no car" is one use."""
    words = set(re.findall(r"[\w+-]+", cell.lower()))
    return set(re.split(r"\s*[,;|]\s*", cell.lower())) | (set() if words & {"no", "not", "except"} else words)
