"""An OD group's part in a round of link-admm.

A group holds an offer, and in each view its own copy of its route times. From its users' responses it
makes three things that must agree with the consensus, each with a multiplier and a penalty:

- Route flows. With route weights g, a gap costs k / g.
- Route times, less the mean time of its users if they head for a site. A gap costs Q = k G + level u u',
  where G = diag(g) - g g' / sum(g) ignores the common level of the times, and u = g / sum(g).
- Its payments, if there is a budget. A gap costs 1 / compliance.

Of the equity term a group keeps only the spread among its own users. The spread between pairs is a
quadratic in their mean times, which the projection minimises exactly, however steep it is.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from distroute.arrays import Flags, Floats
from distroute.negotiation.solvers.link_admm.bounded_qp import minimise_above
from distroute.negotiation.users.views import Response
from distroute.numerics.kernels import inner, kernel

RELAXATION = 1.3  # proposals overshoot the consensus by this factor, which saves about a third of the rounds


class Copies(NamedTuple):
    """The values that must agree, or their multipliers. A row for each pair and view."""

    flow: Floats  # (rows, routes)
    time: Floats  # (rows, routes)
    paid: Floats


class Metric(NamedTuple):
    """The penalties, and the equity weights that the projection holds along with them; by row."""

    weight: Floats  # g
    penalty: Floats  # k
    time_penalty: Floats  # the k of Q
    level: Floats  # 0 unless the pair heads for a site
    compliance: Floats  # 0 unless a budget counts the row's payments
    within: Floats  # the weight of a user's squared gap to the mean time of its pair
    between: Floats  # twice the weight of that mean's squared gap to the site's


class GroupState(NamedTuple):
    offer: Floats  # (pairs, routes); the others have a row for each pair and view
    time: Floats
    agreed_mean: Floats  # the users' mean time, toward a site
    gap: Floats  # sum |flow - agreed flow|
    change: Floats  # sum |last change in agreed flow|
    path: Floats  # the changes, added up since the last review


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


@inner
def _trip_times(sums: Floats, time: Floats) -> tuple[float, float, float]:
    """The number of users, their mean expected time, and the sum of their squared gaps to it."""
    users = mean = squares = 0.0
    for p in range(len(time)):
        users += sums[p]
        mean += sums[p] * (time[p] - time[0])
    mean = time[0] + (mean / users if users > 0.5 else 0.0)
    column, spread = len(time), 0.0
    for p in range(len(time)):
        squares += sums[p] * (time[p] - mean) ** 2
        for q in range(p + 1, len(time)):
            spread -= sums[column] * (time[p] - time[q]) ** 2
            column += 1
    spread += squares
    return users, mean, spread if spread > 1e-10 * squares else 0.0


@njit(cache=True, error_model="numpy")
def propose(
    state: GroupState, response: Response, level: Floats, agreed: Copies, multiplier: Copies, out: Copies
) -> tuple[Floats, Floats]:
    """Put the proposals into `out`.

    Returns, by row: payments, multipliers times gaps, and the last gap and change; then the moments of the
    users' times about the agreed mean.
    """
    rows, routes = state.time.shape
    views = rows // len(state.offer)
    totals, moments = np.zeros((rows, 4)), np.empty((rows, 3))
    for row in range(rows):
        users, mean, spread = _trip_times(response.sums[row], state.time[row])
        centre = state.agreed_mean[row]
        moments[row, 0], moments[row, 1] = users, users * centre
        moments[row, 2] = users * centre**2 + spread
        paid = owed = 0.0
        for p in range(routes):
            flow_gap = response.sums[row, p] - agreed.flow[row, p]
            time_gap = state.time[row, p] - (mean if level[row] else 0.0) - agreed.time[row, p]
            paid += state.offer[row // views, p] * response.paid_flow[row, p]
            owed += multiplier.flow[row, p] * flow_gap + multiplier.time[row, p] * time_gap
            out.flow[row, p] = agreed.flow[row, p] + RELAXATION * flow_gap
            out.time[row, p] = agreed.time[row, p] + RELAXATION * time_gap
        out.paid[row] = agreed.paid[row] + RELAXATION * (paid - agreed.paid[row])
        totals[row, 0], totals[row, 1] = paid, owed + multiplier.paid[row] * (paid - agreed.paid[row])
        totals[row, 2], totals[row, 3] = state.gap[row], state.change[row]
    return totals, moments


@njit(cache=True, error_model="numpy")
def projection_terms(proposed: Copies, multiplier: Copies, metric: Metric) -> tuple[Floats, Floats, Floats]:
    """What the projection needs of proposals: a flow, and pulls on route times and on the site's mean."""
    rows, routes = proposed.flow.shape
    flow, pull, on_site = np.empty((rows, routes)), multiplier.time.copy(), np.zeros(rows)
    for row in range(rows):
        weight, penalty, level = metric.weight[row], metric.penalty[row], metric.level[row]
        mean, total = _weighted_mean(weight, multiplier.flow[row])
        for p in range(routes):
            flow[row, p] = proposed.flow[row, p] + weight[p] * (multiplier.flow[row, p] - mean) / penalty
        _add_time_penalty(weight, metric.time_penalty[row], level, proposed.time[row], pull[row])
        if level:
            # The pair's agreed mean time is eliminated, which passes part of the common pull to the site.
            common = 0.0
            for p in range(routes):
                common += pull[row, p]
            yielded = common * level / (level + metric.between[row])
            for p in range(routes):
                pull[row, p] -= yielded * weight[p] / total
            on_site[row] = yielded - common
    return flow, pull, on_site


