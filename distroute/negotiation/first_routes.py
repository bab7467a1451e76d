"""The routes that closing starts from, which must not change with every change of a factor.

They come from a user equilibrium. There a pair's used routes all take the same time, so round-off decides
which few are kept: 0.4% more demand moved a busy link's flow by up to a third. A fit to counts would be a fit
to that chance. So they are found with `demand_factor` and `capacity_factor` rounded to a power of three,
which is 1 from 0.58 to 1.73. Closing and pruning then suit the sets to the true factors.
"""

from collections.abc import Callable

import numpy as np

from distroute.network.demand import Demand, pair_keys
from distroute.network.routes import RouteSet, joined

_BASE = 3.0


def anchor(factor: float) -> float:
    return float(_BASE ** round(np.log(factor) / np.log(_BASE)))


def for_pairs_of(travelling: Demand, routes: RouteSet, find: Callable[[Demand], RouteSet]) -> RouteSet:
    """The routes of the pairs that have users. Another sample of users can lack a few small pairs."""
    wanted = pair_keys(travelling.origin, travelling.destination)
    if np.array_equal(wanted, pair_keys(routes.origin, routes.destination)):
        return routes
    if (lacks := ~np.isin(wanted, pair_keys(routes.origin, routes.destination))).any():
        others = Demand(travelling.origin[lacks], travelling.destination[lacks], travelling.volume[lacks])
        routes = joined([routes, find(others)])
    keys = pair_keys(routes.origin, routes.destination)
    order = np.argsort(keys)
    return routes.take(order[np.searchsorted(keys[order], wanted)])
