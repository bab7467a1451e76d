"""What a model would cost to solve, known before anything of its size is built.

The seconds are rough figures for one core. They choose methods and refuse the hopeless, and depend on the
problem alone, so that a run takes the same course on every machine.
"""

from math import inf, prod, sqrt
from typing import NamedTuple

from distroute.pricing.mdp.actions import Actions
from distroute.pricing.mdp.states import StateSpace
from distroute.pricing.mdp.transitions.interpolated import interpolates
from distroute.pricing.mdp.transitions.multinomial import MOST_STORED, can_tilt
from distroute.pricing.mdp.transitions.nested_binomials import axis_steps
from distroute.pricing.mdp.transitions.normal_cells import POINTS
from distroute.pricing.problem import Problem

MOST_STATES = 5_000_000
_MOST_CELL_ENTRIES = 150_000_000
_SWEEPS, _PRODUCTS = 6, 300  # of a typical run, with its scores and mixing


class Effort(NamedTuple):
    """Seconds of one core; infinite if the model does not fit in memory."""

    sweeps: float  # what workers can share, in a solve
    product: float  # one product with a policy's transition matrix

    @property
    def scoring(self) -> float:
        return _PRODUCTS * self.product

    @property
    def total(self) -> float:
        return self.sweeps + self.scoring


def exact_effort(problem: Problem, actions: Actions) -> Effort:
    space = StateSpace(problem.pairs, problem.memory)
    if space.size > MOST_STATES:
        return Effort(inf, inf)
    choices = space.size * (actions.count + 1)
    sweep = choices * _share_seconds(problem)
    if interpolates(space):
        steps = axis_steps(space.pairs)
        lookup = 200e-9 if len(steps) == 3 else 30e-9
        table = prod(steps) * (5e-9 + max(pair.travellers for pair in space.pairs) * 1e-10)
        return Effort(_SWEEPS * (sweep + choices * lookup), table + space.size * lookup)
    entries = space.size * space.day_count
    tilted = can_tilt(problem, actions.tolls)
    sweep += entries * (5e-9 + actions.count * 1e-10 if tilted else (actions.count + 1) * 5e-9)
    if space.day_count * (actions.count + 1) > MOST_STORED:
        sweep = inf
    return Effort(_SWEEPS * sweep, entries * (1e-9 if entries <= MOST_STORED else 5e-9))


def cell_seconds(problem: Problem, actions: Actions, delta: int) -> float:
    space = StateSpace(problem.pairs, problem.memory, delta)
    if space.size > MOST_STATES or any(delta ** len(pair.routes) > MOST_STORED for pair in problem.pairs):
        return inf
    rows = space.size * (actions.count + 1)
    reached, row_seconds = 1.0, _share_seconds(problem) + space.day_count * 2e-8
    for pair in problem.pairs:
        routes, cells = len(pair.routes), StateSpace((pair,), delta=delta).day_count
        sampled = routes > 3
        across = 2 + (5 if sampled else 14) * delta / sqrt(pair.travellers * routes)
        reached *= min(
            cells, (2 if routes == 3 else 1) * across ** (routes - 1), POINTS / 2 if sampled else inf
        )
        row_seconds += POINTS * routes * 2e-9 if sampled else cells * 2e-7
    return rows * row_seconds if rows * reached <= _MOST_CELL_ENTRIES else inf


def fitting_delta(problem: Problem, actions: Actions, seconds: float) -> int | None:
    """The finest of the usual values of `delta` whose model is built in that time."""
    usual = (40, 30, 20, 15, 12, 10, 8, 6, 5, 4, 3, 2)
    return next((delta for delta in usual if cell_seconds(problem, actions, delta) <= seconds), None)


def _share_seconds(problem: Problem) -> float:
    integrated = problem.sigma and max(len(pair.routes) for pair in problem.pairs) > 2
    return problem.route_count * (800e-9 if integrated else 8e-9)
