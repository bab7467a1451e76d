"""The local minimisation of a site group: weight * sum (T_i - mean T) ** 2 over its members, plus penalties.

It takes no logarithm, so none of its copies is bounded. As for users, the other copies enter through a price
on each link. A Gauss-Newton step solves for one unknown a member: the slope of the term in its time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.negotiation.solvers.consensus_admm.pair_step import MOST_STEPS
from distroute.negotiation.solvers.consensus_admm.roads import link_times


@dataclass(frozen=True, eq=False)
class SiteProblem:
    site_weight: float
    row_start: Ints  # the own cells of each member
    own_links: Floats  # (own cells, links)
    target: Floats
    weight: Floats
    table: Floats
    compliance: Floats  # (links, links)
    flow: Floats  # of the other copies at their targets

    def minimise(self, copy: Floats, price: Floats, accuracy: float) -> tuple[Floats, Floats]:
        point = self._point(copy, price)
        enough = 1e-14 * point.value
        for _ in range(MOST_STEPS):
            copy_step, price_step, promise = self._direction(point)
            if not promise > enough:
                break
            enough = max(enough, accuracy * promise)
            for length in 0.5 ** np.arange(30):
                trial = self._point(point.copy + length * copy_step, point.price + length * price_step)
                if trial.value <= point.value - 0.1 * length * promise:
                    break
            else:
                break
            point = trial
        return point.copy, point.price

    def _point(self, copy: Floats, price: Floats) -> "_Point":
        shed, (time, slope) = self.compliance @ price, np.empty((2, len(price)))
        link_times(self.table, self.flow + copy @ self.own_links - shed, time, slope)
        cell_time = self.own_links @ time
        trip = np.add.reduceat(copy * cell_time, self.row_start[:-1])
        gap = trip - trip.mean()
        value = self.site_weight * gap @ gap + (self.weight @ (copy - self.target) ** 2 + price @ shed) / 2
        return _Point(copy, price, shed, slope, cell_time, gap, float(value))

    def _direction(self, at: "_Point") -> tuple[Floats, Floats, float]:
        """The step in own copies and in prices, and how fast the objective falls along it."""
        rows, links, count = self.row_start[:-1], self.own_links, len(at.gap)
        by_flow = np.add.reduceat(at.copy[:, None] * links, rows) * at.slope  # of each member's time
        give, away = at.cell_time / self.weight, at.copy - self.target
        direct = np.add.reduceat(give[:, None] * links, rows)
        mixed = (by_flow @ self._all_compliance / 2 + direct) @ by_flow.T
        gram = mixed + mixed.T + np.diag(np.add.reduceat(give * at.cell_time, rows))
        gram -= gram.mean(axis=0)
        # The members' times, linearised, if every copy went back to its target.
        relaxed = at.gap - np.add.reduceat(at.cell_time * away, rows) + by_flow @ (at.shed - away @ links)
        scale = 2 * self.site_weight
        pull = np.linalg.solve(np.eye(count) + scale * gram, scale * (relaxed - relaxed.mean()))

        sizes, price = np.diff(self.row_start), pull @ by_flow
        copy_step = -away - np.repeat(pull, sizes) * give - links @ price / self.weight
        marginal = scale * at.gap @ by_flow
        gradient = scale * np.repeat(at.gap, sizes) * at.cell_time + links @ marginal + self.weight * away
        promise = (marginal - at.price) @ (self.compliance @ price - at.shed) - gradient @ copy_step
        return copy_step, price - at.price, float(promise)

    @cached_property
    def _all_compliance(self) -> Floats:
        """With the give of the own copies."""
        return self.compliance + self.own_links.T @ (self.own_links / self.weight[:, None])


@dataclass(frozen=True, eq=False)
class _Point:
    copy: Floats
    price: Floats
    shed: Floats
    slope: Floats
    cell_time: Floats
    gap: Floats  # of each member's time to the mean
    value: float
