"""From a scenario's tables to the validated network core."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl

from distroute import limits
from distroute.arrays import Flags, Floats, Ints, offsets, owners, take_runs
from distroute.errors import InputError
from distroute.io.diagnostics import Reading
from distroute.io.link_sequences import first_bad_entries, read_link_sequences
from distroute.io.plausibility import (
    note_alike_ids,
    note_odd_ends,
    note_overloaded_zones,
    note_repeated_pairs,
)
from distroute.io.scenario import Scenario
from distroute.io.tables import numerals
from distroute.io.tables.table import Table, locate, without_point
from distroute.io.turn_bans import with_turn_bans
from distroute.network.costs import LinkCosts
from distroute.network.demand import Demand, pair_keys
from distroute.network.graph import Network
from distroute.network.routes import RouteSet


def read_network(scenario: Scenario) -> Network:
    """Link i of the network is row i of the `links` table, so models can read further columns there."""
    links, nodes = scenario.table("links"), scenario.optional("nodes")
    if not len(links):
        raise InputError(f"{links.name}: there are no links; add a row for each")
    ends = [links.labels("from_node_id"), links.labels("to_node_id")]
    listed = [] if nodes is None else [nodes.labels("node_id", unique=True)]
    node_ids = _node_ids(listed + ends, links)
    through, coordinates = np.ones(len(node_ids), dtype=bool), None
    if nodes is not None:
        rows = locate(listed[0], node_ids)
        through[rows] = nodes.flags("through", default=True)
        known = np.column_stack([nodes.numbers(axis, default=np.nan) for axis in ("x_coord", "y_coord")])
        if np.isfinite(known).any():
            coordinates = np.full((len(node_ids), 2), np.nan)
            coordinates[rows] = known
    tail, head = (links.positions(end, node_ids, "node") for end in ("from_node_id", "to_node_id"))
    link_ids = tuple(links.labels("link_id", unique=True).to_list())
    network = Network(node_ids, link_ids, tail, head, through, coordinates)
    note_odd_ends(network, links, nodes)
    return with_turn_bans(scenario, network)


def _node_ids(columns: list[pl.Series], links: Table) -> tuple[str, ...]:
    """In order of first mention. A column that reads 7.0 throughout means the 7 of the other columns."""
    ids, widened = pl.Series(dtype=pl.String), False
    for column in columns:
        labels = column.unique(maintain_order=True)
        widened = widened or (len(labels) > 0 and bool((without_point(labels) != labels).all()))
        if widened:
            labels = labels.filter(locate(labels, ids.to_list()) < 0)
        ids = pl.concat([ids, labels]).unique(maintain_order=True)
    note_alike_ids(ids, links)
    return tuple(ids.to_list())


def read_costs(scenario: Scenario) -> LinkCosts:
    return _costs_of(scenario.table("links"))


def _costs_of(links: Table) -> LinkCosts:
    polynomial, is_bpr = read_polynomials(links)
    bpr = links.take(is_bpr)

    def column(name: str, default: float | None = None) -> Floats:
        values = np.zeros(len(links))
        if len(bpr):
            with links.reading.step():
                values[is_bpr] = bpr.numbers(name, default=default, minimum=0)
        return values

    time, capacity = column("free_flow_time"), column("capacity")
    alpha, beta = column("bpr_alpha", 0.15), column("bpr_beta", 4.0)
    if links.has("capacity"):
        congests = (time > 0) & (alpha > 0)
        lanes = ", and so must lanes where they multiply it" if links.has("lanes") else ""
        links.reject(
            (capacity == 0) & congests, "capacity", f"must be above 0 on a link that congests{lanes}"
        )
    background = links.numbers("background_flow", default=0.0, minimum=0)
    return LinkCosts(time, np.where(capacity > 0, capacity, 1.0), alpha, beta, background, polynomial)


def read_plain_columns(links: Table) -> None:
    """Count as used what the plain layout defines, for a command that stands in for all the others."""
    links.mark_used("free_flow_time", "capacity", "bpr_alpha", "bpr_beta", "polynomial", "background_flow")
    links.mark_used("length", "toll")
    if links.has("mode") or not links.has("free_flow_time"):
        links.mark_used("mode", "time", "cost", "fare")


def read_polynomials(links: Table) -> tuple[Floats, Flags]:
    """The coefficients, and which links have none."""
    if not links.has("polynomial"):
        return np.zeros((len(links), 0)), np.ones(len(links), bool)
    cells = links.text("polynomial").fill_null("")
    words = cells.set(cells.str.to_lowercase().is_in(numerals.BLANKS), "").str.extract_all(r"\S+")
    sizes = words.list.len().to_numpy().astype(np.int64)
    limits.require_within(sizes.max(initial=0), limits.POLYNOMIAL_TERMS, "polynomial terms", links.name)
    start = offsets(sizes)
    row = owners(start)
    values = links.take(row).with_columns(polynomial=words.explode().drop_nulls()).floats("polynomial")
    polynomial = np.zeros((len(links), sizes.max(initial=0)))
    polynomial[row, np.arange(len(row)) - start[row]] = values
    bad = np.count_nonzero(~(np.isfinite(polynomial) & (polynomial >= 0)), axis=1) > 0
    links.reject(bad, "polynomial", "must be non-negative numbers with spaces between, the constant first")
    return polynomial, sizes == 0


def read_pairs(table: Table, network: Network) -> tuple[Ints, Ints]:
    """The origin and destination node of each row."""
    return (
        table.positions("origin", network.node_ids, "node"),
        table.positions("destination", network.node_ids, "node"),
    )


def read_volume(table: Table) -> Floats:
    """The trips of each row of a demand table."""
    volume = table.numbers("volume", minimum=0)
    table.reject(volume > limits.VOLUME, "volume", f"is above the limit of {limits.VOLUME:g}; check its unit")
    return volume


def read_demand(scenario: Scenario, network: Network, name: str = "demand") -> Demand:
    table = scenario.table(name, "demand")
    volume = read_volume(table)
    if not volume.all():  # a zone that has no trips need not be in the network
        table, volume = table.take(volume != 0), volume[volume != 0]
    pairs = read_pairs(table, network)
    demand = Demand.from_rows(*pairs, volume)
    if not len(demand.volume):
        raise InputError(f"{table.name}: there is no demand between different zones; add some")
    note_odd_demand(scenario, table, network, *pairs, volume)
    return demand


def note_odd_demand(
    scenario: Scenario, table: Table, network: Network, origin: Ints, destination: Ints, volume: Floats
) -> None:
    """What can be told of a table's rows before any model runs."""
    if scenario.reading.problems:  # the rows are not sound yet
        return
    filled = volume > 0
    demand = Demand.from_rows(origin[filled], destination[filled], volume[filled])
    note_repeated_pairs(table, int((origin != destination)[filled].sum()) - len(demand.volume))
    # A model that needs no costs must neither stop at them nor count their columns as used.
    links = replace(scenario.table("links").unwatched, reading=Reading(scenario.reading.options))
    with suppress(InputError):
        if links.has("free_flow_time") and not links.has("mode"):
            note_overloaded_zones(table, network, _costs_of(links), demand)


