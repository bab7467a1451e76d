"""What the inverse model is fitted to, read and checked."""

from dataclasses import dataclass, replace

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.capacity.problem import Problem, Supply
from distroute.capacity.reading import find_routes, read_entries
from distroute.capacity.settings import CapacitySettings
from distroute.errors import InputError
from distroute.executor import Executor
from distroute.io.network_reader import read_demand, read_pairs, read_routes
from distroute.io.scenario import Scenario
from distroute.io.tables import Table
from distroute.network.demand import Demand, pair_keys
from distroute.network.routes import RouteSet
from distroute.progress import Progress

_WIDEST_BOUND = 1000.0  # stands in for no bound; real entries are near 1, a vehicle for a trip


@dataclass(frozen=True, eq=False)
class FreeEntries:
    """The entries of the interaction matrix to estimate, in file order."""

    row: Ints
    link: Ints
    prior: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Observations:
    """NaN stands for what was not observed. The problem's interactions are those that are not free."""

    problem: Problem
    free: FreeEntries
    route_flow: Floats
    link_count: Floats  # (links,) counted flows
    capacity: Floats  # (rows,)


def read_free_entries(table: Table, supply: Supply) -> FreeEntries:
    if not len(table):
        raise InputError(f"{table.name}: there is nothing to estimate; list at least one entry")
    row, link = read_entries(table, supply)
    table.reject(row < 0, "capacity_link_id", "has no capacity to change; give it one among the links")
    lower, upper = table.numbers("lower", default=-np.inf), table.numbers("upper", default=np.inf)
    if (crossed := lower > upper).any():
        at = int(crossed.argmax())
        raise table.error(at, f"lower {lower[at]:g} is above upper {upper[at]:g}; swap them")
    lower, upper = np.clip([lower, upper], -_WIDEST_BOUND, _WIDEST_BOUND)
    prior = table.numbers("prior", default=np.nan)
    return FreeEntries(
        row, link, np.where(np.isnan(prior), supply.interactions[row, link], prior), lower, upper
    )


def read_observations(
    scenario: Scenario,
    supply: Supply,
    free: FreeEntries,
    settings: CapacitySettings,
    executor: Executor,
    progress: Progress,
) -> Observations:
    network, table = supply.network, scenario.table("observed_routes")
    if not table.has("route_id"):
        table = table.with_columns(route_id=np.arange(1, len(table) + 1))
    table.text("flow")  # blanks are allowed, but the column must be there
    flow, ends = table.numbers("flow", default=np.nan, minimum=0), read_pairs(table, network)
    if not (flow > 0).any():
        raise InputError(f"{table.name}: no route has a flow above 0; give the observed flows")
    demand = Demand.from_rows(*ends, np.nan_to_num(flow))
    if scenario.optional("demand") is not None:
        demand = _completed(read_demand(scenario, network), demand)
    listed = np.isin(pair_keys(demand.origin, demand.destination), pair_keys(*ends))
    routes = read_routes(table, network, demand.origin[listed], demand.destination[listed])
    by_id = dict(zip(table.labels("route_id"), flow.tolist(), strict=True))
    chosen = settings.paths_file or settings.routes or settings.rho or scenario.optional("routes") is not None
    if chosen or not listed.all():
        routes = _joined(
            routes, listed, find_routes(scenario, supply, demand, settings, executor, progress), by_id
        )

    capacity = _by_link(scenario.optional("observed_capacities"), "capacity", supply)
    if (unlimited := np.isfinite(capacity) & (supply.row_of < 0)).any():
        scenario.notes.append(f"{unlimited.sum():,} observed capacities are of unlimited links; ignored")
    fixed = supply.interactions.tolil()
    fixed[free.row, free.link] = 0.0
    return Observations(
        Problem(replace(supply, interactions=fixed.tocsr()), demand, routes, settings.alpha),
        free,
        np.array([by_id.get(label, np.nan) for label in routes.route_ids or ()]),
        _by_link(scenario.optional("observed_links"), "flow", supply),
        capacity[supply.limited],
    )


def _completed(stated: Demand, observed: Demand) -> Demand:
    """The stated demand, and the observed totals of the pairs that it leaves out."""
    new = ~np.isin(
        pair_keys(observed.origin, observed.destination), pair_keys(stated.origin, stated.destination)
    )
    columns = ("origin", "destination", "volume")
    return Demand.from_rows(*(np.r_[getattr(stated, name), getattr(observed, name)[new]] for name in columns))


def _joined(observed: RouteSet, listed: Flags, offered: RouteSet, taken: dict[str, float]) -> RouteSet:
    """Each pair's observed routes, then the other routes on offer."""
    place, lists = np.cumsum(listed) - 1, []
    ids: list[str] = []
    for pair in range(offered.pair_count):
        own = range(*observed.pair_start[place[pair] : place[pair] + 2]) if listed[pair] else range(0)
        routes = [tuple(observed.links_of(route).tolist()) for route in own]
        ids += (observed.route_ids or ())[own.start : own.stop]
        known = set(routes)
        for route in range(*offered.pair_start[pair : pair + 2]):
            if (links := tuple(offered.links_of(route).tolist())) not in known:
                label = f"unobserved-{route + 1}"
                while label in taken:
                    label += "+"
                routes.append(links)
                ids.append(label)
        lists.append(routes)
    joined = RouteSet.from_lists(offered.origin, offered.destination, lists, offered.link_count)
    return replace(joined, route_ids=tuple(ids))


def _by_link(table: Table | None, column: str, supply: Supply) -> Floats:
    values = np.full(supply.network.link_count, np.nan)
    if table is not None:
        table.labels("link_id", unique=True)
        table.text(column)
        links = table.positions("link_id", supply.network.link_ids, "link")
        # A capacity of nothing may be observed as a hair below it.
        values[links] = table.numbers(column, default=np.nan, minimum=-1e-6)
    return values
