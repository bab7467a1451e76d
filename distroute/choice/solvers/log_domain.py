"""The Bellman equation in the log domain, for one destination on an extended graph.

It serves every model, cannot overflow, and has the last word on `diverges` and `no_feasible_route`.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import SuperLU

from distroute.arrays import Flags, Floats, Ints, sum_by
from distroute.choice.problem import RecursiveLogit, Utilities
from distroute.choice.solvers.batches import Batch, Solution
from distroute.choice.solvers.extended_states import States
from distroute.choice.solvers.nested import VisitedStates
from distroute.choice.solvers.sparse_lu import factor
from distroute.compiler import njit
from distroute.errors import NoSolutionError

_SWEEPS_BEFORE_FACTORING = 200
_MOST_NEWTON_STEPS = 60
_TOLERANCE = 1e-14
_NEWTON_TOLERANCE = 1e-9  # the error after such a step is about its square


def diverges(model: RecursiveLogit) -> NoSolutionError:
    loops = "loops that use up no budget, or that pass a reset node," if model.resources else "loops"
    return NoSolutionError(
        f"diverges: {loops} are so attractive that the sum over routes is infinite; make the cost "
        "coefficients in beta more negative, or add a constraint that every link uses up, such as "
        '{cost="link_count", budget=100}',
        "diverges",
    )


class _Choices(NamedTuple):
    active: Ints  # the states that the journeys can reach
    value: Floats  # (states,) V / mu
    probability: Floats  # (options,) exp((q - V) / scale)


class ValueFunction:
    """Values and option probabilities towards one destination, on the states that `first` can reach."""

    def __init__(
        self, model: RecursiveLogit, states: States, utilities: Utilities, destination: int, first: Ints
    ):
        self.model, self.states, self.utilities = model, states, utilities
        self.stops = model.moves.arriving(destination)[states.place]
        self.value = np.full(len(states.place), -np.inf)  # and -inf it stays where no route is left
        self.probability = np.zeros(len(states.target))
        reached = np.zeros(len(states.place), dtype=bool)
        reached[first[first >= 0]] = True
        _mark_reachable(states, self.stops & model.absorb, reached, np.empty(len(reached), np.int32))
        self._choices = _Choices(np.flatnonzero(reached), self.value, self.probability)
        change = self._bellman_update(self.value)
        if not model.acyclic:
            self._converge(change)

    def at(self, states: Ints) -> Floats:
        return np.append(self.value, -np.inf)[states]

    def visits(self, seeds: Floats) -> Floats:
        """Solve F = seeds + P'F."""
        pending, visits, size = seeds.copy(), np.zeros(len(seeds)), np.abs(seeds).sum()
        for _ in range(_SWEEPS_BEFORE_FACTORING):
            moved = _propagate_flow(self.states, self._choices, pending, visits)
            if self.model.acyclic or moved <= _TOLERANCE * size:
                return visits
        live = np.flatnonzero(np.isfinite(self.value))
        visits[live] += self._factored(live).solve(pending[live], trans="T")
        return visits

    def totals(self, visits: Floats) -> tuple[Floats, Floats]:
        """The use of each move, and at each place the visits times the entropy of the choice."""
        states, moves = self.states, self.model.moves
        use, entropy = np.zeros(len(moves.target)), np.zeros(moves.place_count)
        _accumulate_use(states, self.utilities.utility, self._choices, visits, use, entropy)
        return use, entropy / self.utilities.scale

    def _bellman_update(self, into: Floats) -> float:
        ends = self.stops, self.model.absorb
        return _bellman_update(self.states, self.utilities, ends, self._choices, into)

    def _converge(self, change: float) -> None:
        """Iterate up from -inf; if that is slow, go on by Newton's method, which also rises monotonically."""
        sweeps = 0
        while change > _TOLERANCE and sweeps < _SWEEPS_BEFORE_FACTORING:
            sweeps += change < np.inf  # a sweep that finds a state's first route is not counted
            change = self._bellman_update(self.value)
        if change <= _TOLERANCE:
            return
        live, image = np.flatnonzero(np.isfinite(self.value)), self.value.copy()
        self._bellman_update(image)
        for _ in range(_MOST_NEWTON_STEPS):
            step = self._factored(live).solve(image[live] - self.value[live])
            self.value[live] += step
            self._bellman_update(image)
            if (np.abs(step) <= _NEWTON_TOLERANCE * np.maximum(np.abs(self.value[live]), 1)).all():
                return
        raise diverges(self.model)

    def _factored(self, live: Ints) -> SuperLU:
        """At the solution, I - P has the pivots of I - M."""
        entries = self.probability, self.states.target, self.states.start
        lu = factor(csr_array(entries, shape=(len(self.value),) * 2)[live][:, live])
        if lu is None:
            raise diverges(self.model)
        return lu


