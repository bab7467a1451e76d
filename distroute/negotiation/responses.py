"""Users' logit responses to an offer, and the sums of them that an OD group works from."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from distroute.arrays import Flags, Floats, Ints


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


@njit(cache=True, inline="always")
def _logit(offer: Floats, time: Floats, row: int, beta: float, preference: Floats) -> tuple[float, float]:
    """Fill in the preferences. The log-sum is the first value plus the logarithm of the second."""
    best = -np.inf
    for p in range(len(preference)):
        preference[p] = offer[row, p] - beta * time[row, p]
        best = max(best, preference[p])
    total = 0.0
    for p in range(len(preference)):
        preference[p] = np.exp(preference[p] - best)
        total += preference[p]
    scale = 1.0 / total
    for p in range(len(preference)):
        preference[p] *= scale
    return best, total


def sum_responses(start: Ints, beta: Floats, offer: Floats, time: Floats, at_site: Flags) -> Floats:
    """Row w of `Sums` over the users `start[w]:start[w + 1]`, who all see `offer[w]` and `time[w]`."""
    return _respond(start, beta, offer, time, at_site, False)[0]


def survey_responses(
    start: Ints, beta: Floats, offer: Floats, time: Floats, at_site: Flags
) -> tuple[Floats, float]:
    """The sums, and the surplus: the total of log-sum / beta, whose gradient in time is minus the flow."""
    return _respond(start, beta, offer, time, at_site, True)


@njit(cache=True, error_model="numpy")
def _respond(
    start: Ints, beta: Floats, offer: Floats, time: Floats, at_site: Flags, with_surplus: bool
) -> tuple[Floats, float]:
    rows, routes = offer.shape
    couples = routes * (routes - 1) // 2
    sums = np.zeros((rows, 3 * routes + 2 * couples))
    f, surplus = np.empty(routes), np.zeros(rows)
    for w in range(rows):
        quickest = time[w].min()
        for user in range(start[w], start[w + 1]):
            best, total = _logit(offer, time, w, beta[user], f)
            if with_surplus and beta[user] > 0:
                surplus[w] += (best + np.log(total)) / beta[user]
            elif with_surplus:
                for p in range(routes):
                    surplus[w] -= f[p] * time[w, p]
            column = routes
            for p in range(routes):
                sums[w, p] += f[p]
                for q in range(p + 1, routes):
                    sums[w, column] += f[p] * f[q]
                    sums[w, column + couples] += beta[user] * f[p] * f[q]
                    column += 1
            if at_site[w]:
                trip = 0.0
                for p in range(routes):
                    trip += f[p] * (time[w, p] - quickest)
                for p in range(routes):
                    pull = trip * f[p] * (time[w, p] - quickest - trip)
                    sums[w, column + couples + p] += pull
                    sums[w, column + couples + routes + p] -= beta[user] * pull
    return sums, surplus.sum()


@njit(cache=True)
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


def carried_forward(sums: Floats, offer_change: Floats, time_change: Floats) -> Floats:
    """The sums, with their flows moved to first order to a later offer, but never below 0."""
    at = Sums(offer_change.shape[1])
    move = shifted(sums[:, at.offer_shift], offer_change) - shifted(sums[:, at.time_shift], time_change)
    overshoot = (-move / np.maximum(sums[:, at.flow], 1e-300)).max(axis=1, keepdims=True)
    later = sums.copy()
    later[:, at.flow] = np.maximum(sums[:, at.flow] + move / np.maximum(overshoot, 1.0), 0.0)
    return later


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
