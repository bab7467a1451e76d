"""Two-way links as two one-way links."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.io.diagnostics import counted
from distroute.io.tables import Table

REVERSE = "-reverse"  # ends the id of a two-way link's second direction


def both_ways(links: Table) -> Table:
    """Add the way back along each link whose `directed` is false, after the others."""
    if not links.has("directed"):
        return links
    direction = links.flags("directed", default=True).astype(int)
    if blank := links.text("directed").null_count():
        links.reading.fact(f"{links.name}: directed is blank on {counted(blank, 'link')}, taken as one-way")
    return with_ways_back(links, direction, {}, "undirected link").without("directed")


def with_ways_back(
    links: Table, direction: Floats, figures: Mapping[str, tuple[str, str]], noun: str = "two-way link"
) -> Table:
    """A row for each way. `direction` is 1 as drawn, -1 for the other way, and 0 for both.

    `figures` names the two columns of each figure that differs by way. A one-way link keeps its place and
    its id, and the way back along the others comes after them all.
    """
    if (direction == 1).all() and not figures:
        return links
    rows = np.concatenate([np.arange(len(links)), np.flatnonzero(direction == 0)])
    second = pl.Series(np.arange(len(rows)) >= len(links))
    back = second | pl.Series(direction[rows] == -1)
    links = links.take(rows)
    for figure, ways in figures.items():
        there, home = (links.unwatched.text(way) for way in ways)
        sources = [links.plain_name(way) for way in ways]
        cells = home.zip_with(back, there)
        if links.has(figure) and figure not in sources:  # one figure for both ways fills the gaps
            cells = cells.fill_null(links.unwatched.text(figure))
            sources.append(figure)
        links = links.derived(figure, cells, *sources).without(*(name for name in sources if name != figure))
    if second.any():
        count = counted(int(second.sum()), noun)
        links.reading.fact(f"{links.name}: {count}; the way back has the link's id and then {REVERSE!r}")
    ids, tail, head = map(links.text, ("link_id", "from_node_id", "to_node_id"))
    return links.with_columns(
        link_id=(ids + REVERSE).zip_with(second, ids),
        from_node_id=head.zip_with(back, tail),
        to_node_id=tail.zip_with(back, head),
    )


def with_paired_rows(links: Table) -> Table:
    """Two opposite rows that share an id are the two directions of one road, whatever `directed` says."""
    if (
        not all(map(links.has, ("from_node_id", "to_node_id")))
        or not links.text("link_id").is_duplicated().any()
    ):
        return links
    ids, tail, head = map(links.text, ("link_id", "from_node_id", "to_node_id"))
    frame, tails, heads = (
        pl.DataFrame({"id": ids, "tail": tail, "head": head}),
        pl.col("tail"),
        pl.col("head"),
    )
    opposite = (pl.len() == 2) & (tails.first() == heads.last()) & (heads.first() == tails.last())
    paired = frame.select(opposite.over("id").fill_null(False)).to_series()
    if not paired.any():
        return links
    count = counted(int(paired.sum()) // 2, "link_id")
    links.reading.fact(
        f"{links.name}: {count} of two opposite rows; the second has the id and then {REVERSE!r}"
    )
    if links.has("directed"):
        links = links.with_columns(directed=links.flags("directed", default=True) | paired.to_numpy())
    return links.with_columns(link_id=(ids + REVERSE).zip_with(paired & ~ids.is_first_distinct(), ids))
