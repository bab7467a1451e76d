"""A stored negotiation, read into the second implementation."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from distroute.arrays import Floats, Ints, members, offsets, sum_by
from distroute.errors import InputError
from distroute.io.clock import clock_minutes, clock_text, read_clock
from distroute.io.network_frames import route_labels
from distroute.io.network_reader import read_network, read_pairs, read_polynomials, read_routes
from distroute.io.results import read_summary
from distroute.io.scenario import Scenario
from distroute.io.settings import load_settings
from distroute.io.tables import Table, locate, read_result_table
from distroute.negotiation.peak.settings import PeakSettings
from distroute.negotiation.problem import ChoiceModel, Site
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.population import draw_participants
from distroute.negotiation.verification.model import LinkTimes, Model, UserSlice
from distroute.network.demand import distinct_pairs
from distroute.network.graph import Network
from distroute.network.routes import RouteSet

_BLOCK_USERS = 250_000


class StatedOffers(NamedTuple):
    """As stated: user after user, each with the routes of its pair."""

    preference: Floats
    incentive: Floats


@dataclass(frozen=True, eq=False)
class StoredNegotiation:
    folder: Path
    summary: dict[str, Any]
    settings: NegotiateSettings
    model: Model
    user_count: int
    sites: tuple[Site, ...]
    flows: dict[str, Floats]  # the stated link flows, `flow` and `baseline_flow`: only ever a first guess
    # In a peak the flows are (links, slots), and the offers run route after route, and slot after slot.
    shared: bool  # whether all of a pair's participants have one offer; `model.offers` is then by route
    cells: StatedOffers | None  # None if the result has no table of users
    logit: bool  # whether the users chose by logit, and not by a behaviour of the researcher's own

    @property
    def states_relief(self) -> bool:
        """False for results of the first two releases, which also counted any loss as being worse off."""
        stated = self.summary.get("settings")
        names = {*self.summary, *(stated if isinstance(stated, dict) else ())}
        return bool(names & {"share_saved_by_relief", "baseline_excess_time", "max_detour"})

    @property
    def personal(self) -> bool:
        """Whether offers were made user by user, even if alike. An older summary shows it by its figures."""
        return bool(self.summary.get("personal_offers", "published_objective" in self.summary))


def read_negotiation(folder: Path, choice_model: ChoiceModel | None) -> StoredNegotiation:
    summary, scenario = read_summary(folder, "negotiate"), Scenario(folder / "scenario")
    settings = load_settings(NegotiateSettings, None, folder / "scenario" / "scenario.toml", {})
    network, links, listed = read_network(scenario), scenario.table("links"), scenario.table("routes")
    sampled = settings.users is not None and scenario.optional("users") is None
    if settings.user_tables == "none" and not sampled and scenario.optional("users") is None:
        raise InputError(
            f"{folder}: holds no users, and they were no plain sample that could be drawn again; "
            "negotiate with --user-tables parquet"
        )
    users = scenario.table("demand" if sampled else "users")
    origin, destination, pair = distinct_pairs(*read_pairs(users, network))
    routes = read_routes(listed, network, origin, destination)
    peak = settings.peak
    if peak and not (peak.first_slot and peak.slots):
        raise InputError(f"{folder / 'scenario' / 'scenario.toml'}: peak lacks its first_slot or slots")
    shared = True
    if sampled:
        start = offsets(np.bincount(pair, users.numbers("volume", minimum=0)).round().astype(np.int64))
        blocks, count = partial(_sampled_blocks, settings, start, routes.pair_start), int(start[-1])
        cells = None
        offers = (
            _read_slot_offers(folder, routes, peak)
            if peak
            else read_route_column(folder, "pair_offers", "incentive", routes)
        )
    elif peak:
        cells, count = _read_cells(read_result_table(folder, "offers"), users, pair, routes), len(pair)
        offers = _read_slot_offers(folder, routes, peak)
        blocks = partial(iter, [_peak_block(users, pair, routes)])
    else:
        cells, count = _read_cells(read_result_table(folder, "offers"), users, pair, routes), len(pair)
        offers = np.zeros(routes.route_count)
        if any(folder.glob("pair_offers.*")):  # the only record of a pair that has no participant
            with suppress(InputError):  # the table's own check reports that
                offers = read_route_column(folder, "pair_offers", "incentive", routes)
        block, offers, shared = _listed_block(users, pair, routes, cells.incentive, offers)
        blocks = partial(iter, [block])
    costs, row = _read_links(links), _places(listed.labels("route_id"), route_labels(routes))
    model = Model(
        network,
        costs,
        routes,
        blocks,
        offers,
        np.diff(routes.pair_start),
        settings.logit_scale or 1.0,  # the first release stored none
        listed.numbers("utility", default=0.0)[row],
        settings.path_size,
        links.numbers("length", default=0.0) if links.has("length") else costs.factor[0],
        choice_model,
    )
    sites = _read_sites(scenario.optional("sites"), network)
    flows = _read_flows(read_result_table(folder, "link_slots" if peak else "link_flows"), network, peak)
    stated = summary.get("settings")
    logit = not isinstance(stated, dict) or stated.get("behaviour", "logit") == "logit"
    return StoredNegotiation(folder, summary, settings, model, count, sites, flows, shared, cells, logit)


def read_route_column(folder: Path, name: str, column: str, routes: RouteSet) -> Floats:
    table = read_result_table(folder, name)
    row = _places(table.labels("route_id", unique=True), labels := route_labels(routes))
    if (row < 0).any():
        raise InputError(f"{table.name}: route {labels[int(row.argmin())]!r} has no row")
    return table.numbers(column)[row]


def _read_slot_offers(folder: Path, routes: RouteSet, peak: PeakSettings) -> Floats:
    assert peak.first_slot and peak.slots
    table = read_result_table(folder, "pair_offers")
    labels = route_labels(routes)
    route = _places(labels, table.labels("route_id"))
    slot = _slot_numbers(table, "departure", peak)
    table.reject(route < 0, "route_id", "is not in the result's scenario")
    table.reject((slot < 0) | (slot >= peak.slots), "departure", "is not the start of one of the slots")
    place = route * peak.slots + slot
    rows = np.bincount(place, minlength=routes.route_count * peak.slots)
    table.reject(rows[place] > 1, "departure", "has more than one row for this route")
    if not rows.all():
        short, missed = divmod(int(rows.argmin()), peak.slots)
        clock = clock_text(clock_minutes(peak.first_slot) + missed * peak.slot)
        raise InputError(f"{table.name}: route {labels[short]!r} has no row for {clock}")
    return sum_by(place, table.numbers("incentive"), len(rows))


def _slot_numbers(table: Table, column: str, peak: PeakSettings) -> Ints:
    """Of the slots that start at the column's clock times, or -1 where none does."""
    assert peak.first_slot
    place = (read_clock(table, column) - clock_minutes(peak.first_slot)) / peak.slot
    return np.where((np.abs(place - place.round()) < 1e-6) & (place > -0.5), place.round(), -1).astype(int)


