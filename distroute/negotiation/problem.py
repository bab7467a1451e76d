"""Who travels where, and what the operator wants."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Flags, Floats, Ints, offsets, owners
from distroute.network.costs import LinkCosts
from distroute.network.graph import Network
from distroute.network.routes import RouteSet

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, eq=False)
class Users:
    """Pair w has the users `start[w]:start[w + 1]`, at least one."""

    ids: "pl.Series"
    start: Ints
    alpha: Floats
    beta: Floats

    def __len__(self) -> int:
        return len(self.beta)

    @property
    def counts(self) -> Ints:
        return np.diff(self.start)


@dataclass(frozen=True, eq=False)
class Site:
    """A site group: destinations whose visitors should have like travel times."""

    name: str
    weight: float
    nodes: Ints


@dataclass(frozen=True, eq=False)
class Problem:
    network: Network
    costs: LinkCosts
    routes: RouteSet
    users: Users
    sites: tuple[Site, ...]
    value_of_time: float
    equity_weight: float

    @cached_property
    def membership(self) -> csr_array:
        """(site groups, pairs): 1 where the pair heads for the group."""
        pairs = [np.flatnonzero(np.isin(self.routes.destination, site.nodes)) for site in self.sites]
        start = offsets([len(some) for some in pairs])
        columns = np.concatenate([*pairs, np.zeros(0, dtype=int)])
        return csr_array((np.ones(len(columns)), columns, start), shape=(len(pairs), self.routes.pair_count))

    @property
    def site_weights(self) -> Floats:
        return np.array([site.weight for site in self.sites], dtype=float)

    def among(self, kept: Flags) -> Self:
        """The problem of some of the users, without the pairs that then have none."""
        users = self.users
        counts = np.bincount(owners(users.start)[kept], minlength=self.routes.pair_count)
        rest = Users(users.ids.filter(kept), offsets(counts[counts > 0]), users.alpha[kept], users.beta[kept])
        return replace(self, routes=self.routes.take(np.flatnonzero(counts)), users=rest)


@dataclass(frozen=True)
class Costs:
    """M, I and E: what the operator weighs."""

    travel_time: float
    incentive_cost: float
    inequity: float


@dataclass(frozen=True)
class Objective:
    """J = (M + I / lambda) / M0 + kappa E / E0, where M0 and E0 are the baseline's."""

    baseline: Costs
    value_of_time: float
    equity_weight: float

    def __call__(self, costs: Costs) -> float:
        spent = costs.travel_time + costs.incentive_cost / self.value_of_time
        # On a network where travel takes no time, the baseline still scores 1.
        efficiency = spent / self.baseline.travel_time if self.baseline.travel_time else 1 + spent
        inequity = costs.inequity / self.baseline.inequity if self.baseline.inequity else 0.0
        return efficiency + self.equity_weight * inequity

    @property
    def time_per_inequity(self) -> float:
        """What a unit of E is worth in travel time."""
        baseline = self.baseline
        return self.equity_weight * baseline.travel_time / baseline.inequity if baseline.inequity else 0.0
