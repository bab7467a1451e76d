"""Users' logit responses to an offer, and the sums of them that an OD group works from."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.compiler import njit
from distroute.numerics.simd import (
    WIDTH,
    broadcast,
    exp_nonpositive,
    load,
    load_from,
    log_at_least_one,
    maximum,
    store,
    vector_sum,
    where_positive,
)


@dataclass(frozen=True)
class Sums:
    """Names the columns of a row of sums over users who choose among `routes` routes.

    With f a user's preferences and T its expected time above the pair's quickest route:

    - `flow`: f_p.
    - `offer_shift`, `time_shift`: for p < q, the flow that moves from p to q per unit of offer on q,
      and per unit of time on p. They are the derivatives of `flow`.
    - Last, toward a site only: the derivatives of T ** 2 / 2 through f, in each offer and then each time.
    """

    routes: int

    @classmethod
    def of_width(cls, width: int) -> Self:
        return cls(math.isqrt(width + 1) - 1)

    @property
    def couples(self) -> int:
        return self.routes * (self.routes - 1) // 2

    @property
    def width(self) -> int:
        return 3 * self.routes + 2 * self.couples

    @property
    def flow(self) -> slice:
        return slice(0, self.routes)

    @property
    def offer_shift(self) -> slice:
        return slice(self.routes, self.routes + self.couples)

    @property
    def time_shift(self) -> slice:
        return slice(self.routes + self.couples, self.routes + 2 * self.couples)


def sum_responses(start: Ints, beta: Floats, offer: Floats, time: Floats, at_site: Flags) -> Floats:
    """Row w of `Sums` over the users `start[w]:start[w + 1]`, who all see `offer[w]` and `time[w]`."""
    return _respond(*_plain(start, beta, offer, time, at_site), False)[0]


def sum_responses_and_surplus(
    start: Ints, beta: Floats, offer: Floats, time: Floats, at_site: Flags
) -> tuple[Floats, float]:
    """The sums, and the surplus: the total of log-sum / beta, whose gradient in time is minus the flow."""
    return _respond(*_plain(start, beta, offer, time, at_site), True)


def _plain(*arrays: np.ndarray) -> tuple[Ints, Floats, Floats, Floats, Flags]:
    """Numba compiles a kernel anew for each layout, and for read-only arrays."""
    start, beta, offer, time, at_site = (np.require(array, requirements=["C", "W"]) for array in arrays)
    return start, beta, offer, time, at_site


@njit(cache=True, error_model="numpy", nogil=True)
def _respond(
    start: Ints, beta: Floats, offer: Floats, time: Floats, at_site: Flags, with_surplus: bool
) -> tuple[Floats, float]:
    """Eight users at a time. Each lane has its own sums, so their order is the same on every processor."""
    rows, routes = offer.shape
    couples = routes * (routes - 1) // 2
    width = 3 * routes + 2 * couples
    sums = np.zeros((rows, width))
    surplus = 0.0
    f = np.empty((routes, WIDTH))
    partial = np.zeros((width, WIDTH))
    rest = np.zeros((2, WIDTH))
    zero = broadcast(0.0)
    for w in range(rows):
        quickest = np.inf
        gain = zero
        for p in range(routes):
            quickest = min(quickest, time[w, p])
        for first in range(start[w], start[w + 1], WIDTH):
            if first + WIDTH <= start[w + 1]:
                b = load_from(beta, first)
                present = broadcast(1.0)
            else:
                for lane in range(WIDTH):
                    rest[0, lane] = beta[min(first + lane, start[w + 1] - 1)]
                    rest[1, lane] = first + lane < start[w + 1]
                b = load(rest, 0)
                present = load(rest, 1)

            best = broadcast(-np.inf)
            weight = zero
            trip = zero
            for p in range(routes):
                store(f, p, broadcast(offer[w, p]) - b * broadcast(time[w, p]))
                best = maximum(best, load(f, p))
            for p in range(routes):
                store(f, p, exp_nonpositive(load(f, p) - best))
                weight = weight + load(f, p)
            scale = present / weight
            for p in range(routes):
                store(f, p, load(f, p) * scale)
                trip = trip + load(f, p) * broadcast(time[w, p] - quickest)
            if with_surplus:
                logsum = best + log_at_least_one(weight)
                gain = gain + present * where_positive(b, logsum / b, broadcast(-quickest) - trip)

            column = routes
            for p in range(routes):
                store(partial, p, load(partial, p) + load(f, p))
                for q in range(p + 1, routes):
                    both = load(f, p) * load(f, q)
                    store(partial, column, load(partial, column) + both)
                    store(partial, column + couples, load(partial, column + couples) + b * both)
                    column += 1
            if at_site[w]:
                for p in range(routes):
                    pull = trip * load(f, p) * (broadcast(time[w, p] - quickest) - trip)
                    at = column + couples + p
                    store(partial, at, load(partial, at) + pull)
                    store(partial, at + routes, load(partial, at + routes) - b * pull)
        surplus += vector_sum(gain)
        for column in range(width if at_site[w] else routes + 2 * couples):
            sums[w, column] = vector_sum(load(partial, column))
            store(partial, column, zero)
    return sums, surplus


@njit(cache=True)
def sum_by_pair(start: Ints, rows: Floats) -> Floats:
    """Add up the users' own rows in the order of `sum_responses`, so that both give the same bytes."""
    sums = np.zeros((len(start) - 1, rows.shape[1]))
    partial = np.zeros((rows.shape[1], WIDTH))
    for w in range(len(sums)):
        for user in range(start[w], start[w + 1]):
            for column in range(rows.shape[1]):
                partial[column, (user - start[w]) % WIDTH] += rows[user, column]
        for column in range(rows.shape[1]):
            sums[w, column] = vector_sum(load(partial, column))
            store(partial, column, broadcast(0.0))
    return sums


