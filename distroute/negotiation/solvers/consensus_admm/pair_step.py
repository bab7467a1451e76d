"""The local minimisation of a user or an OD group, in units of travel time.

With s = ln f + beta t, the terms of the published objective are, up to a constant,

    user:      f . t + (f . s - softmin s) / lambda
    OD group:  the sum over its members of -softmin s / lambda.

The unknowns are the members' rows and a price on each of the agent's links: at the minimum, every other copy
has moved from its target by the price of its links over its penalty. Gauss-Newton steps, with a line search
on the true objective, need only one small system a member and one in the route times.
"""

import numpy as np

from distroute.arrays import Flags, Floats
from distroute.compiler import njit
from distroute.negotiation.solvers.consensus_admm.link_table import link_times
from distroute.negotiation.solvers.consensus_admm.pair_step_data import (
    AgentData,
    LocalProblem,
    Parameters,
    Workspace,
)
from distroute.numerics.kernels import inner, kernel

MOST_STEPS = 40
_HALVINGS = 30

# For a function with one caller: each level of calls would have all below it optimised once more.
_inline = njit(inline="always")


@kernel
def minimise(
    agents: AgentData,
    work: Workspace,
    constants: tuple[float, float, float, float],
    active: Flags,
    present: Flags,
    sensitivity: Floats,
    penalty_factor: Floats,
    sharpness: Floats,
    load: Floats,
    target: Floats,
    rho: Floats,
    copy: Floats,
    price: Floats,
) -> None:
    """Update `copy` and `price` of the agents that are `active`. `load` is what the consensus of the others
    puts on their links; `price`, as it comes, is also what their multipliers on those add up to."""
    for i in range(len(active)):
        if active[i]:
            u, v = agents.user_start[i], agents.user_start[i + 1]
            a, b = agents.link_start[i], agents.link_start[i + 1]
            local = LocalProblem(
                agents.beta[u:v],
                present[u:v],
                target[u:v],
                rho[u:v],
                agents.table[a:b],
                agents.uses[a:b],
                sensitivity[agents.square_start[i] : agents.square_start[i + 1]],
                penalty_factor[i],
                work.links[6][: b - a],
            )
            parameters = Parameters(*constants, sharpness[i])
            _gauss_newton(local, parameters, work, load[a:b], copy[u:v], price[a:b], work.rows[3][: v - u])


@_inline
def _gauss_newton(
    local: LocalProblem,
    parameters: Parameters,
    work: Workspace,
    load: Floats,
    copy: Floats,
    price: Floats,
    trial: Floats,
) -> None:
    displaced, price_step, displaced_step = work.links[3], work.links[4], work.links[5]
    _displaced_flow(local, price, displaced)
    for a in range(len(price)):
        local.flow[a] = load[a] + displaced[a]
        price_step[a] = displaced_step[a] = 0.0
    value = _objective(local, parameters, work, copy, price, 0.0)
    threshold = 1e-14 * abs(value)
    for _ in range(MOST_STEPS):
        decrement = _newton_direction(local, parameters, work, copy, price)
        if not decrement > threshold:
            return
        threshold, length = max(threshold, parameters.accuracy * decrement), 1.0
        for _ in range(_HALVINGS):
            _advance(copy, work.rows[2], length, parameters.floor, trial)
            lower = _objective(local, parameters, work, trial, price, length)
            if lower <= value - 0.1 * length * decrement:
                break
            length /= 2
        else:
            return
        value = lower
        for a in range(len(price)):
            price[a] += length * price_step[a]
            displaced[a] += length * displaced_step[a]
        for v in range(len(copy)):
            for p in range(copy.shape[1]):
                copy[v, p] = trial[v, p]


@inner
def _displaced_flow(local: LocalProblem, price: Floats, displaced: Floats) -> None:
    size = len(price)
    for a in range(size):
        displaced[a] = 0.0
    for b in range(size):
        if price[b]:
            column, factor = local.sensitivity[b * size : (b + 1) * size], price[b] / local.penalty_factor
            for a in range(size):
                displaced[a] += factor * column[a]


@inner
def _advance(copy: Floats, step: Floats, length: float, floor: float, trial: Floats) -> None:
    """Each member goes `length` along its step, or as far as its floor allows."""
    for v in range(len(copy)):
        allowed = length
        for p in range(copy.shape[1]):
            if step[v, p] < 0:
                allowed = min(allowed, (floor - copy[v, p]) / step[v, p])
        for p in range(copy.shape[1]):
            moved = copy[v, p] + allowed * step[v, p]
            trial[v, p] = floor if step[v, p] < 0 and moved < floor * (1 + 1e-9) else moved


