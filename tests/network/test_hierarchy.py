"""The contraction hierarchy's routes, against Dijkstra's, which other tests check against NetworkX."""

from dataclasses import replace

import numpy as np
import pytest

from distroute.assignment.solvers.column_generation import SearchCosts, search_block
from distroute.network import hierarchy
from distroute.network.graph import Network
from distroute.network.paths import pair_costs, root_blocks


@pytest.mark.parametrize("seed", range(30))
def test_its_routes_are_legal_and_as_short_as_dijkstras(seed, monkeypatch):
    """With closed zones, parallel links, loops, links that cost nothing or are shut, and banned turns."""
    monkeypatch.setattr(hierarchy, "_TRIANGLE_COST", 0)
    random = np.random.default_rng(seed)
    nodes, links = 25, 80
    tail, head = random.integers(nodes, size=(2, links))
    names = tuple(map(str, range(links)))
    network = Network(names[:nodes], names, tail, head, random.random(nodes) > 0.15)
    if seed % 2:
        turns = np.column_stack(network.turns())
        network = replace(network, banned_turns=turns[random.random(len(turns)) < 0.1])
    cost = random.uniform(1, 5, links) * (random.random(links) > 0.1 * (seed % 6))
    cost[:2] = np.inf
    origin, destination = np.nonzero(~np.eye(nodes, dtype=bool))
    (rooted,), _ = root_blocks(origin, destination, links)
    least = pair_costs(network, cost, origin, destination)
    known = np.where(random.random(len(least)) < 0.5, least, np.inf)

    costs = SearchCosts.of(network, cost, origin, in_parts=True)
    assert costs.hierarchy
    found = search_block((rooted, known, costs), network)
    assert found.least == pytest.approx(least, rel=1e-12)
    assert ((found.length > 0) == (least < known)).all()
    for pair, backwards in enumerate(np.split(found.links, np.cumsum(found.length)[:-1])):
        if len(route := backwards[::-1]):
            assert cost[route].sum() == pytest.approx(least[pair], rel=1e-12)
            assert [*tail[route], destination[pair]] == [origin[pair], *head[route]]
            assert network.through[head[route[:-1]]].all()
            assert not network.is_banned(route[:-1], route[1:]).any()
            assert len(set(route)) == len(route)
