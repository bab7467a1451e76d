"""Four policies on the same users and routes, and what each does to every user."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import entr

from distroute.arrays import Floats
from distroute.assignment.problem import Problem as AssignmentProblem
from distroute.assignment.solvers.deterministic import solve_deterministic
from distroute.negotiation.comparison.tolls import Tolling, marginal_tolls
from distroute.negotiation.evaluation.audit import TOLERANCE, Audit, Offers, audit, gini, inequity, site_times
from distroute.negotiation.problem import Problem, Users
from distroute.negotiation.route_sets import with_quicker_routes
from distroute.network.demand import Demand
from distroute.progress import Progress, silent

_SAME = 1e-6  # a smaller share of time is round-off
_GAP = 1e-10  # of the optimum
_LARGE_GAP = 1e-5


@dataclass(frozen=True, eq=False)
class PolicyOutcome:
    state: Audit
    utility: Floats  # by user, in money


@dataclass(frozen=True, eq=False)
class Comparison:
    problem: Problem
    outcomes: dict[str, PolicyOutcome]  # nothing, tolls, incentives, optimum
    toll: Floats
    toll_residual: float
    share_avoiding_tolls: float
    optimum_gap: float
    failures: tuple[str, ...]

    def gain(self, policy: str) -> Floats:
        return self.outcomes[policy].utility - self.outcomes["nothing"].utility

    def figures(self, policy: str) -> dict[str, float]:
        state, before, gain = self.outcomes[policy].state, self.outcomes["nothing"].state, self.gain(policy)
        received = state.costs.incentive_cost
        return {
            "travel_time": state.costs.travel_time,
            "paid_by_travellers": max(0.0, -received),
            "paid_to_travellers": max(0.0, received),
            "inequity": state.costs.inequity,
            "gini": gini(state.trip_time),
            "share_worse_off": self._share_worse_off(gain),
            "share_worse_off_balanced": self._share_worse_off(gain - received / len(gain)),
            "share_slower": float((state.trip_time > (1 + _SAME) * before.trip_time).mean()),
            "mean_gain": float(gain.mean()),
            "net_benefit": float(gain.sum() - received),
        }

    def site_figures(self, policy: str) -> list[dict[str, Any]]:
        """A row for each site group that has users."""
        problem, trip_time = self.problem, self.outcomes[policy].state.trip_time
        times, gains = site_times(problem, trip_time), site_times(problem, self.gain(policy))
        return [
            {
                "group": site.name,
                "policy": policy,
                "users": len(time),
                "mean_time": float(time.mean()),
                "inequity": inequity(replace(problem, sites=(site,)), trip_time),
                "gini": gini(time),
                "share_worse_off": self._share_worse_off(gain),
            }
            for site, time, gain in zip(problem.sites, times, gains, strict=True)
            if len(time)
        ]

    def _share_worse_off(self, gain: Floats) -> float:
        return float((gain < -self.problem.least_loss).mean())


def with_everyone(problem: Problem) -> Problem:
    """A toll is charged to everyone, whoever takes part in the incentives."""
    users = problem.users
    return replace(problem, users=Users(users.ids, users.start, users.alpha, users.beta), hedge=())


def compare_policies(
    problem: Problem, negotiated: Offers, tolling: Tolling, progress: Progress = silent
) -> Comparison:
    """`problem` is `with_everyone`."""
    nothing = tolling.respond(np.zeros(problem.network.link_count))
    tolls = marginal_tolls(problem, tolling, progress)
    progress("finding the optimum")
    gap = _LARGE_GAP if problem.is_large else _GAP
    optimum = solve_deterministic(pooled(problem), optimum=True, routes=problem.routes, gap=gap)
    shares = optimum.route_flow / problem.users.counts[problem.routes.pair]
    directed = shares[problem.user_routes[2]]
    policies = {
        "nothing": nothing,
        "tolls": tolls.offers,
        "incentives": negotiated,
        "optimum": Offers(directed, np.zeros(len(directed))),
    }
    outcomes = {name: _outcome(problem, offers) for name, offers in policies.items()}
    settled = max(outcomes[name].state.max_logit_error for name in ("nothing", "tolls")) <= TOLERANCE
    checks = {
        f"the tolls are {tolls.residual:.1e} from marginal cost": tolls.converged,
        "the users' choices and the travel times do not quite agree": settled,
        f"the optimum stopped at a relative gap of {optimum.relative_gap:.1e}": optimum.converged,
    }
    failures = tuple(failure for failure, holds in checks.items() if not holds)
    evading = _share_with_a_cheaper_route(problem, outcomes["tolls"].state.link_time, tolls.toll)
    return Comparison(problem, outcomes, tolls.toll, tolls.residual, evading, optimum.relative_gap, failures)


def _share_with_a_cheaper_route(problem: Problem, time: Floats, toll: Floats) -> float:
    """The sets were not closed under the tolls. These count as time, at the users' mean beta."""
    grew = with_quicker_routes(problem, time + toll / (problem.users.beta.mean() or np.inf))[1].grew
    return float(problem.users.counts[grew].sum() / len(problem.users))


def pooled(problem: Problem) -> AssignmentProblem:
    """The users as plain demand."""
    demand = Demand(problem.routes.origin, problem.routes.destination, problem.users.counts.astype(float))
    return AssignmentProblem.of_demand(problem.network, problem.costs, demand)


def _outcome(problem: Problem, offers: Offers) -> PolicyOutcome:
    """Expected money, less the value of expected time, plus the worth in money of the routes and the choice.

    That worth is the routes' fixed utility and the entropy of the user's shares, over the logit scale. For
    logit choice the sum is the log-sum. For directed users it is the most that their shares can be worth.
    """
    state, share, (start, _, route) = audit(problem, offers), offers.preference, problem.user_routes
    taste = share * problem.fixed_utility[route] + entr(share)
    worth = np.add.reduceat(share * offers.incentive + taste / problem.logit_scale, start[:-1])
    return PolicyOutcome(state, worth - problem.users.beta * state.trip_time)
