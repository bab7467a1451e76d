import re
from itertools import product

import networkx as nx
import numpy as np
import pytest

from distroute import InputError
from distroute.network.demand import Demand
from distroute.network.enumeration import RouteSearch
from distroute.network.graph import Network


def network_of(arcs, closed=()):
    tail, head = np.array(arcs).T
    nodes = np.arange(max(tail.max(), head.max()) + 1)
    return Network(
        tuple(map(str, nodes)), tuple(map(str, range(len(arcs)))), tail, head, ~np.isin(nodes, closed)
    )


def demand_of(*pairs):
    return Demand.from_rows(*np.array(pairs).T, np.ones(len(pairs)))


def grid(side):
    cells = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))
    return list(cells.to_directed().edges)


@pytest.mark.parametrize("seed", range(12))
def test_both_bounds_match_networkx(seed):
    random = np.random.default_rng(seed)
    arcs = [*((n, (n + 1) % 8) for n in range(8)), *map(tuple, random.integers(8, size=(20, 2)))]
    closed, cost = [int(random.integers(8))], random.integers(0, 4, len(arcs)) / 10
    graph = nx.MultiDiGraph([(a, b, link, {}) for link, (a, b) in enumerate(arcs)])
    every = {}
    for ends in product(range(8), repeat=2):
        paths = nx.all_simple_edge_paths(graph, *ends) if ends[0] != ends[1] else []
        if found := [
            tuple(e[2] for e in path) for path in paths if all(e[0] not in closed for e in path[1:])
        ]:
            every[ends] = found
    network, demand = network_of(arcs, closed), demand_of(*every)
    longest = max(min(map(len, paths)) for paths in every.values())
    for weight, bound in ((cost, 1.0), (cost, 2.0), (None, longest)):
        routes = RouteSearch(network, demand, weight, 10**6).routes(bound)
        for pair, paths in enumerate(every.values()):
            size = {
                path: len(path) if weight is None else round(10 * cost[list(path)].sum()) for path in paths
            }
            limit = bound if weight is None else bound * min(size.values())
            found = [tuple(routes.links_of(r)) for r in range(*routes.pair_start[pair : pair + 2])]
            assert sorted(found) == sorted(path for path in paths if size[path] <= limit)
            assert [size[path] for path in found] == sorted(size[path] for path in found)


def test_a_blind_alley_is_not_searched():
    """The free grid touches the only route at one node. A plain search would walk all its paths."""
    arcs = [*grid(12), (144, 0), (0, 145)]
    cost = np.r_[np.zeros(len(arcs) - 2), 1, 1]
    routes = RouteSearch(network_of(arcs), demand_of((144, 145)), cost, 10).routes(5)
    assert routes.links.tolist() == [len(arcs) - 2, len(arcs) - 1]


@pytest.mark.parametrize("by_cost", [True, False])
def test_a_refusal_names_the_pair_and_a_bound_that_fits(by_cost):
    arcs = grid(9)
    cost = np.random.default_rng(0).uniform(1, 2, len(arcs)) if by_cost else None
    search = RouteSearch(network_of(arcs), demand_of((0, 1), (3, 60)), cost, 5000)
    with pytest.raises(InputError, match="the pair '3' to '60'") as caught:
        search.routes(60)
    bound, count = re.search(r"Lower \w+ to ([\d.]+), which gives ([\d,]+)", str(caught.value)).groups()
    assert 100 < search.routes(float(bound)).route_count == int(count.replace(",", "")) <= 5000


def test_pairs_without_routes_are_named():
    network = network_of([(0, 1), (1, 2), (2, 3)])
    with pytest.raises(InputError, match="from '0' to '3'; raise it to 3"):
        RouteSearch(network, demand_of((0, 1), (0, 3)), None, 10).routes(2)
    with pytest.raises(InputError, match="no route leads from '3' to '0'"):
        RouteSearch(network, demand_of((0, 1), (3, 0)), np.ones(3), 10).routes(2)
