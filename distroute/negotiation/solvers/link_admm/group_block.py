"""A block of OD groups that offer on routes under link-admm, and its gateway; see `gateway`."""

from dataclasses import dataclass

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.negotiation.equilibrium.adjoint import BlockResponse, Weights, link_curvature, with_budget
from distroute.negotiation.solvers.link_admm import group_matrices, group_projection, group_step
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
    REVIEW_ROUNDS,
    Damping,
    against_curvature,
    choose_metric,
)
from distroute.negotiation.solvers.link_admm.group_step import LocalProblem
from distroute.negotiation.solvers.link_admm.group_variables import Copies, Iterate, Metric
from distroute.negotiation.users.responses import spread_slopes
from distroute.negotiation.users.views import ResponseSums, by_view

# The gateway sets the rest, which is the equity weights.
_OWN_METRIC = ("weight", "penalty", "time_penalty", "level", "paid_slope")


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


class GroupBlock(Gateway):
    def opening_question(self, opening: OpeningPoint) -> Floats:
        """The (views, pairs, routes) times that users are told first."""
        return by_view(self.block.rows_along_routes(opening.time), len(opening.time))

    def offered(self, state: BlockState) -> tuple[Floats, Floats]:
        """The offers and route times that users are to answer."""
        return state.iterate.offer, by_view(state.iterate.time, self._views)

    def open(self, round: int, offer: Floats, opening: OpeningPoint, sums: Floats) -> BlockState:
        """In agreement with the consensus, given the users' `sums` for `offer` and the opening's times."""
        block = self.block
        views = self._views
        time = block.rows_along_routes(opening.time)
        response = ResponseSums.of(sums, self.programme.scales)
        rows = len(time)
        users, spent, _ = response.moments(time).T
        mean = np.where(users > 0.5, spent / np.maximum(users, 0.5), time[:, 0])
        mean *= np.repeat(block.at_site, views)
        # Until a group has stepped it counts as far from agreement, or silence would look like consent.
        iterate = Iterate(offer.copy(), time, mean, self._sizes, np.zeros(rows), np.zeros(rows))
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
            proposed=copied(agreed),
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
        state.metric = copied(state.wanted)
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
        rows = self._by_row(received)
        active = np.repeat(stepping, self._views)
        for name, values in state.metric._asdict().items():
            copy_rows(values, rows[name], active)
        on_routes = Copies(rows["price"], rows["time"], rows["budget_price"])
        copies = state.proposed, state.agreed, state.multiplier
        group_projection.finish_projection(
            state.iterate, state.response.sums, state.metric, *copies, active, on_routes, rows["target"]
        )
        moving = state.agreed.flow, state.agreed.time, state.iterate.agreed_mean
        add_momentum(moving, state.last, consensus.momentum, active)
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
            notable = consensus.notable_change * self._sizes
            state.damping.review(state.iterate, state.agreed.flow, round - state.reviewed, notable)
            state.reviewed = round
        state.wanted = self._wanted(state, consensus.penalty_factor)

    def propose(self, state: BlockState, answered: Floats) -> Rows:
        """What each group tells the gateway. `answered` counts its users whose answers are up to date."""
        copies = state.agreed, state.multiplier, state.proposed
        totals, moments = group_projection.propose(state.iterate, state.response, state.metric.level, *copies)
        state.answered = answered / np.maximum(np.rint(moments[:: self._views, 0]), 1)
        slopes = spread_slopes(state.response.sums, state.iterate.time, state.metric.within)
        wanted = {name: getattr(state.wanted, name) for name in _OWN_METRIC}
        return self._proposed(
            state.proposed, state.multiplier, totals=totals, moments=moments, slopes=slopes, **wanted
        )

    def summed(self, state: BlockState, held: Rows, consensus: Consensus | OpeningPoint) -> Proposal:
        """The gateway's sum of the last proposals that it `held`. At a refresh it grants their penalties."""
        block = self.block
        rows = self._by_row(held)
        matrices = NO_MATRICES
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
        on_links = (
            np.hstack([block.rows_onto_links(flow), 0 * on_sites]),
            np.hstack([block.rows_onto_links(pull), state.site_weight * on_sites]),
            np.hstack([link_curvature(block, rows["slopes"]), 0 * on_sites]),
        )
        return self._proposal(rows, metric.paid_slope, on_links, matrices)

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
