"""A column of space-separated link ids. It is read in chunks, since a region has 100 million of them."""

from collections.abc import Callable, Iterator
from urllib.parse import unquote

import numpy as np
import polars as pl

from distroute.arrays import Flags, Ints, chunks_of_runs, offsets, owners
from distroute.io.tables.table import Table, locate, missing_id_mend
from distroute.network.graph import Network

_CHUNK_BYTES = 16_000_000


def parsed_chunks(cells: pl.Series, network: Network) -> Iterator[tuple[slice, Ints, Ints]]:
    """Some rows after others, with the number of ids in each cell and their links; -1 is no link."""
    for rows in chunks_of_runs(offsets(cells.str.len_bytes().to_numpy()), _CHUNK_BYTES):
        words = _words(cells[rows])
        flat = words.explode().drop_nulls()
        if cells[rows].str.contains("%", literal=True).any():
            flat = flat.replace({word: unquote(word) for word in flat.unique()})
        yield rows, words.list.len().to_numpy(), locate(flat, network.link_ids).astype(np.int32)


def read_link_sequences(table: Table, network: Network, column: str = "link_ids") -> tuple[Ints, Ints]:
    """The offsets and links of the column, checked to join up."""
    cells = table.labels(column)
    chunks = list(parsed_chunks(cells, network))
    start = offsets(np.concatenate([np.zeros(0, int), *(sizes for _, sizes, _ in chunks)]))
    links = np.concatenate([np.zeros(0, np.int32), *(own for _, _, own in chunks)])
    del chunks
    table.reject(np.diff(start) == 0, column, "is blank; fill it in")

    def reject(is_bad: Callable[[Ints, Ints], Flags], cause: Callable[[str, str], str]) -> None:
        """`cause` is given the ids before and at a row's first bad entry."""
        place = first_bad_entries(start, links, is_bad)

        def message(row: int) -> str:
            ids = ["", *map(unquote, _words(cells[row : row + 1])[0])]
            return cause(ids[place[row]], ids[place[row] + 1])

        table.reject_each(place >= 0, column, message)

    reject(
        lambda _, link: link < 0,
        lambda _, link: (
            f"link {link!r} is not a link of the network; {missing_id_mend(link, network.link_ids, 'link')}"
        ),
    )
    reject(
        lambda before, link: (before >= 0) & (link >= 0) & (network.head[before] != network.tail[link]),
        lambda before, link: f"the route is broken: link {link!r} does not start where link {before!r} ends",
    )
    if network.banned_turns is not None:
        reject(
            lambda before, link: (before >= 0) & (link >= 0) & network.is_banned(before, link),
            lambda before, link: (
                f"the turn from link {before!r} onto link {link!r} is banned; route it round"
            ),
        )
    return start, links


def first_bad_entries(start: Ints, links: Ints, is_bad: Callable[[Ints, Ints], Flags]) -> Ints:
    """By route, the place of its first bad link, or -1.

    `is_bad` is given the links before some links, and those links. Before a route's first comes -1.
    """
    place = np.full(len(start) - 1, -1)
    for routes in chunks_of_runs(start):
        own_start = start[routes.start : routes.stop + 1] - start[routes.start]
        own = links[start[routes.start] : start[routes.stop]]
        before = np.roll(own, 1)
        before[own_start[own_start < len(own)]] = -1
        bad = np.flatnonzero(is_bad(before, own))
        if len(bad):
            route, first = np.unique(owners(own_start)[bad], return_index=True)
            place[routes.start + route] = bad[first] - own_start[route]
    return place


def _words(cells: pl.Series) -> pl.Series:
    is_plain = not cells.str.contains(r"[^\S ]|  |^ | $|^$").any()
    return cells.str.split(" ") if is_plain else cells.str.extract_all(r"\S+")