def checked_routes(table: Table, network: Network) -> tuple[Ints, Ints, Ints, Ints]:
    """Each row's origin and destination, then the offsets and links of its route."""
    first, last = read_pairs(table, network)
    start, links = read_link_sequences(table, network)
    if not len(links):
        return first, last, start, links
    # While `check` gathers problems, a row that has one already comes this far.
    sound = (np.diff(start) > 0) & (first_bad_entries(start, links, lambda _, link: link < 0) < 0)
    begins, ends = network.tail[links.take(start[:-1], mode="clip")], network.head[links[start[1:] - 1]]
    table.reject(sound & (begins != first), "origin", "is not where the route starts; correct one of them")
    table.reject(sound & (ends != last), "destination", "is not where the route ends; correct one of them")
    leaves_zone = ~network.through[network.tail]
    crossing = first_bad_entries(start, links, lambda before, link: (before >= 0) & leaves_zone[link])
    crosses = sound & (crossing >= 0)
    table.reject(crosses, "link_ids", "crosses a zone that is closed to through traffic; route it round")
    return first, last, start, links


def read_routes(table: Table, network: Network, origin: Ints, destination: Ints) -> RouteSet:
    """The listed routes of the given pairs, in file order within a pair. Every pair must have one."""
    ids = table.labels("route_id", unique=True)
    first, last, start, links = checked_routes(table, network)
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
        take_runs(links, start, rows),
        network.link_count,
        tuple(ids.gather(rows).to_list()),
    )
