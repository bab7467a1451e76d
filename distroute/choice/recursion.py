"""The recursion itself, in the log domain, for one destination on an extended graph.

It serves every model, cannot overflow, and has the last word on `diverges` and `no_feasible_route`.
"""

import numpy as np
from numba import njit
from scipy.sparse import csr_array
from scipy.sparse.linalg import SuperLU

from distroute.arrays import Flags, Floats, Ints
from distroute.choice.batches import Batch, Outcome
from distroute.choice.factors import factor
from distroute.choice.model import Model, Point, sums
from distroute.choice.nested import Paths
from distroute.choice.states import States
from distroute.errors import NoSolutionError

_SWEEPS_BEFORE_FACTORING = 200
_MOST_NEWTON_STEPS = 60
_TOLERANCE = 1e-14
_NEWTON_TOLERANCE = 1e-9  # the error after such a step is about its square


def diverges(model: Model) -> NoSolutionError:
    loops = "loops that use up no budget, or that pass a reset node," if model.rules else "loops"
    return NoSolutionError(
        f"diverges: {loops} are so attractive that the sum over routes is infinite; make the cost "
        "coefficients in beta more negative, or add a constraint that every link uses up, such as "
        '{cost="link_count", budget=100}',
        "diverges",
    )


class Policy:
    """Values and option probabilities towards one destination, on the states that `first` can reach."""

    def __init__(self, model: Model, states: States, point: Point, destination: int, first: Ints):
        self.model, self.states, self.point = model, states, point
        self.stops = model.moves.arriving(destination)[states.place]
        self.value = np.full(len(states.place), -np.inf)  # and -inf it stays where no route is left
        self.chance = np.zeros(len(states.target))
        reached = np.zeros(len(states.place), dtype=bool)
        reached[first[first >= 0]] = True
        _flood(
            states.start, states.target, self.stops & model.absorb, reached, np.empty(len(reached), np.int32)
        )
        self.active = np.flatnonzero(reached)
        change = self._relax(self.value)
        if not model.acyclic:
            self._settle(change)

    def at(self, states: Ints) -> Floats:
        return np.append(self.value, -np.inf)[states]

    def visits(self, seeds: Floats) -> Floats:
        """Solve F = seeds + P'F."""
        pending, visits, size = seeds.copy(), np.zeros(len(seeds)), np.abs(seeds).sum()
        for _ in range(_SWEEPS_BEFORE_FACTORING):
            moved = _pass_on(self.states.start, self.states.target, self.chance, self.active, pending, visits)
            if self.model.acyclic or moved <= _TOLERANCE * size:
                return visits
        live = np.flatnonzero(np.isfinite(self.value))
        visits[live] += self._factored(live).solve(pending[live], trans="T")
        return visits

    def totals(self, visits: Floats) -> tuple[Floats, Floats]:
        """The use of each move, and at each place the visits times the entropy of the choice."""
        states, moves = self.states, self.model.moves
        use, entropy = np.zeros(len(moves.target)), np.zeros(moves.place_count)
        graph = states.start, states.target, states.move, states.place
        _add_up(*graph, self.point.utility, self.active, self.value, self.chance, visits, use, entropy)
        return use, entropy / self.point.scale

    def matrix(self, entries: Floats | Flags) -> csr_array:
        return csr_array((entries, self.states.target, self.states.start), shape=(len(self.value),) * 2)

    def _relax(self, into: Floats) -> float:
        states = self.states
        graph = states.start, states.target, states.move, states.place
        return _relax(
            *graph, *self.point, self.stops, self.model.absorb, self.active, self.value, into, self.chance
        )

    def _settle(self, change: float) -> None:
        """Iterate up from -inf; if that is slow, go on by Newton's method, which also rises monotonically."""
        sweeps = 0
        while change > _TOLERANCE and sweeps < _SWEEPS_BEFORE_FACTORING:
            sweeps += change < np.inf  # a sweep that finds a state's first route is not counted
            change = self._relax(self.value)
        if change <= _TOLERANCE:
            return
        live, image = np.flatnonzero(np.isfinite(self.value)), self.value.copy()
        self._relax(image)
        for _ in range(_MOST_NEWTON_STEPS):
            step = self._factored(live).solve(image[live] - self.value[live])
            self.value[live] += step
            self._relax(image)
            if (np.abs(step) <= _NEWTON_TOLERANCE * np.maximum(np.abs(self.value[live]), 1)).all():
                return
        raise diverges(self.model)

    def _factored(self, live: Ints) -> SuperLU:
        """At the solution, I - P has the pivots of I - M."""
        lu = factor(self.matrix(self.chance)[live][:, live])
        if lu is None:
            raise diverges(self.model)
        return lu


