"""The exact gradient of the objective in the offers, at an equilibrium, from the groups' sums.

A link's price is what one more vehicle on it adds to the objective, in units of travel time, once all users
have answered the delay. With D the links' slopes and S the flow that a rise in link times diverts, the
prices solve (I + D S) price = time + D (flow + the direct effect of link times on payments and equity).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.executor import IN_PROCESS, Executor
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.users.responses import shifted, spread_slopes
from distroute.negotiation.users.views import ResponseSums
from distroute.network.costs import LinkCosts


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
        """(views, the block's links)."""
        return self.block.rows_onto_links(self.response.flow)

    def diversion(self, rise: Floats) -> Floats:
        """The flow that leaves each of the block's links when link times, (views, links), rise."""
        change = self.block.rows_along_routes(rise)
        return self.block.rows_onto_links(shifted(self.response.time_shift, change))

    def totals(self) -> Floats:
        """(views, 3): payments, and the sums of `time_shift` and of f_p f_q."""
        response, pairs = self.response, len(self.offer)
        paid = np.einsum("wvp,wp->v", response.paid_flow.reshape(pairs, -1, self.offer.shape[1]), self.offer)
        shifts = (part.reshape(pairs, len(paid), -1) for part in (response.time_shift, response.overlap))
        return np.column_stack([paid, *(np.einsum("wvc->v", part) for part in shifts)])

    def site_moments(self) -> Floats:
        """(views, site groups, 3): users, their time, its squares."""
        return self.block.rows_onto_sites(self.response.moments(self.time))

    def time_gradient(self, weights: Weights, price: Floats) -> Floats:
        """By row: the derivative, in route times, of payments, equity and the priced flows."""
        response, routes = self.response, self.offer.shape[1]
        money, offer, equity, above, level = self._terms(weights)
        gradient = -money * shifted(response.paid_time_shift, offer)
        gradient -= shifted(response.time_shift, self.block.rows_along_routes(price) + level * above)
        direct = response.flow * above - shifted(response.overlap, above)
        return gradient + level * response.flow + equity * (direct + response.sums[:, -routes:])

    def curvature(self, site_weight: Floats) -> Floats:
        weight = self.block.rows_over_sites(site_weight)
        return link_curvature(self.block, spread_slopes(self.response.sums, self.time, weight))

    def offer_gradient(self, weights: Weights, price: Floats) -> Floats:
        """(pairs, routes): the derivative of the whole objective, if `price` is the links' exact price."""
        response, routes = self.response, self.offer.shape[1]
        money, offer, equity, above, level = self._terms(weights)
        cost = money * offer + self.block.rows_along_routes(price) + level * above
        gradient = money * response.paid_flow + shifted(response.offer_shift, cost)
        gradient += equity * response.sums[:, -2 * routes : -routes]
        return np.einsum("wvp,v->wp", gradient.reshape(len(self.offer), -1, routes), weights.view)

    def stationarity(self, weights: Weights, price: Floats, scales: Floats) -> Floats:
        """The gain that a change of offers promises, and the derivative along the offers themselves.

        The gain is that of a step on each offer by itself, against the curvature of the payments and of
        the logit, which bends over one unit of utility. It is 0 just where the offers are stationary.
        """
        gradient, (pairs, routes) = self.offer_gradient(weights, price), self.offer.shape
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

    def _terms(self, weights: Weights) -> tuple[Floats, ...]:
        """The equity term's derivative in a user's time T is `level + equity * (T - quickest)`."""
        views, quickest = len(weights.view), self.time.min(axis=1, keepdims=True)
        equity, pull = (
            2 * self.block.rows_over_sites(part)[:, None]
            for part in (weights.site, weights.site * weights.site_mean)
        )
        money, offer = np.tile(weights.money, len(self.offer))[:, None], np.repeat(self.offer, views, axis=0)
        return money, offer, equity, self.time - quickest, equity * quickest - pull


@dataclass(frozen=True, eq=False)
class NetworkResponse:
    """All blocks' answers to one query. Link values are (views, links)."""

    blocks: Sequence[BlockResponse]
    shape: tuple[int, int]
    threads: Executor = IN_PROCESS

    def flow(self) -> Floats:
        return self._on_links(BlockResponse.flow)

    def diversion(self, rise: Floats) -> Floats:
        return self._on_links(BlockResponse.diversion, rise)

    def totals(self) -> Floats:
        return np.sum([block.totals() for block in self.blocks], axis=0)

    def site_moments(self) -> Floats:
        return np.sum([block.site_moments() for block in self.blocks], axis=0)

    def time_gradient(self, weights: Weights, price: Floats) -> Floats:
        return self._on_links(lambda its: its.block.rows_onto_links(its.time_gradient(weights, price)))

    def curvature(self, site_weight: Floats) -> Floats:
        return self._on_links(BlockResponse.curvature, site_weight)

    def stationarity(self, weights: Weights, price: Floats, scales: Floats) -> Floats:
        return np.sum([block.stationarity(weights, price, scales) for block in self.blocks], axis=0)

    def _on_links(self, function: Callable[..., Floats], *arguments: Floats) -> Floats:
        total, parts = np.zeros(self.shape), self.threads.map(function, self.blocks, *arguments)
        for its, part in zip(self.blocks, parts, strict=True):
            total[:, its.block.links] += part
        return total


def after_diversion(root: Floats, responses: NetworkResponse, rise: Floats, accuracy: float) -> Floats:
    """What is left of a rise `root * rise` in link times once users have answered it; `root` ** 2 is D.

    It solves with I + D S, by conjugate gradients on the symmetric form.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    def product(flat: Floats) -> Floats:
        return flat + (root * responses.diversion(root * flat.reshape(root.shape))).ravel()

    system = LinearOperator((root.size,) * 2, product, dtype=float)
    return root * cg(system, rise.ravel(), rtol=accuracy, maxiter=2000)[0].reshape(root.shape)


def link_prices(costs: LinkCosts, flow: Floats, responses: NetworkResponse, weights: Weights) -> Floats:
    """The (views, links) prices at the equilibrium `flow`."""
    time = np.array([costs.time(own) for own in flow])
    root = np.sqrt(np.maximum([costs.slope(own) for own in flow], 0.0))
    return time + after_diversion(
        root, responses, root * (flow + responses.time_gradient(weights, time)), 1e-8
    )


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
) -> Prices:
    """The prices at the equilibrium `flow`. `slack` is what is left of the budget, if there is one."""
    price, multiplier = link_prices(costs, flow, responses, weights), 0.0
    gain, slope = responses.stationarity(weights, price, scales)
    if slack is not None and slope < 0:
        # The gradient is linear in the multiplier. Under the right one, scaling all offers gains nothing.
        unit = float(weights.money[0])
        dearer = link_prices(costs, flow, responses, with_budget(weights, unit))
        rise = responses.stationarity(with_budget(weights, unit), dearer, scales)[1] - slope
        share = -slope / rise if rise > 0 else 0.0
        fitted = price + share * (dearer - price)
        bound_gain = responses.stationarity(with_budget(weights, share * unit), fitted, scales)[0]
        if (bound_gain := bound_gain + share * unit * slack) < gain:
            price, multiplier, gain = fitted, share * unit, bound_gain
    time_gradient = responses.time_gradient(with_budget(weights, multiplier), price)
    return Prices(
        weights, price, time_gradient, responses.curvature(weights.site), float(multiplier), float(gain)
    )
