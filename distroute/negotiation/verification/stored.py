"""A stored negotiation, read into the second implementation."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats, Ints, members, offsets
from distroute.errors import InputError
from distroute.io.network_frames import route_labels
from distroute.io.network_reader import read_network, read_pairs, read_polynomials, read_routes
from distroute.io.results import read_summary
from distroute.io.scenario import Scenario
from distroute.io.settings import load_settings
from distroute.io.tables import Table, locate, read_result_table
from distroute.negotiation.problem import ChoiceModel, Site
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.verification.model import Links, Model, UserBlock
from distroute.network.demand import distinct_pairs
from distroute.network.graph import Network
from distroute.network.routes import RouteSet


@dataclass(frozen=True, eq=False)
class StoredNegotiation:
    folder: Path
    summary: dict[str, Any]
    settings: NegotiateSettings
    model: Model
    sites: tuple[Site, ...]
    shared: bool  # whether all of a pair's participants have one offer; `model.offers` is then by route
    incentive: Floats  # by cell, as stated
    preference: Floats  # by cell, as stated

    def link_column(self, column: str) -> Floats:
        """A column of `link_flows` as a first guess: zero where it is damaged."""
        values = np.zeros(self.model.network.link_count)
        table = read_result_table(self.folder, "link_flows")
        link = locate(table.labels("link_id"), self.model.network.link_ids)
        values[link[link >= 0]] = np.nan_to_num(table.floats(column), posinf=0)[link >= 0]
        return np.maximum(values, 0.0)


def read_negotiation(folder: Path, choice_model: ChoiceModel | None) -> StoredNegotiation:
    summary, scenario = read_summary(folder, "negotiate"), Scenario(folder / "scenario")
    settings = load_settings(NegotiateSettings, None, folder / "scenario" / "scenario.toml", {})
    network, links, users = read_network(scenario), scenario.table("links"), scenario.table("users")
    origin, destination, pair = distinct_pairs(*read_pairs(users, network))
    routes = read_routes(listed := scenario.table("routes"), network, origin, destination)
    sizes, participates = np.diff(routes.pair_start), users.flags("participates", default=True)
    first_cell = offsets(sizes[pair])
    preference, incentive = _read_offers(read_result_table(folder, "offers"), users, pair, routes, first_cell)

    route, counted = members(routes.pair_start, pair), np.repeat(participates, sizes[pair])
    by_route = np.zeros(routes.route_count)
    by_route[route[counted]] = incentive[counted]
    shared = bool((by_route[route] == incentive)[counted].all())
    first_offer = routes.pair_start[pair] if shared else first_cell[:-1]
    block = UserBlock(pair, users.numbers("beta", minimum=0), participates, first_offer)
    costs = _read_links(links)
    length = links.numbers("length", default=0.0) if links.has("length") else costs.factor[0]
    model = Model(
        network,
        costs,
        routes,
        partial(list, [block]),
        by_route if shared else incentive,
        sizes,
        settings.logit_scale,
        listed.numbers("utility", default=0.0)[_places(listed.labels("route_id"), route_labels(routes))],
        settings.path_size,
        length,
        choice_model,
    )
    sites = _read_sites(scenario.optional("sites"), network)
    return StoredNegotiation(folder, summary, settings, model, sites, shared, incentive, preference)


def _read_links(links: Table) -> Links:
    """Terms: the constant, the BPR delay, then those of a polynomial, whose link has a capacity of 1."""
    polynomial, is_bpr = read_polynomials(links)
    defaults = {"free_flow_time": 0.0, "capacity": 1.0, "bpr_alpha": 0.15, "bpr_beta": 4.0}
    free, capacity, alpha, power = (links.numbers(name, default=value) for name, value in defaults.items())
    constant = np.where(is_bpr, free, polynomial[:, :1].sum(axis=1))
    factor = np.vstack([constant, free * alpha * is_bpr, polynomial.T[1:]])
    powers = np.vstack([0 * power, power, *(k + 0 * power for k in range(1, polynomial.shape[1]))])
    capacity = np.where(is_bpr & (capacity > 0), capacity, 1.0)
    return Links(factor, powers, capacity, links.numbers("background_flow", default=0.0))


def _read_sites(table: Table | None, network: Network) -> tuple[Site, ...]:
    if table is None or not len(table):
        return ()
    group, node = table.labels("group"), table.positions("node_id", network.node_ids, "node")
    weight = table.numbers("weight", minimum=0)
    rows = {name: (group == name).to_numpy() for name in group.unique(maintain_order=True)}
    return tuple(Site(name, float(weight[own][0]), node[own]) for name, own in rows.items())


def _read_offers(
    table: Table, users: Table, pair: Ints, routes: RouteSet, first_cell: Ints
) -> tuple[Floats, Floats]:
    ids = users.labels("user_id", unique=True)
    user, route = (
        _places(ids, table.labels("user_id")),
        _places(route_labels(routes), table.labels("route_id")),
    )
    table.reject(user < 0, "user_id", "is not in the result's scenario")
    table.reject(route < 0, "route_id", "is not in the result's scenario")
    table.reject(routes.pair[route] != pair[user], "route_id", "is not a route of this user's pair")
    cell = first_cell[user] + route - routes.pair_start[pair[user]]
    rows = np.bincount(cell, minlength=first_cell[-1])
    table.reject(rows[cell] > 1, "route_id", "has more than one row for this user")
    if not rows.all():
        short = int(np.searchsorted(first_cell, rows.argmin(), side="right")) - 1
        raise InputError(f"{table.name}: user {ids[short]!r} lacks a row for some route")
    preference, incentive = np.empty(len(cell)), np.empty(len(cell))
    preference[cell], incentive[cell] = table.numbers("preference"), table.numbers("incentive")
    return preference, incentive


def _places(known: pl.Series, labels: pl.Series) -> Ints:
    """The place of each label among the known, or -1; by a join, since there may be millions."""
    return labels.replace_strict(known, np.arange(len(known)), default=-1).to_numpy()
