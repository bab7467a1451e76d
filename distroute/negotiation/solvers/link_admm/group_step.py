"""An OD group's local step: Gauss-Newton in its offer and times."""

from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.compiler import njit
from distroute.negotiation.solvers.link_admm.bounded_qp import minimise_above
from distroute.negotiation.solvers.link_admm.group_variables import (
    Copies,
    Iterate,
    Metric,
    add_time_penalty,
    trip_times,
    weighted_mean,
)
from distroute.negotiation.users.views import ResponseSums
from distroute.numerics.kernels import inner, kernel


class LocalProblem(NamedTuple):
    """All that the local steps of a block's groups depend on."""

    iterate: Iterate
    response: ResponseSums
    metric: Metric
    agreed: Copies
    multiplier: Copies
    scales: Floats
    view_weight: Floats
    value_of_time: float


@njit(cache=True, error_model="numpy")
def local_step(local: LocalProblem, length: Floats, hold_offers: bool) -> None:
    """One Gauss-Newton step in each group's offer and times, on its terms of the augmented Lagrangian.

    Each view's times are eliminated, which leaves a small bounded problem in the offer. A group goes
    `length` of the way, and never so far that a utility moves by more than 1.
    """
    groups, routes = local.iterate.offer.shape
    views = len(local.scales)
    size = 2 * routes  # the offers, then the times
    gradients = np.empty((views, size))
    hessians = np.empty((views, size, size))
    steps = np.empty((views, size))
    jacobian = np.empty((size, routes))
    scratch = np.empty((2, size))
    work = np.empty((routes + 1, routes))
    gradient = np.empty(routes)
    hessian = np.empty((routes, routes))
    lower = np.empty(routes)
    step = np.zeros(routes)
    free = np.empty(routes, dtype=np.bool_)
    for w in range(groups):
        if length[w] == 0:
            continue
        _clear(hessian)
        for p in range(routes):
            gradient[p] = 0.0
            lower[p] = -local.iterate.offer[w, p]
        for v in range(views):
            # The view's terms are about g'd + d'Hd / 2 in d = (change of offer, change of times).
            local_model(local, w, v, gradients[v], hessians[v], jacobian, scratch)
            # g_o -= H_ot H_tt^-1 g_t; H_oo -= H_ot H_tt^-1 H_to
            _eliminate_times(gradients[v], hessians[v], scratch[0])
            for p in range(routes):
                gradient[p] += local.view_weight[v] * gradients[v, p]
                for q in range(p + 1):
                    hessian[p, q] += local.view_weight[v] * hessians[v, p, q]
                    hessian[q, p] = hessian[p, q]
        # d_o = argmin of the views' weighted sum, with offer + d_o >= 0
        if not hold_offers:
            minimise_above(hessian, gradient, lower, step, free, work)
        # d_t = -H_tt^-1 (g_t + H_to d_o), by substitution
        for v in range(views):
            for i in range(size):
                steps[v, i] = step[i] if i < routes else -gradients[v, i] / hessians[v, i, i]
                for j in range(i if i >= routes else 0):
                    steps[v, i] -= hessians[v, i, j] * steps[v, j] / hessians[v, i, i]
        _take_step(local, w, steps, length[w])


@kernel
def local_model(
    local: LocalProblem, w: int, v: int, gradient: Floats, hessian: Floats, jacobian: Floats, scratch: Floats
) -> None:
    """Fill in the gradient of group w in view v, and a positive definite stand-in for its Hessian."""
    routes = jacobian.shape[1]
    row = w * len(local.scales) + v
    response = local.response
    metric = local.metric
    couples = response.offer_shift.shape[1]
    _clear(hessian)
    for i in range(2 * routes):
        gradient[i] = 0.0
    _fill_jacobian(response.offer_shift[row], response.paid_time_shift[row], jacobian)
    # payments: offer . h / lambda, with the budget's multiplier and penalty
    money = _add_payments(local, w, row, jacobian, gradient, hessian, scratch[0])
    time_shift = response.sums[row, routes + couples : routes + 2 * couples]
    _fill_jacobian(response.offer_shift[row], time_shift, jacobian)
    # flows: multiplier . h + k sum (h - agreed)^2 / 2g; times: multiplier . tau + gap' Q gap / 2
    _add_penalties(local, row, jacobian, gradient, hessian, scratch[0, :routes])
    if metric.level[row]:
        _add_equity(local, row, jacobian, gradient, hessian, scratch)
    for p in range(routes):
        # Logit bends over one unit of utility, so the pull on an offer also bounds its curvature.
        direct = money * response.paid_flow[row, p]
        bound = abs(gradient[p] - direct) + abs(direct)
        hessian[p, p] += local.scales[v] * (bound / 2 + 1e-9 / local.value_of_time)


