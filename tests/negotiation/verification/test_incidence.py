"""The second implementation's sums over routes, against dense matrices."""

import numpy as np
import pytest

from distroute.negotiation.verification.incidence import Incidence
from distroute.network.routes import RouteSet

LINKS = 5


@pytest.mark.parametrize("seed", range(10))
def test_the_sums_are_those_of_the_dense_matrix_even_on_routes_with_loops(seed):
    random = np.random.default_rng(seed)
    pairs = [
        [random.integers(LINKS, size=random.integers(1, 6)).tolist() for _ in range(random.integers(1, 4))]
        for _ in range(20)
    ]
    dense = [np.array([np.bincount(route, minlength=LINKS) for route in routes]) for routes in pairs]
    uses = Incidence.of(RouteSet.from_lists(np.arange(20), np.arange(20), pairs, LINKS))
    by_link = random.random(LINKS)
    by_route = random.random(sum(map(len, pairs)))
    assert uses.along(by_link) == pytest.approx(np.vstack(dense) @ by_link)
    assert uses.onto(by_route) == pytest.approx(by_route @ np.vstack(dense))
    shares = [own / np.maximum(own.sum(axis=0), 1) for own in dense]
    assert uses.own_lengths(by_link) == pytest.approx(np.vstack(shares) @ by_link)
    differing = [own * ~(own == 1).all(axis=0) for own in dense]
    assert uses.without_common_links().along(by_link) == pytest.approx(np.vstack(differing) @ by_link)
