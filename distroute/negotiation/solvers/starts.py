"""How many starts a problem gets by default, and the offers that the later ones begin from."""

import numpy as np

from distroute.arrays import Floats, owners
from distroute.negotiation.problem import Problem
from distroute.negotiation.settings import NegotiateSettings

_MOST_PAIRS, _MOST_USERS = 5000, 1_000_000  # for which further starts take seconds


def default_starts(problem: Problem, settings: NegotiateSettings) -> int:
    """Four where one often ends in a poor optimum: an equity term with non-participants, or with a hedge.

    Further starts would lengthen the time to agreement that a radio is there to measure.
    """
    has_poor_optima = (
        problem.sites and problem.equity_weight and (problem.users.participation < 1 or problem.hedge)
    )
    is_small = problem.routes.pair_count <= _MOST_PAIRS and len(problem.users) <= _MOST_USERS
    return 4 if has_poor_optima and is_small and not (settings.radio or problem.peak) else 1


def random_offers(problem: Problem, best: Floats, seed: int, start: int) -> Floats:
    """The `best` offers with those of half the pairs drawn anew; in every fourth start, those of all pairs.

    Local optima differ mostly in which route a few pairs are paid to take, so most offers are worth keeping.
    """
    random = np.random.default_rng([seed, 2, start])
    routes = problem.routes
    pair = owners(problem.offer_start)
    is_drawn = (random.permutation(routes.pair_count) < routes.pair_count / 2) | (start % 4 == 0)
    drawn = random.uniform(0, 2.0 ** random.uniform(1, 4), len(best)) / problem.logit_scale
    offers = problem.allowed(np.where(is_drawn[pair], drawn, best))
    return offers - np.minimum.reduceat(offers, problem.offer_start[:-1])[pair]
