"""The users who are present at some time, their baseline, and the scales that it gives the penalties."""

import numpy as np

from distroute.arrays import Flags, Floats
from distroute.negotiation.evaluation.audit import audit, response_to
from distroute.negotiation.problem import Objective, Problem
from distroute.negotiation.solvers.consensus_admm.link_table import LinkTable
from distroute.negotiation.solvers.consensus_admm.objective import preference_costs
from distroute.negotiation.solvers.consensus_admm.preferences import PreferenceLayout


class PresentUsers:
    def __init__(self, whole: Problem, layout: PreferenceLayout, present: Flags, floor: float):
        self._whole, self._layout, self._floor = whole, layout, floor
        self.present, self.has_preference = present, present[layout.user]
        self.problem = whole if present.all() else whole.among(present)
        self._unpaid = response_to(self.problem, np.zeros(self.problem.routes.route_count))
        self.baseline = audit(self.problem, self._unpaid)
        self.objective = Objective(self.baseline.costs, whole.value_of_time, whole.equity_weight)
        # A preference may underflow to 0, which would read as a user who is not there.
        self.baseline_costs = preference_costs(
            whole, layout, self._among_all(np.maximum(self._unpaid.preference, 1e-300))
        )

    def preferences(self, offers: Floats | None = None) -> Floats:
        """The equilibrium under one offer a route, raised to the floor, with a row for every user."""
        response = self._unpaid if offers is None else response_to(self.problem, offers)
        return self._layout.floored(self._among_all(response.preference), self._floor) * self.has_preference

    def steepness(self) -> Floats:
        """By link: the curvature that a unit of weight on its time can bring to each of its copies.

        It is taken at no less than a twentieth of the flow that could come, so that an empty link has some.
        """
        costs, max_flow = self._whole.costs, LinkTable.of(self._whole).max_flow
        flow = np.maximum(self.baseline.link_flow, max_flow / 20)
        steep = np.abs(costs.slope(flow)) + max_flow * np.abs(costs.curvature(flow)) / 2
        trip = self.baseline.costs.travel_time / self.present.sum() or 1.0
        return steep + 1e-9 * trip / np.maximum(max_flow, 1)

    def site_scales(self) -> Floats:
        """A row for each site group: the slope of its term in the time of a member who is one deviation from
        the mean, and the term's curvature in a typical preference."""
        users, total, squares = self.baseline_costs.site_moments.T
        spread = np.sqrt(np.maximum(users * squares - total**2, 0))
        weight = 4 * self.objective.time_per_inequity * self._whole.site_weights
        return np.column_stack((weight * spread, weight * squares))

    def _among_all(self, preference: Floats) -> Floats:
        of_all = np.zeros(len(self._layout))
        of_all[self.has_preference] = preference
        return of_all
