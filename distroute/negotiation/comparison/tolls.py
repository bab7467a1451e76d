"""Marginal-cost tolls for logit users who each have their own value of time."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import root

from distroute.arrays import Floats
from distroute.negotiation.equilibrium.blocks import pair_blocks
from distroute.negotiation.equilibrium.solve import direct_query, solve_equilibrium
from distroute.negotiation.evaluation.audit import Offers, shared_offers
from distroute.negotiation.problem import Problem
from distroute.progress import Progress, silent

_TOLERANCE = 1e-8  # of a toll, as a share of the highest toll or of one unit of money
_MAX_EQUILIBRIA = 500


class Tolling:
    """The users' equilibrium under link tolls. Each solve starts from the flows of the one before."""

    def __init__(self, problem: Problem, flow: Floats | None = None):
        self._problem, self._flow, self._blocks = problem, flow, pair_blocks(problem)
        self._query = direct_query(problem, self._blocks)

    def respond(self, toll: Floats) -> Offers:
        """A toll is a negative incentive."""
        offers = 0.0 - self._problem.routes.incidence @ toll
        state = solve_equilibrium(self._problem, self._blocks, offers, self._query, self._flow).equilibrium
        self._flow = state.flow
        return shared_offers(self._problem, offers, state.time, state.correction)


@dataclass(frozen=True, eq=False)
class MarginalTolls:
    toll: Floats  # money, by link
    offers: Offers
    residual: float  # the largest gap between a toll and the cost it stands for, relative as `_TOLERANCE`

    @property
    def converged(self) -> bool:
        return self.residual <= 100 * _TOLERANCE


def marginal_tolls(problem: Problem, tolling: Tolling, progress: Progress = silent) -> MarginalTolls:
    """Tolls that equal, at the equilibrium under them, what one more trip costs a link's users.

    That is the slope of the link's time, times the sum of beta over its users.
    """
    costs, incidence, (_, user, route) = problem.costs, problem.routes.incidence, problem.user_routes
    beta = problem.users.beta[user]
    # Users flee a toll, which lowers the cost it stands for by up to the link's power times as much.
    damping = 1 / (1 + np.maximum(costs.beta, costs.polynomial.shape[1] - 1))
    best: list[MarginalTolls] = []

    def excess(toll: Floats) -> Floats:
        offers = tolling.respond(charged := np.maximum(toll, 0.0))
        flow, valued = (np.bincount(route, weight * offers.preference) @ incidence for weight in (1.0, beta))
        external = costs.slope(flow) * valued
        residual = float(np.abs(charged - external).max() / max(charged.max(), 1.0))
        progress("finding tolls", residual=residual)
        if not best or residual < best[0].residual:
            best[:] = [MarginalTolls(charged, offers, residual)]
        # Zero ends the search.
        return damping * (toll - external) * (residual > _TOLERANCE)

    limits = {"ftol": 0.0, "fatol": 1e-300, "maxfev": _MAX_EQUILIBRIA}
    root(excess, np.zeros(problem.network.link_count), method="df-sane", options=limits)
    return best[0]
