"""Link times and logit choice, written a second time from the model's statement."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Flags, Floats, Ints, members, offsets
from distroute.compiler import njit
from distroute.negotiation.problem import ChoiceModel
from distroute.negotiation.verification.incidence import Incidence
from distroute.network.graph import Network
from distroute.network.routes import RouteSet


@dataclass(frozen=True, eq=False)
class LinkTimes:
    """Each link's time is the sum of `factor * (load / capacity) ** power` over its terms."""

    factor: Floats  # (terms, links)
    power: Floats  # (terms, links)
    capacity: Floats
    background: Floats

    def time(self, flow: Floats | float) -> Floats:
        return (self.factor * self._load(flow) ** self.power).sum(axis=0)

    def slope(self, flow: Floats) -> Floats:
        load = np.maximum(self._load(flow), 1e-12)
        return (self.factor * self.power * load ** (self.power - 1)).sum(axis=0) / self.capacity

    def _load(self, flow: Floats | float) -> Floats:
        return np.maximum(flow + self.background, 0.0) / self.capacity


class UserSlice(NamedTuple):
    pair: Ints
    beta: Floats
    participates: Flags
    first_offer: Ints  # where each user's offers start in `Model.offers`
    arrival: Floats | None = None  # in a peak: the preferred one, in minutes after midnight


class Choices(NamedTuple):
    """One block's response. Cells run user after user, each with the routes of its pair."""

    share: Floats  # by cell
    logsum: Floats  # by user


class Totals(NamedTuple):
    """Sums over all users."""

    flow: Floats  # by route
    paid: Floats  # by route
    diversion: Floats  # each pair's square of the fall in route flow with route time, row after row


@dataclass(frozen=True, eq=False)
class Model:
    """utility = scale * (participates * offer - beta * time) + utility + path_size * ln(path size)"""

    network: Network
    links: LinkTimes
    routes: RouteSet
    users: Callable[[], Iterable[UserSlice]]  # they may be too many to hold at once
    offers: Floats
    offered: Ints  # by pair: how many of its routes, the first, have an offer
    scale: float
    utility: Floats  # by route
    path_size: float
    length: Floats  # by link
    choice_model: ChoiceModel | None
    beta_factor: float = 1.0  # below 1 on the way to an equilibrium far above capacity

    @cached_property
    def uses(self) -> Incidence:
        return Incidence.of(self.routes)

    @cached_property
    def differing(self) -> Incidence:
        return self.uses.without_common_links()

    @cached_property
    def fixed_utility(self) -> Floats:
        if not self.path_size:
            return self.utility
        own = self.uses.own_lengths(self.length)
        whole = self.uses.along(self.length)
        return self.utility + self.path_size * np.log(
            np.where(whole > 0, own, 1) / np.where(whole > 0, whole, 1)
        )

    @cached_property
    def row_start(self) -> Ints:
        """Where each route's row starts in `Totals.diversion`."""
        return offsets(np.diff(self.routes.pair_start)[self.routes.pair])

    def no_totals(self) -> Totals:
        count = self.routes.route_count
        return Totals(np.zeros(count), np.zeros(count), np.zeros(self.row_start[-1]))

    def diversion_matrix(self, totals: Totals) -> csr_array:
        columns = members(self.routes.pair_start, self.routes.pair)
        return csr_array((totals.diversion, columns, self.row_start), shape=(self.routes.route_count,) * 2)

    def choose(self, block: UserSlice, route_time: Floats, totals: Totals, *, with_offers: bool) -> Choices:
        """A block's choices, which are added to `totals`."""
        paid = block.participates & with_offers
        start = self.routes.pair_start.astype(np.int64)
        choices = Choices(np.empty(np.diff(start)[block.pair].sum()), np.empty(len(block.pair)))
        _choose(
            (block.pair.astype(np.int64), self.beta_factor * block.beta),
            (np.array(self.offers), block.first_offer.astype(np.int64), self.offered[block.pair] * paid),
            (start, np.array(self.row_start), np.array(route_time), np.array(self.fixed_utility)),
            float(self.scale),
            choices,
            totals,
        )
        return choices

    def respond(self, route_time: Floats, *, with_offers: bool) -> Totals:
        totals = self.no_totals()
        for block in self.users():
            self.choose(block, route_time, totals, with_offers=with_offers)
        return totals


@njit(cache=True)
def _choose(
    users: tuple[Ints, Floats],
    offers: tuple[Floats, Ints, Ints],
    routes: tuple[Ints, Ints, Floats, Floats],
    scale: float,
    choices: Choices,
    totals: Totals,
) -> None:
    pair, beta = users
    offer, first_offer, offered = offers
    start, row_start, time, fixed = routes
    share, logsum = choices
    flow, paid, diversion = totals
    cell = 0
    for user in range(len(pair)):
        first, count = start[pair[user]], start[pair[user] + 1] - start[pair[user]]
        best, total = -np.inf, 0.0
        for p in range(count):
            money = offer[first_offer[user] + p] if p < offered[user] else 0.0
            # Times are taken from the first route's, so that long ones cost no digits.
            share[cell + p] = (
                scale * (money - beta[user] * (time[first + p] - time[first])) + fixed[first + p]
            )
            best = max(best, share[cell + p])
        for p in range(count):
            share[cell + p] = np.exp(share[cell + p] - best)
            total += share[cell + p]
        logsum[user] = best + np.log(total) - scale * beta[user] * time[first]
        for p in range(count):
            share[cell + p] /= total
        for p in range(count):
            trips, row = share[cell + p], row_start[first + p]
            flow[first + p] += trips
            if p < offered[user]:
                paid[first + p] += trips * offer[first_offer[user] + p]
            for q in range(count):
                diversion[row + q] += scale * beta[user] * trips * ((p == q) - share[cell + q])
        cell += count
