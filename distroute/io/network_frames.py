"""From the network core back to tables with the user's own ids."""

import re
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from distroute.arrays import Ints, owners
from distroute.io.network_reader import read_polynomials
from distroute.io.tables.column_names import NUMBER_COLUMNS, holds_labels
from distroute.io.tables.table import Table
from distroute.network.costs import LinkCosts
from distroute.network.graph import Network
from distroute.network.routes import RouteSet

_TO_ESCAPE = re.compile(r"[%\s]")


def plain_frame(table: Table) -> pl.DataFrame:
    """A table with ids as text and numbers as numbers, whatever marks its file wrote them with."""
    return pl.DataFrame([_plain_column(table, column) for column in table.columns])


def _plain_column(table: Table, column: str) -> pl.Series:
    cells = table.frame[column]
    if column == "through":
        return pl.Series(column, table.flags(column, default=True))
    if holds_labels(column):
        return table.text(column)
    if column == "polynomial":
        terms, is_bpr = read_polynomials(table)
        texts = [" ".join(map(repr, row)) for row in terms.tolist()]
        return pl.Series(column, texts, dtype=pl.String).set(pl.Series(is_bpr), None)
    if cells.dtype != pl.String:
        return cells
    # A column of the user's own is text unless every cell is a figure; leading zeros make a code.
    figures = cells.str.contains(r"^[+\-\x{2212}]?([0-9.,][0-9.,'\s]*([eE][+-]?[0-9]+)?|inf)$|^NaN$").all()
    if column not in NUMBER_COLUMNS and (not figures or cells.str.contains(r"^0[0-9]|^[0-9]{16,}$").any()):
        return cells
    values = table.floats(column)
    if column in NUMBER_COLUMNS and not np.isnan(values).all():
        table.take(~np.isinf(values)).numbers(column, default=np.nan)
    elif (np.isnan(values) & (cells.fill_null("NaN") != "NaN").to_numpy()).any():
        return cells
    numbers = pl.Series(column, values, nan_to_null=True)
    whole = not cells.str.contains("[^0-9-]").any() and (numbers.abs() < 2**53).all()
    return numbers.cast(pl.Int64) if whole else numbers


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
    return joined_runs(NetworkLabels.of(network).links, start, links, " ")


def joined_runs(labels: pl.Series, start: Ints, items: Ints, separator: str) -> pl.Series:
    """The labels of each non-empty run of items as one cell; in chunks, as grouping takes much memory."""
    cells = [labels.clear()]
    for first in range(0, len(start) - 1, 50_000):
        own = start[first : first + 50_001]
        words = pl.DataFrame({"row": owners(own), "word": labels.gather(items[own[0] : own[-1]])})
        cells.append(
            words.group_by("row", maintain_order=True).agg(pl.col("word").str.join(separator))["word"]
        )
    return pl.concat(cells).alias(labels.name)


def route_labels(routes: RouteSet, first: int = 0) -> pl.Series:
    """Routes without ids are numbered from `first` + 1."""
    if routes.route_ids is None:
        return pl.int_range(first + 1, first + routes.route_count + 1, eager=True).cast(pl.String)
    return pl.Series(routes.route_ids, dtype=pl.String)


def route_frame(network: Network, routes: RouteSet, **columns: Any) -> pl.DataFrame:
    """`route_id, origin, destination, link_ids`, then the given columns."""
    return pl.DataFrame(NetworkLabels.of(network).route_frame(routes).to_dict() | columns)


class NetworkLabels(NamedTuple):
    """What the rows of routes need of a network."""

    nodes: pl.Series
    links: pl.Series  # escaped, so that spaces can separate them

    @classmethod
    def of(cls, network: Network) -> "NetworkLabels":
        escaped = [_TO_ESCAPE.sub(_escaped, label) for label in network.link_ids]
        return cls(
            pl.Series(network.node_ids, dtype=pl.String), pl.Series("link_ids", escaped, dtype=pl.String)
        )

    def route_frame(self, routes: RouteSet, first: int = 0) -> pl.DataFrame:
        return pl.DataFrame(
            {
                "route_id": route_labels(routes, first),
                "origin": self.nodes.gather(routes.origin[routes.pair]),
                "destination": self.nodes.gather(routes.destination[routes.pair]),
                "link_ids": joined_runs(self.links, routes.route_start, routes.links, " "),
            }
        )


def _escaped(character: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in character[0].encode())
