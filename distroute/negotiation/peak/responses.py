"""Users' choices of a route and a slot, and the sums of them that an OD group works from.

With lateness d, the window W, n = clip(d, -W/2, W/2) and the logit scale s, a user has

    S_pk = (late - early) d / 2 + (late + early) (n^2 / W + W / 4 + |d - n|) / 2        schedule delay
    u_pk = s (participates theta_pk - beta (tau_pk + S_pk)) + fixed_utility_p
    V_k  = ln sum_p exp(u_pk)              L = ln sum_k exp(nesting V_k) / nesting
    f_pk = exp(u_pk - V_k) exp(nesting (V_k - L))
    T    = sum f (tau + S)                 C = (sum f participates theta - L / s) / beta

The Jacobian of a pair's flows is dense, so users do not send it. They are told what their flows are worth to
the operator, and send the exact gradient of that, which is as long as the alternatives.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.compiler import njit
from distroute.negotiation.peak import nested
from distroute.negotiation.peak.schedule import Peak
from distroute.numerics.kernels import inner
from distroute.numerics.simd import (
    WIDTH,
    broadcast,
    element,
    exp_nonpositive,
    load,
    log_at_least_one,
    maximum,
    store,
    vector_sum,
)

WINDOW_MINUTES = 10.0  # over which schedule delay is averaged
_BY_ALTERNATIVE, _BY_PAIR = 5, 5  # the fields of `SlotSums` of each kind
_NEVER = -1e200  # the utility of the slots that only fill up a vector


class Tastes(NamedTuple):
    """What all users have in common. Times are in the network's unit."""

    slot: float
    window: float
    early: float
    late: float
    nesting: float
    scale: float

    @classmethod
    def of(cls, peak: Peak, scale: float) -> Self:
        return cls(peak.slot, WINDOW_MINUTES * peak.minute, peak.early, peak.late, peak.nesting, scale)


class Travellers(NamedTuple):
    """Row w has the users `start[w]:start[w + 1]`."""

    start: Ints
    beta: Floats
    arrival: Floats  # preferred, counted from the start of the first slot
    participates: Flags

    def singly(self, some: Ints | slice) -> "Travellers":
        """Some of the users, with a row for each."""
        beta = self.beta[some]
        return Travellers(np.arange(len(beta) + 1), beta, self.arrival[some], self.participates[some])


class Valuation(NamedTuple):
    """By row, the terms of `sum_v (C + money payments + price . f + equity (T - target)^2 / 2)`."""

    price: Floats  # (rows, routes, slots)
    money: Floats
    equity: Floats
    target: Floats

    def packed(self) -> Floats:
        """As one (..., alternatives + 3) array."""
        rest = np.stack([self.money, self.equity, self.target], axis=-1)
        return np.concatenate([self.price.reshape(*rest.shape[:-1], -1), rest], axis=-1)


class SlotSums(NamedTuple):
    """Sums over each row's users. The first five are (..., routes, slots)."""

    flow: Floats
    paid_flow: Floats  # the participants'
    time_weight: Floats  # f s beta (1 + dS / dtau): the flow times its utility of time
    offer_gradient: Floats  # of the `Valuation`
    time_gradient: Floats
    users: Floats
    spent: Floats  # T
    squares: Floats  # T^2
    whole_cost: Floats  # C
    sensitivity: Floats  # s beta

    @staticmethod
    def width(alternatives: int) -> int:
        return _BY_ALTERNATIVE * alternatives + _BY_PAIR

    @classmethod
    def of(cls, sums: Floats, slots: int) -> Self:
        """From the (..., width) array in which they travel."""
        wide = sums[..., :-_BY_PAIR].reshape(*sums.shape[:-1], _BY_ALTERNATIVE, -1, slots)
        return cls(*np.moveaxis(wide, -3, 0).copy(), *np.moveaxis(sums[..., -_BY_PAIR:], -1, 0).copy())

    @property
    def moments(self) -> Floats:
        """(rows, 3): users, their T, its squares."""
        return np.column_stack([self.users, self.spent, self.squares])

    def diverted(self, rise: Floats, nesting: float) -> Floats:
        """Roughly, the flow that leaves each alternative when the times rise. It is exact for one user."""
        overall = (self.time_weight * rise).sum(axis=(1, 2)) / np.maximum(self.users, 1.0)
        within = nested.product(self.time_weight, rise, nesting, conserves=False)
        return within - nesting * overall[:, None, None] * self.flow

    def diverted_transposed(self, price: Floats, nesting: float) -> Floats:
        overall = (self.flow * price).sum(axis=(1, 2)) / np.maximum(self.users, 1.0)
        within = nested.product(self.time_weight, price, nesting, conserves=False)
        return within - nesting * overall[:, None, None] * self.time_weight