@inner
def _objective(
    local: LocalProblem, parameters: Parameters, work: Workspace, copy: Floats, price: Floats, length: float
) -> float:
    """The objective at `copy` and `length` along the step in prices. Leaves the gradients in `work`."""
    links, width, size = work.links, copy.shape[1], len(price)
    time, by_time, soft, gradient = work.routes[0], work.routes[1], work.rows[0], work.rows[1]
    value = 0.0
    for a in range(size):
        displaced = links[3, a] + length * links[5, a]
        value += (price[a] + length * links[4, a]) * displaced / 2
        links[0, a] = local.flow[a] - displaced
    for p in range(width):
        total = 0.0
        for v in range(len(copy)):
            total += copy[v, p]
        for a in range(size):
            links[0, a] += total * local.uses[a, p]
    link_times(local.table, links[0][:size], links[1], links[2])
    for p in range(width):
        time[p] = by_time[p] = 0.0
        for a in range(size):
            time[p] += local.uses[a, p] * links[1, a]

    money = 1 / parameters.value_of_time
    for v in range(len(copy)):
        if not local.present[v]:
            continue
        least, total = np.inf, 0.0
        for p in range(width):
            soft[v, p] = np.log(copy[v, p]) + local.beta[v] * time[p]
            least = min(least, soft[v, p])
            deviation, cost = (
                copy[v, p] - local.target[v, p],
                parameters.travels * (time[p] + money * soft[v, p]),
            )
            value += copy[v, p] * cost + local.rho[v, p] * deviation**2 / 2
            gradient[v, p] = cost + local.rho[v, p] * deviation
        for p in range(width):
            soft[v, p] = np.exp(max(parameters.sharpness * (least - soft[v, p]), -60.0))
            total += soft[v, p]
        value += money * (np.log(total) / parameters.sharpness - least)
        for p in range(width):
            soft[v, p] /= total
            gradient[v, p] -= money * soft[v, p] / copy[v, p]
            by_time[p] += parameters.travels * (1 + money * local.beta[v]) * copy[v, p]
            by_time[p] -= money * local.beta[v] * soft[v, p]
    return value


@_inline
def _newton_direction(
    local: LocalProblem, parameters: Parameters, work: Workspace, copy: Floats, price: Floats
) -> float:
    """Leave the Gauss-Newton step in `work`, and return how fast the objective falls along it."""
    links, width, size = work.links, copy.shape[1], len(price)
    for p in range(width):
        for a in range(size):
            links[4, a] = links[2, a] * local.uses[a, p]
        _displaced_flow(local, links[4][:size], work.displacement[p])
        work.routes[2, p] = 0.0
        for a in range(size):
            work.routes[2, p] += links[4, a] * links[3, a]
        for q in range(width):
            work.own[p, q] = 0.0
            for a in range(size):
                work.own[p, q] += links[4, a] * local.uses[a, q]
    _free_from_floor(local, parameters, work, copy)
    again = True
    while again:
        _solve_rows(local, parameters, work, copy)
        again = _fix_at_floor(parameters, work, copy)

    decrement = 0.0
    for a in range(size):
        links[4, a], links[5, a], marginal = -price[a], -links[3, a], 0.0
        for p in range(width):
            links[4, a] += links[2, a] * local.uses[a, p] * work.system[width + p, -1]
            links[5, a] += work.displacement[p, a] * work.system[width + p, -1]
            marginal += links[2, a] * local.uses[a, p] * work.routes[1, p]
        decrement += (marginal - price[a]) * links[5, a]
    for v in range(len(copy)):
        for p in range(width):
            if work.free[v, p]:
                decrement -= _slope(work, v, p) * work.rows[2, v, p]
    return decrement


@inner
def _slope(work: Workspace, v: int, p: int) -> float:
    """The objective's derivative in a member's preference, through the times too."""
    slope = work.rows[1, v, p]
    for q in range(len(work.own)):
        slope += work.own[p, q] * work.routes[1, q]
    return slope


@inner
def _free_from_floor(local: LocalProblem, parameters: Parameters, work: Workspace, copy: Floats) -> None:
    """A preference on the floor is free if it would gain from the member's largest."""
    for v in range(len(copy)):
        largest = 0
        for p in range(copy.shape[1]):
            largest = p if copy[v, p] > copy[v, largest] else largest
        for p in range(copy.shape[1]):
            work.free[v, p] = local.present[v] and (
                copy[v, p] > parameters.floor or _slope(work, v, p) < _slope(work, v, largest)
            )