@inner
def _clear(matrix: Floats) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = 0.0


@inner
def _add_square(slope: Floats, first: float, second: float, gradient: Floats, hessian: Floats) -> None:
    """Add a term whose first and second derivatives along `slope` are `first` and `second`."""
    for i in range(len(gradient)):
        gradient[i] += first * slope[i]
        for j in range(i + 1):
            hessian[i, j] += second * slope[i] * slope[j]


@inner
def _fill_jacobian(offer_shift: Floats, time_shift: Floats, jacobian: Floats) -> None:
    """Row i: how the route flows answer to unknown i."""
    routes = jacobian.shape[1]
    couple = 0
    _clear(jacobian)
    for p in range(routes):
        for q in range(p + 1, routes):
            for first, shift in ((0, offer_shift[couple]), (routes, -time_shift[couple])):
                jacobian[first + p, q] = jacobian[first + q, p] = -shift
                jacobian[first + p, p] += shift
                jacobian[first + q, q] += shift
            couple += 1


@inner
def _add_payments(
    local: LocalProblem, w: int, row: int, jacobian: Floats, gradient: Floats, hessian: Floats, slope: Floats
) -> float:
    """`jacobian` is the participants'. Returns what a unit of payments costs."""
    size, routes = jacobian.shape
    offer = local.iterate.offer[w]
    flow = local.response.paid_flow[row]
    paid = 0.0
    for i in range(size):
        slope[i] = flow[i] if i < routes else 0.0
        for p in range(routes):
            slope[i] += jacobian[i, p] * offer[p]
    for p in range(routes):
        paid += offer[p] * flow[p]
    penalty = 1 / local.metric.paid_slope[row] if local.metric.paid_slope[row] else 0.0
    money = 1 / local.value_of_time + local.multiplier.paid[row] + penalty * (paid - local.agreed.paid[row])
    _add_square(slope, money, penalty, gradient, hessian)
    return money


@inner
def _add_penalties(
    local: LocalProblem, row: int, jacobian: Floats, gradient: Floats, hessian: Floats, gap: Floats
) -> None:
    """On flows and on differences of times. The times' common level just follows the consensus."""
    routes = jacobian.shape[1]
    weight = local.metric.weight[row]
    penalty = local.metric.penalty[row]
    shift = 0.0
    for p in range(routes):
        on_flow = penalty / weight[p]
        first = local.multiplier.flow[row, p] + on_flow * (
            local.response.sums[row, p] - local.agreed.flow[row, p]
        )
        _add_square(jacobian[:, p], first, on_flow, gradient, hessian)
        gap[p] = local.iterate.time[row, p] - local.agreed.time[row, p] - local.iterate.agreed_mean[row]
        shift += gap[p]
    penalty = local.metric.time_penalty[row]
    add_time_penalty(weight, penalty, 0.0, gap, gradient[routes:])
    _, total = weighted_mean(weight, gap)
    on_level = penalty * total / routes**2
    for p in range(routes):
        gradient[routes + p] += local.multiplier.time[row, p] + on_level * shift
        hessian[routes + p, routes + p] += penalty * weight[p]
        for q in range(p + 1):
            hessian[routes + p, routes + q] += on_level - penalty * weight[p] * weight[q] / total


