"""The second implementation's equilibrium of a peak: Newton's method, with differences for derivatives."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from distroute.arrays import Floats
from distroute.negotiation.verification.peak.model import PeakModel, Totals

_EXACT = 1e-11  # of the total flow
_ROUND_OFF = 1e-9  # accepted where no step comes closer
_ROUGH = 1e-4
_NEWTON_STEPS = 40
_KRYLOV_STEPS = 120
_SMALLEST_STAGE = 1 / 64  # of the demand
_MOST_CELLS = 8  # times the first guess


class PeakPoint(NamedTuple):
    """How the users answer the times of some flows."""

    flow: Floats  # (links, cells): of their answer
    time: Floats  # (links, cells)
    trip_time: Floats  # (routes, slots)
    totals: Totals
    spent: float  # G
    whole_cost: float  # C
    converged: bool = False

    @property
    def travel_time(self) -> float:
        return float(np.vdot(self.totals.flow, self.trip_time))

    @property
    def incentive_cost(self) -> float:
        return float(self.totals.paid.sum())


def net_saving(before: PeakPoint, after: PeakPoint, value_of_time: float) -> float:
    """(C0 - C - I / lambda) / G0."""
    return (before.whole_cost - after.whole_cost - after.incentive_cost / value_of_time) / before.spent


def equilibria(model: PeakModel, *starts: Floats) -> tuple[PeakModel, PeakPoint, PeakPoint]:
    """The baseline and the state under the offers, with a model that has cells for all to arrive in.

    The two `starts` are guesses of the flows, as (links, any number of cells). Queues may allow several
    equilibria, and the one near its guess is found.
    """
    most = _MOST_CELLS * model.cells
    while True:
        guesses = [np.pad(flow, ((0, 0), (0, model.cells)))[:, : model.cells] for flow in starts]
        before = _equilibrium(model, guesses[0], with_offers=False)
        after = _equilibrium(model, guesses[1], with_offers=True)
        if not (before.flow[:, -1].any() or after.flow[:, -1].any()):
            return model, before, after
        if model.cells >= most:
            return model, before._replace(converged=False), after._replace(converged=False)
        model = replace(model, cells=2 * model.cells)
        starts = before.flow, after.flow


def _equilibrium(model: PeakModel, start: Floats, *, with_offers: bool) -> PeakPoint:
    """If Newton's method fails from `start`, the demand is raised from none in stages."""
    direct = _newton(model, start, with_offers, _EXACT)
    flow = np.zeros_like(start)
    reached = 0.0
    stage = 0.25
    while not direct.converged and stage >= _SMALLEST_STAGE:
        demand = min(reached + stage, 1.0)
        point = _newton(model.with_demand(demand), flow, with_offers, _EXACT if demand == 1 else _ROUGH)
        if not point.converged:
            stage /= 2
        elif demand == 1:
            return point
        else:
            flow = point.flow
            reached = demand
    return direct


def _answer(model: PeakModel, flow: Floats, with_offers: bool) -> PeakPoint:
    routes = model.static.routes
    time = model.queues(flow)[0]
    trip_time = model.drive(routes, time)[0]
    totals = model.no_totals()
    spent = whole_cost = 0.0
    for _, choices in model.choose(trip_time, totals, with_offers=with_offers):
        spent += float(choices.spent.sum())
        whole_cost += float(choices.whole_cost.sum())
    return PeakPoint(model.drive(routes, time, totals.flow)[1], time, trip_time, totals, spent, whole_cost)


def _newton(model: PeakModel, flow: Floats, with_offers: bool, tolerance: float) -> PeakPoint:
    """Solves F(x) = x, where F gives the flows that answer the times of x."""
    point = _answer(model, flow, with_offers)
    for _ in range(_NEWTON_STEPS):
        excess = point.flow - flow
        error = np.abs(excess).sum() / point.flow.sum()
        if error <= tolerance:
            return point._replace(converged=True)
        move = _newton_move(model, flow, point, with_offers, precision=0.1 if error > 1e-2 else 0.01)
        for length in 0.5 ** np.arange(10):
            moved = np.maximum(flow + length * move, 0.0)
            trial = _answer(model, moved, with_offers)
            if np.linalg.norm(trial.flow - moved) < (1 - length / 10) * np.linalg.norm(excess):
                break
        else:
            return point._replace(converged=bool(error <= _ROUND_OFF))
        flow = moved
        point = trial
    return point


def _newton_move(
    model: PeakModel, flow: Floats, point: PeakPoint, with_offers: bool, precision: float
) -> Floats:
    """Solves (1 - F') move = F(x) - x."""
    reach = 1e-7 * point.flow.max()

    def product(direction: Floats) -> Floats:
        step = reach / (np.abs(direction).max() or 1.0)
        nearby = _answer(model, flow + step * direction.reshape(flow.shape), with_offers)
        return direction - (nearby.flow - point.flow).ravel() / step

    system = LinearOperator((flow.size, flow.size), product, dtype=float)
    move = gmres(system, (point.flow - flow).ravel(), rtol=precision, restart=_KRYLOV_STEPS, maxiter=1)[0]
    return move.reshape(flow.shape)
