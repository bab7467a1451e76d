"""From the network core back to tables with the user's own ids."""

from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Ints, owners
from distroute.network.costs import LinkCosts
from distroute.network.graph import Network
from distroute.network.routes import RouteSet


def node_labels(network: Network, nodes: Ints) -> pl.Series:
    return pl.Series(network.node_ids, dtype=pl.String).gather(nodes)


def link_frame(network: Network, **columns: Any) -> pl.DataFrame:
    """`link_id, from_node_id, to_node_id`, then the given columns."""
    return pl.DataFrame(
        {
            "link_id": pl.Series(network.link_ids, dtype=pl.String),
            "from_node_id": node_labels(network, network.tail),
            "to_node_id": node_labels(network, network.head),
            **columns,
        }
    )


def cost_frame(network: Network, costs: LinkCosts) -> pl.DataFrame:
    """The `links` table that reads back as these costs."""
    columns: dict[str, Any] = {
        "free_flow_time": costs.free_flow_time,
        "capacity": costs.capacity,
        "bpr_alpha": costs.alpha,
        "bpr_beta": costs.beta,
    }
    if costs.background.any():
        columns["background_flow"] = costs.background
    if costs.polynomial.any():
        cells = [" ".join(map(repr, row)) if any(row) else None for row in costs.polynomial.tolist()]
        columns["polynomial"] = pl.Series(cells, dtype=pl.String)
    return link_frame(network, **columns)


def node_frame(network: Network) -> pl.DataFrame:
    xy = np.full((network.node_count, 2), np.nan) if network.coordinates is None else network.coordinates
    columns = {"node_id": network.node_ids, "x_coord": xy[:, 0], "y_coord": xy[:, 1]}
    return pl.DataFrame(columns | {"through": network.through}).fill_nan(None)


def link_sequences(network: Network, start: Ints, links: Ints) -> pl.Series:
    """Each non-empty run of links as one cell of space-separated ids."""
    escaped = ["".join(map(_escape, label)) for label in network.link_ids]
    words = pl.DataFrame(
        {"row": owners(start), "link_ids": pl.Series(escaped, dtype=pl.String).gather(links)}
    )
    return words.group_by("row", maintain_order=True).agg(pl.col("link_ids").str.join(" "))["link_ids"]


def _escape(character: str) -> str:
    if character == "%" or character.isspace():
        return "".join(f"%{byte:02X}" for byte in character.encode())
    return character


def route_labels(routes: RouteSet) -> pl.Series:
    if routes.route_ids is None:
        return pl.int_range(1, routes.route_count + 1, eager=True).cast(pl.String)
    return pl.Series(routes.route_ids, dtype=pl.String)


def route_frame(network: Network, routes: RouteSet, **columns: Any) -> pl.DataFrame:
    """`route_id, origin, destination, link_ids`, then the given columns."""
    return pl.DataFrame(
        {
            "route_id": route_labels(routes),
            "origin": node_labels(network, routes.origin[routes.pair]),
            "destination": node_labels(network, routes.destination[routes.pair]),
            "link_ids": link_sequences(network, routes.route_start, routes.links),
            **columns,
        }
    )
