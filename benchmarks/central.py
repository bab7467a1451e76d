"""The centralised peer of link-admm: bound-constrained L-BFGS on J, with adjoint gradients.

Its unknowns are the offers times the square root of each pair's users, which evens out the curvature. Each
equilibrium starts from the first-order forecast and takes Newton steps with sparse direct solves. It uses the
package's baseline and compiled pass over users, so that the comparison is between methods. It knows the
plain model only: one logit scale of 1, everyone taking part, and no budget.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import bsr_array, csc_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from distroute.arrays import Floats, members, offsets
from distroute.negotiation.equilibrium.blocks import pair_blocks
from distroute.negotiation.equilibrium.objective import inequity_of
from distroute.negotiation.equilibrium.solve import direct_query, solve_equilibrium
from distroute.negotiation.problem import Costs, Objective, Problem
from distroute.negotiation.users.responses import Sums, shifted, sum_responses, time_moments

FIRST_STEP = 0.3


class Central:
    def __init__(self, problem: Problem, tolerance: float = 1e-10):
        """`tolerance` is that of each equilibrium's link flows, as a share of the largest."""
        self._tolerance, self._last = tolerance, None
        self.problem, counts = problem, np.diff(problem.routes.pair_start)
        self._blocks = pair_blocks(problem, [np.flatnonzero(counts == count) for count in np.unique(counts)])
        users = problem.users
        self._crowds = [(offsets(b.sizes), users.beta[members(users.start, b.pairs)]) for b in self._blocks]
        self._flow = np.zeros(problem.network.link_count)
        self._objective: Objective | None = None

    def solve(self, iterations: int = 1000, watch: Callable[[Floats, float], None] | None = None) -> float:
        """The least J found. `watch` gets the offers and J of each evaluation; the first is the baseline."""
        problem, values = self.problem, []
        zero, users = np.zeros(problem.routes.route_count), problem.users.counts[problem.routes.pair]
        self._flow = solve_equilibrium(
            problem, self._blocks, zero, direct_query(problem, self._blocks)
        ).equilibrium.flow
        # L-BFGS-B's first step has length 1, which is then FIRST_STEP in the offer of a typical user.
        scale = np.sqrt(users / len(problem.users)) / FIRST_STEP

        def scaled(unknowns: Floats) -> tuple[float, Floats]:
            value, gradient = self.evaluate(unknowns / scale)
            values.append(value)
            if watch:
                watch(unknowns / scale, value)
            return value * self._objective.baseline.travel_time, gradient / scale

        options = {"maxiter": iterations, "ftol": 1e-11, "maxcor": 30}
        minimize(scaled, zero, jac=True, method="L-BFGS-B", bounds=[(0, None)] * len(zero), options=options)
        return min(values)

    def exactly(self, offers: Floats) -> float:
        """J at an equilibrium that is good enough for the guarantees."""
        self._tolerance = 1e-10
        return self.evaluate(offers)[0]

    def evaluate(self, offers: Floats) -> tuple[float, Floats]:
        """J, and the gradient of J times the baseline's travel time."""
        problem, rate = self.problem, self.problem.value_of_time
        states, factors = self._equilibrium(offers)
        moments = sum(block.membership @ time_moments(sums, times) for block, sums, times in states)
        paid = sum(np.vdot(sums[:, : times.shape[1]], offers[block.routes]) for block, sums, times in states)
        spent = sum(np.vdot(sums[:, : times.shape[1]], times) for _, sums, times in states)
        costs = Costs(spent, paid, inequity_of(moments, problem.site_weights))
        self._objective = self._objective or Objective(costs, rate, problem.equity_weight)
        weight = self._objective.time_per_inequity * problem.site_weights * 2 * moments[:, 0]

        gradient, by_link = np.zeros(len(offers)), np.zeros(len(self._flow))
        for block, sums, times in states:
            routes, at = times.shape[1], Sums(times.shape[1])
            flow, by_offer, by_time = sums[:, at.flow], sums[:, at.offer_shift], sums[:, at.time_shift]
            equity = 2 * (block.membership.T @ weight)[:, None]
            pull = 2 * (block.membership.T @ (weight * moments[:, 1] / np.maximum(moments[:, 0], 1)))[:, None]
            level = equity * times.min(axis=1, keepdims=True) - pull
            price = (1 + level) * times + offers[block.routes] / rate
            direct = flow * (1 - pull + equity * times) - equity * shifted(by_offer, times)
            gradient[block.routes] = (
                flow / rate + shifted(by_offer, price) + equity * sums[:, -2 * routes : -routes]
            )
            by_link[block.links] += block.onto_links(
                direct - shifted(by_time, price) + equity * sums[:, -routes:]
            )
        adjoint = factors.solve(problem.costs.slope(self._flow) * by_link, trans="T")
        for block, sums, times in states:
            gradient[block.routes] += shifted(
                sums[:, Sums(times.shape[1]).offer_shift], block.along_routes(adjoint)
            )
        return self._objective(costs), gradient

    def _load(self, offers: Floats, flow: Floats) -> tuple[list, Floats]:
        link_time, states, excess = self.problem.costs.time(flow), [], flow.copy()
        for block, crowd in zip(self._blocks, self._crowds, strict=True):
            times = block.along_routes(link_time)
            states.append((block, sum_responses(*crowd, offers[block.routes], times, block.at_site), times))
            excess[block.links] -= block.onto_links(states[-1][1][:, : times.shape[1]])
        return states, excess

    def _equilibrium(self, offers: Floats) -> tuple[list, object]:
        is_same = self._last is not None and np.array_equal(offers, self._last[0])
        if self._last and not is_same:
            before, states, factors, _ = self._last
            move = np.zeros(len(self._flow))
            for block, sums, times in states:
                shift = sums[:, Sums(times.shape[1]).offer_shift]
                move[block.links] += block.onto_links(shifted(shift, (offers - before)[block.routes]))
            self._flow = np.maximum(self._flow + factors.solve(move), self._flow / 2)
        states, excess = (self._last[1], self._last[3]) if is_same else self._load(offers, self._flow)
        factors = self._factorise(states)
        for _ in range(200):
            if np.abs(excess).max() <= self._tolerance * self._flow.max():
                break
            direction, step = factors.solve(excess), 1.0
            while True:
                flow = np.maximum(self._flow - step * direction, 0)
                states, trial = self._load(offers, flow)
                if trial @ trial < excess @ excess or step < 1e-6:
                    break
                step /= 2
            self._flow, excess = flow, trial
            factors = self._factorise(states)
        self._last = offers, states, factors, excess
        return states, factors

    def _factorise(self, states: list) -> object:
        """I + S D, the Jacobian of flow - load(time(flow))."""
        diversion = 0
        for block, sums, times in states:
            pairs, routes = times.shape
            shift = sums[:, Sums(routes).time_shift]
            cells = np.stack([shifted(shift, np.tile(unit, (pairs, 1))) for unit in np.eye(routes)], axis=1)
            rows = self.problem.routes.incidence[block.routes.ravel()]
            diversion = diversion + rows.T @ (
                bsr_array((cells, np.arange(pairs), np.arange(pairs + 1))).tocsr() @ rows
            )
        slope = diags_array(self.problem.costs.slope(self._flow))
        return splu(csc_array(eye_array(len(self._flow)) + diversion @ slope))
