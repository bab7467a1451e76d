"""Who travels, over which routes, how they choose, and the total time and revenue of a day."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from distroute.arrays import Floats, Ints
from distroute.errors import InputError
from distroute.executor import blocks_of
from distroute.network.costs import LinkCosts

_PROBIT_REACH = 8.0  # standard deviations


class Pair(NamedTuple):
    """The travellers of one origin-destination pair, and the positions of their routes."""

    travellers: int
    routes: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Problem:
    """Arrays of counts, times, tolls and shares have the routes on their first axis."""

    pairs: tuple[Pair, ...]
    link_ids: tuple[str, ...]
    costs: LinkCosts
    incidence: Floats  # (routes, links)
    theta: float | None  # None for probit choice
    sigma: float | None
    memory_weights: tuple[float, ...]  # the latest day first

    @property
    def route_count(self) -> int:
        return len(self.incidence)

    @property
    def memory(self) -> int:
        return len(self.memory_weights)

    @property
    def demand(self) -> Floats:
        """For each route, the travellers of its pair."""
        demand = np.empty(self.route_count)
        for pair in self.pairs:
            demand[list(pair.routes)] = pair.travellers
        return demand

    def times(self, flows: Floats | Ints) -> Floats:
        """Route times for (routes, days) flows."""
        times = np.empty(flows.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            for block in blocks_of(flows.shape[1], 2**14):
                times[:, block] = self.incidence @ self.costs.time(flows[:, block].T @ self.incidence).T
        if not (np.abs(times) < 1e60).all():
            raise InputError("a route's time overflows when it is loaded; check the links' coefficients")
        return times

    def tstt(self, flows: Floats | Ints) -> Floats:
        """Total system travel time, T(x) = sum_i x_i t_i(x)."""
        return (flows * self.times(flows)).sum(axis=0)

    def shares(self, cost: Floats) -> Floats:
        """q_i, proportional within a pair to exp(-theta cost_i), where cost is remembered time plus toll."""
        if len(self.pairs) == 1:
            return self._choose(cost)
        shares = np.empty_like(cost)
        for pair in self.pairs:
            shares[list(pair.routes)] = self._choose(cost[list(pair.routes)])
        return shares

    def revenue(self, shares: Floats, tolls: Floats) -> Floats:
        """The expected revenue of one day, b = n sum_i q_i u_i."""
        return np.tensordot(self.demand, shares * tolls, 1)

    def _choose(self, cost: Floats) -> Floats:
        return probit(cost, self.sigma) if self.sigma else softmax(-(self.theta or 0.0) * cost, axis=0)


def checked_state(pairs: tuple[Pair, ...], counts: list[int], name: str) -> Ints:
    """One day's route counts as a user gave them, under the setting or flag `name`."""
    routes = sum(len(pair.routes) for pair in pairs)
    if len(counts) != routes:
        raise InputError(f"{name} {counts}: has {len(counts)} counts; give one for each of {routes} routes")
    if min(counts) < 0:
        raise InputError(f"{name} {counts}: a count cannot be negative")
    for pair in pairs:
        total = sum(counts[route] for route in pair.routes)
        if total != pair.travellers:
            where = f" on routes {', '.join(str(route + 1) for route in pair.routes)}" * (len(pairs) > 1)
            raise InputError(
                f"{name} {counts}: the counts{where} add up to {total}; "
                f"they must add up to the {pair.travellers} travellers"
            )
    return np.array(counts, dtype=np.int64)


def probit(cost: Floats, sigma: float) -> Floats:
    """The chance that each route is the cheapest, under independent normal noise."""
    excess = np.minimum((cost - cost.min(axis=0)) / sigma, 25.0)
    if len(cost) == 2:
        return ndtr((excess[::-1] - excess) / np.sqrt(2))
    # Integrate over the least noisy cost. On so smooth an integrand the trapezoid rule is good to 1e-11.
    weight = np.zeros_like(excess)
    for least in np.arange(-_PROBIT_REACH, _PROBIT_REACH, 0.8 / np.sqrt(len(cost))):
        margin = excess - least
        dearer = ndtr(margin)
        weight += np.exp(-0.5 * margin**2) / dearer * dearer.prod(axis=0)
    return weight / weight.sum(axis=0)
