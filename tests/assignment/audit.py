"""Checks of an assignment from its tables, with SciPy's shortest paths in place of ours."""

import numpy as np
import polars as pl
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra


def imbalance(network, demand, flow):
    """The largest amount by which a node's inflow and outflow differ from its trips."""
    size = network.node_count
    net = np.bincount(network.head, flow, size) - np.bincount(network.tail, flow, size)
    wanted = np.bincount(demand.destination, demand.volume, size) - np.bincount(
        demand.origin, demand.volume, size
    )
    return np.abs(net - wanted).max()


def least_costs(network, cost, origin, destination):
    """Links enter a closed zone at a copy that has no exit."""
    size = network.node_count
    arrival = np.where(network.through, 0, size) + np.arange(size)
    arcs = pl.DataFrame({"tail": network.tail, "head": arrival[network.head], "cost": cost})
    arcs = arcs.group_by("tail", "head").min()
    graph = csr_array((arcs["cost"].to_numpy(), (arcs["tail"], arcs["head"])), shape=(2 * size, 2 * size))
    origins, row = np.unique(origin, return_inverse=True)
    return dijkstra(graph, indices=origins)[row, arrival[destination]]


def relative_gap(network, demand, flow, cost):
    return 1 - demand.volume @ least_costs(network, cost, demand.origin, demand.destination) / (flow @ cost)
