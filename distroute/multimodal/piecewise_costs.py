"""Link times interpolated between multiples of a flow step."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from distroute.arrays import Floats
from distroute.network.costs import LinkCosts

_SUMMED = 256


@dataclass(frozen=True, eq=False)
class PiecewiseLinearCosts(LinkCosts):
    """The knots are multiples of `step` in flow + empty; the background is no part of that."""

    step: float = 1.0
    empty: Floats | float = 0.0

    @classmethod
    def of(cls, costs: LinkCosts, step: float) -> Self:
        return cls(**{field.name: getattr(costs, field.name) for field in fields(LinkCosts)}, step=step)

    def time(self, flow: Floats | float) -> Floats:
        knot, beyond = self._split(flow)
        return super().time(knot) + beyond * self.slope(flow)

    def slope(self, flow: Floats | float) -> Floats:
        knot, _ = self._split(flow)
        return (super().time(knot + self.step) - super().time(knot)) / self.step

    def integral(self, flow: Floats | float) -> Floats:
        """From an empty road. Chords past the first `_SUMMED` follow the Euler-Maclaurin formula."""
        knot, beyond = self._split(flow)
        near = np.minimum(knot, _SUMMED * self.step)
        knots = np.arange(round(float(near.max()) / self.step) + 1, dtype=np.float64)[:, None] * self.step
        times = super().time(knots)
        summed = ((times[1:] + times[:-1]) * (knots[1:] < near + self.step / 2)).sum(axis=0) * self.step / 2
        far = super().integral(knot) - super().integral(near)
        far += self.step**2 / 12 * (super().slope(knot) - super().slope(near))
        return summed + far + beyond * (super().time(knot) + self.time(flow)) / 2

    def _split(self, flow: Floats | float) -> tuple[Floats, Floats]:
        """The multiple of the step at or below each flow, and the rest."""
        flow = np.maximum(flow + self.empty, np.zeros_like(self.capacity))
        knot = np.floor(flow / self.step) * self.step
        return knot, flow - knot


def with_empty_flow(costs: LinkCosts, empty: Floats) -> LinkCosts:
    """The times that riders meet when these empty vehicles share the roads."""
    if isinstance(costs, PiecewiseLinearCosts):
        return replace(costs, empty=empty)
    return replace(costs, background=costs.background + empty)
