"""One scale on any extended graph: Gauss-Seidel on Z = M Z + b, eight destinations at a time.

Z rises from 0, so settling proves that it is finite. A batch that does not settle goes to the log domain,
where factoring decides.
"""

import numpy as np

from distroute.arrays import Floats, sum_by
from distroute.choice.problem import RecursiveLogit
from distroute.choice.solvers.batches import Batch, Solution, in_range
from distroute.choice.solvers.extended_states import StateGraph, States
from distroute.compiler import njit
from distroute.numerics.simd import broadcast, load, maximum, store, vector_array, vector_sum

_MOST_SWEEPS = 1000
_TOLERANCE = 1e-14


def solve_gauss_seidel(
    model: RecursiveLogit, batch: Batch, states: States, utility: Floats, volume: Floats
) -> Solution | None:
    if not batch.open_starts.all():
        return None
    weight = np.exp(utility)[states.move]
    graph = StateGraph.of(model, batch, states, weight)
    z = vector_array(len(states.place))
    if not any(_update_sums(graph, z) or model.acyclic for _ in range(_MOST_SWEEPS)):
        return None
    starts = z[states.first, batch.column]
    if not (in_range(starts) and np.isfinite(z).all()):
        return None
    pending, use = vector_array(len(z)), np.zeros(len(weight))
    np.add.at(pending, (states.first, batch.column), volume / starts)
    negligible = 0.0 if model.acyclic else _TOLERANCE * volume.sum() / len(z)
    for _ in range(_MOST_SWEEPS):
        if not _propagate_flow(graph, z, pending, negligible, use) or model.acyclic:
            return Solution(np.log(starts), sum_by(states.move, use * weight, len(utility)))
    return None


@njit(cache=True)
def _update_sums(graph: StateGraph, z: Floats) -> bool:
    """One sweep; true if nothing rose by more than the tolerance."""
    start, target, weight, stop_column, absorb = graph
    rise = broadcast(0.0)
    for state in range(len(z)):
        old, onward = load(z, state), broadcast(0.0)
        for option in range(np.uintp(start[state]), np.uintp(start[state + 1])):
            onward = onward + broadcast(weight[option]) * load(z, target[option])
        store(z, state, onward)
        column = stop_column[state]
        if column >= 0:
            z[state, column] = 1.0 + (0.0 if absorb else z[state, column])
        rise = maximum(rise, load(z, state) - old * broadcast(1 + _TOLERANCE))
    return vector_sum(rise) == 0


@njit(cache=True)
def _propagate_flow(graph: StateGraph, z: Floats, pending: Floats, negligible: float, use: Floats) -> bool:
    """One reverse sweep; true if anything moved. `pending` times Z is the flow that waits at each state."""
    start, target, weight, stop_column, absorb = graph
    moved = False
    for state in range(len(z) - 1, -1, -1):
        if absorb and stop_column[state] >= 0:
            pending[state, stop_column[state]] = 0.0
        amount = load(pending, state)
        if vector_sum(amount * load(z, state)) <= negligible:
            continue
        moved = True
        store(pending, state, broadcast(0.0))
        for option in range(np.uintp(start[state]), np.uintp(start[state + 1])):
            use[option] += vector_sum(amount * load(z, target[option]))
            store(pending, target[option], load(pending, target[option]) + broadcast(weight[option]) * amount)
    return moved
