"""The system optimum, and the marginal-cost tolls that support it."""

from itertools import permutations

import numpy as np

from distroute.arrays import Floats
from distroute.pricing.problem import Problem


def marginal_cost_tolls(problem: Problem) -> Floats:
    """Each route pays the delay that one more traveller on it causes the others, at the optimal flows."""
    flow = _optimal_flows(problem) @ problem.incidence
    return problem.incidence @ (flow * problem.costs.slope(flow))


def nearby_least_tstt(problem: Problem) -> float:
    """For states too many to list: round the optimal flows, then move one traveller while that helps."""
    flows, counts = _optimal_flows(problem), np.zeros(problem.route_count, dtype=np.int64)
    for travellers, routes in problem.pairs:
        running = np.cumsum(flows[list(routes)])
        counts[list(routes)] = np.diff(np.rint(running * travellers / running[-1]), prepend=0)
    unit = np.eye(problem.route_count, dtype=np.int64)
    moves = [unit[a] - unit[b] for pair in problem.pairs for a, b in permutations(pair.routes, 2)]
    for _ in range(10_000):
        tried = np.array([counts, *(counts + move for move in moves if (counts + move).min() >= 0)]).T
        best = int(problem.tstt(tried).argmin())
        if not best:
            break
        counts = tried[:, best]
    return float(problem.tstt(counts[:, None])[0])


def _optimal_flows(problem: Problem) -> Floats:
    from scipy.optimize import LinearConstraint, minimize

    demand, member = problem.demand, np.zeros((len(problem.pairs), problem.route_count))
    for index, pair in enumerate(problem.pairs):
        member[index, list(pair.routes)] = 1
    even = (member / member.sum(axis=1, keepdims=True)).sum(axis=0)
    scale = abs(float(problem.tstt((even * demand)[:, None])[0])) or 1.0

    def total(shares: Floats) -> tuple[float, Floats]:
        flow = (shares * demand) @ problem.incidence
        time = problem.costs.time(flow)
        return float(flow @ time) / scale, demand * (
            problem.incidence @ (time + flow * problem.costs.slope(flow))
        ) / scale

    whole = LinearConstraint(member, 1, 1)
    found = minimize(
        total, even, jac=True, method="SLSQP", bounds=[(0, 1)] * len(even), constraints=whole, tol=1e-15
    )
    return np.maximum(found.x, 0.0) * demand
