"""The exact gradient of the objective in the offers, at an equilibrium, from the groups' sums.

A link's price is what one more vehicle on it adds to the objective, in units of travel time, once all users
have answered the delay. With D the links' slopes and S the flow that a rise in link times diverts, the
prices solve (I + D S) price = time + D (flow + the direct effect of link times on payments and equity).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from distroute.arrays import Floats
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.users.responses import shifted, spread_slopes
from distroute.negotiation.users.views import ResponseSums
from distroute.network.costs import LinkCosts
from distroute.network.equilibrium import after_diversion

EXACT = 1e-8  # the relative residual of an adjoint solve


class Weights(NamedTuple):
    """The objective in units of the first view's travel time, as groups need it."""

    view: Floats  # what each view's travel time counts
    money: Floats  # by view: the travel time that a unit of payments is worth
    site: Floats  # (views, site groups): that of a member's squared gap to the group's mean time
    site_mean: Floats  # (views, site groups)


def link_curvature(block: PairBlock, slopes: Floats) -> Floats:
    """(views, the block's links): how steeply the spread within pairs bends in each link's time."""
    views = len(slopes) // len(block.pairs)
    if not slopes.any():
        return np.zeros((views, len(block.links)))
    return np.array(
        [block.by_pair_and_link(slopes[view::views]).power(2).sum(axis=0) for view in range(views)]
    )


