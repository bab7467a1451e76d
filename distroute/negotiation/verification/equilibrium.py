"""The second implementation's equilibrium, on a result's own routes and on the open network."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from distroute.arrays import Floats
from distroute.assignment.closing import MAX_PASSES, GrownRoutes, add_quicker_routes
from distroute.negotiation.verification.model import Model, Totals

_EXACT, _ROUGH = 1e-11, 1e-5  # of the total flow
_STAGE = 4  # the factor on the weight of time from one stage to the next


class TrafficPoint(NamedTuple):
    flow: Floats  # by link
    time: Floats  # by link
    route_time: Floats
    totals: Totals
    converged: bool

    @property
    def travel_time(self) -> float:
        return float(self.flow @ self.time)

    @property
    def incentive_cost(self) -> float:
        return float(self.totals.paid.sum())


def equilibrium(model: Model, start: Floats, *, with_offers: bool) -> TrafficPoint:
    """The fixed point is unique, so the link flows `start` can save time but cannot change the answer."""
    state = _newton(model, start, with_offers, _EXACT)
    if state.converged:
        return state
    # Far above capacity, begin with users who hardly mind time, and let them mind it more in stages.
    sharpness = model.scale * model.beta_factor * max(block.beta.max() for block in model.users())
    stages = int(np.log(max(sharpness * state.route_time.max(), 1.0)) / np.log(_STAGE))
    for stage in range(stages, -1, -1):
        softer = replace(model, beta_factor=model.beta_factor / _STAGE**stage)
        state = _newton(softer, state.flow, with_offers, _ROUGH if stage else _EXACT)
    return state


def _newton(model: Model, flow: Floats, with_offers: bool, tolerance: float) -> TrafficPoint:
    def at(flow: Floats) -> tuple[TrafficPoint, Floats]:
        time = model.links.time(flow)
        totals = model.respond(route_time := model.uses.along(time), with_offers=with_offers)
        return TrafficPoint(flow, time, route_time, totals, False), model.uses.onto(totals.flow) - flow

    state, excess = at(flow)
    for _ in range(60):
        size, misplaced = state.flow.sum(), np.abs(excess).sum()
        if misplaced <= tolerance * size:
            return state._replace(converged=True)
        move = _newton_move(model, state, excess, precision=max(0.01 * tolerance * size / misplaced, 1e-6))
        # Long times carry so much round-off that the response may never come closer than this.
        if np.abs(model.links.time(state.flow + move) - state.time).max() <= 1e-14 * state.route_time.max():
            return state._replace(converged=True)
        for length in 0.5 ** np.arange(12):
            trial, left = at(np.maximum(state.flow + length * move, 0.0))
            downhill = (model.links.slope(trial.flow) * left) @ move >= 0  # on Sheffi and Powell's function
            if downhill or np.abs(left).sum() < (1 - length / 2) * misplaced:
                break
        else:
            break
        state, excess = trial, left
    return state


def _newton_move(model: Model, state: TrafficPoint, excess: Floats, precision: float) -> Floats:
    """The change in link flows after which, to first order, they are the response to their own times."""
    by_route, root = model.diversion_matrix(state.totals), np.sqrt(model.links.slope(state.flow))

    def diverted(rise: Floats) -> Floats:
        return model.differing.onto(by_route @ model.differing.along(rise))

    system = LinearOperator((len(root),) * 2, lambda v: v + root * diverted(root * v), dtype=float)
    jacobi = 1 + root**2 * _own_diversion(model, state.totals.flow, by_route.diagonal())
    inverse = LinearOperator(system.shape, lambda v: v / jacobi, dtype=float)
    scaled = cg(system, root * excess, rtol=precision, maxiter=3000, M=inverse)[0]
    steep = root > 1e-6 * root.max()
    return np.where(steep, scaled / np.where(steep, root, 1.0), excess - diverted(root * scaled))


def _own_diversion(model: Model, route_flow: Floats, by_route: Floats) -> Floats:
    """The fall in each link's flow with its own time, if each pair's users were all alike."""
    first = model.routes.pair_start[:-1]
    trips = np.maximum(np.add.reduceat(route_flow, first), 1e-300)
    overlap = trips - np.add.reduceat(route_flow**2, first) / trips
    weight = np.add.reduceat(by_route, first) / np.maximum(overlap, 1e-9 * trips)
    return model.differing.spread(route_flow, np.maximum(weight, 0.0))


def quicker_routes(model: Model, *times: Floats) -> GrownRoutes:
    admissible = model.choice_model.admissible if model.choice_model else None
    unnamed = replace(model.routes, route_ids=None)
    return add_quicker_routes(model.network, unnamed, times, admissible=admissible)


def open_network(
    model: Model, before: TrafficPoint, after: TrafficPoint, first_pass: GrownRoutes | None = None
) -> tuple[TrafficPoint, TrafficPoint]:
    """The baseline and the state under the offers, once neither has a quicker route outside the sets.

    `first_pass` is `quicker_routes` at the two states, if the caller has it.
    """
    for _ in range(MAX_PASSES):
        grown = first_pass or quicker_routes(model, before.time, after.time)
        first_pass = None
        if not grown.grew.any():
            return before, after
        chooser = model.choice_model
        utility = chooser.utility(grown.routes) if chooser else grown.carry_with_means(model.utility)
        model = replace(model, routes=grown.routes, utility=utility)
        before = equilibrium(model, before.flow, with_offers=False)
        after = equilibrium(model, after.flow, with_offers=True)
    return before, after._replace(converged=False)


def shares_saved(before: TrafficPoint, after: TrafficPoint, value_of_time: float) -> tuple[float, float]:
    """Of the baseline's travel time: the share saved, and that net of the payments."""
    saved, total = before.travel_time - after.travel_time, before.travel_time or 1.0
    return saved / total, (saved - after.incentive_cost / value_of_time) / total
