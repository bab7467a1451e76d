"""GMNS movement.csv: at a node that has movements, they are the only turns."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from distroute.arrays import Flags, Ints
from distroute.io.diagnostics import counted, listing
from distroute.io.formats.access import Access
from distroute.io.formats.directions import REVERSE
from distroute.io.formats.gmns import without_nan
from distroute.io.tables import Table, locate
from distroute.network.demand import pair_keys
from distroute.network.graph import Network

_ENDS = ("ib_link_id", "ob_link_id")
_THROUGH_DEGREES = 30.0


def unlisted_turns(
    movements: Table, network: Network, links: Table | None, groups: Table | None, centroids: Iterable[str]
) -> Ints:
    """(bans, 2): the turns that the movements leave out, or close to the chosen use.

    `links` and `groups` are link.csv and use_group.csv as written, and `centroids` the nodes that the reader
    added. A movement whose links are unknown, or do not meet at its node, is an InputError.
    """
    movements = without_nan(movements).take(_between_kept_links(movements, links, network))
    inbound, outbound = _links_of(movements, network)
    allowed = np.ones(len(movements), dtype=bool)
    if movements.has("allowed_uses"):
        access = Access("allowed_uses", beside={"use_group": groups}.get)
        allowed = access.open_to(movements, movements.reading.options.use)
    if (delayed := movements.numbers("penalty", default=0.0) != 0).any():
        count = counted(delayed.sum(), "movement")
        movements.reading.note(f"{movements.name}: the penalty of {count} is ignored; a turn takes no time")

    before, after = network.turns()
    listed = np.isin(pair_keys(before, after), pair_keys(inbound[allowed], outbound[allowed]))
    # The file cannot list the connectors of the centroids that the reader adds.
    added = [network.node_index[centroid] for centroid in centroids]
    connects = np.isin(network.tail[before], added) | np.isin(network.head[after], added)
    banned = np.isin(network.head[before], network.head[inbound]) & ~listed & ~connects
    ahead = network.tail[before] != network.head[after]
    if len(stuck := np.setdiff1d(before[banned & ahead], before[~banned])):
        names = listing(network.link_ids[link] for link in stuck)
        movements.reading.note(
            f"{movements.name}: no movement leaves {counted(len(stuck), 'link')} ({names}) at a node that "
            "has movements, so routes can only end there; list those that are allowed"
        )
    return np.column_stack([before, after])[banned]


def movement_frame(network: Network) -> pl.DataFrame:
    """The allowed turns at each node that has a ban."""
    before, after = network.turns()
    banned = network.is_banned(before, after)
    kept = np.isin(network.head[before], network.head[before[banned]]) & ~banned
    before, after, links = before[kept], after[kept], pl.Series(network.link_ids, dtype=pl.String)
    return pl.DataFrame(
        {
            "mvmt_id": np.arange(1, len(before) + 1),
            "node_id": pl.Series(network.node_ids, dtype=pl.String).gather(network.head[before]),
            "ib_link_id": links.gather(before),
            "ob_link_id": links.gather(after),
            "type": pl.Series(_turn_types(network, before, after), dtype=pl.String),
        }
    )


def _turn_types(network: Network, before: Ints, after: Ints) -> list[str]:
    angle = np.zeros(len(before))
    if network.coordinates is not None:
        heading = (network.coordinates[network.head] - network.coordinates[network.tail]) @ [1, 1j]
        angle = np.angle(heading[after] * heading[before].conj(), deg=True)
    cases = [network.tail[before] == network.head[after], angle > _THROUGH_DEGREES, angle < -_THROUGH_DEGREES]
    return np.select(cases, ["uturn", "left", "right"], "thru").tolist()


def _between_kept_links(movements: Table, written: Table | None, network: Network) -> Flags:
    """Movements onto or off a link that was left out, such as a footway, say nothing about the others."""
    kept = np.ones(len(movements), dtype=bool)
    if written is not None and written.has("link_id"):
        for labels in map(movements.labels, _ENDS):
            in_file = locate(labels, written.labels("link_id").to_list()) >= 0
            kept &= (locate(labels, network.link_ids) >= 0) | ~in_file
    return kept


def _links_of(movements: Table, network: Network) -> tuple[Ints, Ints]:
    """Of an undirected link, a movement means the direction that leads to its node, or away from it."""
    inbound, outbound = (movements.positions(column, network.link_ids, "link") for column in _ENDS)
    node = network.head[inbound]
    if movements.has("node_id"):
        node = movements.positions("node_id", network.node_ids, "node")
    back = locate(pl.Series(network.link_ids, dtype=pl.String) + REVERSE, network.link_ids)
    inbound = np.where((network.head[inbound] != node) & (back[inbound] >= 0), back[inbound], inbound)
    outbound = np.where((network.tail[outbound] != node) & (back[outbound] >= 0), back[outbound], outbound)
    movements.reject(network.head[inbound] != node, _ENDS[0], "does not end at the node; correct it")
    movements.reject(network.tail[outbound] != node, _ENDS[1], "does not start at the node; correct it")
    return inbound, outbound
