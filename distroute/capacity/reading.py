"""The forward model's data, read and checked."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Ints
from distroute.capacity.problem import Supply
from distroute.capacity.settings import DEFAULT_RHO, CapacitySettings
from distroute.errors import InputError
from distroute.executor import Executor
from distroute.io.network_reader import read_network, read_routes
from distroute.io.scenario import Scenario
from distroute.io.tables import Table, read_table
from distroute.network.costs import LinkCosts
from distroute.network.demand import Demand
from distroute.network.enumeration import RouteSearch
from distroute.network.routes import RouteSet
from distroute.progress import Progress


def read_supply(scenario: Scenario, settings: CapacitySettings) -> Supply:
    network, links = read_network(scenario), scenario.table("links")
    column = "free_flow_time" if links.has("free_flow_time") and not links.has("cost") else "cost"
    cost, base = links.numbers(column, minimum=0), links.numbers("capacity", default=np.inf, minimum=0)
    limited = np.flatnonzero(np.isfinite(base))
    if not len(limited):
        scenario.notes.append(f"{links.name}: no link has a capacity, so this is plain logit loading")
    modes = tuple(links.text("mode").str.to_lowercase().fill_null("other")) if links.has("mode") else None
    supply = Supply(network, cost, modes, limited, base[limited], csr_array((len(limited), len(cost))))
    if named := settings.interactions_file:
        table: Table | None = _named_table(scenario, named, "interactions_file", "interactions")
    else:
        table = scenario.optional("interactions")
    if table is None:
        return supply
    rows, columns = read_entries(table, supply)
    values, kept = table.numbers("coefficient") * settings.interaction_scale, rows >= 0
    if not kept.all():
        scenario.notes.append(f"{table.name}: {(~kept).sum():,} rows change an unlimited capacity; ignored")
    matrix = csr_array((values[kept], (rows[kept], columns[kept])), shape=supply.interactions.shape)
    return replace(supply, interactions=matrix)


def read_entries(table: Table, supply: Supply) -> tuple[Ints, Ints]:
    """The row (-1 on an unlimited link) and the flow link of each entry of the interaction matrix."""
    ids = supply.network.link_ids
    changed, cause = (table.positions(name, ids, "link") for name in ("capacity_link_id", "flow_link_id"))
    repeated = np.ones(len(table), bool)
    repeated[np.unique(changed * len(ids) + cause, return_index=True)[1]] = False
    table.reject(repeated, "flow_link_id", "appears twice for this capacity link; keep one row")
    return supply.row_of[changed], cause


def find_routes(
    scenario: Scenario,
    supply: Supply,
    demand: Demand,
    settings: CapacitySettings,
    executor: Executor,
    progress: Progress,
) -> RouteSet:
    """The first that is set wins: `paths_file`, `routes`, `rho`, the scenario's routes, the default rho."""
    given = [name for name in ("paths_file", "routes", "rho") if getattr(settings, name) is not None]
    if len(given) > 1:
        scenario.notes.append(f"{given[0]} decides the routes, so {' and '.join(given[1:])} had no effect")
    network, table = supply.network, None if given else scenario.optional("routes")
    if settings.paths_file is not None:
        table = _named_table(scenario, settings.paths_file, "paths_file", "routes")
    if table is not None:
        table = table.take(np.arange(len(table))[: settings.first_paths])
        return read_routes(table, network, demand.origin, demand.destination)
    if settings.first_paths is not None:
        raise InputError("first_paths cuts a file of routes, and none is in use; set paths_file, or drop it")
    if settings.routes is not None:
        from distroute.assignment.route_sets import choose_routes  # slow to load

        costs = LinkCosts.bpr(supply.cost, 1.0, 0.0)
        count, method = settings.routes, settings.route_method
        return choose_routes(
            scenario, network, costs, demand, count=count, method=method, executor=executor, progress=progress
        )
    progress("enumerating routes")
    search = RouteSearch(network, demand, supply.cost, settings.max_routes, executor)
    return search.routes(settings.rho or DEFAULT_RHO)


def _named_table(scenario: Scenario, name: str, setting: str, kind: str) -> Table:
    """A table of the scenario by its file name, or any file by its path."""
    path = Path(name)
    if path.name == name and (table := scenario.optional(name.removesuffix(".csv"), kind)) is not None:
        return table
    for place in (scenario.folder and scenario.folder / path, path):
        if place and place.is_file():
            return read_table(place, kind, scenario.reading)
    raise InputError(f"{setting} = {name!r}: no such file, in the scenario or here; check the path")
