"""An OD group's part in a round of link-admm.

A group holds an offer and its own copy of its route times; its users' responses make route flows of them.
With route weights g and G = diag(g) - g g' / sum(g), which moves flow between routes but creates none,
a gap to the consensus costs k / g on flows and Q = k G + level u u' on times, where u = g / sum(g).
The last term ties down the common level of the times, which matters only to equity.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from distroute.arrays import Flags, Floats
from distroute.negotiation.bounded_qp import minimise_above
from distroute.numerics.kernels import inner, kernel

RELAXATION = 1.3  # proposals overshoot the consensus by this factor, which saves about a third of the rounds


class GroupState(NamedTuple):
    """One row a group; route values are (groups, routes)."""

    offer: Floats
    time: Floats
    sums: Floats  # of the users' responses to the offer and the times
    flow_multiplier: Floats
    time_multiplier: Floats
    agreed_flow: Floats
    agreed_time: Floats
    proposed_flow: Floats
    proposed_time: Floats
    weight: Floats  # g
    penalty: Floats  # k
    level: Floats
    gap: Floats  # sum |flow - agreed flow|
    change: Floats  # sum |last change in agreed flow|
    path: Floats  # the changes, added up since the last review

    @classmethod
    def at(cls, offer: Floats, time: Floats, sums: Floats) -> "GroupState":
        """In agreement with the consensus, with no multipliers and no metric yet."""
        flow, groups = sums[:, : offer.shape[1]], len(offer)
        by_route = (offer, time, sums, 0 * offer, 0 * offer, flow, time, flow, time, 0 * offer)
        return cls(*(array.copy() for array in by_route), *(np.zeros(groups) for _ in range(5)))


@inner
def _weighted_mean(weight: Floats, values: Floats) -> tuple[float, float]:
    """The mean, and the total weight."""
    total = mean = 0.0
    for p in range(len(values)):
        total += weight[p]
        mean += weight[p] * values[p]
    return mean / total, total


@inner
def _add_time_penalty(weight: Floats, penalty: float, level: float, values: Floats, out: Floats) -> None:
    """out += Q values."""
    mean, total = _weighted_mean(weight, values)
    for p in range(len(values)):
        out[p] += weight[p] * (penalty * (values[p] - mean) + level * mean / total)


@njit(cache=True, error_model="numpy")
def propose(state: GroupState) -> Floats:
    """Set the proposed flows and times.

    Returns, by group: its payments, its multipliers times its gaps, and its last gap and change.
    """
    groups, routes = state.offer.shape
    totals = np.zeros((groups, 4))
    for w in range(groups):
        totals[w, 2], totals[w, 3] = state.gap[w], state.change[w]
        for p in range(routes):
            flow_gap = state.sums[w, p] - state.agreed_flow[w, p]
            time_gap = state.time[w, p] - state.agreed_time[w, p]
            totals[w, 0] += state.offer[w, p] * state.sums[w, p]
            totals[w, 1] += state.flow_multiplier[w, p] * flow_gap + state.time_multiplier[w, p] * time_gap
            state.proposed_flow[w, p] = state.agreed_flow[w, p] + RELAXATION * flow_gap
            state.proposed_time[w, p] = state.agreed_time[w, p] + RELAXATION * time_gap
    return totals


@njit(cache=True, error_model="numpy")
def projection_terms(
    flow: Floats,
    time: Floats,
    flow_multiplier: Floats,
    time_multiplier: Floats,
    weight: Floats,
    penalty: Floats,
    level: Floats,
) -> tuple[Floats, Floats]:
    """What the projection needs of proposals: flow + (G / k) multiplier, and Q time + multiplier."""
    shifted, pull = np.empty_like(flow), time_multiplier.copy()
    for w in range(len(flow)):
        mean, _ = _weighted_mean(weight[w], flow_multiplier[w])
        for p in range(flow.shape[1]):
            shifted[w, p] = flow[w, p] + weight[w, p] * (flow_multiplier[w, p] - mean) / penalty[w]
        _add_time_penalty(weight[w], penalty[w], level[w], time[w], pull[w])
    return shifted, pull


@njit(cache=True, error_model="numpy")
def finish_projection(state: GroupState, heard: Flags, price: Floats, time: Floats) -> None:
    """From the coordinator's prices and times along the routes: the consensus, and new multipliers."""
    groups, routes = state.offer.shape
    scratch = np.empty(routes)
    for w in range(groups):
        if not heard[w]:
            continue
        for p in range(routes):
            scratch[p] = state.flow_multiplier[w, p] - price[w, p]
        mean, _ = _weighted_mean(state.weight[w], scratch)
        state.gap[w] = state.change[w] = 0.0
        for p in range(routes):
            agreed = state.proposed_flow[w, p] + state.weight[w, p] * (scratch[p] - mean) / state.penalty[w]
            state.gap[w] += abs(state.sums[w, p] - agreed)
            state.change[w] += abs(agreed - state.agreed_flow[w, p])
            state.agreed_flow[w, p], state.agreed_time[w, p] = agreed, time[w, p]
            state.flow_multiplier[w, p] = price[w, p]
            scratch[p] = state.proposed_time[w, p] - time[w, p]
        state.path[w] += state.change[w]
        _add_time_penalty(
            state.weight[w], state.penalty[w], state.level[w], scratch, state.time_multiplier[w]
        )


