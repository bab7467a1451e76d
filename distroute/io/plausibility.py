"""Warnings of figures that are legal but unlikely, and usually mean a wrong unit or a slip of the pen."""

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.io.diagnostics import counted, listing
from distroute.io.file_settings import setting
from distroute.io.tables import Table
from distroute.io.tables.table import without_point
from distroute.io.units import METERS, MINUTES, PLURAL, Units
from distroute.network.costs import LinkCosts
from distroute.network.demand import Demand
from distroute.network.graph import Network

_OVERLOAD = 5  # times capacity
_SLOWDOWN = 10  # times the free-flow time; some networks set every capacity to 1 and scale alpha instead
_SLOWEST, _FASTEST = 1, 300  # km/h
_CHECK_UNITS = "check that capacities are whole links' and cover the same period as the demand"


def overload_warnings(network: Network, costs: LinkCosts, flow: Floats) -> list[str]:
    """A warning if `flow` is many times the capacity of some links, and slows them accordingly."""
    load = (flow + costs.background) / costs.capacity
    overloaded = _is_overloaded(costs, load)
    if not overloaded.any():
        return []
    worst = int(np.where(overloaded, load, 0).argmax())
    return [
        f"flow is over {_OVERLOAD} times capacity on {counted(overloaded.sum(), 'link')}, and "
        f"{load[worst]:,.3g} times on link {network.link_ids[worst]!r}; {_CHECK_UNITS}"
    ]


def note_overloaded_zones(table: Table, network: Network, costs: LinkCosts, demand: Demand) -> None:
    """What can be told before any assignment: that a zone's own links cannot carry its trips."""
    for zones, ends in ((demand.origin, network.tail), (demand.destination, network.head)):
        trips, room = (
            np.bincount(zones, demand.volume, network.node_count),
            np.bincount(ends, costs.capacity, network.node_count),
        )
        load = trips / np.where(room > 0, room, np.inf)
        spared = np.bincount(ends, ~_is_overloaded(costs, load[ends]), network.node_count)
        if len(found := np.flatnonzero((spared == 0) & (room > 0))):
            names = listing(repr(network.node_ids[zone]) for zone in found)
            table.reading.note(
                f"{table.name}: the trips of {counted(len(found), 'zone')} ({names}) are up to "
                f"{load[found].max():,.3g} times the capacity of the links there; {_CHECK_UNITS}"
            )
            return


def _is_overloaded(costs: LinkCosts, load: Floats) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        slowed = costs.alpha * load**costs.beta > _SLOWDOWN
    # In a linear cost, as in textbooks, capacity is only a scale.
    return (load > _OVERLOAD) & slowed & (costs.beta > 1) & (costs.free_flow_time > 0)


def note_absurd_speeds(links: Table, units: Units, *, each: bool = False) -> None:
    """Where the units of both length and time are known. Unless `each` counts, 1% may be odd."""
    if not (units.length and units.time and links.has("length") and links.has("free_flow_time")):
        return
    length, time = (links.unwatched.floats(name) for name in ("length", "free_flow_time"))
    meters, minutes = length * METERS[units.length], time * MINUTES[units.time]
    timed = (meters > 0) & (minutes > 0) & np.isfinite(meters) & np.isfinite(minutes)
    with np.errstate(all="ignore"):
        speed = np.where(timed, 0.06 * meters / minutes, np.nan)
    absurd = (speed < _SLOWEST) | (speed > _FASTEST)
    if 2 * absurd.sum() > timed.sum():
        mend = f"lengths were taken in {PLURAL[units.length]} and times in {units.time}s; if not, "
        mend += setting("length_unit, speed_unit or time_unit")
    else:
        # Times are often rounded, and a short link may stand for a junction's delay.
        absurd &= meters > 200
        mend = "check their lengths, speeds and times"
    if absurd.sum() > (0 if each else timed.sum() / 100):
        example = f"{speed[absurd][0]:,.4g} km/h in row {links.row_numbers[absurd][0]}"
        links.reading.note(
            f"{links.name}: an unlikely speed on {counted(absurd.sum(), 'link')}, such as {example}; {mend}"
        )


def note_odd_ends(network: Network, links: Table, nodes: Table | None) -> None:
    """Links that lead nowhere, or to a node that the table of nodes lacks, as a misspelt one is."""
    if (loops := network.tail == network.head).any():
        where = f"{counted(loops.sum(), 'link')} (rows {listing(links.row_numbers[loops])})"
        links.reading.note(f"{links.name}: the same node is at both ends of {where}")
    if nodes is not None and (unlisted := network.node_ids[len(nodes) :]):
        names = listing(map(repr, unlisted))
        links.reading.note(
            f"{nodes.name}: lacks {counted(len(unlisted), 'node')} that {links.name} uses ({names})"
        )


def note_repeated_pairs(table: Table, repeats: int) -> None:
    if repeats and len(table.columns) == 3:  # a further column, such as class, may tell the rows apart
        table.reading.note(f"{table.name}: {counted(repeats, 'row')} with an earlier row's pair; added up")


def note_alike_ids(ids: pl.Series, links: Table) -> None:
    """Node ids that differ only in case, punctuation or leading zeros. 1-12 and 11-2 differ in more."""
    bare = without_point(ids)
    if bare.str.contains("[^0-9]").any():
        bare = bare.str.to_lowercase().str.replace(r"^-([0-9])", "\0$1")
        bare = bare.str.replace(r"^(from|to|taz|junction):-", "$1:\0")  # in SUMO, -a is the way back along a
        for _ in range(2):  # matches that share a digit need a second pass
            bare = bare.str.replace_all(r"([0-9])[^\p{L}0-9\x00]+([0-9])", "$1\0$2")
        bare = bare.str.replace_all(r"[^\p{L}\p{N}\x00]", "")
    bare = bare.str.strip_chars_start("0")
    if (alike := bare.is_duplicated()).any():
        twins = listing(map(repr, ids.filter(bare == bare.filter(alike)[0])))
        rest = ids.filter(alike & (bare != bare.filter(alike)[0]))
        others = f" (likewise {listing(map(repr, rest))})" if len(rest) else ""
        links.reading.note(
            f"{links.name}: ids are text, so {twins} are different nodes{others}; spell one node one way"
        )