@inner
def _add_equity(
    local: LocalProblem, row: int, jacobian: Floats, gradient: Floats, hessian: Floats, scratch: Floats
) -> None:
    """The spread among the group's users, and the terms that tie their mean time to the consensus."""
    size, routes = jacobian.shape
    sums = local.response.sums[row]
    time = local.iterate.time[row]
    weight = local.metric.weight[row]
    users, mean, spread = trip_times(sums, time)
    slope, spread_slope = scratch[0], scratch[1]  # of the users' total time, and of their spread
    quickest = np.inf
    time_multiplier = 0.0
    column = routes
    for p in range(routes):
        quickest = min(quickest, time[p])
        time_multiplier += local.multiplier.time[row, p]
    for i in range(size):
        slope[i] = 0.0
        for p in range(routes):
            slope[i] += jacobian[i, p] * (time[p] - quickest)
        spread_slope[i] = 2 * (sums[len(sums) - size + i] - (mean - quickest) * slope[i])
    for p in range(routes):
        # A route's time also counts directly.
        slope[routes + p] += sums[p]
        spread_slope[routes + p] += 2 * sums[p] * (time[p] - mean)
        for q in range(p + 1, routes):
            spread_slope[routes + p] += 2 * sums[column] * (time[q] - time[p])
            spread_slope[routes + q] -= 2 * sums[column] * (time[q] - time[p])
            column += 1
    if spread:
        # Gauss-Newton on the spread as one square, which is nearly exact, as users differ in beta alone.
        within = local.metric.within[row]
        _add_square(spread_slope, within, within / (2 * spread), gradient, hessian)
    if users < 0.5:
        slope[routes] = users = 1.0  # as in `trip_times`
    own, total = weighted_mean(weight, time)
    gap = own - mean - weighted_mean(weight, local.agreed.time[row])[0]
    for i in range(size):
        gradient[i] -= time_multiplier * slope[i] / users
        slope[i] = (weight[i - routes] / total if i >= routes else 0.0) - slope[i] / users
    _add_square(slope, local.metric.level[row] * gap, local.metric.level[row], gradient, hessian)


@inner
def _eliminate_times(gradient: Floats, hessian: Floats, diagonal: Floats) -> None:
    """Gaussian elimination from the last unknown down to the offers, in the lower triangle."""
    size = len(gradient)
    for i in range(size):
        diagonal[i] = hessian[i, i]
    for i in range(size - 1, -1, -1):
        # Round-off can eat a pivot where one term is far steeper than the others.
        hessian[i, i] = max(hessian[i, i], 0.0) + 1e-13 * diagonal[i]
        for j in range(i if i >= size // 2 else 0):
            factor = hessian[i, j] / hessian[i, i]
            gradient[j] -= factor * gradient[i]
            for k in range(j + 1):
                hessian[j, k] -= factor * hessian[i, k]


@inner
def _take_step(local: LocalProblem, w: int, steps: Floats, length: float) -> None:
    views = len(steps)
    routes = steps.shape[1] // 2
    iterate = local.iterate
    couples = local.response.offer_shift.shape[1]
    widest = 1.0
    for v in range(views):
        sums = local.response.sums[w * views + v]
        overlap = 0.0
        by_time = 0.0
        for couple in range(couples):
            overlap += sums[routes + couple]
            by_time += sums[routes + couples + couple]
        beta = by_time / overlap if overlap > 0 else 0.0
        low = np.inf
        high = -np.inf
        for p in range(routes):
            utility = local.scales[v] * steps[v, p] - beta * steps[v, routes + p]
            low = min(low, utility)
            high = max(high, utility)
        widest = max(widest, high - low)
    least = np.inf
    for p in range(routes):
        iterate.offer[w, p] = max(iterate.offer[w, p] + length / widest * steps[0, p], 0.0)
        least = min(least, iterate.offer[w, p])
        for v in range(views):
            iterate.time[w * views + v, p] += length / widest * steps[v, routes + p]
    for p in range(routes):
        iterate.offer[w, p] -= least
