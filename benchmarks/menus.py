"""Do menus of offers beat one shared offer a pair? `python -m benchmarks.menus`.

Users of a pair who each take their favourite offer from a menu envy no one, and every envy-free set of
personal offers is such a menu. For given route flows, J is a sum over pairs, so the best menu can be
searched for pair by pair. That is done at the flows of link-admm, and at those of the best personal offers
when envy is ignored.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import softmax
from threadpoolctl import threadpool_limits

import distroute
from benchmarks.measure import DATA, header, row
from distroute.arrays import owners
from distroute.negotiation.audit import Offers, audit, cell_start
from distroute.negotiation.city import generate_city
from distroute.negotiation.consensus.cells import Cells
from distroute.negotiation.consensus.envy import pooled_offer, settle_offers
from distroute.negotiation.problem import Costs, Objective
from distroute.network.equilibrium import Loading, logit_equilibrium
from distroute.numerics.logit import flow_change, logit_shares

CASES = ("sioux-falls-362", "anaheim-995", "chicago-1932")
MENU_SIZES, STARTS = (2, 3, 6), 3


class PersonalOffers:
    """J and its adjoint gradient in an offer for every user, envied or not."""

    def __init__(self, problem, objective):
        self.problem, self.objective, self.cells = problem, objective, Cells.of(problem)
        self.loads = problem.routes.incidence[self.cells.route]
        self.onto_links, self.beta = self.loads.T.tocsr(), problem.users.beta[self.cells.user]
        self.sites = problem.membership[:, owners(problem.users.start)]
        self.flow = None

    def respond(self, incentive):
        def load(link_time):
            share, logsum = logit_shares(self.cells.start, incentive - self.beta * (self.loads @ link_time))
            surplus = (logsum / self.problem.users.beta).sum()
            return Loading(self.onto_links @ share, surplus, lambda rise: self._diversion(share, rise))

        state = logit_equilibrium(self.problem.costs, load, start=self.flow, tolerance=1e-9 / self.beta.max())
        self.flow, utility = state.flow, incentive - self.beta * (self.loads @ state.time)
        return Offers(logit_shares(self.cells.start, utility)[0], incentive)

    def value_and_gradient(self, incentive):
        """In units of a user's utility, so that a first step is of a sensible length."""
        problem, cells, offers = self.problem, self.cells, self.respond(incentive)
        share, time = offers.preference, self.loads @ problem.costs.time(self.flow)
        trip, size = cells.row_sums(share * time), self.sites.sum(axis=1)
        weight, total = 2 * problem.site_weights, self.sites @ trip
        inequity = weight @ (size * (self.sites @ trip**2) - total**2)
        by_trip = 2 * ((weight * size) @ self.sites * trip - (weight * total) @ self.sites)
        by_trip = (1 + self.objective.time_per_inequity * by_trip)[cells.user]
        by_share = by_trip * time + incentive / problem.value_of_time

        root = np.sqrt(problem.costs.slope(self.flow))
        by_time = self.onto_links @ (by_trip * share - self.beta * flow_change(cells.start, share, by_share))
        system = LinearOperator((len(root),) * 2, lambda u: u + root * self._diversion(share, root * u))
        price = root * cg(system, root * by_time, rtol=1e-8)[0]
        gradient = share + problem.value_of_time * flow_change(
            cells.start, share, by_share + self.loads @ price
        )
        scale = problem.value_of_time * self.objective.baseline.travel_time
        return scale * self.objective(Costs(trip.sum(), share @ incentive, inequity)), gradient

    def descend(self, incentive, kind):
        """L-BFGS-B over offers that are equal wherever `kind` is."""
        root = np.sqrt(np.bincount(kind))

        def value_and_gradient(x):
            value, gradient = self.value_and_gradient((x / root)[kind])
            return value, np.bincount(kind, gradient) / root

        start, options = np.bincount(kind, incentive) / root, {"maxiter": 300, "ftol": 1e-11}
        bounds = [(0, None)] * len(root)
        best = minimize(
            value_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return self.respond((best.x / root)[kind])

    def _diversion(self, share, rise):
        return self.onto_links @ flow_change(self.cells.start, share, self.beta * (self.loads @ rise))


class PairMenus:
    """One pair at fixed route totals. Its cost is its payments, and the part of E that it can change."""

    def __init__(self, beta, time, totals, equity):
        self.beta, self.time, self.totals, self.equity = beta, time - time.min(), totals, equity
        self.disutility = np.outer(beta, self.time)
        self.shared = pooled_offer(totals, self.disutility, np.zeros(len(time)))

    def cost(self, offer):
        share = softmax(offer - self.disutility, axis=1)
        trip = share @ self.time
        gap = trip - self.totals @ self.time / len(trip)
        slope = offer + 2 * self.equity * np.outer(gap, self.time)
        gradient = share * (1 + slope - (share * slope).sum(axis=1, keepdims=True))
        return (share * offer).sum() + self.equity * gap @ gap, gradient

    def best(self, random, envy_free=True):
        """Each user's offer. Menus sort users by beta; one is kept only if it costs less than the last."""
        count = len(self.beta)
        best = np.tile(self.shared, (count, 1))
        for size in sorted({min(size, count) for size in MENU_SIZES}):
            for start in range(STARTS):
                cuts = np.sort(random.choice(np.arange(1, count), size - 1, replace=False))
                takes = np.searchsorted(cuts, self.beta.argsort().argsort(), side="right")
                menu = np.abs(self.shared + random.normal(0, 0.2 * 3**start, (size, len(self.time))))
                offer = self._search(menu, takes, envy_free)
                if offer is not None and self.cost(offer)[0] < self.cost(best)[0] - 1e-7:
                    best = offer
        return best

    def _search(self, menu, takes, envy_free):
        """SLSQP from this menu, with user v meant to take `takes[v]`; None if it ends up infeasible."""
        shape, picks = menu.shape, np.eye(len(menu))[takes]

        def cost(x):
            value, gradient = self.cost(x.reshape(shape)[takes])
            return value, (picks.T @ gradient).ravel()

        def excess(x):
            return (softmax(x.reshape(shape)[takes] - self.disutility, axis=1).sum(axis=0) - self.totals)[1:]

        def excess_slope(x):
            f = softmax(x.reshape(shape)[takes] - self.disutility, axis=1)
            shift = f[:, :, None] * (np.eye(shape[1]) - f[:, None, :])
            return np.einsum("vk,vpq->pkq", picks, shift).reshape(shape[1], -1)[1:]

        def content(x):
            value = np.logaddexp.reduce(x.reshape(shape) - self.disutility[:, None], axis=2)
            return ((value * picks).sum(axis=1, keepdims=True) - value)[picks == 0]

        def content_slope(x):
            f = softmax(x.reshape(shape) - self.disutility[:, None], axis=2)
            sign = picks[:, None, :] - np.eye(shape[0])
            return (sign[..., None] * f[:, None])[picks == 0].reshape(-1, x.size)

        constraints = [{"type": "eq", "fun": excess, "jac": excess_slope}]
        constraints += [{"type": "ineq", "fun": content, "jac": content_slope}] if envy_free else []
        bounds, options = [(0, None)] * menu.size, {"ftol": 1e-11, "maxiter": 60}
        x = minimize(cost, menu.ravel(), jac=True, bounds=bounds, constraints=constraints, options=options).x
        feasible = np.abs(excess(x)).max() < 1e-9 and (not envy_free or content(x).min() > -1e-10)
        return x.reshape(shape)[takes] if feasible else None


def with_menus(problem, objective, offers, random):
    """At the flows of these offers: one shared offer a pair, the best menus, and how many pairs have one."""
    state, cells, users = audit(problem, offers), cell_start(problem), problem.users
    site_weight = 2 * problem.site_weights * (problem.membership @ users.counts)
    equity = problem.value_of_time * objective.time_per_inequity * (site_weight @ problem.membership)
    shared, menus = (Offers(offers.preference.copy(), offers.incentive.copy()) for _ in range(2))
    searched = improved = 0
    for pair in np.flatnonzero((users.counts > 1) & (np.diff(problem.routes.pair_start) > 1)):
        routes, own = slice(*problem.routes.pair_start[pair : pair + 2]), slice(*cells[pair : pair + 2])
        if not (offers.incentive[own].any() or equity[pair]):
            continue
        beta = users.beta[users.start[pair] : users.start[pair + 1]]
        search = PairMenus(beta, state.route_time[routes], state.route_flow[routes], equity[pair])
        plain, best = np.tile(search.shared, (len(beta), 1)), search.best(random)
        searched, improved = searched + 1, improved + bool((best != plain).any())
        for kept, offer in ((shared, plain), (menus, best)):
            kept.incentive[own] = offer.ravel()
            kept.preference[own] = softmax(offer - search.disutility, axis=1).ravel()
    assert not audit(problem, menus).failures
    return shared, menus, f"{improved} of {searched}"


def experiment(name, scenario, **settings):
    result = distroute.negotiate(scenario, workers=0, **settings)
    problem, random = result.problem, np.random.default_rng(0)
    baseline = Costs(result.baseline_travel_time, 0.0, result.baseline_inequity)
    objective = Objective(baseline, problem.value_of_time, problem.equity_weight)
    search = PersonalOffers(problem, objective)
    # Polishing the shared offers first keeps the last of link-admm's gain from counting for personal ones.
    shared = search.descend(result.offers["incentive"].to_numpy(), search.cells.route)
    personal = search.descend(shared.incentive, np.arange(len(search.cells)))
    cheapest = personal.incentive - search.cells.row_minima(personal.incentive)[search.cells.user]
    settled = settle_offers(
        problem, Offers(personal.preference, cheapest), audit(problem, personal).route_time, None
    )
    _, menus, count = with_menus(problem, objective, shared, random)
    pooled, other_menus, other_count = with_menus(problem, objective, personal, random)

    def score(offers):
        return objective(audit(problem, offers).costs)

    cost_of_fairness = (score(shared) - score(personal)) / (objective(baseline) - score(personal))
    figures = [f"{score(o):.6f}" for o in (shared, menus, personal, settled.offers, pooled, other_menus)]
    row(name, f"{result.objective:.6f}", *figures, f"{count}; {other_count}", f"{cost_of_fairness:.1%}")


def main():
    header(
        "scenario",
        "link-admm",
        "shared, polished",
        "with menus",
        "personal, envied",
        "those settled",
        "those pooled",
        "those with menus",
        "pairs where a menu gains",
        "gain lost to no-envy",
    )
    with threadpool_limits(1):
        for case in CASES:
            experiment(case, DATA / "cases/negotiation" / case)
        city = {"users": 1500, "route_method": "penalty"}
        experiment("demo city", generate_city(), **city)
        experiment("demo city, beta 0.02 to 0.6", generate_city(), beta_range=(0.02, 0.6), **city)


if __name__ == "__main__":
    main()
