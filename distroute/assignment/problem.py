"""What is assigned, and the flows that come of it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from distroute.arrays import Flags, Floats, Ints, offsets, owners
from distroute.errors import InputError
from distroute.network.costs import LinkCosts
from distroute.network.demand import Demand
from distroute.network.graph import Network
from distroute.network.routes import RouteSet


@dataclass(frozen=True, eq=False)
class UserClass:
    name: str
    demand: Demand
    charge: Floats  # (links,) the weighted toll and distance, in time units
    barred: Flags | None = None  # (links,) those that it may not take


@dataclass(frozen=True, eq=False)
class Problem:
    """The pairs of a problem are those of its first class, then those of the second, and so on."""

    network: Network
    costs: LinkCosts
    classes: tuple[UserClass, ...]

    @staticmethod
    def of_demand(network: Network, costs: LinkCosts, demand: Demand) -> "Problem":
        """One class, which minds time alone."""
        return Problem(network, costs, (UserClass("all", demand, np.zeros(network.link_count)),))

    @cached_property
    def class_start(self) -> Ints:
        return offsets([len(users.demand.volume) for users in self.classes])

    @cached_property
    def class_pairs(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.class_start.tolist())]

    @cached_property
    def pair_class(self) -> Ints:
        return owners(self.class_start)

    @cached_property
    def origin(self) -> Ints:
        return np.concatenate([users.demand.origin for users in self.classes])

    @cached_property
    def destination(self) -> Ints:
        return np.concatenate([users.demand.destination for users in self.classes])

    @cached_property
    def volume(self) -> Floats:
        return np.concatenate([users.demand.volume for users in self.classes]).astype(float)

    @cached_property
    def charge(self) -> Floats:
        """(classes, links)"""
        return np.array([users.charge for users in self.classes], dtype=float)

    @cached_property
    def search_charge(self) -> Floats:
        """(classes, links): the charge, but infinite where a class is barred, so no search goes there."""
        return np.array(
            [c.charge if c.barred is None else np.where(c.barred, np.inf, c.charge) for c in self.classes],
            dtype=float,
        )


@dataclass(frozen=True, eq=False)
class Assignment:
    """Route flows, the link flows that they add up to, and the gap of those flows."""

    routes: RouteSet
    route_flow: Floats
    class_flow: Floats  # (classes, links)
    objective: float
    relative_gap: float
    status: str  # converged, stalled or iteration_limit
    gaps: tuple[float, ...]  # by iteration, from the first loading on

    @property
    def flow(self) -> Floats:
        return self.class_flow.sum(axis=0)

    @property
    def converged(self) -> bool:
        return self.status == "converged"


def reject_overflow(problem: Problem) -> None:
    """No link can carry more than the whole demand, so costs that are safe there are safe throughout."""
    total = float(problem.volume.sum())
    with np.errstate(all="ignore"):
        unsafe = ~(total * (problem.costs.time(total) + problem.charge.max(axis=0)) < 1e280)
    if unsafe.any():
        raise InputError(
            f"the cost of link {problem.network.link_ids[unsafe.argmax()]!r} overflows at a flow of "
            f"{total:g}, the whole demand; check its capacity and power, and the units of the demand"
        )
