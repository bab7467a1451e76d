"""Every search against a plain enumeration of the legal routes."""

from dataclasses import replace

import numpy as np
import pytest

from distroute.assignment.reachability import unreachable
from distroute.network.alternatives import penalty_routes, shortest_routes
from distroute.network.demand import Demand
from distroute.network.enumeration import RouteSearch
from distroute.network.paths import path_sums, shortest_tree
from distroute.numerics.kernels import NONE
from tests.network.samples import all_pairs, awkward_network, distances, routes_of


def with_bans(seed):
    network, cost = awkward_network(seed, 7, 18)
    turns = np.argwhere(network.head[:, None] == network.tail)
    banned = turns[np.random.default_rng(seed).random(len(turns)) < 0.1 + 0.1 * (seed % 5)]
    return replace(network, banned_turns=banned), cost


def legal_routes(network, origin, destination):
    """The routes from which no loop can be cut without making a banned turn."""
    banned = set(map(tuple, network.banned_turns.tolist()))

    def may_follow(before, after):
        if before is None:
            return network.tail[after] == origin
        node = network.head[before]
        return node == network.tail[after] and network.through[node] and (before, after) not in banned

    def extend(route):
        if route[-1] is not None and network.head[route[-1]] == destination:
            yield route[1:]
            return
        for link in range(network.link_count):
            if may_follow(route[-1], link) and not any(may_follow(old, link) for old in route[:-1]):
                yield from extend((*route, link))

    return list(extend((None,)))


@pytest.mark.parametrize("seed", range(60))
def test_searches_find_the_best_legal_routes(seed):
    network, cost = with_bans(seed)
    origin, destination = all_pairs(network)
    possible = [legal_routes(network, *pair) for pair in zip(origin, destination, strict=True)]
    ranked = [sorted(cost[list(route)].sum() for route in routes) for routes in possible]
    least = np.array([costs[0] if costs else np.inf for costs in ranked])
    nodes = np.arange(network.node_count)
    assert distances(network, cost, nodes)[origin, destination] == pytest.approx(least)
    assert distances(network, cost, nodes, reverse=True)[destination, origin] == pytest.approx(least)
    assert path_sums(network, cost, origin, destination, np.array([2 * cost]))[1] == pytest.approx(2 * least)
    assert (unreachable(network, origin, destination) == np.isinf(least)).all()

    count = 1 + seed % 7
    shortest = shortest_routes(network, cost, origin, destination, count)
    spread = penalty_routes(network, cost, origin, destination, count)
    for pair, routes in enumerate(possible):
        for found in (routes_of(shortest, pair), routes_of(spread, pair)):
            assert len(set(found)) == len(found) and set(found) <= set(routes) and bool(found) == bool(routes)
        costs = [cost[list(route)].sum() for route in routes_of(shortest, pair)]
        assert costs == pytest.approx(ranked[pair][:count])
        tree, node, traced = shortest_tree(network, cost, origin[pair]), destination[pair], ()
        while tree.link[node] != NONE:
            traced, node = (tree.link[node], *traced), tree.parent[node]
        assert not routes or (traced in routes and node == origin[pair])


@pytest.mark.parametrize("seed", range(15))
def test_enumeration_lists_exactly_the_legal_routes(seed):
    network, _ = with_bans(seed)
    short = {
        pair: {route for route in legal_routes(network, *pair) if len(route) <= 5}
        for pair in zip(*all_pairs(network), strict=True)
    }
    short = {pair: routes for pair, routes in short.items() if routes}
    demand = Demand(*np.array(list(short)).T, np.ones(len(short)))
    listed = RouteSearch(network, demand, None, 10**6).routes(5)
    assert [sorted(routes_of(listed, w)) for w in range(len(short))] == list(map(sorted, short.values()))
