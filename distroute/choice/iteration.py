"""One scale on any extended graph: Gauss-Seidel on Z = M Z + b, eight destinations at a time.

Z rises from 0, so settling proves that it is finite. A batch that does not settle goes to the log domain,
where factoring decides.
"""

import numpy as np
from numba import njit

from distroute.arrays import Floats, Ints
from distroute.choice.batches import Batch, Outcome, in_range
from distroute.choice.lanes import LANES, lane_array, load, spread, store, total
from distroute.choice.model import Model
from distroute.choice.states import States

_MOST_SWEEPS = 1000
_TOLERANCE = 1e-14


def iterate(model: Model, batch: Batch, states: States, utility: Floats, volume: Floats) -> Outcome | None:
    if not batch.open_starts.all():
        return None
    weight = np.exp(utility)[states.move]
    graph = states.start, states.target, weight, batch.stop_lanes(model.moves)[states.place], model.absorb
    z = lane_array(len(states.place))
    for _ in range(_MOST_SWEEPS):
        if _raise_sums(*graph, z) or model.acyclic:
            break
    else:
        return None
    sums = z[states.first, batch.lane]
    if not (in_range(sums) and np.isfinite(z).all()):
        return None
    pending, adjoint = lane_array(len(z)), lane_array(len(z))
    np.add.at(pending, (states.first, batch.lane), volume / sums)
    for _ in range(_MOST_SWEEPS):
        # What passed in a sweep bounds what is still pending after it.
        if _pass_on(*graph, z, pending, adjoint) <= _TOLERANCE * volume.sum() or model.acyclic:
            use = np.zeros(len(utility))
            _add_use(states.start, states.target, states.move, weight, adjoint, z, use)
            return Outcome(np.log(sums), use)
    return None


@njit(cache=True)
def _raise_sums(start: Ints, target: Ints, weight: Floats, stop_lane: Ints, absorb: bool, z: Floats) -> bool:
    """One sweep; true if nothing rose by more than the tolerance."""
    settled, old = True, np.zeros((1, LANES))
    for state in range(len(z)):
        onward = spread(0.0)
        for option in range(np.uintp(start[state]), np.uintp(start[state + 1])):
            onward = onward + spread(weight[option]) * load(z, target[option])
        store(old, 0, load(z, state))
        store(z, state, onward)
        lane = stop_lane[state]
        if lane >= 0:
            z[state, lane] = 1.0 + (0.0 if absorb else z[state, lane])
        if settled:
            for each in range(LANES):
                if z[state, each] > old[0, each] * (1 + _TOLERANCE):
                    settled = False
    return settled


@njit(cache=True)
def _pass_on(
    start: Ints,
    target: Ints,
    weight: Floats,
    stop_lane: Ints,
    absorb: bool,
    z: Floats,
    pending: Floats,
    adjoint: Floats,
) -> float:
    """One reverse sweep; returns the travellers that it moved."""
    moved = spread(0.0)
    for state in range(len(z) - 1, -1, -1):
        if absorb and stop_lane[state] >= 0:
            pending[state, stop_lane[state]] = 0.0
        amount = load(pending, state)
        store(pending, state, spread(0.0))
        store(adjoint, state, load(adjoint, state) + amount)
        moved = moved + amount * load(z, state)
        for option in range(np.uintp(start[state]), np.uintp(start[state + 1])):
            store(pending, target[option], load(pending, target[option]) + spread(weight[option]) * amount)
    return total(moved)


@njit(cache=True)
def _add_use(
    start: Ints, target: Ints, move: Ints, weight: Floats, adjoint: Floats, z: Floats, use: Floats
) -> None:
    for state in range(len(z)):
        for option in range(start[state], start[state + 1]):
            use[move[option]] += weight[option] * total(load(adjoint, state) * load(z, target[option]))
