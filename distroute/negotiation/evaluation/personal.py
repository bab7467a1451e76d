"""Personal offers, as the shared offers of a problem in which every user is a pair."""

from dataclasses import replace

import numpy as np

from distroute.arrays import Floats, members, owners
from distroute.negotiation.budget import scaled_to_budget
from distroute.negotiation.evaluation.audit import Offers, response_to
from distroute.negotiation.problem import Problem
from distroute.negotiation.users.population import Users


def one_user_a_pair(problem: Problem) -> Problem:
    users = problem.users
    pair = owners(users.start)
    return replace(
        problem,
        routes=replace(problem.routes.take(pair), route_ids=None),
        users=Users(users.ids, np.arange(len(users) + 1), users.alpha, users.beta, users.participates),
        route_utility=problem.route_utility[members(problem.routes.pair_start, pair)],
    )


def response_to_personal(problem: Problem, incentive: Floats) -> Offers:
    """The preferences at the equilibrium under an incentive for each user and route."""
    return response_to(one_user_a_pair(problem), incentive)


def personal_within_budget(problem: Problem, offers: Offers) -> Offers:
    """The incentives scaled down to the budget, with the preferences that they then lead to."""
    return scaled_to_budget(
        offers,
        problem.budget,
        payments=lambda scaled: float(scaled.preference @ scaled.incentive),
        scale=lambda factor, _: response_to_personal(problem, factor * offers.incentive),
    )