def sum_choices(
    users: Travellers,
    tastes: Tastes,
    offer: Floats,
    time: Floats,
    fixed_utility: Floats,
    valuation: Floats | None = None,
) -> Floats:
    """The (rows, width) array of `SlotSums`, for (rows, routes, slots) offers and times.

    `fixed_utility` is (rows, routes). Without a packed `valuation` the gradients are left at 0.
    """
    given = offer, time, fixed_utility, np.zeros((0, 0)) if valuation is None else valuation
    # Numba compiles a kernel anew for each layout, and for read-only arrays.
    plain = Travellers._make(np.require(array, requirements=["C", "W"]) for array in users)
    arrays = (np.require(array, float, ["C", "W"]) for array in given)
    return _sum_choices(plain, Tastes(*map(float, tastes)), *arrays)


class _Pair(NamedTuple):
    """Work space, as vectors of eight slots. Vector c of route p is row `c * routes + p`."""

    offer: Floats
    time: Floats
    arrival: Floats
    fixed_utility: Floats
    price: Floats
    share: Floats  # of the user at hand: its utility, and then its share within the slot
    cost: Floats  # tau + S
    slope: Floats  # 1 + dS / dtau
    slot_share: Floats  # a row for each c: V, and then the slot's share
    slot_cost: Floats
    sums: Floats  # `_BY_ALTERNATIVE` times the rows