@njit(cache=True, nogil=True)
def shifted(shift: Floats, change: Floats) -> Floats:
    """The flow that each route gains when the utilities change, given the shift between each couple."""
    gain = np.zeros_like(change)
    for w in range(len(change)):
        couple = 0
        for p in range(change.shape[1]):
            for q in range(p + 1, change.shape[1]):
                moved = shift[w, couple] * (change[w, q] - change[w, p])
                gain[w, p] -= moved
                gain[w, q] += moved
                couple += 1
    return gain


def carried_forward(
    sums: Floats, offer_change: Floats, time_change: Floats, time: Floats, at_site: Flags
) -> Floats:
    """Rows of one user's sums each, with the flows moved to first order to a later offer and `time`.

    The other columns follow the moved flows, since a pair's spread is a small difference of them.
    """
    at = Sums(offer_change.shape[1])
    move = shifted(sums[:, at.offer_shift], offer_change) - shifted(sums[:, at.time_shift], time_change)
    overshoot = (-move / np.maximum(sums[:, at.flow], 1e-300)).max(axis=1, keepdims=True)
    flow = np.maximum(sums[:, at.flow] + move / np.maximum(overshoot, 1.0), 1e-300)
    beta = sums[:, at.time_shift].sum(axis=1) / np.maximum(sums[:, at.offer_shift].sum(axis=1), 1e-300)
    later = sum_responses(np.arange(len(sums) + 1), beta, np.log(flow) + beta[:, None] * time, time, at_site)
    return later * sums[:, at.flow].any(axis=1, keepdims=True)


@njit(cache=True)
def time_moments(sums: Floats, time: Floats) -> Floats:
    """By row: the number of users, the sum of their expected times, and the sum of the squares."""
    rows, routes = time.shape
    moments = np.zeros((rows, 3))
    for w in range(rows):
        column = routes
        for p in range(routes):
            moments[w, 0] += sums[w, p]
            moments[w, 1] += sums[w, p] * time[w, p]
            moments[w, 2] += sums[w, p] * time[w, p] ** 2
            for q in range(p + 1, routes):
                moments[w, 2] -= sums[w, column] * (time[w, p] - time[w, q]) ** 2
                column += 1
    return moments


def spread_slopes(sums: Floats, time: Floats, weight: Floats) -> Floats:
    """By row, the s for which s s' is the Gauss-Newton curvature of `weight` times the spread, in times."""
    at = Sums(time.shape[1])
    rows = np.flatnonzero(weight)
    sums = sums[rows]
    above = time[rows] - time[rows].min(axis=1, keepdims=True)
    users, total, squares = time_moments(sums, above).T[..., None]
    mean = total / np.maximum(users, 0.5)
    spread = squares - mean * total
    half = sums[:, -at.routes :] + sums[:, at.flow] * (above - mean) - shifted(sums[:, at.offer_shift], above)
    half += mean * shifted(sums[:, at.time_shift], above)
    slopes = np.zeros_like(time)
    real = spread > 1e-10 * (sums[:, at.flow] * above**2).sum(axis=1, keepdims=True)
    slopes[rows] = half * np.sqrt(2 * weight[rows, None] / np.where(real, spread, np.inf))
    return slopes


@njit(cache=True, error_model="numpy")
def logit_by_user(utility: Floats) -> tuple[Floats, Floats]:
    """Each user's shares and log-sum, from (users, routes) utilities.

    It is `logit_shares` for equally many routes, eight users at a time, which takes a third as long.
    """
    users, routes = utility.shape
    shares = np.empty((users, routes))
    logsum = np.empty(users)
    f = np.zeros((routes + 1, WIDTH))
    for first in range(0, users, WIDTH):
        count = min(WIDTH, users - first)
        for lane in range(count):
            for p in range(routes):
                f[p, lane] = utility[first + lane, p]
        best = broadcast(-np.inf)
        weight = broadcast(0.0)
        for p in range(routes):
            best = maximum(best, load(f, p))
        for p in range(routes):
            store(f, p, exp_nonpositive(load(f, p) - best))
            weight = weight + load(f, p)
        for p in range(routes):
            store(f, p, load(f, p) / weight)
        store(f, routes, best + log_at_least_one(weight))
        for lane in range(count):
            logsum[first + lane] = f[routes, lane]
            for p in range(routes):
                shares[first + lane, p] = f[p, lane]
    return shares, logsum
