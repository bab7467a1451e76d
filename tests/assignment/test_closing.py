"""Closing route sets, against the enumeration of every route."""

from dataclasses import replace

import numpy as np
import pytest

from distroute.assignment.closing import add_quicker_routes
from distroute.network.routes import RouteSet
from tests.network.samples import all_pairs, awkward_network, every_route, routes_of


def arbitrary_sets(seed):
    """An awkward network, all routes of each pair that has some, and a set of one or two of them."""
    network, _ = awkward_network(seed)
    rng = np.random.default_rng(seed)
    every = {
        ends: its for ends in zip(*all_pairs(network), strict=True) if (its := every_route(network, *ends))
    }
    sets = [[its[r] for r in rng.permutation(len(its))[:2]] for its in every.values()]
    routes = RouteSet.from_lists(*np.array(list(every)).T, sets, network.link_count)
    return network, list(every.values()), routes, rng.integers(0, 200, (2, network.link_count)).astype(float)


def least(time, routes):
    return min(time[list(route)].sum() for route in routes)


@pytest.mark.parametrize("seed", range(8))
def test_exactly_the_beaten_pairs_get_their_quickest_routes(seed):
    network, every, routes, times = arbitrary_sets(seed)
    grown = add_quicker_routes(network, routes, times)
    for pair, its in enumerate(every):
        old, new = routes_of(routes, pair), routes_of(grown.routes, pair)
        assert grown.grew[pair] == any(least(t, old) > 1.01 * least(t, its) for t in times)
        assert new[: len(old)] == old and (len(new) > len(old)) == grown.grew[pair]
        assert len(set(new)) == len(new) and set(new) <= set(its)
        assert all(least(t, new) <= 1.01 * least(t, its) for t in times)
    assert all(
        (grown.routes.links_of(now) == routes.links_of(r)).all() for r, now in enumerate(grown.position)
    )
    assert not add_quicker_routes(network, grown.routes, times).grew.any()


@pytest.mark.parametrize("seed", range(8))
def test_a_pair_gets_its_quickest_admissible_route(seed):
    network, every, routes, (time, _) = arbitrary_sets(seed)
    grown = add_quicker_routes(network, routes, time, admissible=lambda s: np.diff(s.route_start) != 2)
    for pair, its in enumerate(every):
        old = routes_of(routes, pair)
        best = least(time, [route for route in its if len(route) != 2] + old)
        added = routes_of(grown.routes, pair)[len(old) :]
        assert [least(time, [route]) for route in added] == ([best] if least(time, old) > 1.01 * best else [])


def test_added_routes_get_unused_ids_and_carried_values():
    network, _, routes, times = arbitrary_sets(0)
    named = replace(routes, route_ids=tuple(f"added-{2 * r}" for r in range(routes.route_count)))
    grown = add_quicker_routes(network, named, times)
    ids, new = grown.routes.route_ids, np.setdiff1d(np.arange(grown.routes.route_count), grown.position)
    assert len(new) and len(set(ids)) == len(ids)
    assert tuple(ids[r] for r in grown.position) == named.route_ids
    values = np.arange(1.0, routes.route_count + 1)
    assert not grown.carry(values)[new].any() and (grown.carry(values)[grown.position] == values).all()
    means = [values[routes.pair == grown.routes.pair[r]].mean() for r in new]
    assert grown.carry_with_means(values)[new] == pytest.approx(means)
