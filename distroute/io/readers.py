"""From a scenario's tables to the validated network core."""

from urllib.parse import unquote

import numpy as np
import polars as pl

from distroute.arrays import Floats, Ints, members, offsets, owners
from distroute.errors import InputError
from distroute.io.scenario import Scenario
from distroute.io.tables import Table
from distroute.network.costs import LinkCosts
from distroute.network.demand import Demand, pair_keys
from distroute.network.graph import Network
from distroute.network.routes import RouteSet


def read_network(scenario: Scenario) -> Network:
    """Link i of the network is row i of the `links` table, so models can read further columns there."""
    links, nodes = scenario.table("links"), scenario.optional("nodes")
    if not len(links):
        raise InputError(f"{links.name}: there are no links")
    ends = [links.labels("from_node_id"), links.labels("to_node_id")]
    listed = [] if nodes is None else [nodes.labels("node_id", unique=True)]
    node_ids = tuple(pl.concat(listed + ends).unique(maintain_order=True))
    through, coordinates = np.ones(len(node_ids), dtype=bool), None
    if nodes is not None:
        through[: len(nodes)] = nodes.flags("through", default=True)
        known = np.column_stack([nodes.numbers(axis, default=np.nan) for axis in ("x_coord", "y_coord")])
        if np.isfinite(known).any():
            coordinates = np.vstack([known, np.full((len(node_ids) - len(nodes), 2), np.nan)])
    tail, head = (links.positions(end, node_ids, "node") for end in ("from_node_id", "to_node_id"))
    return Network(node_ids, tuple(links.labels("link_id", unique=True)), tail, head, through, coordinates)


def read_costs(scenario: Scenario) -> LinkCosts:
    links = scenario.table("links")
    polynomial = _polynomials(links)
    is_bpr = links.text("polynomial").is_null().to_numpy() if polynomial.size else np.ones(len(links), bool)

    def column(name: str, default: float | None = None) -> Floats:
        if default is None and is_bpr.any():
            links.reject(is_bpr & links.text(name).is_null().to_numpy(), name, "is blank; give a number")
        return np.where(is_bpr, links.numbers(name, default=default or 0.0, minimum=0), 0.0)

    time, capacity = column("free_flow_time"), column("capacity")
    alpha, beta = column("bpr_alpha", 0.15), column("bpr_beta", 4.0)
    links.reject((capacity == 0) & (time * alpha > 0), "capacity", "must be above 0 on a link that congests")
    background = links.numbers("background_flow", default=0.0, minimum=0)
    return LinkCosts(time, np.where(capacity > 0, capacity, 1.0), alpha, beta, background, polynomial)


def _polynomials(links: Table) -> Floats:
    cells = links.text("polynomial").fill_null("").to_list() if links.has("polynomial") else []
    terms = [cell.split() for cell in cells]
    polynomial = np.zeros((len(links), max(map(len, terms), default=0)))
    for index, words in enumerate(terms):
        try:
            polynomial[index, : len(words)] = [float(word) for word in words]
        except ValueError:
            polynomial[index] = np.nan
    bad = ~(np.isfinite(polynomial) & (polynomial >= 0)).all(axis=1)
    links.reject(bad, "polynomial", "must be non-negative numbers with spaces between, the constant first")
    return polynomial


def read_pairs(table: Table, network: Network) -> tuple[Ints, Ints]:
    """The origin and destination node of each row."""
    return (
        table.positions("origin", network.node_ids, "node"),
        table.positions("destination", network.node_ids, "node"),
    )


def read_demand(scenario: Scenario, network: Network, name: str = "demand") -> Demand:
    table = scenario.table(name)
    demand = Demand.from_rows(*read_pairs(table, network), table.numbers("volume", minimum=0))
    if not len(demand.volume):
        raise InputError(f"{table.name}: there is no demand between different zones")
    return demand


def read_link_sequences(table: Table, network: Network, column: str = "link_ids") -> tuple[Ints, Ints]:
    """Offsets and links of a column of space-separated link ids, checked to join up."""
    words = table.labels(column).str.extract_all(r"\S+")
    start, flat = offsets(words.list.len().to_numpy()), words.explode()
    if flat.str.contains("%", literal=True).any():
        flat = pl.Series([unquote(word) for word in flat])
    found, row = flat.cast(pl.Enum(list(network.link_ids)), strict=False), owners(start)
    if found.has_nulls():
        at = int(found.is_null().to_numpy().argmax())
        raise table.error(int(row[at]), f"link {flat[at]!r} is not a link of the network")
    links = found.to_physical().to_numpy().astype(np.int32)
    broken = (row[1:] == row[:-1]) & (network.head[links[:-1]] != network.tail[links[1:]])
    if broken.any():
        at = int(broken.argmax())
        cause = f"the route is broken: link {flat[at + 1]!r} does not start where link {flat[at]!r} ends"
        raise table.error(int(row[at]), cause)
    return start, links


def read_routes(table: Table, network: Network, origin: Ints, destination: Ints) -> RouteSet:
    """The listed routes of the given pairs, in file order within a pair. Every pair must have one."""
    ids = table.labels("route_id", unique=True)
    first, last = read_pairs(table, network)
    start, links = read_link_sequences(table, network)
    table.reject(network.tail[links[start[:-1]]] != first, "origin", "is not where the route starts")
    table.reject(network.head[links[start[1:] - 1]] != last, "destination", "is not where the route ends")
    crossings = ~network.through[network.tail[links]]
    crossings[start[:-1]] = False
    crosses = np.bincount(owners(start), crossings, len(table)) > 0
    table.reject(crosses, "link_ids", "crosses a zone that is closed to through traffic")

    keys, wanted = pair_keys(first, last), pair_keys(origin, destination)
    order = np.argsort(keys, kind="stable")
    low, high = (np.searchsorted(keys[order], wanted, side=side) for side in ("left", "right"))
    if (low == high).any():
        pair = int((low == high).argmax())
        ends = f"{network.node_ids[origin[pair]]!r} to {network.node_ids[destination[pair]]!r}"
        raise InputError(f"{table.name}: no route from {ends}, which has demand; add one")
    pair_start = offsets(high - low)
    rows = order[np.repeat(low - pair_start[:-1], high - low) + np.arange(pair_start[-1])]
    return RouteSet(
        origin,
        destination,
        pair_start,
        offsets(np.diff(start)[rows]),
        links[members(start, rows)],
        network.link_count,
        tuple(ids.gather(rows)),
    )
