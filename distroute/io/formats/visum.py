"""Visum's exports of its links, as a GIS layer or a table, with English or German names.

Cells may carry their unit. The way back has its own row under the same number, or columns that start with
`R_`. A direction that is closed has an empty set of transport systems. Capacities are whole links'.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.io.diagnostics import listing
from distroute.io.formats.dialect import Dialect, has_any_header
from distroute.io.formats.directions import with_ways_back
from distroute.io.formats.layout import NetworkTables
from distroute.io.tables import Table
from distroute.io.unit_names import unit_named
from distroute.io.units import METERS, METERS_AN_HOUR

# By the plain name, Visum's in English and in German.
_NAMES = {
    "allowed_uses": ("TSYSSET", "VSYSSET"),
    "length": ("LENGTH", "LAENGE"),
    "free_speed": ("V0PRT", "V0IV"),
    "capacity": ("CAPPRT", "KAPIV"),
    "lanes": ("NUMLANES", "ANZFAHRSTREIFEN"),
}
_NUMBER = ("NO", "NR")


def _recognises(tables: NetworkTables) -> bool:
    links = tables.links
    has_ends = has_any_header(links, "FROMNODENO", "VONKNOTNR")
    has_figures = has_any_header(links, *_NAMES["allowed_uses"], *_NAMES["free_speed"], *_NAMES["capacity"])
    return has_ends and has_figures and not has_any_header(links, "free_flow_time")


def _prepare(tables: NetworkTables) -> NetworkTables:
    links = _with_id(tables.links, "link_id")
    if not links.has("link_id"):
        links = links.with_columns(link_id=np.arange(1, len(links) + 1))
    backward = {name: name[2:] for name in links.columns if name.upper().startswith("R_")}
    links.mark_harmless("it repeats the link's number or ends", *filter(_is_identity, backward))
    pairs = {
        links.plain_name(own): (own, back)
        for back, own in backward.items()
        if links.has(own) and not _is_identity(back)
    }
    if backward:
        links = with_ways_back(links, np.zeros(len(links)), pairs)
    for plain, names in _NAMES.items():
        if (own := next(filter(links.has, names), None)) and plain not in links.reading.options.columns:
            links = links.derived(plain, links.unwatched.text(own), own)
            links = links if own.lower() == plain else links.without(own)
    links, length_unit = _without_units(links, "length", METERS)
    links, speed_unit = _without_units(links, "free_speed", METERS_AN_HOUR)
    if links.has("allowed_uses"):
        is_still = links.has("free_speed") and pl.Series(links.unwatched.floats("free_speed") == 0)
        uses = links.unwatched.text("allowed_uses").fill_null("none")
        links = links.with_columns(allowed_uses=uses if is_still is False else uses.set(is_still, "none"))
    links.mark_harmless("capacity is the whole link's", "lanes")
    links.reading.note(
        f"{links.name}: Visum keeps its delay functions, turns and connectors outside this export, so delay "
        "is BPR's and every turn is allowed; add bpr_alpha and bpr_beta, and turn_bans.csv, where they differ"
    )
    nodes = tables.nodes and _with_id(tables.nodes, "node_id")
    return replace(tables, links=links, nodes=nodes, length_unit=length_unit, speed_unit=speed_unit)


def _is_identity(name: str) -> bool:
    return re.fullmatch(r"R_(NO|NR|FROMNO.*|TONOD.*|VONKNO.*|NACHKN.*)", name.upper()) is not None


def _with_id(table: Table, plain: str) -> Table:
    own = next(filter(table.has, _NUMBER), None)
    return table if table.has(plain) or own is None else table.with_columns(**{plain: table.text(own)})


def _without_units(links: Table, column: str, sizes: Mapping[str, float]) -> tuple[Table, str | None]:
    """The column as figures in the unit that its first cell carries, and that unit; `1,2km` has one."""
    if not links.has(column):
        return links, None
    cells = links.unwatched.text(column)
    words = cells.str.extract(r"[0-9]\s*([A-Za-z/]+)$")
    units = {word: unit_named(word) for word in words.drop_nulls().unique(maintain_order=True)}
    if not units:
        return links, None
    known = [word for word, unit in units.items() if unit in sizes]
    odd = (cells.is_not_null() & ~words.is_in(known).fill_null(False)).to_numpy()
    links.reject(odd, column, f"has none of the units {listing(sizes)}, as the other cells have; correct it")
    if not known:
        return links, None
    bare = links.with_columns(**{column: cells.str.replace(r"\s*[A-Za-z/]+$", "")})
    size = words.replace_strict({word: sizes[units[word] or ""] for word in known}, default=np.nan)
    first = units[known[0]] or ""
    figures: Floats = bare.unwatched.numbers(column, default=np.nan, minimum=0) * size.to_numpy()
    return links.with_columns(**{column: figures / sizes[first]}), first


VISUM = Dialect(
    name="visum",
    title="Visum",
    format="Visum",
    recognises=_recognises,
    prepare=_prepare,
    names_links=True,
    length={"length": "km"},
    harmless={"it follows from the length and the speed": "T0PRT R_T0PRT T0IV R_T0IV"},
)