@njit(cache=True, error_model="numpy")
def local_step(
    state: GroupState, length: Floats, equity: Floats, target: Floats, value_of_time: float, hold_offers: bool
) -> None:
    """One Gauss-Newton step in offers and times on I / lambda + equity * sum (T - target) ** 2 + penalties.

    Each group goes `length` of the way, and never so far that a utility moves by more than 1.
    """
    groups, routes = state.offer.shape
    size = 2 * routes  # the offers, then the times
    hessian, jacobian, work = np.empty((size, size)), np.empty((size, routes)), np.empty((size + 1, size))
    gradient, step, lower = np.empty(size), np.empty(size), np.full(size, -np.inf)
    free = np.empty(size, dtype=np.bool_)
    for w in range(groups):
        if length[w] == 0:
            continue
        local_model(state, w, equity[w], target[w], value_of_time, gradient, hessian, jacobian, step)
        for p in range(routes):
            lower[p] = -state.offer[w, p]
            if hold_offers:
                for i in range(size):
                    hessian[p, i] = hessian[i, p] = 0.0
                gradient[p], hessian[p, p] = 0.0, 1.0
        minimise_above(hessian, gradient, lower, step, free, work)
        _take_step(state, w, jacobian, step, length[w])


@kernel
def local_model(
    state: GroupState,
    w: int,
    equity: float,
    target: float,
    value_of_time: float,
    gradient: Floats,
    hessian: Floats,
    jacobian: Floats,
    scratch: Floats,
) -> None:
    """Fill in group w's gradient, and a positive definite stand-in for its Hessian."""
    routes = jacobian.shape[1]
    _fill_jacobian(state.sums[w], jacobian)
    _fill_model(state, w, jacobian, value_of_time, gradient, hessian, scratch[:routes])
    if equity > 0:
        _add_equity(state, w, jacobian, equity, target, gradient, hessian, scratch)
    else:
        _pin_level(state, w, gradient, hessian)
    for p in range(routes):
        # Logit bends over one unit of utility, so the pull on an offer also bounds its curvature.
        bend = abs(gradient[p]) + state.sums[w, p] / value_of_time
        hessian[p, p] += bend / 2 + 1e-9 / value_of_time
        gradient[p] += state.sums[w, p] / value_of_time


@inner
def _clear(matrix: Floats) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = 0.0


@inner
def _fill_jacobian(sums: Floats, jacobian: Floats) -> None:
    """Row i: how the route flows answer to unknown i."""
    routes = jacobian.shape[1]
    column, couples = routes, routes * (routes - 1) // 2
    _clear(jacobian)
    for p in range(routes):
        for q in range(p + 1, routes):
            for first, shift in ((0, sums[column]), (routes, -sums[column + couples])):
                jacobian[first + p, q] = jacobian[first + q, p] = -shift
                jacobian[first + p, p] += shift
                jacobian[first + q, q] += shift
            column += 1


