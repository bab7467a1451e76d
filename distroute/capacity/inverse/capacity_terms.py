"""One capacity of the inverse model on its own: the prior and capacity terms, solved exactly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distroute.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class CapacityTerms:
    """The capacity is `constant + flow @ values`, and must be at least `used`.

    Entries come in order of decreasing flow, which is positive: the first buys the most capacity for a
    given distance from the prior.
    """

    entries: Ints  # places among all free entries
    flow: Floats
    prior: Floats
    lower: Floats
    upper: Floats
    constant: float
    used: float
    observed: float
    gamma: float  # 0 if the capacity was not observed
    margin: float  # capacities this close count as equal

    @cached_property
    def nearest(self) -> Floats:
        return np.clip(self.prior, self.lower, self.upper)

    @property
    def shortfall(self) -> float:
        """The flow beyond the most capacity that the bounds allow."""
        return self.used - self.capacity(self.upper)

    @property
    def can_bind(self) -> bool:
        return self.capacity(self.lower) <= self.used + self.margin

    @cached_property
    def binding(self) -> Floats:
        """The cheapest values under which the link is full."""
        return self.made_binding(self.nearest)

    @cached_property
    def feasible(self) -> Floats:
        """The cheapest values under which the flow fits."""
        values = self.nearest.copy()
        for k in range(len(values) if self.gamma else 0):
            # Move an entry until the pull of the observation has fallen to the price of moving it.
            gap = self.observed - self.capacity(values)
            move = np.sign(gap) * max(abs(gap) - 1 / (2 * self.gamma * self.flow[k]), 0.0) / self.flow[k]
            values[k] = np.clip(values[k] + move, self.lower[k], self.upper[k])
        return values if self.capacity(values) > self.used else self.binding

    def capacity(self, values: Floats) -> float:
        return self.constant + float(self.flow @ values)

    def misfit(self, values: Floats) -> float:
        return self.gamma * (self.capacity(values) - self.observed) ** 2 if self.gamma else 0.0

    def cost(self, values: Floats) -> float:
        return float(np.abs(values - self.prior).sum()) + self.misfit(values)

    def made_binding(self, start: Floats, order: Ints | None = None) -> Floats:
        """Move one entry after another until the link is full."""
        values = np.clip(start, self.lower, self.upper)
        for k in range(len(values)) if order is None else order:
            wanted = values[k] + (self.used - self.capacity(values)) / self.flow[k]
            values[k] = min(max(wanted, self.lower[k]), self.upper[k])
            if values[k] == wanted:
                break
        return values

    def vertex(self, direction: Floats) -> Floats:
        """Of the values under which the link is full, those farthest along a direction."""
        return self.made_binding(self.lower, np.argsort(-direction / self.flow, kind="stable"))
