"""The local minimisation of a user or an OD group, in units of travel time.

With s = ln f + beta t, the terms of the published objective are, up to a constant,

    user:      f . t + (f . s - softmin s) / lambda
    OD group:  the sum over its members of -softmin s / lambda.

The unknowns are the members' rows and a price on each of the agent's links: at the minimum, every other copy
has moved from its target by the price of its links over its penalty. Gauss-Newton steps, with a line search
on the true objective, need only one small system a member and one in the route times.
"""

import numpy as np
from numba import njit

from distroute.arrays import Flags, Floats
from distroute.negotiation.solvers.consensus_admm.pair_data import Block, Local, Rules, Work
from distroute.negotiation.solvers.consensus_admm.roads import link_times
from distroute.numerics.kernels import inner, kernel

MOST_STEPS = 40
_HALVINGS = 30

# For a function with one caller: each level of calls would have all below it optimised once more.
_inline = njit(inline="always")


@kernel
def minimise(
    agents: Block,
    work: Work,
    constants: tuple[float, float, float, float],
    going: Flags,
    present: Flags,
    compliance: Floats,
    penalty_factor: Floats,
    sharpness: Floats,
    load: Floats,
    target: Floats,
    weight: Floats,
    copy: Floats,
    price: Floats,
) -> None:
    """Update `copy` and `price` of the agents that are `going`. `load` is what the consensus of the others
    puts on their links; `price`, as it comes, is also what their multipliers on those add up to."""
    for i in range(len(going)):
        if going[i]:
            u, v = agents.user_start[i], agents.user_start[i + 1]
            a, b = agents.link_start[i], agents.link_start[i + 1]
            local = Local(
                agents.beta[u:v],
                present[u:v],
                target[u:v],
                weight[u:v],
                agents.table[a:b],
                agents.uses[a:b],
                compliance[agents.square_start[i] : agents.square_start[i + 1]],
                penalty_factor[i],
                work.links[6][: b - a],
            )
            rules = Rules(*constants, sharpness[i])
            _descend(local, rules, work, load[a:b], copy[u:v], price[a:b], work.rows[3][: v - u])


@_inline
def _descend(
    local: Local, rules: Rules, work: Work, load: Floats, copy: Floats, price: Floats, trial: Floats
) -> None:
    shed, price_step, shed_step = work.links[3], work.links[4], work.links[5]
    _shed(local, price, shed)
    for a in range(len(price)):
        local.flow[a] = load[a] + shed[a]
        price_step[a] = shed_step[a] = 0.0
    value = _value(local, rules, work, copy, price, 0.0)
    enough = 1e-14 * abs(value)
    for _ in range(MOST_STEPS):
        promise = _direction(local, rules, work, copy, price)
        if not promise > enough:
            return
        enough, length = max(enough, rules.accuracy * promise), 1.0
        for _ in range(_HALVINGS):
            _advance(copy, work.rows[2], length, rules.floor, trial)
            lower = _value(local, rules, work, trial, price, length)
            if lower <= value - 0.1 * length * promise:
                break
            length /= 2
        else:
            return
        value = lower
        for a in range(len(price)):
            price[a] += length * price_step[a]
            shed[a] += length * shed_step[a]
        for v in range(len(copy)):
            for p in range(copy.shape[1]):
                copy[v, p] = trial[v, p]


@inner
def _shed(local: Local, price: Floats, shed: Floats) -> None:
    size = len(price)
    for a in range(size):
        shed[a] = 0.0
    for b in range(size):
        if price[b]:
            column, factor = local.compliance[b * size : (b + 1) * size], price[b] / local.penalty_factor
            for a in range(size):
                shed[a] += factor * column[a]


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
def _value(local: Local, rules: Rules, work: Work, copy: Floats, price: Floats, length: float) -> float:
    """The objective at `copy` and `length` along the step in prices. Leaves the gradients in `work`."""
    links, width, size = work.links, copy.shape[1], len(price)
    time, by_time, soft, gradient = work.routes[0], work.routes[1], work.rows[0], work.rows[1]
    value = 0.0
    for a in range(size):
        shed = links[3, a] + length * links[5, a]
        value += (price[a] + length * links[4, a]) * shed / 2
        links[0, a] = local.flow[a] - shed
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

    money = 1 / rules.value_of_time
    for v in range(len(copy)):
        if not local.present[v]:
            continue
        least, total = np.inf, 0.0
        for p in range(width):
            soft[v, p] = np.log(copy[v, p]) + local.beta[v] * time[p]
            least = min(least, soft[v, p])
            gap, cost = copy[v, p] - local.target[v, p], rules.travels * (time[p] + money * soft[v, p])
            value += copy[v, p] * cost + local.weight[v, p] * gap**2 / 2
            gradient[v, p] = cost + local.weight[v, p] * gap
        for p in range(width):
            soft[v, p] = np.exp(max(rules.sharpness * (least - soft[v, p]), -60.0))
            total += soft[v, p]
        value += money * (np.log(total) / rules.sharpness - least)
        for p in range(width):
            soft[v, p] /= total
            gradient[v, p] -= money * soft[v, p] / copy[v, p]
            by_time[p] += rules.travels * (1 + money * local.beta[v]) * copy[v, p]
            by_time[p] -= money * local.beta[v] * soft[v, p]
    return value


