"""The local minimisation of a site group: weight * sum (T_i - mean T) ** 2 over its members, plus penalties.

It takes no logarithm, so none of its copies is bounded. As for users, the other copies enter through a price
on each link. A Gauss-Newton step solves for one unknown a member: the slope of the term in its time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.negotiation.solvers.consensus_admm.link_table import link_times
from distroute.negotiation.solvers.consensus_admm.pair_step import MOST_STEPS


@dataclass(frozen=True, eq=False)
class SiteProblem:
    site_weight: float
    row_start: Ints  # the own copies of each member
    own_links: Floats  # (own copies, links)
    target: Floats
    rho: Floats
    table: Floats
    sensitivity: Floats  # (links, links)
    flow: Floats  # of the other copies at their targets

    def minimise(self, copy: Floats, price: Floats, accuracy: float) -> tuple[Floats, Floats]:
        point = self._point(copy, price)
        threshold = 1e-14 * point.value
        for _ in range(MOST_STEPS):
            copy_step, price_step, decrement = self._newton_direction(point)
            if not decrement > threshold:
                break
            threshold = max(threshold, accuracy * decrement)
            for length in 0.5 ** np.arange(30):
                trial = self._point(point.copy + length * copy_step, point.price + length * price_step)
                if trial.value <= point.value - 0.1 * length * decrement:
                    break
            else:
                break
            point = trial
        return point.copy, point.price

    def _point(self, copy: Floats, price: Floats) -> "_Point":
        displaced, (time, slope) = self.sensitivity @ price, np.empty((2, len(price)))
        link_times(self.table, self.flow + copy @ self.own_links - displaced, time, slope)
        route_time = self.own_links @ time
        trip = np.add.reduceat(copy * route_time, self.row_start[:-1])
        from_mean = trip - trip.mean()
        value = (
            self.site_weight * from_mean @ from_mean
            + (self.rho @ (copy - self.target) ** 2 + price @ displaced) / 2
        )
        return _Point(copy, price, displaced, slope, route_time, from_mean, float(value))

    def _newton_direction(self, at: "_Point") -> tuple[Floats, Floats, float]:
        """The step in own copies and in prices, and how fast the objective falls along it."""
        rows, links, count = self.row_start[:-1], self.own_links, len(at.from_mean)
        by_flow = np.add.reduceat(at.copy[:, None] * links, rows) * at.slope  # of each member's time
        time_over_rho, deviation = at.route_time / self.rho, at.copy - self.target
        direct = np.add.reduceat(time_over_rho[:, None] * links, rows)
        mixed = (by_flow @ self._total_sensitivity / 2 + direct) @ by_flow.T
        gram = mixed + mixed.T + np.diag(np.add.reduceat(time_over_rho * at.route_time, rows))
        gram -= gram.mean(axis=0)
        # The members' times, linearised, if every copy went back to its target.
        relaxed = (
            at.from_mean
            - np.add.reduceat(at.route_time * deviation, rows)
            + by_flow @ (at.displaced - deviation @ links)
        )
        scale = 2 * self.site_weight
        time_gradient = np.linalg.solve(np.eye(count) + scale * gram, scale * (relaxed - relaxed.mean()))

        sizes, price = np.diff(self.row_start), time_gradient @ by_flow
        copy_step = -deviation - np.repeat(time_gradient, sizes) * time_over_rho - links @ price / self.rho
        marginal = scale * at.from_mean @ by_flow
        gradient = (
            scale * np.repeat(at.from_mean, sizes) * at.route_time + links @ marginal + self.rho * deviation
        )
        decrement = (marginal - at.price) @ (self.sensitivity @ price - at.displaced) - gradient @ copy_step
        return copy_step, price - at.price, float(decrement)

    @cached_property
    def _total_sensitivity(self) -> Floats:
        """Of the other and the own copies together."""
        return self.sensitivity + self.own_links.T @ (self.own_links / self.rho[:, None])


@dataclass(frozen=True, eq=False)
class _Point:
    copy: Floats
    price: Floats
    displaced: Floats
    slope: Floats
    route_time: Floats
    from_mean: Floats  # of each member's time to the mean
    value: float
