"""What personal preferences are worth, under the published objective and in real payments."""

from dataclasses import dataclass

import numpy as np

from distroute.arrays import Floats
from distroute.negotiation.equilibrium.objective import inequity_of
from distroute.negotiation.problem import Costs, Objective, Problem
from distroute.negotiation.solvers.consensus_admm.preferences import PreferenceLayout


@dataclass(frozen=True, eq=False)
class PreferenceCosts:
    link_time: Floats
    route_time: Floats
    incentive: Floats  # by user and route: the cheapest offers that induce the preferences
    costs: Costs
    bound: Floats  # by user: alpha - min_q s_q, the source's stand-in for envy payments
    site_moments: Floats  # by site group: users, their time, its squares

    def published_objective(self, objective: Objective) -> float:
        costs = self.costs
        return objective(Costs(costs.travel_time, costs.incentive_cost + self.bound.sum(), costs.inequity))


def preference_costs(problem: Problem, layout: PreferenceLayout, preference: Floats) -> PreferenceCosts:
    """A row of zeros stands for a user who is not there."""
    routes, users = problem.routes, problem.users
    flow = routes.incidence.T @ np.bincount(layout.route, preference, routes.route_count)
    link_time = problem.costs.time(flow)
    route_time = routes.incidence @ link_time
    time, present = route_time[layout.route], layout.row_sums(preference) > 0
    score = (
        np.log(np.where(preference > 0, preference, 1.0)) / problem.logit_scale
        + users.beta[layout.user] * time
    )
    least = layout.row_minima(score)
    incentive, trip = score - least[layout.user], layout.row_sums(preference * time)
    moments = problem.membership @ np.add.reduceat(np.c_[present, trip, trip**2], users.start[:-1])
    costs = Costs(
        float(trip.sum()), float(preference @ incentive), inequity_of(moments, problem.site_weights)
    )
    return PreferenceCosts(link_time, route_time, incentive, costs, (users.alpha - least) * present, moments)
