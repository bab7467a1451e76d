"""Link times at the flows of an agent's copies, which need not be flows that could occur.

The BPR formula stands here a second time because the compiled local step evaluates it in its line search,
where it cannot call `LinkCosts`. A test holds the two equal.
"""

from typing import NamedTuple, Self

import numpy as np

from distroute.arrays import Floats
from distroute.negotiation.problem import Problem
from distroute.numerics.kernels import kernel

_MAX_FLOW, _BACKGROUND, _FREE_FLOW, _CAPACITY, _ALPHA, _BETA, _POLYNOMIAL = range(7)


class LinkTable(NamedTuple):
    """What every party knows of the network."""

    columns: Floats  # a row a link, for `link_times`
    max_flow: Floats  # by link: its flow if every preference were 1

    @classmethod
    def of(cls, problem: Problem) -> Self:
        costs, routes = problem.costs, problem.routes
        max_flow = routes.incidence.T @ problem.users.counts[routes.pair].astype(float)
        bpr = costs.free_flow_time, costs.capacity, costs.alpha, costs.beta
        return cls(np.column_stack((max_flow, costs.background, *bpr, costs.polynomial)), max_flow)


@kernel
def link_times(table: Floats, flow: Floats, time: Floats, slope: Floats) -> None:
    """Fill in times and slopes. Outside the flows that can occur, times go on in a straight line.

    An agent that gains from delay could otherwise gain without bound, as its penalty is only quadratic.
    """
    for a in range(len(flow)):
        possible = min(max(flow[a], 1e-9), table[a, _MAX_FLOW])
        total = possible + table[a, _BACKGROUND]
        load, power = total / table[a, _CAPACITY], table[a, _BETA]
        delay = table[a, _FREE_FLOW] * table[a, _ALPHA] * ((load * load) ** 2 if power == 4 else load**power)
        value = rise = 0.0
        for term in range(table.shape[1] - 1, _POLYNOMIAL - 1, -1):
            rise = rise * total + value
            value = value * total + table[a, term]
        slope[a] = power * delay / total + rise
        time[a] = table[a, _FREE_FLOW] + delay + value + slope[a] * (flow[a] - possible)
