"""The routes that a model's travellers choose among."""

import numpy as np

from distroute.arrays import Flags, Ints
from distroute.errors import InputError
from distroute.executor import IN_PROCESS, Executor
from distroute.io.readers import read_routes
from distroute.io.scenario import Scenario
from distroute.network.alternatives import penalty_routes, shortest_routes
from distroute.network.costs import LinkCosts
from distroute.network.demand import Demand
from distroute.network.graph import Network
from distroute.network.routes import RouteSet
from distroute.progress import Progress, silent

_LISTED_PAIRS = 20


def choose_routes(
    scenario: Scenario,
    network: Network,
    costs: LinkCosts,
    demand: Demand,
    *,
    count: int,
    method: str = "shortest",
    executor: Executor = IN_PROCESS,
    progress: Progress = silent,
) -> RouteSet:
    """The scenario's `routes` table if it has one, or else up to `count` generated routes a pair."""
    table = scenario.optional("routes")
    if table is not None:
        return read_routes(table, network, demand.origin, demand.destination)
    generate = {"shortest": shortest_routes, "penalty": penalty_routes}[method]
    routes = generate(network, costs.time(0.0), demand.origin, demand.destination, count, executor, progress)
    reject_unreachable(network, demand.origin, demand.destination, np.diff(routes.pair_start) == 0)
    return routes


def reject_unreachable(
    network: Network, origin: Ints, destination: Ints, stranded: Flags, mend: str = "or remove their demand"
) -> None:
    pairs = np.flatnonzero(stranded)
    if len(pairs):
        ids, more = network.node_ids, len(pairs) - _LISTED_PAIRS
        listed = ", ".join(f"{ids[origin[w]]} to {ids[destination[w]]}" for w in pairs[:_LISTED_PAIRS])
        raise InputError(
            f"no route joins {len(pairs):,} {'pair' if len(pairs) == 1 else 'pairs'} with demand: {listed}"
            f"{f' and {more:,} more' if more > 0 else ''}. Routes follow link directions and cannot cross "
            f"closed zones; add the missing links, {mend}"
        )