@inner
def _fix_at_floor(parameters: Parameters, work: Workspace, copy: Floats) -> bool:
    """Fix the preferences that the step would take through the floor, and say if there were any."""
    some = False
    for v in range(len(copy)):
        for p in range(copy.shape[1]):
            if work.free[v, p] and copy[v, p] <= parameters.floor and work.rows[2, v, p] < 0:
                work.free[v, p], some = False, True
    return some


@_inline
def _solve_rows(local: LocalProblem, parameters: Parameters, work: Workspace, copy: Floats) -> None:
    """Eliminate the members from the two sets of equations that remain, solve those, and go back.

    change in times = drift + own @ (members' steps) - (times of the displaced flow) @ prices
    prices = the gradient in times after the step
    """
    system, width = work.system, copy.shape[1]
    for p in range(width):
        for q in range(width):
            system[p, q] = system[width + p, width + q] = p == q
            system[width + p, q] = system[p, width + q] = 0.0
            for a in range(len(local.flow)):
                system[p, width + q] += work.links[2, a] * local.uses[a, p] * work.displacement[q, a]
        system[p, -1], system[width + p, -1] = work.routes[2, p], work.routes[1, p]
    for v in range(len(copy)):
        if not local.present[v]:
            continue
        _member_step(local, parameters, work, copy, v)
        for p in range(width):
            for q in range(width):
                from_softmin = local.beta[v] * _softmin_curvature(parameters, work.rows[0, v], p, q)
                system[width + p, q] -= local.beta[v] * from_softmin
                for k in range(2 * width + 1):
                    system[p, k] += work.own[p, q] * work.member_steps[v, q, k]
                    system[width + p, k] += from_softmin / copy[v, q] * work.member_steps[v, q, k]
    _gauss_jordan(system)
    for v in range(len(copy)):
        for p in range(width):
            step = work.member_steps[v, p, -1]
            for k in range(2 * width):
                step -= work.member_steps[v, p, k] * system[k, -1]
            work.rows[2, v, p] = step if work.free[v, p] else 0.0


@inner
def _softmin_curvature(parameters: Parameters, soft: Floats, p: int, q: int) -> float:
    """The second derivative of -softmin s / lambda."""
    return parameters.sharpness / parameters.value_of_time * soft[p] * ((p == q) - soft[q])


@_inline
def _member_step(local: LocalProblem, parameters: Parameters, work: Workspace, copy: Floats, v: int) -> None:
    """Member v's step is `member_steps[v, :, -1]` less the other columns times the unknowns. It sums to 0."""
    member, soft, width = work.member, work.rows[0, v], copy.shape[1]
    for p in range(width + 1):
        for k in range(member.shape[1]):
            member[p, k] = 0.0
    for p in range(width):
        if not work.free[v, p]:
            member[p, p] = 1.0
            continue
        curvature = (parameters.travels + soft[p] / copy[v, p]) / (copy[v, p] * parameters.value_of_time)
        member[p, p] = local.rho[v, p] + curvature
        member[p, width] = member[width, p] = 1.0
        member[p, -1] = -work.rows[1, v, p]
        for q in range(width):
            from_softmin = _softmin_curvature(parameters, soft, p, q) / copy[v, p]
            member[p, q] += from_softmin / copy[v, q]
            member[p, width + 1 + q] = local.beta[v] * from_softmin
            member[p, 2 * width + 1 + q] = work.own[p, q]
    _gauss_jordan(member)
    for p in range(width):
        for k in range(2 * width + 1):
            work.member_steps[v, p, k] = member[p, width + 1 + k]


@inner
def _gauss_jordan(matrix: Floats) -> None:
    """Gauss-Jordan with row pivots: the columns beyond the square become the solutions."""
    size, columns = matrix.shape
    for k in range(size):
        pivot = k
        for row in range(k + 1, size):
            pivot = row if abs(matrix[row, k]) > abs(matrix[pivot, k]) else pivot
        scale = 1 / matrix[pivot, k]
        for column in range(k, columns):
            matrix[pivot, column], matrix[k, column] = matrix[k, column], matrix[pivot, column] * scale
        for row in range(size):
            factor = matrix[row, k]
            if row != k and factor:
                for column in range(k, columns):
                    matrix[row, column] -= factor * matrix[k, column]
