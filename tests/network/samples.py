"""Random small networks with every awkward feature, and NetworkX's view of them."""

import networkx as nx
import numpy as np

from distroute.network.graph import Network
from distroute.network.paths import TreeSearch


def distances(network, cost, roots, *, reverse=False):
    """(roots, nodes): the least costs, from one search that is used again for each root."""
    search = TreeSearch(network, cost, reverse=reverse)
    return np.array([search.grow(root).distance[: network.node_count].copy() for root in roots])


def network_of(tail, head, through):
    ids = tuple(str(n + 1) for n in range(len(through))), tuple(str(n + 1) for n in range(len(tail)))
    return Network(*ids, np.asarray(tail), np.asarray(head), np.asarray(through, dtype=bool))


def awkward_network(seed, nodes=7, links=20):
    """Closed zones, parallel links, self-loops, zero costs, ties and often unreachable pairs."""
    rng = np.random.default_rng(seed)
    network = network_of(*rng.integers(nodes, size=(2, links)), rng.random(nodes) > 0.2)
    return network, rng.integers(0, 4, links) * (1.0 if seed % 2 else rng.random(links))


def all_pairs(network):
    return np.nonzero(~np.eye(network.node_count, dtype=bool))


def open_graph(network, cost, origin):
    """The links that a trip from `origin` may use, keyed by their number."""
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(network.node_count))
    for link, (tail, head) in enumerate(zip(network.tail.tolist(), network.head.tolist(), strict=True)):
        if network.through[tail] or tail == origin:
            graph.add_edge(tail, head, link, weight=cost[link])
    return graph


def every_route(network, origin, destination):
    graph = open_graph(network, np.zeros(network.link_count), origin)
    return [tuple(edge[2] for edge in path) for path in nx.all_simple_edge_paths(graph, origin, destination)]


def routes_of(routes, pair):
    return [tuple(routes.links_of(r).tolist()) for r in range(*routes.pair_start[pair : pair + 2])]
