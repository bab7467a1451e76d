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
from distroute.negotiation.radio.availability import REVIEW_ROUNDS
from distroute.negotiation.solvers.link_admm import group_step
from distroute.negotiation.solvers.link_admm.group_metric import (
    Damping,
    against_curvature,
    choose_metric,
    link_matrices,
)
from distroute.negotiation.solvers.link_admm.group_step import (
    Copies,
    GroupState,
    LocalProblem,
    Metric,
)
from distroute.negotiation.users.responses import spread_slopes
from distroute.negotiation.users.views import Response, by_view

Rows = dict[str, np.ndarray]  # each with a row for each group

_OWN_METRIC = (
    "weight",
    "penalty",
    "time_penalty",
    "level",
    "compliance",
)  # the gateway sets the equity weights


@dataclass(frozen=True, eq=False)
class Terms:
    """What groups know of the programme."""

    value_of_time: float
    scales: Floats  # the logit scale of each view
    budget_per_user: float | None


class Opening(NamedTuple):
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
    """The coordinator's word in a round."""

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
    flow_cells: Ints
    flow_values: Floats
    time_cells: Ints
    time_values: Floats


@dataclass(eq=False)
class GroupMemory:
    """All that changes from round to round. It depends on the block and the terms, but does not hold them."""

    state: GroupState
    response: Response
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
    terms: Terms

    def route_times(self, link_time: Floats) -> Floats:
        """(views, pairs, routes), as users are told them."""
        return by_view(self.block.rows_along_routes(link_time), len(link_time))

    def offered(self, memory: GroupMemory) -> tuple[Floats, Floats]:
        """The offers and route times that users are to answer."""
        return memory.state.offer, by_view(memory.state.time, len(self.terms.scales))

    def open(self, round: int, offer: Floats, opening: Opening, sums: Floats) -> GroupMemory:
        """In agreement with the consensus, given the users' `sums` for `offer` and the opening's times."""
        block, views = self.block, len(self.terms.scales)
        time, response = block.rows_along_routes(opening.time), Response.of(sums, self.terms.scales)
        rows, (users, spent, _) = len(time), response.moments(time).T
        mean = np.where(users > 0.5, spent / np.maximum(users, 0.5), time[:, 0]) * np.repeat(
            block.at_site, views
        )
        # Until a group has stepped it counts as far from agreement, or silence would look like consent.
        gap = np.repeat(block.sizes, views).astype(float)
        state = GroupState(offer.copy(), time, mean, gap, np.zeros(rows), np.zeros(rows))
        paid = (np.repeat(offer, views, axis=0) * response.paid_flow).sum(axis=1)
        agreed = Copies(response.flow.copy(), time - mean[:, None], paid)

        money = np.full(views, 1 / self.terms.value_of_time)
        weights = Weights(opening.view_weight, money, opening.site_weight, opening.site_mean)
        weights = with_budget(weights, opening.budget_price)
        multiplier = Copies(
            block.rows_along_routes(opening.price),
            -BlockResponse(block, offer, time, response).time_gradient(weights, opening.price),
            np.tile(weights.money - money, len(offer)),
        )
        blank = Metric(0 * time, *(np.zeros(rows) for _ in range(6)))
        blank = self._with_equity(blank, opening.site_weight, users)
        memory = GroupMemory(
            *(
                state,
                response,
                _copy(agreed),
                agreed,
                multiplier,
                [values.copy() for values in (agreed.flow, agreed.time, mean)],
                blank,
                blank,
                blank,
            ),
            *(opening.site_weight, Damping.none(agreed.flow), opening.sensitivity, opening.view_weight),
            *(round, np.full(len(offer), round), np.ones(len(offer))),
        )
        memory.wanted = self._wanted(memory, opening.penalty_factor)
        memory.metric, memory.granted = _copy(memory.wanted), memory.wanted
        return memory

    def for_groups(self, memory: GroupMemory, word: Consensus | Opening) -> Rows:
        """What the gateway tells each group."""
        block, granted = self.block, memory.granted
        target = block.rows_over_sites(memory.site_weight * word.site_mean) / np.maximum(
            granted.within, 1e-300
        )
        rows = {"price": block.rows_along_routes(word.price), "time": block.rows_along_routes(word.time)}
        rows |= {"target": target, "budget_price": np.full(len(target), word.budget_price)}
        return self._by_group(rows | granted._asdict())

    def step(self, memory: GroupMemory, round: int, word: Consensus, heard: Rows, going: Flags) -> None:
        """The groups that are `going` finish the projection from what they have `heard`, and take a step."""
        rows, active = self._by_row(memory, heard), np.repeat(going, len(self.terms.scales))
        for name, values in memory.metric._asdict().items():
            np.copyto(values, rows[name], where=active[:, None] if values.ndim > 1 else active)
        consensus = Copies(rows["price"], rows["time"], rows["budget_price"])
        copies = memory.proposed, memory.agreed, memory.multiplier
        group_step.finish_projection(
            memory.state, memory.response.sums, memory.metric, *copies, active, consensus, rows["target"]
        )
        moving = memory.agreed.flow, memory.agreed.time, memory.state.agreed_mean
        for values, last in zip(moving, memory.last, strict=True):
            rows_going = active[:, None] if values.ndim > 1 else active
            ahead = values + word.momentum * (values - last)
            np.copyto(last, values, where=rows_going)
            np.copyto(values, ahead, where=rows_going)
        memory.view_weight = word.view_weight
        group_step.local_step(self._local(memory), going * memory.answered, self.terms.budget_per_user == 0)
        memory.stepped[going] = round

    def take_answers(self, memory: GroupMemory, round: int, word: Consensus, sums: Floats) -> None:
        """Note the users' answers to the new offers, and at a refresh choose new penalties."""
        memory.response = Response.of(sums, self.terms.scales)
        if not word.refresh:
            return
        if round - memory.reviewed >= REVIEW_ROUNDS:
            notable = word.notable_change * np.repeat(self.block.sizes, len(self.terms.scales)).astype(float)
            memory.damping.review(memory.state, memory.agreed.flow, round - memory.reviewed, notable)
            memory.reviewed = round
        memory.wanted = self._wanted(memory, word.penalty_factor)

    def propose(self, memory: GroupMemory, answered: Floats) -> Rows:
        """What each group tells the gateway. `answered` counts its users whose answers are up to date."""
        copies = memory.agreed, memory.multiplier, memory.proposed
        totals, moments = group_step.propose(memory.state, memory.response, memory.metric.level, *copies)
        memory.answered = answered / np.maximum(np.rint(moments[:: len(self.terms.scales), 0]), 1)
        rows = memory.proposed._asdict() | {"totals": totals, "moments": moments}
        rows["slopes"] = spread_slopes(memory.response.sums, memory.state.time, memory.metric.within)
        rows |= {f"{name}_multiplier": values for name, values in memory.multiplier._asdict().items()}
        return self._by_group(rows | {name: getattr(memory.wanted, name) for name in _OWN_METRIC})

    def summed(self, memory: GroupMemory, held: Rows, word: Consensus | Opening) -> Proposal:
        """The gateway's sum of the last proposals that it `held`. At a refresh it grants their penalties."""
        block, rows, views = self.block, self._by_row(memory, held), len(self.terms.scales)
        matrices: list[Any] = [np.zeros((2, 0), dtype=np.int32), np.zeros(0)] * 2
        if isinstance(word, Opening) or word.refresh:
            asked = memory.granted._replace(**{name: rows[name].copy() for name in _OWN_METRIC})
            memory.granted = against_curvature(asked, block, word.curvature)
            memory.granted = self._with_equity(memory.granted, word.site_weight, rows["moments"][:, 0])
            memory.site_weight = word.site_weight
            found = link_matrices(block, memory.granted, word.site_weight)
            matrices = [part for matrix in found for part in (np.stack(matrix.coords), matrix.data)]
        metric, proposed = memory.granted, Copies(*(rows[name] for name in Copies._fields))
        multiplier = Copies(*(rows[f"{name}_multiplier"] for name in Copies._fields))
        flow, pull, on_site = group_step.projection_terms(proposed, multiplier, metric)
        on_sites = block.rows_onto_sites((on_site / np.maximum(metric.within, 1e-300))[:, None])[..., 0]
        spending = (
            (proposed.paid + metric.compliance * multiplier.paid)[::views].sum(),
            metric.compliance.sum(),
        )
        return Proposal(
            np.hstack([block.rows_onto_links(flow), 0 * on_sites]),
            np.hstack([block.rows_onto_links(pull), memory.site_weight * on_sites]),
            np.hstack([link_curvature(block, rows["slopes"]), 0 * on_sites]),
            np.einsum("wvc->vc", rows["totals"].reshape(-1, views, 4)),
            np.array(spending),
            block.rows_onto_sites(rows["moments"]),
            *matrices,
        )

    def _local(self, memory: GroupMemory) -> LocalProblem:
        known = memory.state, memory.response, memory.metric, memory.agreed, memory.multiplier
        scales = self.terms.scales.copy()  # Ray's is read-only, for which the kernels would compile anew
        return LocalProblem(*known, scales, memory.view_weight, self.terms.value_of_time)

    def _wanted(self, memory: GroupMemory, penalty_factor: float) -> Metric:
        factor, budget = penalty_factor * memory.damping.factor, self.terms.budget_per_user or 0.0
        return choose_metric(self._local(memory), self.block, memory.sensitivity, factor, budget)

    def _with_equity(self, metric: Metric, site_weight: Floats, users: Floats) -> Metric:
        within = self.block.rows_over_sites(site_weight)
        return metric._replace(within=within, between=2 * within * users)

    def _by_group(self, rows: Rows) -> Rows:
        return {name: values.reshape(len(self.block.pairs), -1) for name, values in rows.items()}

    def _by_row(self, memory: GroupMemory, rows: Rows) -> Rows:
        count, wide = (
            len(memory.state.time),
            ("price", "time", "flow", "weight", "slopes", "totals", "moments"),
        )
        return {
            name: values.reshape((count, -1) if name.removesuffix("_multiplier") in wide else count)
            for name, values in rows.items()
            if name != "ack"
        }


def _copy(record: Any) -> Any:
    return type(record)(*(values.copy() for values in record))
