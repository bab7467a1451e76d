"""Two-way links as two one-way links."""

import numpy as np
import polars as pl

from distroute.io.diagnostics import counted
from distroute.io.tables import Table

REVERSE = "-reverse"  # ends the id of a two-way link's second direction


def both_ways(links: Table) -> Table:
    """Add the way back along each link whose `directed` is false, after the others."""
    if not links.has("directed"):
        return links
    undirected = np.flatnonzero(~links.flags("directed", default=True))
    if blank := links.text("directed").null_count():
        links.reading.fact(f"{links.name}: directed is blank on {counted(blank, 'link')}, taken as one-way")
    if len(undirected):
        count = counted(len(undirected), "undirected link")
        links.reading.fact(f"{links.name}: {count}; the way back has the link's id and then {REVERSE!r}")
        back = pl.Series(np.arange(len(links) + len(undirected)) >= len(links))
        links = links.take(np.concatenate([np.arange(len(links)), undirected]))
        ids, tail, head = map(links.text, ("link_id", "from_node_id", "to_node_id"))
        links = links.with_columns(
            link_id=(ids + REVERSE).zip_with(back, ids),
            from_node_id=head.zip_with(back, tail),
            to_node_id=tail.zip_with(back, head),
        )
    return links.without("directed")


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