def solve_log_domain(
    model: RecursiveLogit, batch: Batch, states: States, utilities: Utilities, volume: Floats, paths: bool
) -> Solution:
    """With `paths`, the outcome is that of the journeys' own moves under a scale that varies."""
    value = np.empty(len(batch.column))
    use, scale_use = np.zeros(len(utilities.utility)), np.zeros(len(utilities.scale))
    for column, destination in enumerate(batch.destinations):
        own = np.flatnonzero(batch.column == column)
        first = states.first[own]
        values = ValueFunction(model, states, utilities, destination, first)
        if paths:
            visits = VisitedStates.follow(states, batch.journeys.take(own), first)
            value[own], seeds, direct = visits.value_differences(
                values.value[visits.state], utilities.scale, volume[own]
            )
            seeds = sum_by(visits.state, seeds, len(states.place))
            scale_use += direct
        else:
            value[own] = values.at(first)
            served = np.isfinite(value[own])
            seeds = sum_by(first[served], volume[own][served], len(states.place))
        moves, entropy = values.totals(values.visits(seeds))
        use += moves
        scale_use += entropy * utilities.scale
    return Solution(value, use, scale_use)


@njit(cache=True)
def _mark_reachable(states: States, ends: Flags, reached: Flags, queue: Ints) -> None:
    start, target = states.start, states.target
    count = done = 0
    for state in range(len(reached)):
        if reached[state]:
            queue[count] = state
            count += 1
    while done < count:
        state = queue[done]
        done += 1
        if not ends[state]:
            for option in range(start[state], start[state + 1]):
                if not reached[target[option]]:
                    reached[target[option]] = True
                    queue[count] = target[option]
                    count += 1


@njit(cache=True, error_model="numpy")
def _bellman_update(
    states: States, utilities: Utilities, ends: tuple[Flags, bool], choices: _Choices, into: Floats
) -> float:
    """V(s) = scale ln sum exp(q / scale) at each active state in turn; returns the largest relative rise."""
    place, _, start, target, move, _ = states
    (utility, scale), (stops, absorb), (active, value, probability) = utilities, ends, choices
    change = 0.0
    for state in active:
        first = np.uintp(start[state])
        end = first if absorb and stops[state] else np.uintp(start[state + 1])
        best = 0.0 if stops[state] else -np.inf
        for option in range(first, end):
            probability[option] = utility[move[option]] + value[target[option]]
            best = max(best, probability[option])
        if best == -np.inf:
            for option in range(first, end):
                probability[option] = 0.0
            continue
        inverse = 1 / scale[place[state]]
        weight = np.exp(-best * inverse) if stops[state] else 0.0
        for option in range(first, end):
            probability[option] = np.exp((probability[option] - best) * inverse)
            weight += probability[option]
        for option in range(first, end):
            probability[option] /= weight
        new = best + np.log(weight) / inverse
        change = max(change, (new - value[state]) / max(abs(new), 1.0))
        into[state] = new
    return change


@njit(cache=True)
def _propagate_flow(states: States, choices: _Choices, pending: Floats, visits: Floats) -> float:
    """Move what is pending at each state on to its options; returns how much was moved."""
    moved, start, target, (active, _, probability) = 0.0, states.start, states.target, choices
    for count in range(len(active) - 1, -1, -1):
        state = active[count]
        amount, pending[state] = pending[state], 0.0
        if amount != 0:
            visits[state] += amount
            moved += abs(amount)
            for option in range(start[state], start[state + 1]):
                pending[target[option]] += amount * probability[option]
    return moved


@njit(cache=True)
def _accumulate_use(
    states: States, utility: Floats, choices: _Choices, visits: Floats, use: Floats, surplus: Floats
) -> None:
    """`surplus` gains, at each place, the visits times V - sum of p q."""
    (place, _, start, target, move, _), (active, value, probability) = states, choices
    for state in active:
        if visits[state] != 0:
            mean = 0.0
            for option in range(start[state], start[state + 1]):
                if probability[option] > 0:
                    use[move[option]] += visits[state] * probability[option]
                    mean += probability[option] * (utility[move[option]] + value[target[option]])
            surplus[place[state]] += visits[state] * (value[state] - mean)
