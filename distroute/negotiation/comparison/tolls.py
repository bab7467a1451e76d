"""Marginal-cost tolls for logit users who each have their own value of time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import root

from distroute.arrays import Floats
from distroute.negotiation.equilibrium.solve import EXACT_UTILITY, OfferEquilibrium
from distroute.negotiation.evaluation.audit import Offers, shared_offers
from distroute.negotiation.problem import Problem
from distroute.progress import Progress, silent

# Of a toll, as a share of the highest toll or of one unit of money. Each digit costs several equilibria.
_TOLERANCE = 1e-8
_LARGE_TOLERANCE = 1e-4
_MAX_EQUILIBRIA = 500


class Tolling:
    """The users' equilibrium under link tolls, by `solve`. Each starts from the flows of the one before."""

    def __init__(self, problem: Problem, solve: Callable[..., OfferEquilibrium], flow: Floats):
        self._problem = problem
        self._solve = solve
        self._flow = flow

    def respond(self, toll: Floats, precision: float = EXACT_UTILITY) -> Offers:
        """A toll is a negative incentive."""
        offers = 0.0 - self._problem.routes.along(toll)
        state = self._solve(offers, start=self._flow, precision=precision).equilibrium
        self._flow = state.flow
        return shared_offers(self._problem, offers, state.time, state.correction)


@dataclass(frozen=True, eq=False)
class MarginalTolls:
    toll: Floats  # money, by link
    offers: Offers
    residual: float  # the largest gap between a toll and the cost it stands for, relative as `_TOLERANCE`
    converged: bool


def marginal_tolls(problem: Problem, tolling: Tolling, progress: Progress = silent) -> MarginalTolls:
    """Tolls that equal, at the equilibrium under them, what one more trip costs a link's users.

    That is the slope of the link's time, times the sum of beta over its users.
    """
    costs = problem.costs
    _, user, route = problem.user_routes
    beta = problem.users.beta[user]
    tolerance = _LARGE_TOLERANCE if problem.is_large else _TOLERANCE
    # Users flee a toll, which lowers the cost it stands for by up to the link's power times as much.
    damping = 1 / (1 + np.maximum(costs.beta, costs.polynomial.shape[1] - 1))
    best: list[MarginalTolls] = []

    def tried(toll: Floats, precision: float) -> tuple[MarginalTolls, Floats]:
        offers = tolling.respond(toll, precision)
        flow, valued = (
            problem.routes.onto_links(np.bincount(route, weight * offers.preference).astype(float))
            for weight in (1.0, beta)
        )
        # external = c'(x) sum_v beta_v f_va
        external = costs.slope(flow) * valued
        residual = float(np.abs(toll - external).max() / max(toll.max(), 1.0))
        is_near = residual <= (10 if problem.is_large else 100) * tolerance
        return MarginalTolls(toll, offers, residual, is_near), external

    def excess(toll: Floats) -> Floats:
        precision = 0.01 * min(best[0].residual if best else 1.0, 0.1) if problem.is_large else EXACT_UTILITY
        tolls, external = tried(np.maximum(toll, 0.0), precision)
        progress("finding tolls", residual=tolls.residual)
        if not best or tolls.residual < best[0].residual:
            best[:] = [tolls]
        # Zero ends the search.
        return damping * (toll - external) * (tolls.residual > tolerance)

    limits = {"ftol": 0.0, "fatol": 1e-300, "maxfev": _MAX_EQUILIBRIA}
    root(excess, np.zeros(problem.network.link_count), method="df-sane", options=limits)
    return tried(best[0].toll, EXACT_UTILITY)[0] if problem.is_large else best[0]
