"""One scale on any extended graph: Gauss-Seidel on Z = M Z + b, eight destinations at a time.

Z rises from 0, so settling proves that it is finite. A batch that does not settle goes to the log domain,
where factoring decides.
"""

import numpy as np
from numba import njit

from distroute.arrays import Floats, Ints
from distroute.choice.batches import Batch, Outcome, in_range
from distroute.choice.model import Model, sums
from distroute.choice.states import States
from distroute.numerics.simd import lane_array, larger, load, spread, store, total

_MOST_SWEEPS = 1000
_TOLERANCE = 1e-14


def iterate(model: Model, batch: Batch, states: States, utility: Floats, volume: Floats) -> Outcome | None:
    if not batch.open_starts.all():
        return None
    weight = np.exp(utility)[states.move]
    graph = states.start, states.target, weight, batch.stop_lanes(model.moves)[states.place], model.absorb
    z = lane_array(len(states.place))
    if not any(_raise_sums(*graph, z) or model.acyclic for _ in range(_MOST_SWEEPS)):
        return None
    starts = z[states.first, batch.lane]
    if not (in_range(starts) and np.isfinite(z).all()):
        return None
    pending, use = lane_array(len(z)), np.zeros(len(weight))
    np.add.at(pending, (states.first, batch.lane), volume / starts)
    negligible = 0.0 if model.acyclic else _TOLERANCE * volume.sum() / len(z)
    for _ in range(_MOST_SWEEPS):
        if not _pass_on(*graph, z, pending, negligible, use) or model.acyclic:
            return Outcome(np.log(starts), sums(states.move, use * weight, len(utility)))
    return None


@njit(cache=True)
def _raise_sums(start: Ints, target: Ints, weight: Floats, stop_lane: Ints, absorb: bool, z: Floats) -> bool:
    """One sweep; true if nothing rose by more than the tolerance."""
    rise = spread(0.0)
    for state in range(len(z)):
        old, onward = load(z, state), spread(0.0)
        for option in range(np.uintp(start[state]), np.uintp(start[state + 1])):
            onward = onward + spread(weight[option]) * load(z, target[option])
        store(z, state, onward)
        lane = stop_lane[state]
        if lane >= 0:
            z[state, lane] = 1.0 + (0.0 if absorb else z[state, lane])
        rise = larger(rise, load(z, state) - old * spread(1 + _TOLERANCE))
    return total(rise) == 0


@njit(cache=True)
def _pass_on(
    start: Ints,
    target: Ints,
    weight: Floats,
    stop_lane: Ints,
    absorb: bool,
    z: Floats,
    pending: Floats,  # times Z, the travellers who wait at each state
    negligible: float,
    use: Floats,  # (options,)
) -> bool:
    """One reverse sweep; true if there was anything to move."""
    moved = False
    for state in range(len(z) - 1, -1, -1):
        if absorb and stop_lane[state] >= 0:
            pending[state, stop_lane[state]] = 0.0
        amount = load(pending, state)
        if total(amount * load(z, state)) <= negligible:
            continue
        moved = True
        store(pending, state, spread(0.0))
        for option in range(np.uintp(start[state]), np.uintp(start[state + 1])):
            use[option] += total(amount * load(z, target[option]))
            store(pending, target[option], load(pending, target[option]) + spread(weight[option]) * amount)
    return moved