def _peak_block(users: Table, pair: Ints, routes: RouteSet) -> UserSlice:
    beta = users.numbers("beta", minimum=0)
    users.reject(beta == 0, "beta", "must be above 0 in a peak")
    participates = users.flags("participates", default=True)
    return UserSlice(pair, beta, participates, routes.pair_start[pair], read_clock(users, "arrival_time"))


def _listed_block(
    users: Table, pair: Ints, routes: RouteSet, incentive: Floats, by_route: Floats
) -> tuple[UserSlice, Floats, bool]:
    """The users, their offers, and whether those are shared. The participants' overwrite `by_route`."""
    sizes, participates = np.diff(routes.pair_start)[pair], users.flags("participates", default=True)
    route, counted = members(routes.pair_start, pair), np.repeat(participates, sizes)
    by_route = by_route.copy()
    by_route[route[counted]] = incentive[counted]
    shared = bool((by_route[route] == incentive)[counted].all())
    first_offer = routes.pair_start[pair] if shared else offsets(sizes)[:-1]
    block = UserSlice(pair, users.numbers("beta", minimum=0), participates, first_offer)
    return block, by_route if shared else incentive, shared


def _sampled_blocks(settings: NegotiateSettings, start: Ints, pair_start: Ints) -> Iterator[UserSlice]:
    """The users drawn again. The seed's stream holds one draw, then every alpha, beta and arrival."""
    count, stream = int(start[-1]), np.random.PCG64(settings.seed)
    random = np.random.Generator(stream.advance(1 + count))
    ranks = np.random.Generator(np.random.PCG64(settings.seed).advance(1 + 2 * count))
    for first in range(0, count, _BLOCK_USERS):
        numbers = np.arange(first, min(first + _BLOCK_USERS, count))
        pair = np.searchsorted(start, numbers, side="right") - 1
        participates = draw_participants(numbers, settings.participation, settings.seed)
        beta = random.uniform(*settings.beta_range, len(numbers))
        arrival = None
        if settings.peak:
            earliest, mode, latest = settings.peak.arrival_minutes
            arrival = np.full(len(numbers), mode)
            if earliest < latest:
                arrival = np.rint(60 * ranks.triangular(earliest, mode, latest, len(numbers))) / 60
        yield UserSlice(pair, beta, participates, pair_start[pair], arrival)


