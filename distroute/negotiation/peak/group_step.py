"""An OD group's local step on routes and slots: Gauss-Newton in its offer theta and its times tau.

It minimises its users' schedule delay, tastes, payments and inequity, plus the terms that tie its flows,
times and payments to the consensus. The gradient is the users' own, so the parties agree only at a stationary
point. The curvature is a stand-in made of `nested` matrices, so a step takes time linear in the alternatives.
Arrays are (rows, routes, slots) with a row for each pair and view, but offers have a row for each pair.
"""

from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.negotiation.peak import nested
from distroute.negotiation.peak.responses import SlotSums
from distroute.negotiation.peak.schedule import Peak

_TINY = 1e-200


class LocalTerms(NamedTuple):
    """A row's terms beyond those of the `Valuation` that its users answered, to second order."""

    price: Floats  # the first derivative in the flows
    time_price: Floats  # and in the times
    money: Floats  # (rows, 1, 1): and in the payments
    flow_weight: Floats  # g / k: the second derivative in the flows is the inverse of its N
    time_weight: Floats  # k g: that in the times is its N0
    paid_penalty: Floats  # (rows, 1, 1): that in the payments


def local_step(
    peak: Peak,
    offer: Floats,
    sums: SlotSums,
    terms: LocalTerms,
    money: Floats,
    scales: Floats,
    view_weight: Floats,
    *,
    holds_offers: bool,
) -> tuple[Floats, Floats]:
    """The changes in the offers and in the times. `money` is what a unit of payments costs in all, by row."""
    nesting = peak.nesting
    views = len(scales)
    scale = np.tile(scales, len(offer))[:, None, None]
    flow = sums.flow + _TINY
    by_offer = scale * sums.paid_flow / flow  # du / dtheta
    by_time = sums.time_weight / flow  # -du / dtau

    def over_views(rows: Floats) -> Floats:
        return np.einsum("wvpk,v->wpk", rows.reshape(len(offer), views, *offer.shape[1:]), view_weight)

    # The users' gradients, with the further terms by the chain rule.
    offers = np.repeat(offer, views, axis=0)
    paid_slope = sums.paid_flow + scale * nested.product(sums.paid_flow, offers, nesting)
    offer_gradient = sums.offer_gradient + terms.money * paid_slope
    offer_gradient += scale * nested.product(sums.paid_flow, terms.price, nesting)
    cost = terms.price + terms.money * offers * sums.paid_flow / flow
    time_gradient = sums.time_gradient + terms.time_price - sums.diverted_transposed(cost, nesting)

    # The flows' penalty is du . N(a) du / 2 with a = h^2 k / g. A logit bends over one unit of utility, so
    # the pull on an unknown also bounds its curvature.
    in_utility = flow**2 / terms.flow_weight
    time_curvature = terms.time_weight + by_time * (in_utility * by_time + np.abs(time_gradient) / 2)
    direct = money * sums.paid_flow
    per_beta = scale * (sums.users / np.maximum(sums.sensitivity, _TINY))[:, None, None]
    offer_curvature = by_offer**2 * in_utility * (1 - in_utility * by_time**2 / time_curvature)
    offer_curvature += scale * (
        (money + per_beta) * sums.paid_flow + (abs(offer_gradient - direct) + direct) / 2
    )

    # Eliminate the times: dtau = alone + what follows from dtheta.
    alone = -nested.solve(time_curvature, time_gradient, nesting)
    if holds_offers:
        return np.zeros_like(offer), alone
    offer_gradient -= by_offer * nested.product(in_utility, by_time * alone, nesting)
    curvature = over_views(offer_curvature)
    step = offer_step(peak, offer, over_views(offer_gradient), curvature)

    # The payments' penalty has rank one, so it only shortens the step.
    if terms.paid_penalty.any():
        paid = (paid_slope[::views] * step).sum(axis=(1, 2), keepdims=True)
        bend = (step * nested.product(curvature, step, nesting)).sum(axis=(1, 2), keepdims=True)
        step *= (abs(bend) + _TINY) / (abs(bend) + _TINY + terms.paid_penalty[::views] * paid**2)
    moved = nested.product(in_utility, by_offer * np.repeat(step, views, axis=0), nesting)
    return step, alone + nested.solve(time_curvature, by_time * moved, nesting)


def offer_step(peak: Peak, offer: Floats, gradient: Floats, curvature: Floats) -> Floats:
    """The minimiser of gradient . v + v . N(curvature) v / 2 that leaves offers allowed and not negative."""
    tied = {"both": (), "times": (1,), "routes": (2,)}[peak.offers]
    weight, slope = (values.sum(axis=tied, keepdims=True) for values in (curvature, gradient))
    step = nested.minimise_above(weight, slope, -offer.min(axis=tied, keepdims=True), peak.nesting)
    # Where nobody takes part, nothing decides the offers.
    return np.where(weight.any(axis=(1, 2), keepdims=True), step, 0.0) + np.zeros_like(offer)