@dataclass(frozen=True, eq=False)
class BlockResponse:
    """How a block's users answer an offer and route times. Every result can be summed over blocks."""

    block: PairBlock
    offer: Floats  # (pairs, routes)
    time: Floats  # a row for each pair and view
    response: ResponseSums

    def flow(self) -> Floats:
        """x = A' h, by view and link."""
        return self.block.on_network(self.block.rows_onto_links(self.response.flow))

    def diversion(self, rise: Floats) -> Floats:
        """S v = A' B A v: the flow that leaves each link when link times, (views, links), rise by v."""
        block = self.block
        change = block.differences_along_routes(rise.take(block.links, axis=1))
        return block.on_network(block.differences_onto_links(shifted(self._time_shift, change)))

    def diversion_diagonal(self) -> Floats:
        return self.block.on_network(self.block.diagonal(self.response.time_shift))

    def potential_users(self) -> Floats:
        """(1, links): the users of each route's pair, added up over the routes on a link."""
        block = self.block
        users = np.repeat(block.sizes.astype(float), self.offer.shape[1])
        return block.on_network(block.onto_links(users)[None])

    def route_flow(self) -> Floats:
        """(pairs, routes), in the first view."""
        return self.response.flow[:: len(self.time) // len(self.offer)]

    def paid_route_flow(self) -> Floats:
        """The participants' part of `route_flow`."""
        return self.response.paid_flow[:: len(self.time) // len(self.offer)]

    def totals(self) -> Floats:
        """(views, 3): payments, and the sums of `time_shift` and of f_p f_q."""
        response = self.response
        pairs = len(self.offer)
        paid = np.einsum("wvp,wp->v", response.paid_flow.reshape(pairs, -1, self.offer.shape[1]), self.offer)
        shifts = (part.reshape(pairs, len(paid), -1) for part in (response.time_shift, response.overlap))
        return np.column_stack([paid, *(np.einsum("wvc->v", part) for part in shifts)])

    def site_moments(self) -> Floats:
        """(views, site groups, 3): users, their time, its squares."""
        return self.block.rows_onto_sites(self.response.moments(self.time))

    def time_gradient(self, weights: Weights, price: Floats) -> Floats:
        """By row: the derivative, in route times, of payments, equity and the priced flows."""
        response = self.response
        routes = self.offer.shape[1]
        money, offer, equity, above, level = self._terms(weights)
        # -(money B_paid offer + B (A price + dE/dT tau)), and then the equity term's direct part
        gradient = -money * shifted(response.paid_time_shift, offer)
        gradient -= shifted(response.time_shift, self.block.rows_along_routes(price) + level * above)
        direct = response.flow * above - shifted(response.overlap, above)
        return gradient + level * response.flow + equity * (direct + response.sums[:, -routes:])

    def link_time_gradient(self, weights: Weights, price: Floats) -> Floats:
        return self.block.on_network(self.block.rows_onto_links(self.time_gradient(weights, price)))

    def curvature(self, site_weight: Floats) -> Floats:
        slopes = spread_slopes(self.response.sums, self.time, self.block.rows_over_sites(site_weight))
        return self.block.on_network(link_curvature(self.block, slopes))

    def offer_gradient(self, weights: Weights, price: Floats) -> Floats:
        """(pairs, routes): the derivative of the whole objective, if `price` is the links' exact price."""
        response = self.response
        routes = self.offer.shape[1]
        money, offer, equity, above, level = self._terms(weights)
        cost = money * offer + self.block.rows_along_routes(price) + level * above
        # money h_paid + S (money offer + A price + dE/dT tau), where S is the Jacobian of h in the offer
        gradient = money * response.paid_flow + shifted(response.offer_shift, cost)
        gradient += equity * response.sums[:, -2 * routes : -routes]
        return np.einsum("wvp,v->wp", gradient.reshape(len(self.offer), -1, routes), weights.view)

    def stationarity(self, weights: Weights, price: Floats, scales: Floats) -> Floats:
        """The gain that a change of offers promises, and the derivative along the offers themselves.

        The gain is that of a step on each offer by itself, against the curvature of the payments and of
        the logit, which bends over one unit of utility. It is 0 just where the offers are stationary.
        """
        gradient = self.offer_gradient(weights, price)
        pairs, routes = self.offer.shape
        shift = np.einsum(
            "wvc,v->wc",
            self.response.offer_shift.reshape(pairs, len(scales), -1),
            weights.view * weights.money,
        )
        curvature = scales.min() * np.abs(gradient) + 1e-300
        for couple, ends in enumerate(zip(*np.triu_indices(routes, 1), strict=True)):
            curvature[:, ends] += 2 * shift[:, [couple]]
        step = np.maximum(-gradient / curvature, -self.offer)
        return np.array([-np.vdot(gradient + curvature * step / 2, step), np.vdot(gradient, self.offer)])

    @cached_property
    def _time_shift(self) -> Floats:
        """By itself, since a solve reads it a hundred times and the rest of each row not at all."""
        return np.ascontiguousarray(self.response.time_shift)

    def _terms(self, weights: Weights) -> tuple[Floats, ...]:
        """The equity term's derivative in a user's time T is `level + equity * (T - quickest)`."""
        views = len(weights.view)
        quickest = self.time.min(axis=1, keepdims=True)
        equity, pull = (
            2 * self.block.rows_over_sites(part)[:, None]
            for part in (weights.site, weights.site * weights.site_mean)
        )
        money = np.tile(weights.money, len(self.offer))[:, None]
        offer = np.repeat(self.offer, views, axis=0)
        return money, offer, equity, self.time - quickest, equity * quickest - pull


class BlockResponses(Protocol):
    """All blocks' responses to a loading, wherever they live. Each is a `BlockResponse`, or its like."""

    def total(self, method: str, *arguments: Any) -> Floats:
        """The sum over the blocks, in an order that does not depend on where they live."""

    def each(self, method: str, *arguments: Any) -> list[Floats]: ...


@dataclass(eq=False)
class NetworkResponse:
    """All users' response to one loading. Blocks on actors keep only that to the last loading."""

    blocks: BlockResponses

    def diversion(self, rise: Floats) -> Floats:
        return self.blocks.total("diversion", rise)

    def diversion_diagonal(self) -> Floats:
        return self.blocks.total("diversion_diagonal")

    def potential_users(self) -> Floats:
        return self.blocks.total("potential_users")[0]

    def totals(self) -> Floats:
        return self.blocks.total("totals")

    def site_moments(self) -> Floats:
        return self.blocks.total("site_moments")

    def time_gradient(self, weights: Weights, price: Floats) -> Floats:
        return self.blocks.total("link_time_gradient", weights, price)

    def curvature(self, site_weight: Floats) -> Floats:
        return self.blocks.total("curvature", site_weight)

    def stationarity(self, weights: Weights, price: Floats, scales: Floats) -> Floats:
        return self.blocks.total("stationarity", weights, price, scales)

    def route_flows(self) -> list[Floats]:
        """By block."""
        return self.blocks.each("route_flow")

    def paid_route_flows(self) -> list[Floats]:
        return self.blocks.each("paid_route_flow")

    def link_prices(self, costs: LinkCosts, flow: Floats, weights: Weights, accuracy: float) -> Floats:
        return link_prices(costs, flow, self, weights, accuracy)


def link_prices(
    costs: LinkCosts, flow: Floats, responses: NetworkResponse, weights: Weights, accuracy: float = EXACT
) -> Floats:
    """The (views, links) prices at the equilibrium `flow`."""
    time = np.array([costs.time(own) for own in flow])
    root = np.sqrt(np.maximum([costs.slope(own) for own in flow], 0.0))
    diagonal = responses.diversion_diagonal() if accuracy > EXACT else None
    # (I + D S) (price - time) = D (flow + the gradient in link times, at prices equal to the times)
    pull = flow + responses.time_gradient(weights, time)
    return time + root * after_diversion(root, responses.diversion, root * pull, accuracy, diagonal)


class Prices(NamedTuple):
    """The multipliers that fit given offers best, and how far those offers are from stationary."""

    weights: Weights  # without the budget's part
    link: Floats  # (views, links)
    time_gradient: Floats  # (views, links): that of the groups' terms, in link times
    curvature: Floats  # (views, links): see `link_curvature`
    budget: float  # the travel time that a further unit of budget would save
    promised_gain: float  # in units of the first view's travel time


def with_budget(weights: Weights, multiplier: float) -> Weights:
    """A binding budget makes the first view's payments dearer."""
    return weights._replace(money=weights.money + multiplier * (np.arange(len(weights.money)) == 0))


def exact_prices(
    costs: LinkCosts,
    flow: Floats,
    responses: NetworkResponse,
    weights: Weights,
    scales: Floats,
    slack: float | None,
    accuracy: float = EXACT,
) -> Prices:
    """The prices at the equilibrium `flow`. `slack` is what is left of the budget, if there is one."""
    price = responses.link_prices(costs, flow, weights, accuracy)
    multiplier = 0.0
    gain, slope = responses.stationarity(weights, price, scales)
    if slack is not None and slope < 0:
        # The gradient is linear in the multiplier. Under the right one, scaling all offers gains nothing.
        unit = float(weights.money[0])
        dearer = responses.link_prices(costs, flow, with_budget(weights, unit), accuracy)
        rise = responses.stationarity(with_budget(weights, unit), dearer, scales)[1] - slope
        share = -slope / rise if rise > 0 else 0.0
        fitted = price + share * (dearer - price)
        bound_gain = responses.stationarity(with_budget(weights, share * unit), fitted, scales)[0]
        if (bound_gain := bound_gain + share * unit * slack) < gain:
            price = fitted
            multiplier = share * unit
            gain = bound_gain
    time_gradient = responses.time_gradient(with_budget(weights, multiplier), price)
    return Prices(
        weights, price, time_gradient, responses.curvature(weights.site), float(multiplier), float(gain)
    )
