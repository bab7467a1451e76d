"""The offers that later starts begin from."""

import numpy as np

from distroute.arrays import Floats
from distroute.network.routes import RouteSet


def random_offers(routes: RouteSet, best: Floats, logit_scale: float, seed: int, start: int) -> Floats:
    """The `best` offers with those of half the pairs drawn anew; in every fourth start, those of all pairs.

    Local optima differ mostly in which route a few pairs are paid to take, so most offers are worth keeping.
    """
    random = np.random.default_rng([seed, 2, start])
    is_drawn = (random.permutation(routes.pair_count) < routes.pair_count / 2) | (start % 4 == 0)
    drawn = random.uniform(0, 2.0 ** random.uniform(1, 4), len(best)) / logit_scale
    offers = np.where(is_drawn[routes.pair], drawn, best)
    return offers - np.minimum.reduceat(offers, routes.pair_start[:-1])[routes.pair]