@njit(cache=True, error_model="numpy", nogil=True)
def _sum_choices(
    users: Travellers, tastes: Tastes, offer: Floats, time: Floats, fixed_utility: Floats, valuation: Floats
) -> Floats:
    """One user at a time, on eight slots at once, so that a pair of one user wastes nothing."""
    rows, routes, slots = offer.shape
    size = routes * ((slots + WIDTH - 1) // WIDTH)
    alternatives = routes * slots
    sums = np.zeros((rows, _BY_ALTERNATIVE * alternatives + _BY_PAIR))
    raw = np.zeros(((10 + _BY_ALTERNATIVE) * size + 1) * WIDTH)
    skip = (WIDTH - raw.ctypes.data // 8 % WIDTH) % WIDTH  # to the start of a cache line
    w = raw[np.int64(skip) : np.int64(skip) + len(raw) - WIDTH].reshape(-1, size, WIDTH)
    pair = _Pair(w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7], w[8], w[9], w[10:].reshape(-1, WIDTH))
    pair.fixed_utility[:] = _NEVER
    for row in range(rows):
        for p in range(routes):
            for k in range(slots):
                at = k // WIDTH * routes + p, k % WIDTH
                pair.offer[at] = offer[row, p, k]
                pair.time[at] = time[row, p, k]
                pair.arrival[at] = (k + 0.5) * tastes.slot + time[row, p, k]
                pair.fixed_utility[at] = fixed_utility[row, p]
                pair.price[at] = valuation[row, p * slots + k] if len(valuation) else 0.0
        totals = sums[row, _BY_ALTERNATIVE * alternatives :]
        for user in range(users.start[row], users.start[row + 1]):
            beta = users.beta[user]
            inside = 1.0 if users.participates[user] else 0.0
            logsum = _choose(pair, routes, tastes, beta, users.arrival[user], inside)
            spent, paid = _add_flows(pair, routes, tastes.scale * beta, inside)
            totals[0] += 1
            totals[1] += spent
            totals[2] += spent * spent
            totals[3] += (paid - logsum / tastes.scale) / beta
            totals[4] += tastes.scale * beta
            if len(valuation):
                money = valuation[row, alternatives]
                equity = valuation[row, alternatives + 1] * (spent - valuation[row, alternatives + 2])
                _add_gradients(pair, routes, tastes, beta, inside, money, equity)
        for part in range(_BY_ALTERNATIVE):
            for p in range(routes):
                for k in range(slots):
                    total = pair.sums[part * size + k // WIDTH * routes + p, k % WIDTH]
                    sums[row, part * alternatives + p * slots + k] = total
        for i in range(len(pair.sums)):
            store(pair.sums, i, broadcast(0.0))
    return sums


@inner
def _choose(pair: _Pair, routes: int, tastes: Tastes, beta: float, arrival: float, inside: float) -> float:
    """Fill in the user's shares, `cost` and `slope`, and return its L."""
    vectors = len(pair.share) // routes
    zero = broadcast(0.0)
    lean = broadcast((tastes.late - tastes.early) / 2)
    mean = broadcast((tastes.late + tastes.early) / 2)
    per_window = broadcast(1 / tastes.window)
    earliest = broadcast(-tastes.window / 2)
    best = broadcast(-np.inf)
    for c in range(vectors):
        top = broadcast(-np.inf)
        total = broadcast(1.0)
        for i in range(c * routes, (c + 1) * routes):
            lateness = load(pair.arrival, i) - broadcast(arrival)
            near = zero - maximum(earliest, zero - maximum(earliest, lateness))
            beyond = maximum(lateness - near, near - lateness)
            tilt = near * per_window
            delay = lean * lateness + mean * (near * tilt + broadcast(tastes.window / 4) + beyond)
            cost = load(pair.time, i) + delay
            worth = broadcast(tastes.scale * inside) * load(pair.offer, i) + load(pair.fixed_utility, i)
            utility = worth - broadcast(tastes.scale * beta) * cost
            store(pair.cost, i, cost)
            store(pair.slope, i, broadcast(1.0) + lean + mean * (tilt + tilt))
            store(pair.share, i, utility)
            top = maximum(top, utility)
        if routes > 1:
            total = zero
            for i in range(c * routes, (c + 1) * routes):
                odds = exp_nonpositive(load(pair.share, i) - top)
                store(pair.share, i, odds)
                total = total + odds
            top = top + log_at_least_one(total)
            total = broadcast(1.0) / total
            for i in range(c * routes, (c + 1) * routes):
                store(pair.share, i, load(pair.share, i) * total)
        else:
            store(pair.share, c, total)
        store(pair.slot_share, c, top)
        best = maximum(best, top)
    highest = element(best, 0)
    total = zero
    for lane in range(1, WIDTH):
        highest = max(highest, element(best, lane))
    for c in range(vectors):
        odds = exp_nonpositive(broadcast(tastes.nesting) * (load(pair.slot_share, c) - broadcast(highest)))
        store(pair.slot_share, c, odds)
        total = total + odds
    whole = vector_sum(total)
    for c in range(vectors):
        store(pair.slot_share, c, load(pair.slot_share, c) * broadcast(1 / whole))
    return highest + element(log_at_least_one(broadcast(whole)), 0) / tastes.nesting


@inner
def _add_flows(pair: _Pair, routes: int, time_weight: float, inside: float) -> tuple[float, float]:
    """Returns the user's T and its payments."""
    size = len(pair.share)
    spent = broadcast(0.0)
    paid = broadcast(0.0)
    for c in range(size // routes):
        for i in range(c * routes, (c + 1) * routes):
            flow = load(pair.share, i) * load(pair.slot_share, c)
            spent = spent + flow * load(pair.cost, i)
            paid = paid + flow * load(pair.offer, i)
            _add(pair.sums, i, flow)
            _add(pair.sums, size + i, flow * broadcast(inside))
            _add(pair.sums, 2 * size + i, flow * load(pair.slope, i) * broadcast(time_weight))
    return vector_sum(spent), inside * vector_sum(paid)


@inner
def _add_gradients(
    pair: _Pair, routes: int, tastes: Tastes, beta: float, inside: float, money: float, equity: float
) -> None:
    """`equity` is the weight of the user's own T. With what each alternative costs the operator,

    q = participates (money + 1 / beta) theta + price + equity (tau + S),

    a unit of utility on it adds m = f (q - (1 - nesting) its slot's mean q - nesting the mean q).
    """
    size = len(pair.share)
    overall = broadcast(0.0)
    for c in range(size // routes):
        in_slot = broadcast(0.0)
        for i in range(c * routes, (c + 1) * routes):
            worth = broadcast(inside * (money + 1 / beta)) * load(pair.offer, i) + load(pair.price, i)
            store(pair.cost, i, worth + broadcast(equity) * load(pair.cost, i))
            in_slot = in_slot + load(pair.share, i) * load(pair.cost, i)
        store(pair.slot_cost, c, in_slot)
        overall = overall + in_slot * load(pair.slot_share, c)
    overall = broadcast(tastes.nesting * vector_sum(overall))
    for c in range(size // routes):
        mean = broadcast(1 - tastes.nesting) * load(pair.slot_cost, c) + overall
        for i in range(c * routes, (c + 1) * routes):
            flow = load(pair.share, i) * load(pair.slot_share, c)
            added = broadcast(tastes.scale) * (load(pair.cost, i) - mean)
            # d/dtheta = participates (s m + money f);  d/dtau = (1 + dS/dtau) ((1 + equity) f - s beta m)
            _add(pair.sums, 3 * size + i, flow * broadcast(inside) * (added + broadcast(money)))
            by_time = broadcast(1 + equity) - broadcast(beta) * added
            _add(pair.sums, 4 * size + i, flow * load(pair.slope, i) * by_time)


@inner
def _add(sums: Floats, row: int, vector: Any) -> None:
    store(sums, row, load(sums, row) + vector)
