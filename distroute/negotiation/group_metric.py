"""How an OD group sets its own penalties, and its share of the projection's matrices."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import bsr_array, coo_array, csr_array, triu

from distroute.arrays import Flags, Floats
from distroute.negotiation.blocks import PairBlock
from distroute.negotiation.group_step import GroupState
from distroute.negotiation.responses import Sums
from distroute.negotiation.schedule import REVIEW_ROUNDS

LEAST_PENALTY = 6.0
PENALTY_PER_BEND = 2.0  # a penalty must outweigh the local term's negative curvature
PENALTY_DECAY = 0.8  # the most that a penalty falls to in one refresh
_FLOW_FLOOR = 0.05  # of a pair's users, added to each route's weight so that an empty route can fill


class Metric(NamedTuple):
    weight: Floats
    penalty: Floats
    level: Floats


@dataclass(eq=False)
class Damping:
    """Doubles the penalty of a group whose flows keep going to and fro."""

    factor: Floats
    anchor: Floats  # the agreed flows at the last review
    pace: Floats  # the path per round before it

    @classmethod
    def none(cls, flow: Floats) -> Self:
        return cls(np.ones(len(flow)), flow.copy(), np.full(len(flow), np.inf))

    def review(self, state: GroupState, notable: Floats) -> None:
        """A pace below `notable` is too slow to matter."""
        pace = state.path / REVIEW_ROUNDS
        headway = np.abs(state.agreed_flow - self.anchor).sum(axis=1)
        self.factor[(state.path > 3 * headway) & (pace > 0.6 * self.pace) & (pace > notable)] *= 2
        self.anchor, self.pace = state.agreed_flow.copy(), pace
        state.path[:] = 0.0


def choose_metric(
    state: GroupState,
    sizes: Floats,
    equity: Floats,
    target: Floats,
    value_of_time: float,
    sensitivity: float,
    factor: Floats,
) -> Metric:
    """Weights from the users' responsiveness, and penalties from how far the local term is from convex."""
    at = Sums(state.offer.shape[1])
    flow = state.sums[:, at.flow]
    by_time, by_offer = state.sums[:, at.time_shift].sum(axis=1), state.sums[:, at.offer_shift].sum(axis=1)
    shown = by_offer > 1e-200
    beta = np.where(shown, by_time / np.where(shown, by_offer, 1.0), sensitivity)
    beta = np.maximum(beta, 0.1 * sensitivity)
    weight = beta[:, None] * (flow + _FLOW_FLOOR * sizes[:, None])

    share = flow / sizes[:, None]
    unfairness = 2 * equity * ((share * state.time).sum(axis=1) - target)
    price = state.offer / value_of_time + state.flow_multiplier + unfairness[:, None] * state.time
    deviation = price - (share * price).sum(axis=1, keepdims=True)
    bend = np.abs(unfairness) + beta * (np.sqrt((share * deviation**2).sum(axis=1)) + 1 / value_of_time)
    penalty = np.maximum(factor * (LEAST_PENALTY + PENALTY_PER_BEND * bend), PENALTY_DECAY * state.penalty)
    level = np.where(equity > 0, 2 * equity * sizes + penalty * weight.sum(axis=1) / 2, 0.0)
    return Metric(weight, penalty, level)


def adopt(state: GroupState, metric: Metric, groups: Flags) -> None:
    np.copyto(state.weight, metric.weight, where=groups[:, None])
    np.copyto(state.penalty, metric.penalty, where=groups)
    np.copyto(state.level, metric.level, where=groups)


def link_matrices(block: PairBlock, metric: Metric) -> tuple[coo_array, coo_array]:
    """Upper triangles of A' (G / k) A and A' Q A over the block's links, A being its incidence.

    G ignores the links that all of a pair's routes share, so it is applied to differences of routes.
    That keeps the matrices as sparse as the detours are short.
    """
    groups, routes = metric.weight.shape
    share = metric.weight / metric.weight.sum(axis=1, keepdims=True)
    tied = np.flatnonzero(metric.level)
    mean_route = _by_group(share[:, None, :])[tied] @ block.incidence
    time_matrix = mean_route.T @ (mean_route * metric.level[tied, None]).tocsr()
    flow_matrix = csr_array(time_matrix.shape)
    if routes > 1:
        against_first = np.c_[-np.ones(routes - 1), np.eye(routes - 1)]
        detours = _by_group(np.broadcast_to(against_first, (groups, routes - 1, routes))) @ block.incidence
        detours.eliminate_zeros()
        core = metric.weight[:, 1:, None] * (np.eye(routes - 1) - share[:, None, 1:])
        penalty, across = metric.penalty[:, None, None], detours.T.tocsr()
        flow_matrix = across @ (_by_group(core / penalty) @ detours)
        time_matrix = time_matrix + across @ (_by_group(core * penalty) @ detours)
    return triu(flow_matrix), triu(time_matrix)


def _by_group(blocks: Floats) -> csr_array:
    """The block-diagonal matrix of one small matrix a group."""
    return bsr_array(
        (np.ascontiguousarray(blocks), np.arange(len(blocks)), np.arange(len(blocks) + 1))
    ).tocsr()
