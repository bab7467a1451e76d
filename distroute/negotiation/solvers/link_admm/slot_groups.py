"""A block of OD groups in a peak under link-admm: `GroupBlock`, with slots.

A group's flows h, times tau and payments must agree with the consensus. With weights g and a penalty k, a
gap costs k N(g)^-1 on the flows and k N0(g) on the times; see `nested`. The gateway holds the incidence A
fixed between refreshes. What A's own change with the times would add enters the projection as a constant
pull, so the parties still agree only at a stationary point of J.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.negotiation.equilibrium.slot_blocks import SlotBlock, Walks
from distroute.negotiation.equilibrium.slot_survey import told, valuation_of
from distroute.negotiation.peak import nested
from distroute.negotiation.peak.group_step import LocalTerms, local_step
from distroute.negotiation.peak.responses import SlotSums, Valuation
from distroute.negotiation.solvers.link_admm.gateway import (
    NO_MATRICES,
    Consensus,
    Gateway,
    OpeningPoint,
    Proposal,
    Rows,
    add_momentum,
    copied,
    copy_rows,
)
from distroute.negotiation.solvers.link_admm.group_metric import (
    LEAST_PENALTY,
    paid_slopes,
    smoothed_penalty,
)
from distroute.negotiation.solvers.link_admm.group_variables import RELAXATION, Copies, Iterate
from distroute.negotiation.users.views import as_rows

_FLOW_FLOOR = 0.3  # of an even share of a pair's users, added to each weight so that an empty slot can fill
# The step's curvature falls short where a slot's routes differ in lateness or in who takes part. That error
# grows with the penalties, so higher ones come with shorter steps.
_STEP_LENGTH = 0.6
_PENALTY_PER_COUPLING = 3.0


class SlotMetric(NamedTuple):
    weight: Floats  # g
    penalty: Floats  # k, by row
    paid_slope: Floats  # as in `Metric`

    @property
    def k(self) -> Floats:
        return self.penalty[:, None, None]

    def flow_gap(self, price: Floats, nesting: float) -> Floats:
        """N(g) price / k: the gap in the flows that costs this price."""
        return nested.product(self.weight, price, nesting) / self.k

    def flow_price(self, gap: Floats, nesting: float) -> Floats:
        """The inverse of `flow_gap`."""
        return self.k * nested.solve(self.weight, gap, nesting)

    def time_pull(self, gap: Floats, nesting: float) -> Floats:
        """k N0(g) gap: the price of a gap in the times."""
        return self.k * nested.product(self.weight, gap, nesting, conserves=False)


@dataclass(eq=False)
class SlotState:
    """All that changes from round to round. Values by alternative are (rows, routes, slots)."""

    iterate: Iterate  # its offer is (pairs, alternatives), and its `agreed_mean` the sites' mean time
    valuation: Valuation  # which the users were last asked with
    response: SlotSums
    proposed: Copies
    agreed: Copies
    multiplier: Copies
    last: list[Floats]  # the agreed flows and times before any momentum
    metric: SlotMetric  # in use
    wanted: SlotMetric
    granted: SlotMetric
    walked_time: Floats  # (views, own cells): where the gateway last walked the alternatives
    drift: Floats  # (views, own cells): the pull that A's own change adds
    stepped: Ints
    answered: Floats


@dataclass(frozen=True, eq=False)
class SlotGroupBlock(Gateway):
    block: SlotBlock
    _walked: list[tuple[Floats, Walks]] = field(default_factory=list)  # the last, with their times

    def opening_question(self, opening: OpeningPoint) -> Floats:
        walks = self._walks(self._own(opening.time))
        return told(walks.time, self._opening_valuation(walks, opening), self._views)

    def offered(self, state: SlotState) -> tuple[Floats, Floats]:
        return state.iterate.offer, told(state.iterate.time, state.valuation, self._views)

    def open(self, round: int, offer: Floats, opening: OpeningPoint, sums: Floats) -> SlotState:
        """In agreement with the consensus, given the users' `sums` for the `opening_question`."""
        walked_time = self._own(opening.time)
        walks = self._walks(walked_time)
        response = self._sums(sums)
        valuation = self._opening_valuation(walks, opening)
        time = walks.time.copy()
        rows = len(response.flow)
        # Until a group has stepped it counts as far from agreement, or silence would look like consent.
        iterate = Iterate(offer.copy(), time, valuation.target, self._sizes, np.zeros(rows), np.zeros(rows))
        agreed = Copies(response.flow.copy(), time.copy(), self._paid(offer, response))
        multiplier = Copies(
            flow=valuation.price + time,
            time=response.flow - response.time_gradient,
            paid=valuation.money - 1 / self.programme.value_of_time,
        )
        blank = SlotMetric(0 * time, np.zeros(rows), np.zeros(rows))
        state = SlotState(
            iterate=iterate,
            valuation=valuation,
            response=response,
            proposed=copied(agreed),
            agreed=agreed,
            multiplier=multiplier,
            last=[agreed.flow.copy(), time.copy()],
            metric=blank,
            wanted=blank,
            granted=blank,
            walked_time=walked_time,
            drift=0 * walked_time,
            stepped=np.full(len(offer), round),
            answered=np.ones(len(offer)),
        )
        state.wanted = state.granted = self._wanted(state, opening.penalty_factor)
        state.metric = copied(state.wanted)
        return state

    def for_groups(self, state: SlotState, consensus: Consensus | OpeningPoint) -> Rows:
        """What the gateway tells each group."""
        walks = self._walks(state.walked_time)
        price = walks.along(self._own(consensus.price))
        budget_price = np.full(len(price), consensus.budget_price)
        sites = valuation_of(self.block, price, budget_price, consensus.site_weight, consensus.site_mean)
        return self._by_group(
            sites._asdict() | state.granted._asdict() | {"time": walks.along(self._own(consensus.time))}
        )

    def step(
        self, state: SlotState, round: int, consensus: Consensus, received: Rows, stepping: Flags
    ) -> None:
        """The `stepping` groups finish the projection from what they have `received`, and take a step."""
        rows = self._by_row(received)
        active = np.repeat(stepping, self._views)
        for name, values in state.metric._asdict().items():
            copy_rows(values, rows[name], active)
        self._finish_projection(state, rows, active, consensus.momentum)
        length = min(1.0, _STEP_LENGTH / consensus.penalty_factor)
        self._take_step(state, consensus.view_weight, length * stepping * state.answered)
        money = 1 / self.programme.value_of_time + state.multiplier.paid
        state.valuation = Valuation(
            state.multiplier.flow - state.iterate.time, money, rows["equity"], rows["target"]
        )
        state.stepped[stepping] = round

    def take_answers(self, state: SlotState, round: int, consensus: Consensus, sums: Floats) -> None:
        """Note the users' answers to the new offers, and at a refresh choose new penalties."""
        state.response = self._sums(sums)
        if consensus.refresh:
            state.wanted = self._wanted(state, consensus.penalty_factor)

    def propose(self, state: SlotState, answered: Floats) -> Rows:
        """What each group tells the gateway. `answered` counts its users whose answers are up to date."""
        response = state.response
        iterate = state.iterate
        own = Copies(response.flow, iterate.time, self._paid(iterate.offer, response))
        gaps = [mine - agreed for mine, agreed in zip(own, state.agreed, strict=True)]
        state.proposed = Copies(
            *(agreed + RELAXATION * gap for agreed, gap in zip(state.agreed, gaps, strict=True))
        )
        state.answered = answered / np.maximum(np.rint(response.users[:: self._views]), 1)
        # The groups' part of the Lagrangian: C, less the travel time of the RSUs, plus multipliers . gaps
        terms = state.multiplier.flow * gaps[0] + state.multiplier.time * gaps[1] - own.flow * own.time
        lagrangian = response.whole_cost + terms.sum(axis=(1, 2)) + state.multiplier.paid * gaps[2]
        totals = np.column_stack([own.paid, lagrangian, iterate.gap, iterate.change])
        return self._proposed(
            state.proposed,
            state.multiplier,
            totals=totals,
            moments=response.moments,
            **state.wanted._asdict(),
        )

    def summed(self, state: SlotState, held: Rows, consensus: Consensus | OpeningPoint) -> Proposal:
        """The gateway's sum of the last proposals that it `held`. At a refresh it grants their penalties."""
        rows = self._by_row(held)
        nesting = self.block.peak.nesting
        diagonals = NO_MATRICES
        if isinstance(consensus, OpeningPoint) or consensus.refresh:
            state.granted = SlotMetric._make(rows[name].copy() for name in SlotMetric._fields)
            state.walked_time = self._own(consensus.time)
            walks = self._walks(state.walked_time)
            # The derivative in y of price . A(y)'h - multiplier . tau(y), less that with A fixed
            whole = walks.gradient(-rows["time_multiplier"], rows["flow"], self._own(consensus.price))
            state.drift = whole + walks.onto(rows["time_multiplier"])
            diagonals = self._diagonals(state)
        walks = self._walks(state.walked_time)
        metric = state.granted
        # A'(h + N(g) multiplier / k), and A'(k N0(g) tau + multiplier)
        flow = walks.onto(rows["flow"] + metric.flow_gap(rows["flow_multiplier"], nesting))
        pull = walks.onto(metric.time_pull(rows["time"], nesting) + rows["time_multiplier"]) - state.drift
        # A site's row of the projection is: its users * their mean time = their time.
        users, spent, _ = np.moveaxis(self.block.rows_onto_sites(rows["moments"]), -1, 0)
        site_pull = self._site_users * spent / np.maximum(users, 0.5)
        flow = np.hstack([flow, 0 * site_pull])
        terms = flow, np.hstack([pull, site_pull]), 0 * flow
        return self._proposal(rows, metric.paid_slope, terms, diagonals)

    def projection_products(self, state: SlotState, links: Floats, sites: Floats) -> tuple[Floats, Floats]:
        """A' N(g) A / k times the prices, and A' k N0(g) A times the times, on the block's own cells."""
        walks = self._walks(state.walked_time)
        nesting = self.block.peak.nesting
        flow = state.granted.flow_gap(walks.along(links[0]), nesting)
        pull = state.granted.time_pull(walks.along(links[1]), nesting)
        return np.array([walks.onto(flow), walks.onto(pull)]), self._site_users * sites

    def _diagonals(self, state: SlotState) -> list[Any]:
        walks = self._walks(state.walked_time)
        granted = state.granted
        weight = nested.diagonal(granted.weight, self.block.peak.nesting)
        sites = self._site_users
        flow = np.hstack([walks.onto_squared(weight / granted.k), 0 * sites]).ravel()
        time = np.hstack([walks.onto_squared(weight * granted.k), sites]).ravel()
        places = np.tile(np.arange(len(flow), dtype=np.int32), (2, 1))
        return [places, flow, places, time]

    def _finish_projection(self, state: SlotState, rows: Rows, active: Flags, momentum: float) -> None:
        proposed = state.proposed
        multiplier = state.multiplier
        iterate = state.iterate
        nesting = self.block.peak.nesting
        metric = state.metric
        # H = h + N(g) (multiplier - A price) / k, and the new multiplier is A price
        flow = proposed.flow + metric.flow_gap(multiplier.flow - rows["price"], nesting)
        # T = A y, and its multiplier gains k N0(g) (tau - T)
        pull = metric.time_pull(proposed.time - rows["time"], nesting)
        budget_price = rows["money"] * (metric.paid_slope > 0)
        updates = [
            (iterate.gap, np.abs(state.response.flow - flow).sum(axis=(1, 2))),
            (iterate.change, np.abs(flow - state.agreed.flow).sum(axis=(1, 2))),
            (state.agreed.flow, flow),
            (state.agreed.time, rows["time"]),
            (state.agreed.paid, proposed.paid + metric.paid_slope * (multiplier.paid - budget_price)),
            (multiplier.flow, rows["price"]),
            (multiplier.time, multiplier.time + pull),
            (multiplier.paid, budget_price),
        ]
        for values, new in updates:
            copy_rows(values, new, active)
        add_momentum(state.agreed[:2], state.last, momentum, active)

    def _take_step(self, state: SlotState, view_weight: Floats, length: Floats) -> None:
        peak = self.block.peak
        response = state.response
        agreed = state.agreed
        multiplier = state.multiplier
        time = state.iterate.time
        offer = state.iterate.offer.reshape(self.block.shape)
        metric = state.metric
        paid_slope = metric.paid_slope
        paid_penalty = np.divide(1, paid_slope, out=np.zeros_like(paid_slope), where=paid_slope > 0)
        money = 1 / self.programme.value_of_time + multiplier.paid
        money += paid_penalty * (self._paid(offer, response) - agreed.paid)
        # The RSUs count the travel time h . tau, so the group takes it off its users' whole cost.
        price = multiplier.flow - time + metric.flow_price(response.flow - agreed.flow, peak.nesting)
        time_pull = metric.time_pull(time - agreed.time, peak.nesting)
        terms = LocalTerms(
            price=price - state.valuation.price,
            time_price=multiplier.time + time_pull - response.flow,
            money=(money - state.valuation.money)[:, None, None],
            flow_weight=metric.weight / metric.k,
            time_weight=metric.weight * metric.k,
            paid_penalty=paid_penalty[:, None, None],
        )
        offer_change, time_change = local_step(
            peak,
            offer,
            response,
            terms,
            money=np.maximum(money, state.valuation.money)[:, None, None],
            scales=self.programme.scales,
            view_weight=view_weight,
            holds_offers=self.programme.budget_per_user == 0,
        )
        offer = offer + length[:, None, None] * offer_change
        state.iterate.offer[:] = (offer - offer.min(axis=(1, 2), keepdims=True)).reshape(len(offer), -1)
        time += np.repeat(length, self._views)[:, None, None] * time_change

    def _wanted(self, state: SlotState, factor: float) -> SlotMetric:
        """A penalty must outweigh the term that couples flows and times, which is greatest among the late."""
        response = state.response
        sizes = self._sizes
        late = self.block.peak.late
        money = state.valuation.money
        users = np.maximum(response.users, 0.5)
        sensitivity = np.maximum(response.sensitivity / users, 0.01 / self.block.peak.slot)
        weight = response.flow + (_FLOW_FLOOR * sizes / response.flow[0].size)[:, None, None]
        beta = sensitivity / np.tile(self.programme.scales, len(self.block.pairs))
        _, _, equity, target = state.valuation
        spread = np.sqrt(
            np.maximum((response.squares - 2 * target * response.spent) / users + target**2, 0.0)
        )
        coupling = late + (1 + late) * (money * beta + equity * (spread + 1 / sensitivity))
        penalty = factor * np.maximum(_PENALTY_PER_COUPLING * coupling, LEAST_PENALTY)
        paid = self._paid(state.iterate.offer, response)
        return SlotMetric(
            weight=sensitivity[:, None, None] * weight,
            penalty=smoothed_penalty(penalty, state.metric.penalty),
            paid_slope=paid_slopes(
                paid, sizes, money * factor, self.programme.budget_per_user or 0.0, self._views
            ),
        )

    def _opening_valuation(self, walks: Walks, opening: OpeningPoint) -> Valuation:
        money = 1 / self.programme.value_of_time + opening.budget_price * (np.arange(self._views) == 0)
        price = walks.along(self._own(opening.price - opening.time))
        by_row = np.tile(money, len(self.block.pairs))
        return valuation_of(self.block, price, by_row, opening.site_weight, opening.site_mean)

    def _walks(self, own_time: Floats) -> Walks:
        if not (self._walked and self._walked[0][0] is own_time):
            self._walked[:] = [(own_time, Walks.at(self.block, own_time))]
        return self._walked[0][1]

    @cached_property
    def _site_users(self) -> Floats:
        return self.block.rows_onto_sites(self._sizes[:, None])[..., 0]

    def _own(self, cell_values: Floats) -> Floats:
        return cell_values.take(self.block.links, axis=1)

    def _sums(self, sums: Floats) -> SlotSums:
        return SlotSums.of(as_rows(sums[:, 0]), self.block.peak.slots)

    def _paid(self, offer: Floats, response: SlotSums) -> Floats:
        paid_flow = response.paid_flow.reshape(len(offer), self._views, -1)
        return np.einsum("wva,wa->wv", paid_flow, offer.reshape(len(offer), -1)).ravel()
