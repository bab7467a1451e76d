"""Demand that no route can serve."""

import numpy as np

from distroute.arrays import Flags, Ints
from distroute.errors import InputError
from distroute.network.graph import Network
from distroute.network.paths import pair_costs, shortest_tree

_LISTED_PAIRS = 20


def unreachable(network: Network, origin: Ints, destination: Ints) -> Flags:
    """Two searches from one busy junction clear most pairs; only the others need their own."""
    network = network.expanded  # so that the two halves of a way over the hub join by a legal turn
    free = np.zeros(network.link_count)
    hub = int(np.argmax(network.through * np.diff(network.leaving.start) * np.diff(network.entering.start)))
    inward, outward = (shortest_tree(network, free, hub, reverse=back).distance for back in (True, False))
    doubtful = np.isinf(inward[origin] + outward[destination]) | ~network.through[hub]
    doubtful[doubtful] = np.isinf(pair_costs(network, free, origin[doubtful], destination[doubtful]))
    return doubtful


def reject_unreachable(
    network: Network, origin: Ints, destination: Ints, stranded: Flags, mend: str = "or remove their demand"
) -> None:
    pairs = np.flatnonzero(stranded)
    if len(pairs):
        ids, more = network.node_ids, len(pairs) - _LISTED_PAIRS
        listed = ", ".join(f"{ids[origin[w]]} to {ids[destination[w]]}" for w in pairs[:_LISTED_PAIRS])
        bans = "" if network.banned_turns is None else " or make banned turns"
        raise InputError(
            f"no route joins {len(pairs):,} {'pair' if len(pairs) == 1 else 'pairs'} with demand: {listed}"
            f"{f' and {more:,} more' if more > 0 else ''}. Routes follow link directions and cannot cross "
            f"closed zones{bans}; add the missing links, {mend}"
        )
