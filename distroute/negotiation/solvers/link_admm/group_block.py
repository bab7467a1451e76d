"""A block of OD groups under link-admm, and the gateway that sums their proposals onto links.

A round is `for_groups` at the gateway, `step` at the groups, the users' answers, `propose` at the groups
and `summed` at the gateway. What passes between gateway and groups has a row for each group, so that a
radio can lose or delay it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.negotiation.equilibrium.adjoint import BlockResponse, Weights, link_curvature, with_budget
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.solvers.link_admm import group_matrices, group_projection, group_step
from distroute.negotiation.solvers.link_admm.group_metric import (
    REVIEW_ROUNDS,
    Damping,
    against_curvature,
    choose_metric,
)
from distroute.negotiation.solvers.link_admm.group_step import LocalProblem
from distroute.negotiation.solvers.link_admm.group_variables import Copies, Iterate, Metric
from distroute.negotiation.users.responses import spread_slopes
from distroute.negotiation.users.views import ResponseSums, by_view

Rows = dict[str, np.ndarray]  # each with a row for each group

# The gateway sets the rest, which is the equity weights.
_OWN_METRIC = ("weight", "penalty", "time_penalty", "level", "paid_slope")


@dataclass(frozen=True, eq=False)
class Programme:
    """What groups know of the programme."""

    value_of_time: float
    scales: Floats  # the logit scale of each view
    budget_per_user: float | None
    is_matrix_free: bool = False  # whether the projection asks for products in place of matrices


class OpeningPoint(NamedTuple):
    """An equilibrium with its exact prices, from which the rounds begin. Link values are (views, links)."""

    time: Floats
    price: Floats
    curvature: Floats  # of the objective in each link's flow, as far as it is steep
    budget_price: float
    view_weight: Floats
    site_weight: Floats  # (views, site groups)
    site_mean: Floats
    sensitivity: Floats
    penalty_factor: float


class Consensus(NamedTuple):
    """What the coordinator sends the groups in a round."""

    time: Floats
    price: Floats
    curvature: Floats  # of the objective in each link's flow, as far as it is steep
    budget_price: float
    view_weight: Floats
    site_weight: Floats
    site_mean: Floats
    penalty_factor: float
    notable_change: float  # per user and round; above it, a group's oscillation matters
    refresh: bool  # whether penalties are set anew
    momentum: float


class Proposal(NamedTuple):
    """A block's proposals. Link values are (views, the block's links, then the site groups)."""

    flow: Floats
    pull: Floats
    curvature: Floats  # of the groups' terms in each link's time
    totals: Floats  # (views, 4): payments, multipliers times gaps, gaps, changes
    spending: Floats  # the payments at a budget price of 0, and their fall per unit of that price
    site_moments: Floats  # (views, site groups, 3): users, their time, its squares
    # Upper triangles of the projection's matrices, over the flattened link values; empty between refreshes.
    # A matrix-free projection gets their diagonals alone.
    flow_cells: Ints
    flow_values: Floats
    time_cells: Ints
    time_values: Floats


@dataclass(eq=False)
class BlockState:
    """All that changes from round to round, which leaves out the block and the programme."""

    iterate: Iterate
    response: ResponseSums
    proposed: Copies
    agreed: Copies
    multiplier: Copies
    last: list[Floats]  # the agreed flows, times and mean times before any momentum
    metric: Metric  # in use
    wanted: Metric  # what each group asks for
    granted: Metric  # what the coordinator's matrices hold; a group adopts it when it hears so
    site_weight: Floats  # likewise granted
    damping: Damping
    sensitivity: Floats
    view_weight: Floats
    reviewed: int  # the round of the last review
    stepped: Ints  # by group: the round of its last step
    answered: Floats  # by group: the share of its users who answered its last offer


@dataclass(frozen=True, eq=False)
class GroupBlock:
    block: PairBlock
    programme: Programme

    def opening_question(self, opening: OpeningPoint) -> Floats:
        """The (views, pairs, routes) times that users are told first."""
        return by_view(self.block.rows_along_routes(opening.time), len(opening.time))

    def offered(self, state: BlockState) -> tuple[Floats, Floats]:
        """The offers and route times that users are to answer."""
        return state.iterate.offer, by_view(state.iterate.time, len(self.programme.scales))

    def open(self, round: int, offer: Floats, opening: OpeningPoint, sums: Floats) -> BlockState:
        """In agreement with the consensus, given the users' `sums` for `offer` and the opening's times."""
        block = self.block
        views = len(self.programme.scales)
        time = block.rows_along_routes(opening.time)
        response = ResponseSums.of(sums, self.programme.scales)
        rows = len(time)
        users, spent, _ = response.moments(time).T
        mean = np.where(users > 0.5, spent / np.maximum(users, 0.5), time[:, 0]) * np.repeat(
            block.at_site, views
        )
        # Until a group has stepped it counts as far from agreement, or silence would look like consent.
        gap = np.repeat(block.sizes, views).astype(float)
        iterate = Iterate(offer.copy(), time, mean, gap, np.zeros(rows), np.zeros(rows))
        paid = (np.repeat(offer, views, axis=0) * response.paid_flow).sum(axis=1)
        agreed = Copies(response.flow.copy(), time - mean[:, None], paid)

        money = np.full(views, 1 / self.programme.value_of_time)
        weights = Weights(opening.view_weight, money, opening.site_weight, opening.site_mean)
        weights = with_budget(weights, opening.budget_price)
        multiplier = Copies(
            block.rows_along_routes(opening.price),
            -BlockResponse(block, offer, time, response).time_gradient(weights, opening.price),
            np.tile(weights.money - money, len(offer)),
        )
        blank = Metric(0 * time, *(np.zeros(rows) for _ in range(6)))
        blank = self._with_equity(blank, opening.site_weight, users)
        state = BlockState(
            iterate=iterate,
            response=response,
            proposed=_copy(agreed),
            agreed=agreed,
            multiplier=multiplier,
            last=[values.copy() for values in (agreed.flow, agreed.time, mean)],
            metric=blank,
            wanted=blank,
            granted=blank,
            site_weight=opening.site_weight,
            damping=Damping.none(agreed.flow),
            sensitivity=opening.sensitivity,
            view_weight=opening.view_weight,
            reviewed=round,
            stepped=np.full(len(offer), round),
            answered=np.ones(len(offer)),
        )
        state.wanted = self._wanted(state, opening.penalty_factor)
        state.metric = _copy(state.wanted)
        state.granted = state.wanted
        return state

    def for_groups(self, state: BlockState, consensus: Consensus | OpeningPoint) -> Rows:
        """What the gateway tells each group."""
        block = self.block
        granted = state.granted
        target = block.rows_over_sites(state.site_weight * consensus.site_mean) / np.maximum(
            granted.within, 1e-300
        )
        rows = {
            "price": block.rows_along_routes(consensus.price),
            "time": block.rows_along_routes(consensus.time),
        }
        rows |= {"target": target, "budget_price": np.full(len(target), consensus.budget_price)}
        return self._by_group(rows | granted._asdict())

    def step(
        self, state: BlockState, round: int, consensus: Consensus, received: Rows, stepping: Flags
    ) -> None:
        """The `stepping` groups finish the projection from what they have `received`, and take a step."""
        rows = self._by_row(state, received)
        active = np.repeat(stepping, len(self.programme.scales))
        for name, values in state.metric._asdict().items():
            np.copyto(values, rows[name], where=active[:, None] if values.ndim > 1 else active)
        on_routes = Copies(rows["price"], rows["time"], rows["budget_price"])
        copies = state.proposed, state.agreed, state.multiplier
        group_projection.finish_projection(
            state.iterate, state.response.sums, state.metric, *copies, active, on_routes, rows["target"]
        )
        moving = state.agreed.flow, state.agreed.time, state.iterate.agreed_mean
        for values, last in zip(moving, state.last, strict=True):
            where = active[:, None] if values.ndim > 1 else active
            ahead = values + consensus.momentum * (values - last)
            np.copyto(last, values, where=where)
            np.copyto(values, ahead, where=where)
        state.view_weight = consensus.view_weight
        group_step.local_step(
            self._local(state), stepping * state.answered, self.programme.budget_per_user == 0
        )
        state.stepped[stepping] = round

    def take_answers(self, state: BlockState, round: int, consensus: Consensus, sums: Floats) -> None:
        """Note the users' answers to the new offers, and at a refresh choose new penalties."""
        state.response = ResponseSums.of(sums, self.programme.scales)
        if not consensus.refresh:
            return
        if round - state.reviewed >= REVIEW_ROUNDS:
            notable = consensus.notable_change * np.repeat(
                self.block.sizes, len(self.programme.scales)
            ).astype(float)
            state.damping.review(state.iterate, state.agreed.flow, round - state.reviewed, notable)
            state.reviewed = round
        state.wanted = self._wanted(state, consensus.penalty_factor)

    def propose(self, state: BlockState, answered: Floats) -> Rows:
        """What each group tells the gateway. `answered` counts its users whose answers are up to date."""
        copies = state.agreed, state.multiplier, state.proposed
        totals, moments = group_projection.propose(state.iterate, state.response, state.metric.level, *copies)
        state.answered = answered / np.maximum(np.rint(moments[:: len(self.programme.scales), 0]), 1)
        rows = state.proposed._asdict() | {"totals": totals, "moments": moments}
        rows["slopes"] = spread_slopes(state.response.sums, state.iterate.time, state.metric.within)
        rows |= {f"{name}_multiplier": values for name, values in state.multiplier._asdict().items()}
        return self._by_group(rows | {name: getattr(state.wanted, name) for name in _OWN_METRIC})

    def summed(self, state: BlockState, held: Rows, consensus: Consensus | OpeningPoint) -> Proposal:
        """The gateway's sum of the last proposals that it `held`. At a refresh it grants their penalties."""
        block = self.block
        rows = self._by_row(state, held)
        views = len(self.programme.scales)
        matrices: list[Any] = [np.zeros((2, 0), dtype=np.int32), np.zeros(0)] * 2
        if isinstance(consensus, OpeningPoint) or consensus.refresh:
            asked = state.granted._replace(**{name: rows[name].copy() for name in _OWN_METRIC})
            state.granted = against_curvature(asked, block, consensus.curvature)
            state.granted = self._with_equity(state.granted, consensus.site_weight, rows["moments"][:, 0])
            state.site_weight = consensus.site_weight
            terms = group_matrices.diagonals if self.programme.is_matrix_free else group_matrices.matrices
            found = terms(block, state.granted, consensus.site_weight)
            matrices = [part for matrix in found for part in (np.stack(matrix.coords), matrix.data)]
        metric = state.granted
        proposed = Copies(*(rows[name] for name in Copies._fields))
        multiplier = Copies(*(rows[f"{name}_multiplier"] for name in Copies._fields))
        flow, pull, on_site = group_projection.projection_terms(proposed, multiplier, metric)
        on_sites = block.rows_onto_sites((on_site / np.maximum(metric.within, 1e-300))[:, None])[..., 0]
        spending = (
            (proposed.paid + metric.paid_slope * multiplier.paid)[::views].sum(),
            metric.paid_slope.sum(),
        )
        return Proposal(
            np.hstack([block.rows_onto_links(flow), 0 * on_sites]),
            np.hstack([block.rows_onto_links(pull), state.site_weight * on_sites]),
            np.hstack([link_curvature(block, rows["slopes"]), 0 * on_sites]),
            np.einsum("wvc->vc", rows["totals"].reshape(-1, views, 4)),
            np.array(spending),
            block.rows_onto_sites(rows["moments"]),
            *matrices,
        )

    def projection_products(self, state: BlockState, links: Floats, sites: Floats) -> tuple[Floats, Floats]:
        """See `group_matrices.products`."""
        return group_matrices.products(self.block, state.granted, state.site_weight, links, sites)

    def _local(self, state: BlockState) -> LocalProblem:
        known = state.iterate, state.response, state.metric, state.agreed, state.multiplier
        scales = self.programme.scales.copy()  # Ray's is read-only, for which the kernels would compile anew
        return LocalProblem(*known, scales, state.view_weight, self.programme.value_of_time)

    def _wanted(self, state: BlockState, penalty_factor: float) -> Metric:
        factor = penalty_factor * state.damping.factor
        budget = self.programme.budget_per_user or 0.0
        return choose_metric(self._local(state), self.block, state.sensitivity, factor, budget)

    def _with_equity(self, metric: Metric, site_weight: Floats, users: Floats) -> Metric:
        within = self.block.rows_over_sites(site_weight)
        return metric._replace(within=within, between=2 * within * users)

    def _by_group(self, rows: Rows) -> Rows:
        return {name: values.reshape(len(self.block.pairs), -1) for name, values in rows.items()}

    def _by_row(self, state: BlockState, rows: Rows) -> Rows:
        count = len(state.iterate.time)
        wide = ("price", "time", "flow", "weight", "slopes", "totals", "moments")
        return {
            name: values.reshape((count, -1) if name.removesuffix("_multiplier") in wide else count)
            for name, values in rows.items()
            if name != "ack"
        }


def _copy(record: Any) -> Any:
    return type(record)(*(values.copy() for values in record))