def _read_flows(table: Table, network: Network, peak: PeakSettings | None) -> dict[str, Floats]:
    """Zero where the table is damaged, which its check will report."""
    link, flows = locate(table.labels("link_id"), network.link_ids), {}
    slot = _slot_numbers(table, "slot", peak) if peak else np.zeros(len(link), int)
    slots = int(slot.max(initial=0)) + 1
    known = (link >= 0) & (slot >= 0)
    for column in ("flow", "baseline_flow"):
        values = np.nan_to_num(table.floats(column), posinf=0) if table.has(column) else np.zeros(len(link))
        flow = sum_by(
            (link * slots + slot)[known], np.maximum(values, 0.0)[known], network.link_count * slots
        )
        flows[column] = flow.reshape(-1, slots) if peak else flow
    return flows


def _read_links(links: Table) -> LinkTimes:
    """Terms: the constant, the BPR delay, then those of a polynomial, whose link has a capacity of 1."""
    polynomial, is_bpr = read_polynomials(links)
    defaults = {"free_flow_time": 0.0, "capacity": 1.0, "bpr_alpha": 0.15, "bpr_beta": 4.0}
    free, capacity, alpha, power = (links.numbers(name, default=value) for name, value in defaults.items())
    constant = np.where(is_bpr, free, polynomial[:, :1].sum(axis=1))
    factor = np.vstack([constant, free * alpha * is_bpr, polynomial.T[1:]])
    powers = np.vstack([0 * power, power, *(k + 0 * power for k in range(1, polynomial.shape[1]))])
    capacity = np.where(is_bpr & (capacity > 0), capacity, 1.0)
    return LinkTimes(factor, powers, capacity, links.numbers("background_flow", default=0.0))


def _read_sites(table: Table | None, network: Network) -> tuple[Site, ...]:
    if table is None or not len(table):
        return ()
    group, node = table.labels("group"), table.positions("node_id", network.node_ids, "node")
    weight = table.numbers("weight", minimum=0)
    rows = {name: (group == name).to_numpy() for name in group.unique(maintain_order=True)}
    return tuple(Site(name, float(weight[own][0]), node[own]) for name, own in rows.items())


def _read_cells(table: Table, users: Table, pair: Ints, routes: RouteSet) -> StatedOffers:
    first_cell = offsets(np.diff(routes.pair_start)[pair])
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
    return StatedOffers(preference, incentive)


def _places(known: pl.Series, labels: pl.Series) -> Ints:
    """The place of each label among the known, or -1; by a join, since there may be millions."""
    return labels.replace_strict(known, np.arange(len(known)), default=-1).to_numpy()
