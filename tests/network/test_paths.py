from itertools import islice

import networkx as nx
import numpy as np
import pytest

from distroute.network.alternatives import penalty_routes, shortest_routes
from distroute.network.paths import pair_costs, path_sums, shortest_tree
from tests.network.samples import (
    all_pairs,
    awkward_network,
    distances,
    every_route,
    network_of,
    open_graph,
    routes_of,
)


@pytest.mark.parametrize("seed", range(10))
def test_distances_agree_with_networkx(seed):
    network, cost = awkward_network(seed, 30, 90)
    nodes = np.arange(30)
    expected = np.full((30, 30), np.inf)
    for root in nodes:
        for node, value in nx.single_source_dijkstra_path_length(
            open_graph(network, cost, root), root
        ).items():
            expected[root, node] = value
    assert distances(network, cost, nodes) == pytest.approx(expected)
    assert distances(network, cost, nodes, reverse=True) == pytest.approx(expected.T)
    origin, destination = np.random.default_rng(seed).integers(30, size=(2, 100))
    assert pair_costs(network, cost, origin, destination) == pytest.approx(expected[origin, destination])
    sums = path_sums(network, cost, origin, destination, np.array([2 * cost]))
    assert sums[1] == pytest.approx(2 * sums[0])


def test_of_equal_parallel_links_the_first_in_the_file_wins():
    network = network_of([0, 0, 0], [1, 1, 1], [True, True])
    assert shortest_tree(network, np.array([2.0, 1.0, 1.0]), 0).link[1] == 1
    routes = shortest_routes(network, np.array([2.0, 1.0, 1.0]), np.array([0]), np.array([1]), 5)
    assert routes_of(routes, 0) == [(1,), (2,), (0,)]


@pytest.mark.parametrize("seed", range(40))
def test_shortest_routes_are_the_best_of_all_routes(seed):
    network, cost = awkward_network(seed)
    origin, destination = all_pairs(network)
    count = 1 + seed % 9
    routes = shortest_routes(network, cost, origin, destination, count)
    for pair in range(len(origin)):
        found, possible = routes_of(routes, pair), every_route(network, origin[pair], destination[pair])
        assert len(set(found)) == len(found) and set(found) <= set(possible)
        best = sorted(cost[list(route)].sum() for route in possible)[:count]
        assert [cost[list(route)].sum() for route in found] == pytest.approx(best)


def test_shortest_routes_on_a_grid_agree_with_networkx():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(9, 9).to_directed())
    rng = np.random.default_rng(0)
    cost = rng.integers(0, 9, graph.number_of_edges()).astype(float)
    nx.set_edge_attributes(graph, dict(zip(graph.edges, cost, strict=True)), "weight")
    network = network_of(*np.array(graph.edges).T, np.ones(81))
    origin, destination = rng.permutation(80).reshape(2, 40)
    routes = shortest_routes(network, cost, origin, destination, 8)
    paths = (
        nx.shortest_simple_paths(graph, *ends, "weight") for ends in zip(origin, destination, strict=True)
    )
    expected = [nx.path_weight(graph, path, "weight") for found in paths for path in islice(found, 8)]
    assert (routes.incidence @ cost).tolist() == expected


@pytest.mark.parametrize("seed", range(1, 20, 2))
def test_ties_do_not_depend_on_the_count_or_the_other_pairs(seed):
    network, cost = awkward_network(seed, 12, 50)
    origin, destination = all_pairs(network)
    many = shortest_routes(network, cost, origin, destination, 7)
    few = shortest_routes(network, cost, origin[::-3], destination[::-3], 3)
    for pair, same in enumerate(range(len(origin))[::-3]):
        assert routes_of(few, pair) == routes_of(many, same)[:3]


@pytest.mark.parametrize("seed", range(0, 20, 2))
def test_penalty_routes_agree_with_a_search_over_all_routes(seed):
    network, _ = awkward_network(seed)
    cost = np.random.default_rng(seed).uniform(1, 2, network.link_count)
    origin, destination = all_pairs(network)
    routes = penalty_routes(network, cost, origin, destination, 3, penalty=0.3)
    for pair in range(len(origin)):
        possible, dearer, expected = every_route(network, origin[pair], destination[pair]), cost.copy(), {}
        for _ in range(9 if possible else 0):
            best = possible[np.argmin([dearer[list(route)].sum() for route in possible])]
            expected[best] = None
            dearer[list(best)] *= 1.3
        assert routes_of(routes, pair) == list(expected)[:3]
