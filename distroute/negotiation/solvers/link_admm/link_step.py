"""A roadside unit's part in a round of link-admm.

It holds each of its links' flow x and time y = c(x). With d the slope of c, a gap to the consensus
costs k d on the flow and k / d on the time.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distroute.arrays import Flags, Floats
from distroute.negotiation.peak.link_step import best_flows, typical_slope
from distroute.negotiation.peak.queues import QueueLinks
from distroute.negotiation.solvers.link_admm.group_metric import (
    LEAST_PENALTY,
    PENALTY_PER_CONCAVITY,
    PENALTY_PER_CURVATURE,
    smoothed_penalty,
)
from distroute.negotiation.solvers.link_admm.group_variables import RELAXATION
from distroute.network.costs import LinkCosts

Links = LinkCosts | QueueLinks

_QUEUE_PENALTY = 10.0
_NEWTON_STEPS = 3
_LEAST_SLOPE = 0.02  # times the slope at which a link would start to divert its own traffic


@dataclass(eq=False)
class LinkState:
    """Each array is (2, links): for the flow, and for the time."""

    own: Floats
    agreed: Floats
    multiplier: Floats
    metric: Floats
    last: Floats  # the agreed values before any momentum

    @classmethod
    def at(cls, costs: Links, flow: Floats, price: Floats, time_gradient: Floats) -> Self:
        """In agreement with the consensus, with the multipliers of `adjoint.Prices` and no metric yet."""
        own = np.stack([flow, costs.time(flow)])
        return cls(own, own.copy(), np.stack([-price, time_gradient]), np.zeros_like(own), own.copy())

    @property
    def proposed(self) -> Floats:
        return self.agreed + RELAXATION * (self.own - self.agreed)

    @property
    def lagrangian(self) -> Floats:
        """Each link's travel time, plus its multipliers times its gaps."""
        return self.own[0] * self.own[1] + (self.multiplier * (self.own - self.agreed)).sum(axis=0)


def projection_terms(proposed: Floats, multiplier: Floats, metric: Floats) -> Floats:
    """What the projection needs of a proposal: a flow, and a pull on the time."""
    return np.stack([proposed[0] + multiplier[0] / metric[0], metric[1] * proposed[1] + multiplier[1]])


def finish_projection(state: LinkState, links: Flags, price: Floats, time: Floats, momentum: float) -> None:
    proposed = state.proposed
    # agreed flow = proposed flow + (multiplier + price) / metric; agreed time = the consensus
    agreed = np.stack([proposed[0] + (state.multiplier[0] + price) / state.metric[0], time])
    # multiplier += metric (proposed - agreed)
    np.copyto(state.multiplier, state.multiplier + state.metric * (proposed - agreed), where=links)
    np.copyto(state.agreed, agreed + momentum * (agreed - state.last), where=links)
    np.copyto(state.last, agreed, where=links)


def link_reach(flow: Floats, potential_users: Floats, sensitivity: Floats) -> Floats:
    """(views, links): the flow that a unit of time could divert from each link."""
    return sensitivity[:, None] * (flow + 0.05 * potential_users)


def choose_metric(state: LinkState, costs: Links, reach: Floats, curvature: Floats, factor: float) -> Floats:
    """`curvature` is that of the groups' terms in each link's time. `factor` multiplies the penalties."""
    if isinstance(costs, QueueLinks):
        return _QUEUE_PENALTY * factor * typical_slope(costs, state.own[0]) ** np.array([[1], [-1]])
    flow = np.maximum(state.own[0], 1e-3)
    slope = np.maximum(costs.slope(flow), _LEAST_SLOPE / reach)
    concavity = np.abs((flow + state.multiplier[1]) * costs.curvature(flow)) / slope
    before = np.sqrt(state.metric[0] * state.metric[1])
    penalty = smoothed_penalty(factor * (LEAST_PENALTY + PENALTY_PER_CONCAVITY * concavity), before)
    steep = PENALTY_PER_CURVATURE * np.stack([flow_curvature(costs, flow, curvature), curvature])
    return np.maximum(np.stack([penalty * slope, penalty / slope]), steep)


def flow_curvature(costs: Links, flow: Floats, curvature: Floats) -> Floats:
    """What a curvature in each link's time comes to in its flow."""
    return curvature * costs.slope(np.maximum(flow, 1e-3)) ** 2


def local_step(state: LinkState, costs: Links, links: Flags) -> None:
    """Newton steps on x c(x) plus the multipliers' terms and the penalties."""
    flow, time = state.own
    if isinstance(costs, QueueLinks):
        flow = best_flows(costs, flow, state.agreed, state.multiplier, state.metric, links[:: costs.cells])
        state.own[:] = flow, costs.time(flow)
        return
    for _ in range(_NEWTON_STEPS):
        slope = costs.slope(flow)
        on_flow, on_time = state.multiplier + state.metric * (np.stack([flow, time]) - state.agreed)
        # d/dx of x c(x) + multiplier . gap + metric . gap^2 / 2, where gap = (x, c(x)) - agreed
        gradient = time + on_flow + (flow + on_time) * slope
        from_slope = np.maximum((flow + on_time) * costs.curvature(flow), 0.0)
        curvature = 2 * slope + from_slope + state.metric[0] + state.metric[1] * slope**2
        # Steep costs make a long step unsafe either way.
        flow = np.clip(flow - gradient / curvature, flow / 10, 2 * flow + np.abs(state.agreed[0]))
        time = costs.time(flow)
    np.copyto(state.own, np.stack([flow, time]), where=links)
