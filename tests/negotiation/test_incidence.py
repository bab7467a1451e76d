"""A block's products, against a dense incidence matrix."""

from itertools import combinations

import numpy as np
import pytest

from distroute.negotiation.equilibrium.incidence import Incidence
from distroute.network.routes import RouteSet


@pytest.mark.parametrize("width", range(1, 7))
@pytest.mark.parametrize("repeats", [False, True])
def test_its_products_are_those_of_the_matrix(width, repeats):
    random, pairs, links = np.random.default_rng(width), 9, 14
    lists = [
        [random.choice(links - 1, random.integers(1, 12), replace=repeats).tolist() for _ in range(width)]
        for _ in range(pairs)
    ]
    entries = Incidence.of(RouteSet.from_lists(np.arange(pairs), np.arange(pairs), lists, links))
    dense = np.array([[np.bincount(route, minlength=links) for route in pair] for pair in lists])
    assert entries.links.tolist() == np.flatnonzero(dense.any(axis=(0, 1))).tolist()
    dense = dense[..., entries.links]
    by_link, by_route = random.random(len(entries.links)), random.random((pairs, width))
    assert entries.along(by_link) == pytest.approx(dense @ by_link)
    assert entries.onto(by_route) == pytest.approx(np.einsum("wp,wpa->a", by_route, dense))
    assert np.diff(entries.along_differences(by_link)) == pytest.approx(np.diff(dense @ by_link))
    by_route -= by_route.mean(axis=1, keepdims=True)
    assert entries.onto_differences(by_route) == pytest.approx(np.einsum("wp,wpa->a", by_route, dense))
    if not repeats:
        couples = random.random((pairs, width * (width - 1) // 2))
        squares = np.zeros(len(entries.links))
        for couple, (p, q) in enumerate(combinations(range(width), 2)):
            squares += couples[:, couple] @ (dense[:, p] - dense[:, q]) ** 2
        assert entries.diagonal(couples) == pytest.approx(squares)
