"""An OD group's side of the consensus projection: its proposal, then its agreed values and multipliers."""

import numpy as np

from distroute.arrays import Flags, Floats
from distroute.compiler import njit
from distroute.negotiation.solvers.link_admm.group_variables import (
    RELAXATION,
    Copies,
    Iterate,
    Metric,
    add_time_penalty,
    trip_times,
    weighted_mean,
)
from distroute.negotiation.users.views import ResponseSums


@njit(cache=True, error_model="numpy")
def propose(
    iterate: Iterate, response: ResponseSums, level: Floats, agreed: Copies, multiplier: Copies, out: Copies
) -> tuple[Floats, Floats]:
    """Put the proposals into `out`.

    Returns, by row: payments, multipliers times gaps, and the last gap and change; then the moments of the
    users' times about the agreed mean.
    """
    rows, routes = iterate.time.shape
    views = rows // len(iterate.offer)
    totals = np.zeros((rows, 4))
    moments = np.empty((rows, 3))
    for row in range(rows):
        users, mean, spread = trip_times(response.sums[row], iterate.time[row])
        centre = iterate.agreed_mean[row]
        moments[row, 0] = users
        moments[row, 1] = users * centre
        moments[row, 2] = users * centre**2 + spread
        paid = gap_terms = 0.0
        for p in range(routes):
            flow_gap = response.sums[row, p] - agreed.flow[row, p]
            time_gap = iterate.time[row, p] - (mean if level[row] else 0.0) - agreed.time[row, p]
            paid += iterate.offer[row // views, p] * response.paid_flow[row, p]
            gap_terms += multiplier.flow[row, p] * flow_gap + multiplier.time[row, p] * time_gap
            # proposal = agreed + RELAXATION (own - agreed)
            out.flow[row, p] = agreed.flow[row, p] + RELAXATION * flow_gap
            out.time[row, p] = agreed.time[row, p] + RELAXATION * time_gap
        out.paid[row] = agreed.paid[row] + RELAXATION * (paid - agreed.paid[row])
        totals[row, 0] = paid
        totals[row, 1] = gap_terms + multiplier.paid[row] * (paid - agreed.paid[row])
        totals[row, 2] = iterate.gap[row]
        totals[row, 3] = iterate.change[row]
    return totals, moments


@njit(cache=True, error_model="numpy")
def projection_terms(proposed: Copies, multiplier: Copies, metric: Metric) -> tuple[Floats, Floats, Floats]:
    """What the projection needs of proposals: a flow, and pulls on route times and on the site's mean."""
    rows, routes = proposed.flow.shape
    flow = np.empty((rows, routes))
    pull = multiplier.time.copy()
    on_site = np.zeros(rows)
    for row in range(rows):
        weight = metric.weight[row]
        penalty = metric.penalty[row]
        level = metric.level[row]
        mean, total = weighted_mean(weight, multiplier.flow[row])
        # flow = proposed flow + G multiplier / k
        for p in range(routes):
            flow[row, p] = proposed.flow[row, p] + weight[p] * (multiplier.flow[row, p] - mean) / penalty
        # pull = multiplier + Q proposed time
        add_time_penalty(weight, metric.time_penalty[row], level, proposed.time[row], pull[row])
        if level:
            # The pair's agreed mean time is eliminated, which passes part of the common pull to the site.
            common = 0.0
            for p in range(routes):
                common += pull[row, p]
            to_site = common * level / (level + metric.between[row])
            for p in range(routes):
                pull[row, p] -= to_site * weight[p] / total
            on_site[row] = to_site - common
    return flow, pull, on_site


@njit(cache=True, error_model="numpy")
def finish_projection(
    iterate: Iterate,
    flow: Floats,
    metric: Metric,
    proposed: Copies,
    agreed: Copies,
    multiplier: Copies,
    received: Flags,
    consensus: Copies,
    target: Floats,
) -> None:
    """The agreed values and new multipliers of the rows that have `received` the consensus.

    `consensus` holds the coordinator's prices and times along the routes, and the budget's multiplier.
    `target` is the mean time of a row's site groups.
    """
    rows, routes = iterate.time.shape
    scratch = np.empty(routes)
    for row in range(rows):
        if not received[row]:
            continue
        weight = metric.weight[row]
        penalty = metric.penalty[row]
        level = metric.level[row]
        for p in range(routes):
            scratch[p] = multiplier.flow[row, p] - consensus.flow[row, p]
        mean, _ = weighted_mean(weight, scratch)
        iterate.gap[row] = iterate.change[row] = time_multiplier = 0.0
        for p in range(routes):
            # agreed flow = proposed flow + G (multiplier - A price) / k; the multiplier becomes A price
            value = proposed.flow[row, p] + weight[p] * (scratch[p] - mean) / penalty
            iterate.gap[row] += abs(flow[row, p] - value)
            iterate.change[row] += abs(value - agreed.flow[row, p])
            agreed.flow[row, p] = value
            multiplier.flow[row, p] = consensus.flow[row, p]
            scratch[p] = consensus.time[row, p] - proposed.time[row, p]
            time_multiplier += multiplier.time[row, p]
        iterate.path[row] += iterate.change[row]
        if level:
            # (level + between) mean = level u'(A y - proposed time) + between target - sum multiplier
            pull = (
                level * weighted_mean(weight, scratch)[0]
                + metric.between[row] * target[row]
                - time_multiplier
            )
            iterate.agreed_mean[row] = pull / (level + metric.between[row])
        for p in range(routes):
            # agreed time = A y - mean
            agreed.time[row, p] = consensus.time[row, p] - iterate.agreed_mean[row]
            scratch[p] = proposed.time[row, p] - agreed.time[row, p]
        # multiplier += Q (proposed time - agreed time)
        add_time_penalty(weight, metric.time_penalty[row], level, scratch, multiplier.time[row])
        price = consensus.paid[row] if metric.paid_slope[row] else 0.0
        # agreed payments = proposed + slope (multiplier - the budget's price)
        agreed.paid[row] = proposed.paid[row] + metric.paid_slope[row] * (multiplier.paid[row] - price)
        multiplier.paid[row] = price
