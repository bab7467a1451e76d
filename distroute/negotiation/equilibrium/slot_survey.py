"""A block's part in the search for a peak's equilibrium and its prices. Results can be summed over blocks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.negotiation.equilibrium.adjoint import Weights
from distroute.negotiation.equilibrium.slot_blocks import SlotBlock, Walks
from distroute.negotiation.peak import nested
from distroute.negotiation.peak.group_step import offer_step
from distroute.negotiation.peak.responses import SlotSums, Valuation
from distroute.negotiation.users.views import as_rows, by_view


class PricedTimes(NamedTuple):
    """A loading in which users also give the gradients of the objective plus `price . flow`."""

    time: Floats  # (views, cells)
    price: Floats
    weights: Weights


def valuation_of(
    block: SlotBlock, price: Floats, money: Floats, site: Floats, site_mean: Floats
) -> Valuation:
    """`money` is by row. `site` and `site_mean` are those of `Weights`."""
    within = block.rows_over_sites(site)
    target = block.rows_over_sites(site * site_mean) / np.maximum(within, 1e-300)
    return Valuation(price, money, 2 * within, target)


def told(time: Floats, valuation: Valuation | None, views: int) -> Floats:
    """What a question holds beside the offers, from (rows, routes, slots) times."""
    rows = time.reshape(len(time), -1)
    return by_view(rows if valuation is None else np.hstack([rows, valuation.packed()]), views)


@dataclass(frozen=True, eq=False)
class SlotResponse:
    """How a block's users answer an offer and the cells' times. Cell values are (views, cells)."""

    block: SlotBlock
    offer: Floats  # (pairs, routes, slots)
    walks: Walks
    sums: SlotSums

    def flow(self) -> Floats:
        """x = A'h."""
        return self.block.on_network(self.walks.onto(self.sums.flow))

    def diversion(self, rise: Floats) -> Floats:
        """S v: users change their choices, and reach each link later."""
        own = rise.take(self.block.links, axis=1)
        lost = self.sums.diverted(self.walks.time_change(own), self.block.peak.nesting)
        return self.block.on_network(-self.walks.flow_change(own, self.sums.flow, -lost))

    def transposed_diversion(self, price: Floats) -> Floats:
        own = price.take(self.block.links, axis=1)
        lost = self.sums.diverted_transposed(self.walks.along(own), self.block.peak.nesting)
        return self.block.on_network(-self.walks.gradient(-lost, self.sums.flow, own))

    def diversion_diagonal(self) -> Floats:
        weight = nested.diagonal(self.sums.time_weight, self.block.peak.nesting)
        return self.block.on_network(self.walks.onto_squared(weight))

    def route_flow(self) -> Floats:
        """(pairs, alternatives), in the first view."""
        return self.sums.flow[:: len(self.walks.views)].reshape(self.block.routes.shape)

    def paid_route_flow(self) -> Floats:
        return self.sums.paid_flow[:: len(self.walks.views)].reshape(self.block.routes.shape)

    def totals(self) -> Floats:
        """(views, 4): payments, and the sums of T, of C and of s beta."""
        sums = self.sums
        views = len(self.walks.views)
        paid = (sums.paid_flow * np.repeat(self.offer, views, axis=0)).sum(axis=(1, 2))
        by_row = np.column_stack([paid, sums.spent, sums.whole_cost, sums.sensitivity])
        return np.einsum("wvc->vc", by_row.reshape(-1, views, 4))

    def site_moments(self) -> Floats:
        return self.block.rows_onto_sites(self.sums.moments)

    # After a loading with `PricedTimes`, whose weights and prices the users' gradients already hold:

    def link_time_gradient(self, weights: Weights, price: Floats) -> Floats:
        own = price.take(self.block.links, axis=1)
        return self.block.on_network(self.walks.gradient(self.sums.time_gradient, self.sums.flow, own))

    def stationarity(self, weights: Weights, price: Floats, scales: Floats) -> Floats:
        """The gain that a change of offers promises, and the derivative along the offers themselves.

        The gain is that of a step against the curvature of the payments and of the logit, which bends over
        one unit of utility. It is 0 just where the offers are stationary.
        """
        peak = self.block.peak
        shape = (len(self.offer), len(scales), *self.offer.shape[1:])
        gradient = np.einsum("wvpk,v->wpk", self.sums.offer_gradient.reshape(shape), weights.view)
        of_payments = 2 * weights.view * weights.money * scales
        curvature = np.einsum("wvpk,v->wpk", self.sums.paid_flow.reshape(shape), of_payments)
        curvature += scales.min() * np.abs(gradient)
        step = offer_step(peak, self.offer, gradient, curvature)
        gain = -(step * (gradient + nested.product(curvature, step, peak.nesting) / 2)).sum()
        return np.array([gain, (gradient * self.offer).sum()])


class SlotSurvey:
    """As `BlockSurvey`. The block walks its alternatives anew at each loading."""

    def __init__(self, block: SlotBlock, offer: Floats, scales: Floats):
        self.block = block
        self._offer = offer
        self._views = len(scales)
        self._walks: Walks
        self.response: SlotResponse

    def question(self, link_time: Floats | PricedTimes) -> tuple[Floats, Floats]:
        block = self.block
        valuation = None
        time = link_time.time if isinstance(link_time, PricedTimes) else link_time
        self._walks = Walks.at(block, time.take(block.links, axis=1))
        if isinstance(link_time, PricedTimes):
            price = self._walks.along(link_time.price.take(block.links, axis=1))
            _, money, site, site_mean = link_time.weights
            valuation = valuation_of(block, price, np.tile(money, len(block.pairs)), site, site_mean)
        return self._offer, told(self._walks.time, valuation, self._views)

    def take(
        self, question: tuple[Floats, Floats], answer: tuple[Floats, Floats], *, is_typical: bool = False
    ) -> tuple[Floats, Floats]:
        sums = SlotSums.of(as_rows(answer[0][:, 0]), self.block.peak.slots)
        self.response = SlotResponse(self.block, self._offer.reshape(self.block.shape), self._walks, sums)
        return self.response.flow(), answer[1]