@njit(cache=True, error_model="numpy")
def finish_projection(
    state: GroupState,
    flow: Floats,
    metric: Metric,
    proposed: Copies,
    agreed: Copies,
    multiplier: Copies,
    heard: Flags,
    consensus: Copies,
    target: Floats,
) -> None:
    """The agreed values and new multipliers of the rows that have `heard`.

    `consensus` holds the coordinator's prices and times along the routes, and the budget's multiplier.
    `target` is the mean time of a row's site groups.
    """
    rows, routes = state.time.shape
    scratch = np.empty(routes)
    for row in range(rows):
        if not heard[row]:
            continue
        weight, penalty, level = metric.weight[row], metric.penalty[row], metric.level[row]
        for p in range(routes):
            scratch[p] = multiplier.flow[row, p] - consensus.flow[row, p]
        mean, _ = _weighted_mean(weight, scratch)
        state.gap[row] = state.change[row] = force = 0.0
        for p in range(routes):
            value = proposed.flow[row, p] + weight[p] * (scratch[p] - mean) / penalty
            state.gap[row] += abs(flow[row, p] - value)
            state.change[row] += abs(value - agreed.flow[row, p])
            agreed.flow[row, p], multiplier.flow[row, p] = value, consensus.flow[row, p]
            scratch[p] = consensus.time[row, p] - proposed.time[row, p]
            force += multiplier.time[row, p]
        state.path[row] += state.change[row]
        if level:
            pull = level * _weighted_mean(weight, scratch)[0] + metric.between[row] * target[row] - force
            state.agreed_mean[row] = pull / (level + metric.between[row])
        for p in range(routes):
            agreed.time[row, p] = consensus.time[row, p] - state.agreed_mean[row]
            scratch[p] = proposed.time[row, p] - agreed.time[row, p]
        _add_time_penalty(weight, metric.time_penalty[row], level, scratch, multiplier.time[row])
        price = consensus.paid[row] if metric.compliance[row] else 0.0
        agreed.paid[row] = proposed.paid[row] + metric.compliance[row] * (multiplier.paid[row] - price)
        multiplier.paid[row] = price


class LocalProblem(NamedTuple):
    """All that the local steps of a block's groups depend on."""

    state: GroupState
    response: Response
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
    (groups, routes), views = local.state.offer.shape, len(local.scales)
    size = 2 * routes  # the offers, then the times
    gradients, hessians, steps = (
        np.empty((views, size)),
        np.empty((views, size, size)),
        np.empty((views, size)),
    )
    jacobian, scratch, work = np.empty((size, routes)), np.empty((2, size)), np.empty((routes + 1, routes))
    gradient, hessian, lower = np.empty(routes), np.empty((routes, routes)), np.empty(routes)
    step, free = np.zeros(routes), np.empty(routes, dtype=np.bool_)
    for w in range(groups):
        if length[w] == 0:
            continue
        _clear(hessian)
        for p in range(routes):
            gradient[p], lower[p] = 0.0, -local.state.offer[w, p]
        for v in range(views):
            local_model(local, w, v, gradients[v], hessians[v], jacobian, scratch)
            _eliminate_times(gradients[v], hessians[v], scratch[0])
            for p in range(routes):
                gradient[p] += local.view_weight[v] * gradients[v, p]
                for q in range(p + 1):
                    hessian[p, q] += local.view_weight[v] * hessians[v, p, q]
                    hessian[q, p] = hessian[p, q]
        if not hold_offers:
            minimise_above(hessian, gradient, lower, step, free, work)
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
    routes, row = jacobian.shape[1], w * len(local.scales) + v
    response, metric = local.response, local.metric
    couples = response.offer_shift.shape[1]
    _clear(hessian)
    for i in range(2 * routes):
        gradient[i] = 0.0
    _fill_jacobian(response.offer_shift[row], response.paid_time_shift[row], jacobian)
    money = _add_payments(local, w, row, jacobian, gradient, hessian, scratch[0])
    time_shift = response.sums[row, routes + couples : routes + 2 * couples]
    _fill_jacobian(response.offer_shift[row], time_shift, jacobian)
    _add_penalties(local, row, jacobian, gradient, hessian, scratch[0, :routes])
    if metric.level[row]:
        _add_equity(local, row, jacobian, gradient, hessian, scratch)
    for p in range(routes):
        # Logit bends over one unit of utility, so the pull on an offer also bounds its curvature.
        direct = money * response.paid_flow[row, p]
        bend = abs(gradient[p] - direct) + abs(direct)
        hessian[p, p] += local.scales[v] * (bend / 2 + 1e-9 / local.value_of_time)


