"""Who travels where, and what the operator wants."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Flags, Floats, Ints, members, offsets, owners
from distroute.negotiation.peak.schedule import Peak
from distroute.negotiation.users.population import AS_STATED, Population, Uptake, Users
from distroute.network.costs import LinkCosts
from distroute.network.graph import Network
from distroute.network.routes import RouteSet, path_sizes
from distroute.network.stored_routes import map_parts, of_pairs

if TYPE_CHECKING:
    from distroute.negotiation.peak.incidence import Incidence
    from distroute.negotiation.peak.queues import QueueLinks

_MANY_PAIRS = 20_000  # a product with their routes then takes as long as a call to the actors
_MANY_LINKS = 10_000


@dataclass(frozen=True, eq=False)
class Site:
    """A site group: destinations whose visitors should have like travel times."""

    name: str
    weight: float
    nodes: Ints


class ChoiceModel(Protocol):
    """What a negotiation needs of an estimated model; `choice.route_utility` has it."""

    @property
    def time_weight(self) -> float: ...
    @property
    def notes(self) -> tuple[str, ...]: ...
    def utility(self, routes: RouteSet) -> Floats: ...
    def admissible(self, routes: RouteSet) -> Flags: ...
    def write(self, folder: Path) -> None: ...


@dataclass(frozen=True, eq=False)
class Problem:
    """User v's utility of route p is logit_scale (participates_v offer_p - beta_v t_p) + fixed_utility_p."""

    network: Network
    costs: LinkCosts
    routes: RouteSet
    users: Population
    sites: tuple[Site, ...]
    value_of_time: float
    equity_weight: float
    logit_scale: float = 1.0
    least_loss: float = 0.005  # the money that a user must lose to count as worse off
    path_size: float = 0.0
    budget: float | None = None
    hedge: tuple[float, ...] = ()  # further factors on logit_scale
    route_utility: Floats = field(default_factory=lambda: np.zeros(0))  # as given; zeros if left out
    link_length: Floats = field(default_factory=lambda: np.zeros(0))  # free-flow time if left out
    choice_model: ChoiceModel | None = None  # already in logit_scale and route_utility; judges added routes
    uptake: Uptake = AS_STATED
    peak: Peak | None = None  # then an offer is for a route and a slot, and a link value for a cell

    def __post_init__(self) -> None:
        if not self.route_utility.any():
            object.__setattr__(self, "route_utility", np.zeros(self.routes.route_count))
        if len(self.route_utility) != self.routes.route_count:
            raise ValueError("route_utility must have one value for each route")
        if not len(self.link_length):
            constant = self.costs.polynomial[:, :1].sum(axis=1)
            object.__setattr__(self, "link_length", self.costs.free_flow_time + constant)

    @cached_property
    def fixed_utility(self) -> Floats:
        """By route: the utility that depends on neither offers nor times."""
        if not self.path_size:
            return self.route_utility
        terms = self.path_size, self.link_length
        return np.concatenate(
            list(map_parts(self.routes, fixed_utility, *terms, by_route=[self.route_utility]))
        )

    @property
    def is_large(self) -> bool:
        """Whether its blocks live on the actors, and its solvers spare exchanges by inexact steps."""
        return self.routes.pair_count * self.slots >= _MANY_PAIRS or self.network.link_count >= _MANY_LINKS

    @property
    def slots(self) -> int:
        """The offers that each route has."""
        return self.peak.slots if self.peak else 1

    @property
    def offer_start(self) -> Ints:
        """Where each pair's offers begin. They run route after route, and within a route slot after slot."""
        return self.routes.pair_start * self.slots

    def no_offers(self) -> Floats:
        return np.zeros(self.routes.route_count * self.slots)

    def allowed(self, offers: Floats) -> Floats:
        """In a peak, offers may have to be the same in all slots, or on all routes."""
        return self.peak.allowed(offers, self.routes.pair_start) if self.peak else offers

    @cached_property
    def link_model(self) -> "LinkCosts | QueueLinks":
        """The times for given flows, of the links or of their cells."""
        if not self.peak:
            return self.costs
        from distroute.negotiation.peak.queues import QueueLinks

        return QueueLinks.of(self.costs, self.peak)

    @cached_property
    def view_links(self) -> "LinkCosts | QueueLinks":
        """`link_model` once for each view, side by side."""
        if isinstance(self.link_model, LinkCosts):
            return self.costs.take(np.tile(np.arange(self.costs.size), len(self.view_scales)))
        return self.link_model.in_views(np.array([1.0] * (1 + len(self.hedge)) + [*self._demand_hedge]))

    def incidence_at(self, link_time: Floats) -> "RouteSet | Incidence":
        """What sums link values `along` the offers' routes, and theirs `onto_links`, at these times."""
        if not self.peak:
            return self.routes
        from distroute.negotiation.peak.incidence import Incidence

        cell_time = link_time.reshape(-1, self.peak.cells)
        return Incidence.walk(
            self.routes.route_start, self.routes.links, cell_time, self.slots, self.peak.slot
        )

    @property
    def _demand_hedge(self) -> tuple[float, ...]:
        return self.peak.demand_hedge if self.peak else ()

    @property
    def is_hedged(self) -> bool:
        return len(self.view_scales) > 1

    @property
    def view_scales(self) -> Floats:
        """The logit scale of each view of the travellers: the stated one, then those of the hedges."""
        return self.logit_scale * np.array([1.0, *self.hedge] + [1.0] * len(self._demand_hedge))

    @cached_property
    def membership(self) -> csr_array:
        """(site groups, pairs): 1 where the pair heads for the group."""
        pairs = [np.flatnonzero(np.isin(self.routes.destination, site.nodes)) for site in self.sites]
        start = offsets([len(some) for some in pairs])
        columns = np.concatenate([*pairs, np.zeros(0, dtype=int)])
        return csr_array((np.ones(len(columns)), columns, start), shape=(len(pairs), self.routes.pair_count))

    @cached_property
    def user_routes(self) -> tuple[Ints, Ints, Ints]:
        """Personal offers run user after user: where each user's start, and the user and route of each."""
        pair_start = self.routes.pair_start
        pair = owners(self.users.start)
        start = offsets(np.diff(pair_start)[pair])
        return start, owners(start), members(pair_start, pair)

    @property
    def site_weights(self) -> Floats:
        return np.array([site.weight for site in self.sites], dtype=float)

    def among(self, kept: Flags) -> Self:
        """The problem of some of the users, without the pairs that then have none."""
        users = self.users
        counts = np.bincount(owners(users.start)[kept], minlength=self.routes.pair_count)
        start = offsets(counts[counts > 0])
        pairs = np.flatnonzero(counts)
        own = (values[kept] for values in (users.alpha, *users.in_memory.data))
        rest = Users(users.ids.filter(kept), start, *own)
        utility = self.route_utility[members(self.routes.pair_start, pairs)]
        return replace(self, routes=of_pairs(self.routes, pairs), users=rest, route_utility=utility)