@_inline
def _direction(local: Local, rules: Rules, work: Work, copy: Floats, price: Floats) -> float:
    """Leave the Gauss-Newton step in `work`, and return how fast the objective falls along it."""
    links, width, size = work.links, copy.shape[1], len(price)
    for p in range(width):
        for a in range(size):
            links[4, a] = links[2, a] * local.uses[a, p]
        _shed(local, links[4][:size], work.shedding[p])
        work.routes[2, p] = 0.0
        for a in range(size):
            work.routes[2, p] += links[4, a] * links[3, a]
        for q in range(width):
            work.own[p, q] = 0.0
            for a in range(size):
                work.own[p, q] += links[4, a] * local.uses[a, q]
    _release(local, rules, work, copy)
    again = True
    while again:
        _solve_rows(local, rules, work, copy)
        again = _hold(rules, work, copy)

    fall = 0.0
    for a in range(size):
        links[4, a], links[5, a], marginal = -price[a], -links[3, a], 0.0
        for p in range(width):
            links[4, a] += links[2, a] * local.uses[a, p] * work.system[width + p, -1]
            links[5, a] += work.shedding[p, a] * work.system[width + p, -1]
            marginal += links[2, a] * local.uses[a, p] * work.routes[1, p]
        fall += (marginal - price[a]) * links[5, a]
    for v in range(len(copy)):
        for p in range(width):
            if work.free[v, p]:
                fall -= _slope(work, v, p) * work.rows[2, v, p]
    return fall


@inner
def _slope(work: Work, v: int, p: int) -> float:
    """The objective's derivative in a member's preference, through the times too."""
    slope = work.rows[1, v, p]
    for q in range(len(work.own)):
        slope += work.own[p, q] * work.routes[1, q]
    return slope


@inner
def _release(local: Local, rules: Rules, work: Work, copy: Floats) -> None:
    """A cell on the floor is free if it would gain from the member's largest."""
    for v in range(len(copy)):
        largest = 0
        for p in range(copy.shape[1]):
            largest = p if copy[v, p] > copy[v, largest] else largest
        for p in range(copy.shape[1]):
            work.free[v, p] = local.present[v] and (
                copy[v, p] > rules.floor or _slope(work, v, p) < _slope(work, v, largest)
            )


@inner
def _hold(rules: Rules, work: Work, copy: Floats) -> bool:
    """Fix the cells that the step would take through the floor, and say if there were any."""
    some = False
    for v in range(len(copy)):
        for p in range(copy.shape[1]):
            if work.free[v, p] and copy[v, p] <= rules.floor and work.rows[2, v, p] < 0:
                work.free[v, p], some = False, True
    return some


@_inline
def _solve_rows(local: Local, rules: Rules, work: Work, copy: Floats) -> None:
    """Eliminate the members from the two sets of equations that remain, solve those, and go back.

    change in times = drift + own @ (members' steps) - (times of the shed flow) @ prices
    prices = the gradient in times after the step
    """
    system, width = work.system, copy.shape[1]
    for p in range(width):
        for q in range(width):
            system[p, q] = system[width + p, width + q] = p == q
            system[width + p, q] = system[p, width + q] = 0.0
            for a in range(len(local.flow)):
                system[p, width + q] += work.links[2, a] * local.uses[a, p] * work.shedding[q, a]
        system[p, -1], system[width + p, -1] = work.routes[2, p], work.routes[1, p]
    for v in range(len(copy)):
        if not local.present[v]:
            continue
        _reply(local, rules, work, copy, v)
        for p in range(width):
            for q in range(width):
                kink = local.beta[v] * _kink(rules, work.rows[0, v], p, q)
                system[width + p, q] -= local.beta[v] * kink
                for k in range(2 * width + 1):
                    system[p, k] += work.own[p, q] * work.replies[v, q, k]
                    system[width + p, k] += kink / copy[v, q] * work.replies[v, q, k]
    _eliminate(system)
    for v in range(len(copy)):
        for p in range(width):
            step = work.replies[v, p, -1]
            for k in range(2 * width):
                step -= work.replies[v, p, k] * system[k, -1]
            work.rows[2, v, p] = step if work.free[v, p] else 0.0


@inner
def _kink(rules: Rules, soft: Floats, p: int, q: int) -> float:
    """The second derivative of -softmin s / lambda."""
    return rules.sharpness / rules.value_of_time * soft[p] * ((p == q) - soft[q])


@_inline
def _reply(local: Local, rules: Rules, work: Work, copy: Floats, v: int) -> None:
    """Member v's step is `replies[v, :, -1]` less the other columns times the unknowns. It sums to 0."""
    member, soft, width = work.member, work.rows[0, v], copy.shape[1]
    for p in range(width + 1):
        for k in range(member.shape[1]):
            member[p, k] = 0.0
    for p in range(width):
        if not work.free[v, p]:
            member[p, p] = 1.0
            continue
        curvature = (rules.travels + soft[p] / copy[v, p]) / (copy[v, p] * rules.value_of_time)
        member[p, p] = local.weight[v, p] + curvature
        member[p, width] = member[width, p] = 1.0
        member[p, -1] = -work.rows[1, v, p]
        for q in range(width):
            kink = _kink(rules, soft, p, q) / copy[v, p]
            member[p, q] += kink / copy[v, q]
            member[p, width + 1 + q] = local.beta[v] * kink
            member[p, 2 * width + 1 + q] = work.own[p, q]
    _eliminate(member)
    for p in range(width):
        for k in range(2 * width + 1):
            work.replies[v, p, k] = member[p, width + 1 + k]


@inner
def _eliminate(matrix: Floats) -> None:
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