@inner
def _clear(matrix: Floats) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = 0.0


@inner
def _add_square(slope: Floats, force: float, weight: float, gradient: Floats, hessian: Floats) -> None:
    """Add a term whose first and second derivatives along `slope` are `force` and `weight`."""
    for i in range(len(gradient)):
        gradient[i] += force * slope[i]
        for j in range(i + 1):
            hessian[i, j] += weight * slope[i] * slope[j]


@inner
def _fill_jacobian(offer_shift: Floats, time_shift: Floats, jacobian: Floats) -> None:
    """Row i: how the route flows answer to unknown i."""
    routes, couple = jacobian.shape[1], 0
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
    offer, flow, paid = local.state.offer[w], local.response.paid_flow[row], 0.0
    for i in range(size):
        slope[i] = flow[i] if i < routes else 0.0
        for p in range(routes):
            slope[i] += jacobian[i, p] * offer[p]
    for p in range(routes):
        paid += offer[p] * flow[p]
    penalty = 1 / local.metric.compliance[row] if local.metric.compliance[row] else 0.0
    money = 1 / local.value_of_time + local.multiplier.paid[row] + penalty * (paid - local.agreed.paid[row])
    _add_square(slope, money, penalty, gradient, hessian)
    return money


@inner
def _add_penalties(
    local: LocalProblem, row: int, jacobian: Floats, gradient: Floats, hessian: Floats, gap: Floats
) -> None:
    """On flows and on differences of times. The times' common level just follows the consensus."""
    routes = jacobian.shape[1]
    weight, penalty, shift = local.metric.weight[row], local.metric.penalty[row], 0.0
    for p in range(routes):
        on_flow = penalty / weight[p]
        force = local.multiplier.flow[row, p] + on_flow * (
            local.response.sums[row, p] - local.agreed.flow[row, p]
        )
        _add_square(jacobian[:, p], force, on_flow, gradient, hessian)
        gap[p] = local.state.time[row, p] - local.agreed.time[row, p] - local.state.agreed_mean[row]
        shift += gap[p]
    penalty = local.metric.time_penalty[row]
    _add_time_penalty(weight, penalty, 0.0, gap, gradient[routes:])
    _, total = _weighted_mean(weight, gap)
    pin = penalty * total / routes**2
    for p in range(routes):
        gradient[routes + p] += local.multiplier.time[row, p] + pin * shift
        hessian[routes + p, routes + p] += penalty * weight[p]
        for q in range(p + 1):
            hessian[routes + p, routes + q] += pin - penalty * weight[p] * weight[q] / total


@inner
def _add_equity(
    local: LocalProblem, row: int, jacobian: Floats, gradient: Floats, hessian: Floats, scratch: Floats
) -> None:
    """The spread among the group's users, and the terms that tie their mean time to the consensus."""
    size, routes = jacobian.shape
    sums, time, weight = local.response.sums[row], local.state.time[row], local.metric.weight[row]
    users, mean, spread = _trip_times(sums, time)
    slope, spread_slope = scratch[0], scratch[1]  # of the users' total time, and of their spread
    quickest, force, column = np.inf, 0.0, routes
    for p in range(routes):
        quickest = min(quickest, time[p])
        force += local.multiplier.time[row, p]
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
        slope[routes] = users = 1.0  # as in `_trip_times`
    own, total = _weighted_mean(weight, time)
    gap = own - mean - _weighted_mean(weight, local.agreed.time[row])[0]
    for i in range(size):
        gradient[i] -= force * slope[i] / users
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
    views, routes = len(steps), steps.shape[1] // 2
    state, couples, widest = local.state, local.response.offer_shift.shape[1], 1.0
    for v in range(views):
        sums, overlap, by_time = local.response.sums[w * views + v], 0.0, 0.0
        for couple in range(couples):
            overlap += sums[routes + couple]
            by_time += sums[routes + couples + couple]
        beta, low, high = by_time / overlap if overlap > 0 else 0.0, np.inf, -np.inf
        for p in range(routes):
            utility = local.scales[v] * steps[v, p] - beta * steps[v, routes + p]
            low, high = min(low, utility), max(high, utility)
        widest = max(widest, high - low)
    least = np.inf
    for p in range(routes):
        state.offer[w, p] = max(state.offer[w, p] + length / widest * steps[0, p], 0.0)
        least = min(least, state.offer[w, p])
        for v in range(views):
            state.time[w * views + v, p] += length / widest * steps[v, routes + p]
    for p in range(routes):
        state.offer[w, p] -= least
