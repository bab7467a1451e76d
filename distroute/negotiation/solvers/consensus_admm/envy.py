"""Removing envy from personal offers: by the least flat payments, and by pooling where none will do."""

from dataclasses import dataclass

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.negotiation.evaluation.audit import Offers, cell_start
from distroute.negotiation.problem import Problem

SLACK = 1e-10  # envy this small is round-off


@dataclass(frozen=True, eq=False)
class EnvyFreeOffers:
    offers: Offers
    pooled: Flags  # by user
    envy_payments: float
    spread_payments: float


def remove_envy(
    problem: Problem, cheapest: Offers, route_time: Floats, bound: Floats | None
) -> EnvyFreeOffers:
    """Make the cheapest offers envy-free, pair by pair, without changing any route's flow.

    Given each user's `bound`, what a pair's envy payments leave of it is shared evenly among its users.
    """
    users, pair_start, first = problem.users, problem.routes.pair_start, cell_start(problem)
    scale = problem.logit_scale  # a pair's envy is removed in units of utility
    preference = cheapest.preference.copy()
    incentive = scale * cheapest.incentive
    flat, pooled = np.zeros(len(users)), np.zeros(len(users), dtype=bool)
    for pair in np.flatnonzero((users.counts > 1) & (np.diff(pair_start) > 1)):
        who, own = slice(*users.start[pair : pair + 2]), slice(*first[pair : pair + 2])
        disutility = np.outer(scale * users.beta[who], route_time[pair_start[pair] : pair_start[pair + 1]])
        shares, offer = (values[own].reshape(disutility.shape) for values in (preference, incentive))
        flat[who], pooled[who] = remove_pair_envy(shares, offer, disutility)
    incentive /= scale
    flat /= scale
    remainder = np.zeros(problem.routes.pair_count)
    if bound is not None:
        remainder = np.maximum(np.add.reduceat(bound - flat, users.start[:-1]), 0.0)
    each = flat + np.repeat(remainder / users.counts, users.counts)
    incentive += np.repeat(each, np.repeat(np.diff(pair_start), users.counts))
    return EnvyFreeOffers(Offers(preference, incentive), pooled, float(flat.sum()), float(remainder.sum()))


def remove_pair_envy(preference: Floats, offer: Floats, disutility: Floats) -> tuple[Floats, Flags]:
    """Each user's flat payment, and who was pooled. Pooling rewrites their rows of `preference` and `offer`.

    All three are (users, routes). Each pass leaves fewer pools, and one pool cannot hold a cycle.
    """
    pool, pooled = np.arange(len(offer)), np.zeros(len(offer), dtype=bool)
    while True:
        envy = envy_between(pool, offer, disutility)
        cycles = _mutual_envy(envy)
        if not cycles:
            payments, cycle = least_payments(envy)
            if cycle is None:
                return payments[pool], pooled
            cycles = [cycle]
        for cycle in cycles:
            some = np.isin(pool, cycle)
            start = offer[some].mean(axis=0)
            offer[some] = pooled_offer(preference[some].sum(axis=0), disutility[some], start)
            preference[some] = np.exp(_log_shares(offer[some] - disutility[some]))
            pool[some], pooled[some] = cycle[0], True
        pool = np.unique(pool, return_inverse=True)[1]


def envy_between(pool: Ints, offer: Floats, disutility: Floats) -> Floats:
    """(pools, pools): the most that a member of one would gain from the offer of the other."""
    order = np.argsort(pool, kind="stable")
    first = np.flatnonzero(np.diff(pool[order], prepend=-1))
    value = np.full((len(pool), len(first)), -np.inf)
    for route in range(offer.shape[1]):
        value = np.logaddexp(value, offer[order[first], route] - disutility[order, route, None])
    return np.maximum.reduceat(value - value[np.arange(len(pool)), pool[order], None], first)


def least_payments(envy: Floats) -> tuple[Floats, Ints | None]:
    """The least e >= 0 with e_i >= e_j + envy_ij, by Bellman-Ford; or else a cycle of positive weight."""
    count = len(envy)
    payments, envied = np.zeros(count), np.arange(count)
    for _ in range(count):
        due = envy + payments
        short = np.flatnonzero(due.max(axis=1) > payments + SLACK)
        if not len(short):
            return payments, None
        payments[short], envied[short] = due[short].max(axis=1), due[short].argmax(axis=1)
    # A payment that still rises lies on a cycle, or behind one.
    node = short[0]
    for _ in range(count):
        node = envied[node]
    cycle = [node]
    while envied[cycle[-1]] != node:
        cycle.append(envied[cycle[-1]])
    return payments, np.array(cycle)


def pooled_offer(totals: Floats, disutility: Floats, start: Floats) -> Floats:
    """The one offer, least entry 0, under which these users' preferences sum to `totals`.

    It minimises the convex sum of log-sums less totals . offer. Newton steps are damped by the gradient,
    which keeps them short where every user is sure of its route and the curvature all but vanishes.
    """

    def merit(offer: Floats) -> float:
        return float(np.logaddexp.reduce(offer - disutility, axis=1).sum() - totals @ offer)

    disutility = disutility - disutility.min(axis=1, keepdims=True)
    offer, damping = start, 1.0
    for _ in range(500):
        shares = np.exp(_log_shares(offer - disutility))
        excess = shares.sum(axis=0) - totals
        size = np.abs(excess).max()
        if size <= 1e-14 * len(shares):
            break
        # The 1 fixes the flat sum, which the totals do not depend on.
        hessian = np.diag(shares.sum(axis=0) + damping * size) - shares.T @ shares + 1
        step = -np.linalg.solve(hessian, excess)
        if np.abs(step).max() < 0.1 or merit(offer + step) <= merit(offer) + 0.1 * excess @ step:
            offer, damping = offer + step, damping / 2
        else:
            damping *= 4
    return offer - offer.min()


def _mutual_envy(envy: Floats) -> list[Ints]:
    """Positive cycles of two that share no pool, heaviest first. Most cycles are of this kind."""
    weight = envy + envy.T
    heaviest, taken, cycles = weight.max(axis=1), np.zeros(len(envy), dtype=bool), []
    for one in np.argsort(-heaviest, kind="stable")[: np.count_nonzero(heaviest > 2 * SLACK)]:
        other = np.where(taken, 0.0, weight[one]).argmax()
        if not (taken[one] or taken[other]) and weight[one, other] > 2 * SLACK:
            taken[[one, other]] = True
            cycles.append(np.array([one, other]))
    return cycles


def _log_shares(utility: Floats) -> Floats:
    return utility - np.logaddexp.reduce(utility, axis=1, keepdims=True)
