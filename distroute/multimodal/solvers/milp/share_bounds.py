"""From bounds on link utilities to bounds on the shares that the threshold rule can give."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from distroute.arrays import Floats
from distroute.network.route_loading import route_totals
from distroute.network.routes import RouteSet


@dataclass(frozen=True)
class Threshold:
    """A route in use has a share of at least `epsilon`; a dropped one an implied log share up to `cut`."""

    epsilon: float
    band: float
    pieces: int

    @property
    def cut(self) -> float:
        return float(np.log(self.epsilon)) + self.band - 1e-6  # "below" is strict

    @cached_property
    def log_knots(self) -> Floats:
        return np.linspace(np.log(self.epsilon), 0.0, self.pieces + 1)

    @property
    def chord_error(self) -> float:
        """The most by which a chord lies below the logarithm."""
        return float(np.log(self.epsilon) / self.pieces) ** 2 / 8


def log_share_bounds(routes: RouteSet, low: Floats, high: Floats, rule: Threshold) -> tuple[Floats, Floats]:
    """Bounds on each route's implied log share, when link utilities lie between `low` and `high`."""
    worst, best = route_totals(routes, low), route_totals(routes, high)
    # No implied share is above 1, which settles most routes without comparing them in pairs.
    upper = np.minimum(best - np.maximum.reduceat(worst, routes.pair_start[:-1])[routes.pair], 0.0)
    lower = np.full(routes.route_count, -np.inf)
    for pair in range(routes.pair_count):
        every = np.arange(routes.pair_start[pair], routes.pair_start[pair + 1])
        near = every[upper[every] >= rule.log_knots[0]]
        # The links that two routes share cancel out of their difference.
        uses = routes.incidence[near]
        shared = ((uses > 0) @ (uses > 0).multiply(high - low).T).toarray()
        most_ahead = best[near, None] - worst[near] - shared  # [q, r]: U_q - U_r at its greatest
        lower[near] = -logsumexp(most_ahead, axis=0) - rule.chord_error
        among_near = -logsumexp(-most_ahead.T, axis=0)
        for _ in range(3):
            # The implied shares add up to at most 1, plus those of the routes that may be dropped.
            dropped = np.exp(np.minimum(upper[near], rule.cut))[lower[near] <= rule.cut].sum()
            upper[near] = np.minimum(upper[near], among_near + np.log1p(dropped))
    return lower - 1e-9, upper + 1e-9
