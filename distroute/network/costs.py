"""Link time as a function of link flow."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.polynomial import polynomial as poly
from numpy.typing import ArrayLike, NDArray

from distroute.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Slopes:
    """The Jacobian of links whose times depend on their own flows alone. A peak's queues have their own."""

    slope: Floats

    def product(self, change: Floats) -> Floats:
        return self.slope * change

    transposed = product


@dataclass(frozen=True, eq=False)
class LinkCosts:
    """At total flow v = flow + background, a link takes

        free_flow_time * (1 + alpha * (v / capacity) ** beta) + sum_k polynomial[k] * v ** k.

    A BPR link has a zero polynomial; a polynomial link has zero free-flow time and unit capacity.
    Methods take the flow without the background.
    """

    free_flow_time: Floats
    capacity: Floats
    alpha: Floats
    beta: Floats
    background: Floats
    polynomial: Floats  # (links, terms), from the constant up; no columns if every link is BPR

    @classmethod
    def bpr(
        cls, free_flow_time: ArrayLike, capacity: ArrayLike, alpha: ArrayLike = 0.15, beta: ArrayLike = 4
    ) -> Self:
        time, cap, a, b = np.array(np.broadcast_arrays(free_flow_time, capacity, alpha, beta), dtype=float)
        return cls(time, cap, a, b, np.zeros_like(time), np.zeros((len(time), 0)))

    @property
    def size(self) -> int:
        return len(self.capacity)

    def time(self, flow: Floats | float) -> Floats:
        total = self._total(flow)
        delay = self.alpha * (total / self.capacity) ** self.beta
        return self.free_flow_time * (1 + delay) + _evaluate(self.polynomial, total)

    def slope(self, flow: Floats | float) -> Floats:
        return self._derivative(flow, 1, self.beta)

    def jacobian(self, flow: Floats) -> "Slopes":
        return Slopes(self.slope(flow))

    def curvature(self, flow: Floats | float) -> Floats:
        return self._derivative(flow, 2, self.beta * (self.beta - 1))

    def integral(self, flow: Floats | float) -> Floats:
        """Time integrated from zero flow to `flow`: a link's Beckmann term."""
        return self._antiderivative(self._total(flow)) - self._antiderivative(self.background)

    def scaled(self, share: Floats | float) -> Self:
        """The costs under which `share` of the traffic meets the same times."""
        return replace(
            self,
            capacity=self.capacity * share,
            background=self.background * share,
            polynomial=self.polynomial / np.reshape(share, (-1, 1)) ** np.arange(self.polynomial.shape[1]),
        )

    def with_capacity(self, factor: Floats | float) -> Self:
        """The costs of roads that each carry `factor` times as much. The background flow stays."""
        return replace(self.scaled(factor), background=self.background)

    def take(self, links: Ints | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[links] for field in fields(self)))

    def _total(self, flow: Floats | float) -> Floats:
        return np.maximum(flow + self.background, 0.0)

    def _derivative(self, flow: Floats | float, order: int, factor: Floats) -> Floats:
        total = self._total(flow)
        # The floor keeps powers below the order finite on an empty link.
        load = np.maximum(total / self.capacity, 1e-12)
        value = self.free_flow_time * self.alpha * factor * load ** (self.beta - order) / self.capacity**order
        if self.polynomial.shape[1] > order:
            value = value + _evaluate(poly.polyder(self.polynomial, order, axis=1), total)
        return value

    def _antiderivative(self, total: Floats) -> Floats:
        delay = self.alpha * (total / self.capacity) ** self.beta / (self.beta + 1)
        mean_polynomial = _evaluate(self.polynomial / np.arange(1, self.polynomial.shape[1] + 1), total)
        return total * (self.free_flow_time * (1 + delay) + mean_polynomial)


def _evaluate(coefficients: NDArray[np.floating], at: Floats) -> Floats | float:
    return np.asarray(poly.polyval(at, coefficients.T, tensor=False)) if coefficients.shape[1] else 0.0