def fixed_utility(routes: RouteSet, given: Floats, path_size: float, link_length: Floats) -> Floats:
    return given + path_size * np.log(path_sizes(routes, link_length))


@dataclass(frozen=True)
class Costs:
    """M, I and E: what the operator weighs."""

    travel_time: float
    incentive_cost: float
    inequity: float
    schedule_delay: float = 0.0  # in a peak
    tastes: float = 0.0  # likewise: the rest of the travellers' whole cost, up to a constant

    @property
    def spent(self) -> float:
        """The time that savings are shares of: M, or in a peak G."""
        return self.travel_time + self.schedule_delay


@dataclass(frozen=True)
class Objective:
    """J = (M + I / lambda) / M0 + kappa E / E0, where M0 and E0 are the baseline's.

    In a peak M also holds schedule delay, and the change in tastes adds to it.
    """

    baseline: Costs
    value_of_time: float
    equity_weight: float

    def __call__(self, costs: Costs) -> float:
        spent = (
            costs.spent + (costs.tastes - self.baseline.tastes) + costs.incentive_cost / self.value_of_time
        )
        # On a network where travel takes no time, the baseline still scores 1.
        efficiency = spent / self.baseline.spent if self.baseline.spent else 1 + spent
        inequity = costs.inequity / self.baseline.inequity if self.baseline.inequity else 0.0
        return efficiency + self.equity_weight * inequity

    @property
    def time_per_inequity(self) -> float:
        """What a unit of E is worth in travel time."""
        baseline = self.baseline
        return self.equity_weight * baseline.spent / baseline.inequity if baseline.inequity else 0.0
