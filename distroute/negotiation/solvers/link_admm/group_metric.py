"""How an OD group sets its own penalties."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.solvers.link_admm.group_step import LocalProblem
from distroute.negotiation.solvers.link_admm.group_variables import Iterate, Metric
from distroute.negotiation.users.responses import spread_slopes

REVIEW_ROUNDS = 25
LEAST_PENALTY = 6.0
PENALTY_PER_CONCAVITY = 2.0  # a penalty must outweigh the local term's negative curvature
PENALTY_PER_CURVATURE = 0.5  # and keep up with a steep convex one, or multipliers would hardly move
_FLOW_FLOOR = 0.05  # of a pair's users, added to each route's weight so that an empty route can fill
_LEVEL_PENALTY = 3.0  # at most, against that on a difference of times
_PAYMENT_ELASTICITY = 3.0  # assumed, of payments in the price of money
_SPENDING_FLOOR = 0.3  # of a pair's even part of the budget, added to its payments so that they can begin


@dataclass(eq=False)
class Damping:
    """Doubles the penalty of a row whose flows keep going to and fro."""

    factor: Floats
    anchor: Floats  # the agreed flows at the last review
    path_per_round: Floats  # the path per round before it

    @classmethod
    def none(cls, flow: Floats) -> Self:
        return cls(np.ones(len(flow)), flow.copy(), np.full(len(flow), np.inf))

    def review(self, iterate: Iterate, agreed_flow: Floats, rounds: int, notable: Floats) -> None:
        """`rounds` have passed since the last review. A path per round below `notable` is ignored."""
        path_per_round = iterate.path / rounds
        displacement = np.abs(agreed_flow - self.anchor).sum(axis=1)
        self.factor[
            (iterate.path > 3 * displacement)
            & (path_per_round > 0.6 * self.path_per_round)
            & (path_per_round > notable)
        ] *= 2
        self.anchor = agreed_flow.copy()
        self.path_per_round = path_per_round
        iterate.path[:] = 0.0


def is_refresh(round: int) -> bool:
    """Whether penalties are set anew so many rounds after an opening, at the cost of two factorisations."""
    return round in (0, 3, 6, 12) or round % (REVIEW_ROUNDS if round <= 200 else 2 * REVIEW_ROUNDS) == 0


def smoothed_penalty(wanted: Floats, before: Floats) -> Floats:
    """A penalty rises at once, but falls only half of the way, in its logarithm."""
    return np.maximum(wanted, np.sqrt(wanted * before))


def against_curvature(metric: Metric, block: PairBlock, curvature: Floats) -> Metric:
    """Raise the penalties of rows whose detours cross links where the objective bends steeply in the flow."""
    if not curvature.any():
        return metric
    views = len(curvature)
    total = metric.weight.sum(axis=1)
    steepness = np.empty(len(total))
    for view, own in enumerate(curvature[:, block.links]):
        use = block.by_pair_and_link(metric.weight[view::views] / total[view::views, None])
        use.data *= 1 - use.data
        steepness[view::views] = use @ own
    penalty = np.maximum(metric.penalty, PENALTY_PER_CURVATURE * total * steepness)
    return metric._replace(penalty=penalty)


def choose_metric(
    local: LocalProblem, block: PairBlock, sensitivity: Floats, factor: Floats, budget_per_user: float
) -> Metric:
    """Weights from the users' responsiveness, and penalties from how far the local term is from convex.

    `sensitivity` is by view, and `factor`, which multiplies the penalties, by row. The equity weights are
    those of the present metric.
    """
    iterate = local.iterate
    response = local.response
    before = local.metric
    views = len(local.scales)
    sizes = np.repeat(block.sizes, views)
    offer = np.repeat(iterate.offer, views, axis=0)
    typical, scale = (np.tile(values, len(block.sizes)) for values in (sensitivity, local.scales))
    by_time = response.time_shift.sum(axis=1)
    overlap = response.overlap.sum(axis=1)
    shown = overlap > 1e-200
    beta = np.maximum(np.where(shown, by_time / np.where(shown, overlap, 1.0), typical), 0.1 * typical)
    weight = beta[:, None] * (response.flow + _FLOW_FLOOR * sizes[:, None])

    share = response.flow / sizes[:, None]
    money = 1 / local.value_of_time + local.multiplier.paid
    time_price = -local.multiplier.time.sum(axis=1) / sizes
    price = money[:, None] * offer + local.multiplier.flow + time_price[:, None] * iterate.time
    deviation = price - (share * price).sum(axis=1, keepdims=True)
    concavity = np.abs(time_price) + beta * (np.sqrt((share * deviation**2).sum(axis=1)) + money / scale)
    penalty = smoothed_penalty(factor * (LEAST_PENALTY + PENALTY_PER_CONCAVITY * concavity), before.penalty)
    steepness = (spread_slopes(response.sums, iterate.time, before.within) ** 2 / weight).sum(axis=1)
    time_penalty = np.maximum(penalty, PENALTY_PER_CURVATURE * steepness)

    # A level penalty as steep as the equity term would hold the group still.
    most = _LEVEL_PENALTY * penalty * weight.sum(axis=1)
    level = np.repeat(block.at_site, views) * most * (before.between / (before.between + most) + 1e-3)
    paid = (offer * response.paid_flow).sum(axis=1)
    paid_slope = paid_slopes(paid, sizes, money * factor, budget_per_user, views)
    return before._replace(
        weight=weight, penalty=penalty, time_penalty=time_penalty, level=level, paid_slope=paid_slope
    )


def paid_slopes(
    paid: Floats, sizes: Floats | Ints, money: Floats, budget_per_user: float, views: int
) -> Floats:
    """`Metric.paid_slope`, from values by row. Only the first view's payments count against the budget."""
    slope = np.zeros(len(sizes))
    if budget_per_user:
        slope[::views] = (_PAYMENT_ELASTICITY * (paid + _SPENDING_FLOOR * budget_per_user * sizes) / money)[
            ::views
        ]
    return slope
