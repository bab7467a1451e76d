"""Logit choice among the routes of each pair."""

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.compiler import njit


@njit(cache=True)
def logit_shares(pair_start: Ints, utility: Floats) -> tuple[Floats, Floats]:
    """Each route's share of its pair, and each pair's log-sum of exponentiated utilities."""
    share = np.empty(len(utility))
    logsum = np.empty(len(pair_start) - 1)
    for pair in range(len(logsum)):
        first, end = pair_start[pair], pair_start[pair + 1]
        best = -np.inf
        for route in range(first, end):
            best = max(best, utility[route])
        total = 0.0
        for route in range(first, end):
            share[route] = np.exp(utility[route] - best)
            total += share[route]
        for route in range(first, end):
            share[route] /= total
        logsum[pair] = best + np.log(total)
    return share, logsum


@njit(cache=True)
def flow_change(pair_start: Ints, route_flow: Floats, utility_change: Floats) -> Floats:
    """The first-order change in logit route flows that a change in utilities brings."""
    change = np.zeros(len(route_flow))
    for pair in range(len(pair_start) - 1):
        volume = weighted = 0.0
        for route in range(pair_start[pair], pair_start[pair + 1]):
            volume += route_flow[route]
            weighted += route_flow[route] * utility_change[route]
        if volume > 0:
            for route in range(pair_start[pair], pair_start[pair + 1]):
                change[route] = route_flow[route] * (utility_change[route] - weighted / volume)
    return change
