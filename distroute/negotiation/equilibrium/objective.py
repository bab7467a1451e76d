"""The inequity E from the moments of trip times, and the mean of J over the views.

A view is one of the logit scales under `hedge`; without it there is one. J itself is `problem.Objective`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distroute.arrays import Floats
from distroute.negotiation.equilibrium.adjoint import Weights
from distroute.negotiation.problem import Costs, Objective, Problem

_LEAST_SPREAD = 0.01  # the standard deviation of times to a site group, over their mean


@dataclass(frozen=True, eq=False)
class MeanObjective:
    """The mean of J over the views, each against its own baseline."""

    views: tuple[Objective, ...]
    site_weights: Floats

    @classmethod
    def of(cls, problem: Problem, baseline: tuple[Costs, ...]) -> Self:
        views = (Objective(costs, problem.value_of_time, problem.equity_weight) for costs in baseline)
        return cls(tuple(views), problem.site_weights)

    def __call__(self, costs: tuple[Costs, ...]) -> float:
        return sum(view(own) for view, own in zip(self.views, costs, strict=True)) / len(self.views)

    @property
    def unit(self) -> float:
        """The first view's travel time that is worth a whole unit of the mean."""
        return len(self.views) * (self.views[0].baseline.spent or 1.0)

    def weights(self, site_moments: Floats) -> Weights:
        spent = np.array([view.baseline.spent or 1.0 for view in self.views])
        money = np.array([1 / view.value_of_time for view in self.views])
        equity = np.array([view.time_per_inequity for view in self.views])
        users = site_moments[..., 0]
        time = site_moments[..., 1]
        site = equity[:, None] * self.site_weights * 2 * users
        return Weights(spent[0] / spent, money, site, time / np.maximum(users, 1e-9))


def inequity_of(moments: Floats, weights: Floats) -> float:
    """E = the sum over site groups of weight * 2 (n sum(T^2) - sum(T)^2), from each group's three sums."""
    users, total, squares = moments.T
    spread = users * squares - total**2
    return float(2 * weights @ np.where(spread > 1e-12 * users * squares, spread, 0.0))


def spread_warnings(problem: Problem, moments: Floats) -> tuple[str, ...]:
    """J divides by the baseline's inequity, however small. `moments` are the baseline's, by site group."""
    users, total, _ = moments.T
    scale = 2 * problem.site_weights @ total**2
    if not (problem.equity_weight and scale and users.max() > 1.5):
        return ()
    spread = (inequity_of(moments, problem.site_weights) / scale) ** 0.5
    if not spread:
        return (
            "Travel times to each site group are equal at the baseline, so the objective leaves equity out.",
        )
    if spread >= _LEAST_SPREAD:
        return ()
    return (
        "The baseline's spread of travel times to the site groups is too small to matter: "
        f"{100 * spread:.2g}% of the mean. The objective measures inequity against it, so the offers may "
        "give up time for a fairness that no one would notice; consider --equity-weight 0.",
    )