def recurse(model: Model, batch: Batch, states: States, point: Point, volume: Floats, paths: bool) -> Outcome:
    """With `paths`, the outcome is that of the journeys' own moves under a scale that varies."""
    value = np.empty(len(batch.lane))
    use, scale_use = np.zeros(len(point.utility)), np.zeros(len(point.scale))
    for lane, destination in enumerate(batch.destinations):
        own = np.flatnonzero(batch.lane == lane)
        first = states.first[own]
        policy = Policy(model, states, point, destination, first)
        if paths:
            visits = Paths.follow(states, batch.journeys.take(own), first)
            value[own], seeds, direct = visits.drops(policy.value[visits.state], point.scale, volume[own])
            seeds = sums(visits.state, seeds, len(states.place))
            scale_use += direct
        else:
            value[own] = policy.at(first)
            served = np.isfinite(value[own])
            seeds = sums(first[served], volume[own][served], len(states.place))
        moves, entropy = policy.totals(policy.visits(seeds))
        use += moves
        scale_use += entropy * point.scale
    return Outcome(value, use, scale_use)


@njit(cache=True)
def _flood(start: Ints, target: Ints, ends: Flags, reached: Flags, queue: Ints) -> None:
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
def _relax(
    start: Ints,
    target: Ints,
    move: Ints,
    place: Ints,
    utility: Floats,
    scale: Floats,
    stops: Flags,
    absorb: bool,
    active: Ints,
    value: Floats,
    into: Floats,
    chance: Floats,
) -> float:
    """V(s) = scale ln sum exp(q / scale) at each active state in turn; returns the largest relative rise."""
    change = 0.0
    for state in active:
        first = np.uintp(start[state])
        end = first if absorb and stops[state] else np.uintp(start[state + 1])
        best = 0.0 if stops[state] else -np.inf
        for option in range(first, end):
            chance[option] = utility[move[option]] + value[target[option]]
            best = max(best, chance[option])
        if best == -np.inf:
            for option in range(first, end):
                chance[option] = 0.0
            continue
        inverse = 1 / scale[place[state]]
        weight = np.exp(-best * inverse) if stops[state] else 0.0
        for option in range(first, end):
            chance[option] = np.exp((chance[option] - best) * inverse)
            weight += chance[option]
        for option in range(first, end):
            chance[option] /= weight
        new = best + np.log(weight) / inverse
        change = max(change, (new - value[state]) / max(abs(new), 1.0))
        into[state] = new
    return change


@njit(cache=True)
def _pass_on(
    start: Ints, target: Ints, chance: Floats, active: Ints, pending: Floats, visits: Floats
) -> float:
    """Move what is pending at each state on to its options; returns how much was moved."""
    moved = 0.0
    for count in range(len(active) - 1, -1, -1):
        state = active[count]
        amount, pending[state] = pending[state], 0.0
        if amount != 0:
            visits[state] += amount
            moved += abs(amount)
            for option in range(start[state], start[state + 1]):
                pending[target[option]] += amount * chance[option]
    return moved


@njit(cache=True)
def _add_up(
    start: Ints,
    target: Ints,
    move: Ints,
    place: Ints,
    utility: Floats,
    active: Ints,
    value: Floats,
    chance: Floats,
    visits: Floats,
    use: Floats,
    surplus: Floats,  # gains visits * (V - sum of p q)
) -> None:
    for state in active:
        if visits[state] != 0:
            mean = 0.0
            for option in range(start[state], start[state + 1]):
                if chance[option] > 0:
                    use[move[option]] += visits[state] * chance[option]
                    mean += chance[option] * (utility[move[option]] + value[target[option]])
            surplus[place[state]] += visits[state] * (value[state] - mean)
