"""A roadside unit's local step on links that queue. For each link it minimises, over its cells' flows x,

    x . y(x) + multiplier . (x, y(x)) + sum metric ((x, y(x)) - agreed)^2 / 2.

The wait is all that joins one cell to the next, so a Newton step is a linear-quadratic control problem with
one state, and Riccati's recursion solves it in time linear in the cells.
"""

import numpy as np

from distroute.arrays import Flags, Floats
from distroute.compiler import njit
from distroute.negotiation.peak.queues import QueueLinks, QueueState, fill_link
from distroute.numerics.kernels import inner

_NEWTON_STEPS = 3
_HALVINGS = 8
_LEAST_CARRY = 0.1  # so that the metric of a cell without a queue allows for one


def typical_slope(links: QueueLinks, flow: Floats) -> Floats:
    """d, by which a gap in a cell's flow compares with one in its time."""
    state = links.state(flow)
    return (state.running_slope + np.maximum(state.carry, _LEAST_CARRY) * links.headway[:, None]).ravel()


def best_flows(
    links: QueueLinks, flow: Floats, agreed: Floats, multiplier: Floats, metric: Floats, stepping: Flags
) -> Floats:
    """A few damped Newton steps from `flow`, on the links that are `stepping`. The others keep theirs.

    `agreed`, `multiplier` and `metric` are (2, places): for the flow, and for the time.
    """
    shape = len(links.headway), links.cells
    terms = np.stack([multiplier - metric * agreed, metric]).reshape(4, *shape).swapaxes(0, 1).copy()
    flow = np.array(flow).reshape(shape)
    state = QueueState(*np.empty((len(QueueState._fields), *shape)))
    constants = np.column_stack([links.free_flow_time, links.headway, links.background])
    _minimise(constants, links.slot, links.smoothing, terms, np.array(stepping), flow, state)
    return flow.ravel()


@njit(cache=True, error_model="numpy", nogil=True)
def _minimise(
    links: Floats,
    slot: float,
    smoothing: float,
    terms: Floats,
    stepping: Flags,
    flow: Floats,
    state: QueueState,
) -> None:
    """`terms[a]` has the linear coefficients of x and y, and then their quadratic ones."""
    cells = flow.shape[1]
    total = np.empty(cells)
    trial = np.empty(cells)
    step = np.empty(cells)
    gain = np.empty(cells)
    for a in range(len(flow)):
        if not stepping[a]:
            continue
        value = _value(links[a], slot, smoothing, terms[a], flow[a], total, state, a)
        for _ in range(_NEWTON_STEPS):
            _newton_step(links[a, 1], terms[a], flow[a], state, a, step, gain)
            length = 1.0
            has_moved = False
            for _ in range(_HALVINGS):
                for j in range(cells):
                    trial[j] = flow[a, j] + length * step[j]
                found = _value(links[a], slot, smoothing, terms[a], trial, total, state, a)
                if found <= value + 1e-14 * abs(value):
                    has_moved = True
                    break
                length /= 2
            if not has_moved:
                break
            value = found
            for j in range(cells):
                flow[a, j] = trial[j]


@inner
def _value(
    link: Floats,
    slot: float,
    smoothing: float,
    terms: Floats,
    flow: Floats,
    total: Floats,
    state: QueueState,
    a: int,
) -> float:
    """The objective, up to a constant. It leaves the link's state at these flows."""
    for j in range(len(flow)):
        total[j] = flow[j] + link[2]
    fill_link(link[0], link[1], slot, smoothing, total, state, a)
    value = 0.0
    for j in range(len(flow)):
        x = flow[j]
        y = state.time[a, j]
        value += x * (y + terms[0, j] + terms[2, j] * x / 2) + y * (terms[1, j] + terms[3, j] * y / 2)
    return value


@inner
def _newton_step(
    headway: float, terms: Floats, flow: Floats, state: QueueState, a: int, step: Floats, gain: Floats
) -> None:
    """With dw the change in the wait so far, dy = through dw + own dx and dw' = carry (dw + dx / c)."""
    # The cells after j cost `first` dw + `second` dw^2 / 2 once they have stepped, and `adjoint` dw if not.
    first = second = adjoint = 0.0
    for j in range(len(flow) - 1, -1, -1):
        carry = state.carry[a, j]
        x = flow[j]
        y = state.time[a, j]
        through = (1 + carry) / 2
        own = state.running_slope[a, j] + carry * headway / 2
        on_flow = y + terms[0, j] + terms[2, j] * x
        on_time = x + terms[1, j] + terms[3, j] * y
        in_work = second * carry**2 + max(adjoint + on_time / 2, 0.0) * state.bend[a, j]
        curvature = terms[2, j] + 2 * own + terms[3, j] * own**2 + in_work * headway**2
        coupling = terms[3, j] * own * through + in_work * headway
        step[j] = -(on_flow + on_time * own + first * carry * headway) / curvature
        gain[j] = -coupling / curvature
        first = on_time * through + first * carry + coupling * step[j]
        second = terms[3, j] * through**2 + in_work + coupling * gain[j]
        adjoint = on_time * through + adjoint * carry
    wait = 0.0
    for j in range(len(flow)):
        step[j] += gain[j] * wait
        wait = state.carry[a, j] * (wait + step[j] * headway)