@inner
def _fill_model(
    state: GroupState,
    w: int,
    jacobian: Floats,
    value_of_time: float,
    gradient: Floats,
    hessian: Floats,
    scratch: Floats,
) -> None:
    """The penalties, and the payments as far as they change through the flows."""
    size, routes = jacobian.shape
    weight, penalty = state.weight[w], state.penalty[w]
    _clear(hessian)
    for i in range(size):
        gradient[i] = 0.0
    for p in range(routes):
        stiffness = penalty / weight[p]
        gap = state.sums[w, p] - state.agreed_flow[w, p]
        price = state.offer[w, p] / value_of_time + state.flow_multiplier[w, p] + stiffness * gap
        for i in range(size):
            gradient[i] += jacobian[i, p] * price
            for j in range(size):
                hessian[i, j] += jacobian[i, p] * stiffness * jacobian[j, p]
        gradient[routes + p] += state.time_multiplier[w, p]
        scratch[p] = state.time[w, p] - state.agreed_time[w, p]
    _add_time_penalty(weight, penalty, state.level[w], scratch, gradient[routes:])
    _, total = _weighted_mean(weight, scratch)
    for p in range(routes):
        hessian[routes + p, routes + p] += penalty * weight[p]
        for q in range(routes):
            hessian[routes + p, routes + q] += (
                weight[p] * weight[q] / total * (state.level[w] / total - penalty)
            )


@inner
def _add_equity(
    state: GroupState,
    w: int,
    jacobian: Floats,
    equity: float,
    target: float,
    gradient: Floats,
    hessian: Floats,
    slope: Floats,
) -> None:
    size, routes = jacobian.shape
    sums, time = state.sums[w], state.time[w]
    quickest, users = np.inf, 0.0
    for p in range(routes):
        quickest = min(quickest, time[p])
    for i in range(size):
        slope[i] = 0.0  # of the users' total time
        for p in range(routes):
            slope[i] += jacobian[i, p] * (time[p] - quickest)
    for p in range(routes):
        # A route's time also counts directly, with sum T f_p = flow_p time_p - (offer shift of the times)_p.
        gradient[routes + p] += 2 * equity * (sums[p] * (time[p] - quickest) - slope[p])
        slope[routes + p] += sums[p]
        users += sums[p]
    for i in range(size):
        gradient[i] += 2 * equity * (sums[len(sums) - size + i] + (quickest - target) * slope[i])
        for j in range(size):
            hessian[i, j] += 2 * equity * slope[i] * slope[j] / max(users, 1.0)


@inner
def _pin_level(state: GroupState, w: int, gradient: Floats, hessian: Floats) -> None:
    """Nothing else depends on the common level of the times, so let it follow the consensus."""
    routes = state.time.shape[1]
    stiffness = state.penalty[w] * state.weight[w, 0]
    for p in range(routes):
        for q in range(routes):
            hessian[routes + p, routes + q] += stiffness
            gradient[routes + p] += stiffness * (state.time[w, q] - state.agreed_time[w, q])


@inner
def _take_step(state: GroupState, w: int, jacobian: Floats, step: Floats, length: float) -> None:
    routes = jacobian.shape[1]
    by_offer = by_time = 0.0
    for p in range(routes):
        by_offer += jacobian[p, p]
        by_time -= jacobian[routes + p, p]
    beta = by_time / by_offer if by_offer > 0 else 0.0
    low, high = np.inf, -np.inf
    for p in range(routes):
        low, high = min(low, step[p] - beta * step[routes + p]), max(high, step[p] - beta * step[routes + p])
    length /= max(1.0, high - low)
    least = np.inf
    for p in range(routes):
        state.offer[w, p] = max(state.offer[w, p] + length * step[p], 0.0)
        state.time[w, p] += length * step[routes + p]
        least = min(least, state.offer[w, p])
    for p in range(routes):
        state.offer[w, p] -= least
