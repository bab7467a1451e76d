"""A multimodal system, read and checked."""

from dataclasses import replace

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.assignment.route_sets import choose_routes
from distroute.errors import InputError
from distroute.executor import Executor
from distroute.io.network_reader import read_demand, read_network, read_pairs, read_polynomials, read_routes
from distroute.io.scenario import Scenario
from distroute.io.tables import Table
from distroute.multimodal.problem import BOARDING, ROAD, System
from distroute.multimodal.settings import DEFAULT_MAX_LINKS, MultimodalSettings
from distroute.network.costs import LinkCosts
from distroute.network.demand import Demand, pair_keys
from distroute.network.enumeration import RouteSearch
from distroute.network.graph import Network
from distroute.network.routes import RouteSet
from distroute.progress import Progress


def read_system(scenario: Scenario, settings: MultimodalSettings) -> System:
    network, links = read_network(scenario), scenario.table("links")
    modes = tuple(links.labels("mode").str.to_lowercase()) if links.has("mode") else (ROAD,) * len(links)
    road = np.array(modes) == ROAD
    if not road.any():
        found = ", ".join(sorted(set(modes)))
        raise InputError(
            f"{links.name}: no link has mode {ROAD!r}, only {found}; give that mode to the roads"
        )
    if network.banned_turns is not None:
        scenario.notes.append("riders keep to the turn bans, but empty vehicles do not: they have no routes")
    fare = links.numbers("fare", default=0.0)
    priced, bounds = _read_fare_bounds(links, np.array(modes) == BOARDING, settings)
    demand = read_demand(scenario, network)
    listed = _file_order(scenario.table("demand"), network, demand)
    return System(network, demand, listed, modes, road, _read_times(links, road), fare, priced, bounds)


def find_routes(
    scenario: Scenario, system: System, settings: MultimodalSettings, executor: Executor, progress: Progress
) -> RouteSet:
    """The first that is set wins: `routes`, `max_links`, the scenario's routes, the default bound."""
    network, demand = system.network, system.demand
    if settings.routes is not None:
        if settings.max_links is not None:
            scenario.notes.append("routes decides the routes, so max_links had no effect")
        count, method, costs = settings.routes, settings.route_method, _with_fares(system, settings)
        return choose_routes(
            scenario, network, costs, demand, count=count, method=method, executor=executor, progress=progress
        )
    if settings.max_links is None and (table := scenario.optional("routes")) is not None:
        return read_routes(table, network, demand.origin, demand.destination)
    progress("enumerating routes")
    search = RouteSearch(network, demand, None, settings.max_routes, executor)
    return search.routes(settings.max_links or DEFAULT_MAX_LINKS)


def _read_times(links: Table, road: Flags) -> LinkCosts:
    """Only a road with a capacity congests."""
    polynomial, is_bpr = read_polynomials(links)
    varies = polynomial[:, 1:].any(axis=1)
    if (varies & ~road).any():
        links.reject(
            varies & ~road, "polynomial", f"varies with flow; only mode {ROAD!r} may, so keep one term"
        )
    time = np.zeros(len(links))
    if is_bpr.any():
        time[is_bpr] = links.take(is_bpr).numbers("free_flow_time", minimum=0)
    capacity = links.numbers("capacity", default=np.inf, minimum=0)
    alpha = links.numbers("bpr_alpha", default=0.15, minimum=0) * (road & np.isfinite(capacity))
    congests = time * alpha > 0
    if (closed := congests & (capacity == 0)).any():
        links.reject(closed, "capacity", "must be above 0 on a road that congests")
    beta = links.numbers("bpr_beta", default=4.0, minimum=0)
    costs = LinkCosts.bpr(time, np.where(congests, capacity, 1.0), alpha * congests, beta)
    background = links.numbers("background_flow", default=0.0, minimum=0)
    return replace(costs, background=background, polynomial=polynomial)


def _read_fare_bounds(links: Table, boarding: Flags, settings: MultimodalSettings) -> tuple[Ints, Floats]:
    """A link's own `min_fare` and `max_fare` win over `boarding_fare_bounds`."""
    bounds = np.column_stack([links.numbers(name, default=np.nan) for name in ("min_fare", "max_fare")])
    blank = np.isnan(bounds)
    if (half := blank[:, 0] != blank[:, 1]).any():
        raise links.error(
            int(half.argmax()), "only one of min_fare and max_fare is set; give both or neither"
        )
    links.reject(bounds[:, 0] > bounds[:, 1], "min_fare", "is above max_fare; swap them")
    if settings.boarding_fare_bounds is not None:
        if not boarding.any():
            raise InputError(
                f"{links.name}: boarding_fare_bounds is set, but no link has mode {BOARDING!r}; "
                "give some that mode, or their own min_fare and max_fare"
            )
        bounds[boarding & blank[:, 0]] = settings.boarding_fare_bounds
    priced = np.flatnonzero(~np.isnan(bounds[:, 0]))
    return priced, bounds[priced]


def _file_order(table: Table, network: Network, demand: Demand) -> Ints:
    ends = read_pairs(table.take(table.numbers("volume") > 0), network)
    keys, first_row = np.unique(pair_keys(*ends), return_index=True)
    return np.argsort(first_row[np.searchsorted(keys, pair_keys(demand.origin, demand.destination))])


def _with_fares(system: System, settings: MultimodalSettings) -> LinkCosts:
    """Disutility as a link cost. Shortest paths need it non-negative, so a subsidy counts as no fare."""
    costs = system.costs
    polynomial = np.zeros((len(system.fare), max(1, costs.polynomial.shape[1])))
    polynomial[:, : costs.polynomial.shape[1]] = settings.beta_time * costs.polynomial
    polynomial[:, 0] += settings.beta_fare * np.maximum(system.fare, 0)
    return replace(costs, free_flow_time=settings.beta_time * costs.free_flow_time, polynomial=polynomial)
