"""The forward model's data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.special import xlogy

from distroute.arrays import Floats, Ints
from distroute.network.demand import Demand
from distroute.network.graph import Network
from distroute.network.route_loading import route_totals
from distroute.network.routes import RouteSet


@dataclass(frozen=True, eq=False)
class Supply:
    """Links, of which those in `limited` have the capacity `base + interactions @ flow`.

    A *row* is a place in `limited`.
    """

    network: Network
    cost: Floats  # (links,)
    modes: tuple[str, ...] | None  # (links,)
    limited: Ints  # (rows,)
    base: Floats  # (rows,)
    interactions: csr_array  # (rows, links)

    @cached_property
    def usage(self) -> csr_array:
        """I - F on the limited rows: flows are feasible when `usage @ flow <= base`."""
        return eye_array(self.network.link_count, format="csr")[self.limited] - self.interactions

    @cached_property
    def row_of(self) -> Ints:
        """The row of each link, or -1 where it is unlimited."""
        rows = np.full(self.network.link_count, -1)
        rows[self.limited] = np.arange(len(self.limited))
        return rows

    def capacity(self, flow: Floats) -> Floats:
        """s = s0 + F v."""
        return self.base + self.interactions @ flow

    def link_ids(self, rows: Ints) -> tuple[str, ...]:
        return tuple(self.network.link_ids[link] for link in self.limited[rows])


@dataclass(frozen=True, eq=False)
class Problem:
    supply: Supply
    demand: Demand
    routes: RouteSet
    alpha: float

    @property
    def binding_slack(self) -> float:
        """A link with less spare capacity than this counts as full."""
        return 1e-7 * float(self.demand.volume.max())


@dataclass(frozen=True, eq=False)
class Solution:
    """If the status is `infeasible`, the multipliers are the proof and the flows mean nothing."""

    status: Literal["optimal", "infeasible", "stalled", "approximate"]
    route_flow: Floats
    iterations: int
    multiplier: Floats | None = None  # (rows,); Frank-Wolfe yields none
    residual: float | None = None
    lower_bound: float | None = None


def objective(problem: Problem, route_flow: Floats) -> float:
    """sum h (ln h - 1) + alpha T . h, for route flows h and route costs T."""
    cost = route_totals(problem.routes, problem.supply.cost)
    return float((xlogy(route_flow, route_flow) + route_flow * (problem.alpha * cost - 1)).sum())
