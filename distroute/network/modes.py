"""The modes that routes use, and their shares of all trips."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.network.routes import RouteSet

# These only lead to a vehicle, so they name a route only if it has nothing else.
_CONNECTORS = frozenset({"access", "egress", "board", "alight", "transfer"})
_WALK = frozenset({"walk"})


def route_modes(routes: RouteSet, link_modes: Sequence[str]) -> pl.Series:
    """Each route's modes in alphabetical order, such as `mod+transit`."""
    names, code = np.unique(np.array(link_modes), return_inverse=True)
    bits = np.packbits(code[:, None] == np.arange(len(names)), axis=1)
    used = np.column_stack(
        [np.bitwise_or.reduceat(byte[routes.links], routes.route_start[:-1]) for byte in bits.T]
    )
    kind = np.zeros(routes.route_count, np.int64)
    for byte in used.T:
        _, first, kind = np.unique(kind * 256 + byte, return_index=True, return_inverse=True)
    sets = (set(names[np.unpackbits(row)[: len(names)] > 0].tolist()) for row in used[first])
    labels = ["+".join(sorted(modes - _CONNECTORS - _WALK or modes - _CONNECTORS or modes)) for modes in sets]
    return pl.Series(labels, dtype=pl.String).gather(kind)


def mode_shares(modes: pl.Series, flow: Floats) -> dict[str, float]:
    """The fraction of trips by mode, largest first."""
    kinds = modes.unique().sort()
    # bincount adds in route order, whatever threads the table library uses.
    totals = np.bincount(modes.cast(pl.Enum(kinds)).to_physical().to_numpy(), flow)
    return {kinds[k]: float(totals[k] / totals.sum()) for k in np.argsort(-totals, kind="stable").tolist()}
