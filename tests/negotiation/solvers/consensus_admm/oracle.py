"""The published objective and its terms, with dense arrays and no code of the package's own."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

import distroute
from distroute.io.settings import load_settings
from distroute.negotiation.reading import read_problem
from distroute.negotiation.settings import NegotiateSettings


def negotiate(scenario, **settings):
    return distroute.negotiate(scenario, **{"protocol": "consensus-admm", "workers": 0} | settings)


def problem_of(scenario, **settings):
    return read_problem(scenario, load_settings(NegotiateSettings, scenario.folder, None, settings))[0]


class Published:
    def __init__(self, problem):
        self.problem, routes = problem, problem.routes
        self.pair = np.repeat(np.arange(routes.pair_count), problem.users.counts)
        self.user, route = np.nonzero(routes.pair[None, :] == self.pair[:, None])
        self.loads = routes.incidence.toarray()[route]
        self.rows = np.eye(len(self.pair))[self.user].T
        self.members = [np.isin(routes.destination[self.pair], site.nodes) for site in problem.sites]

    def times(self, f):
        """Copies may add up to flows that cannot occur; there, times go on in a straight line."""
        costs, flow = self.problem.costs, f @ self.loads
        possible = np.clip(flow, 0, self.loads.sum(axis=0))
        beyond = 0 if (flow == possible).all() else costs.slope(possible) * (flow - possible)
        return self.loads @ (costs.time(possible) + beyond)

    def scores(self, f, v):
        own = self.user == v
        return np.log(f[own]) + self.problem.users.beta[v] * self.times(f)[own]

    def least(self, f, v, sharpness):
        scores = self.scores(f, v)
        return -logsumexp(-sharpness * scores) / sharpness if sharpness else scores.min()

    def user_term(self, f, v, sharpness=None):
        own = self.user == v
        paid = f[own] @ self.scores(f, v) - self.least(f, v, sharpness)
        return f[own] @ self.times(f)[own] + paid / self.problem.value_of_time

    def group_term(self, f, w, sharpness=None):
        users, alpha = np.flatnonzero(self.pair == w), self.problem.users.alpha
        return sum(alpha[v] - self.least(f, v, sharpness) for v in users) / self.problem.value_of_time

    def site_term(self, f, g):
        trip = (self.rows @ (f * self.times(f)))[self.members[g]]
        return self.problem.sites[g].weight * ((trip[:, None] - trip) ** 2).sum()

    def objective(self, f, result, sharpness=None):
        """By the yardsticks of that result's baseline."""
        spent = sum(self.user_term(f, v, sharpness) for v in range(len(self.pair)))
        spent += sum(self.group_term(f, w, sharpness) for w in np.unique(self.pair))
        inequity = sum(self.site_term(f, g) for g in range(len(self.members)))
        unfairness = self.problem.equity_weight * inequity / result.baseline_inequity
        return spent / result.baseline_travel_time + unfairness


def least_on_rows(function, start, rows, floor, curvature=1.0):
    """SLSQP, with each of these rows of 0 and 1 picking a floored simplex.

    It works in units in which the given curvatures are 1, since it fails where they differ widely.
    """
    unit = np.broadcast_to(curvature, start.shape) ** -0.5
    bounds = [
        (least if bounded else None, None)
        for least, bounded in zip(floor / unit, rows.any(axis=0), strict=True)
    ]
    sums = {"type": "eq", "fun": lambda x: rows @ (unit * x) - 1, "jac": lambda x: rows * unit}
    found = minimize(
        lambda x: function(unit * x),
        start / unit,
        method="SLSQP",
        jac="3-point",
        bounds=bounds,
        constraints=[sums] if len(rows) else [],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert found.status in (0, 8), found.message  # 8: round-off leaves no direction of descent
    return unit * found.x
