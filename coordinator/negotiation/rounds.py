"""The coordinator's side of one round of link-admm: ask everyone, then project."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from actors.link_admm import messages as say
from actors.messages import Envelope, Shapes
from actors.party import Mail
from coordinator.negotiation.placement import Placement
from coordinator.negotiation.post import Post
from coordinator.negotiation.projection import Projection
from distroute.arrays import Floats, Ints
from distroute.negotiation.adjoint import Prices
from distroute.negotiation.link_step import flow_curvature, link_reach
from distroute.negotiation.problem import Costs, Problem
from distroute.negotiation.responses import Sums
from distroute.negotiation.search import Guidance, Reading
from distroute.negotiation.settlement import Settlement, inequity_of, settle


@dataclass(eq=False)
class _Consensus:
    price: Floats  # (views, links + site groups); a site group's is 0
    time: Floats  # likewise; a site group's is the mean time of its members
    curvature: Floats  # (2, views, links + site groups): in flows, and in times
    budget_price: float
    site_moments: Floats


class Rounds:
    def __init__(self, problem: Problem, placement: Placement, post: Post):
        self._problem, self._post = problem, post
        self._groups, self._roadside, self._segments = (
            placement.groups,
            placement.roadside,
            placement.segments,
        )
        self._links, self._views = problem.network.link_count, len(problem.view_scales)
        self._shape = self._views, self._links + len(problem.sites)
        sites = np.arange(self._links, self._shape[1])
        # Where each party's values belong in the flattened consensus.
        self._cells = {
            address: self._flat(np.r_[block.links, sites]) for address, block in self._groups.items()
        }
        self._cells |= {address: self._flat(links) for address, links in self._roadside.items()}
        self._consensus = _Consensus(np.zeros(0), np.zeros(0), np.zeros(0), 0.0, np.zeros(0))
        self._projection: Projection | None = None

    @property
    def link_time(self) -> Floats:
        """As last agreed."""
        return self._consensus.time[:, : self._links]

    def settle(self, round: int, offers: Floats, near: Floats | None = None) -> Settlement:
        """The equilibrium of the users who are present in `round`, by surveys."""

        def survey(offers: list[Floats], times: list[Floats]) -> list[tuple[Floats, Floats]]:
            mail: Mail = list(zip(self._groups, map(say.Survey, offers, times), strict=True))
            return [
                (census.sums, census.surplus) for census in self._post.exchange(round, mail, self._expected)
            ]

        return settle(self._problem, list(self._groups.values()), offers, survey, near=near)

    def offers(self, round: int) -> Floats:
        mail: Mail = [(address, say.OfferRequest()) for address in self._groups]
        offers = np.zeros(self._problem.routes.route_count)
        for block, answer in zip(
            self._groups.values(), self._post.exchange(round, mail, self._expected), strict=True
        ):
            offers[block.routes] = answer.offer
        return offers

    def open(self, attempt: int, round: int, point: Settlement, prices: Prices, guidance: Guidance) -> None:
        weights, factor = prices.weights, guidance.penalty_factor
        steep = np.array(
            list(map(partial(flow_curvature, self._problem.costs), point.flow, prices.curvature))
        )
        common = point.time, prices.link, steep, prices.budget, weights.view, weights.site, weights.site_mean
        mail: Mail = [
            (
                address,
                say.GroupOpening(attempt, point.offers[block.routes], *common, point.sensitivity, factor),
            )
            for address, block in self._groups.items()
        ]
        reach = link_reach(self._problem, point.flow, point.sensitivity)
        by_link = point.flow, prices.link, prices.time_gradient, prices.curvature, reach
        mail += [
            (address, say.RoadOpening(attempt, *(values[:, links].ravel() for values in by_link), factor))
            for address, links in self._roadside.items()
        ]
        price, time = np.hstack([prices.link, 0 * weights.site]), np.hstack([point.time, weights.site_mean])
        self._consensus = _Consensus(price, time, np.zeros(0), prices.budget, point.site_moments)
        self._ask_and_project(round, mail, guidance)

    def advance(self, round: int, guidance: Guidance) -> Reading:
        now, links = self._consensus, self._links
        weights, (_, factor, notable, refresh) = guidance.objective.weights(now.site_moments), guidance
        agreed = now.time[:, :links], now.price[:, :links], now.curvature[0, :, :links], now.budget_price
        to_groups = say.GroupConsensus(
            *agreed, weights.view, weights.site, now.time[:, links:], factor, notable, refresh
        )
        mail: Mail = [(address, to_groups) for address in self._groups]
        mail += [
            (
                address,
                say.RoadConsensus(
                    *(values[:, own].ravel() for values in (now.price, now.time, now.curvature[1])),
                    factor,
                    refresh,
                ),
            )
            for address, own in self._roadside.items()
        ]
        return self._ask_and_project(round, mail, guidance)

    def state(self) -> dict[str, Any]:
        assert self._projection
        matrices = [(matrix.data, matrix.indices, matrix.indptr) for matrix in self._projection.matrices]
        return {"consensus": vars(self._consensus), "matrices": matrices, "post": self._post.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self._consensus = _Consensus(**state["consensus"])
        flows, times = (csc_array(tuple(matrix)) for matrix in state["matrices"])
        self._projection = Projection(flows, times, self._views)
        self._post.restore(state["post"])

    def _flat(self, columns: Ints) -> Ints:
        return (self._shape[1] * np.arange(self._views)[:, None] + columns).ravel()

    def _ask_and_project(self, round: int, mail: Mail, guidance: Guidance) -> Reading:
        answers = self._post.exchange(round, mail, self._expected)
        placed = list(zip(self._cells.values(), answers, strict=True))
        groups, roads = placed[: len(self._groups)], placed[len(self._groups) :]
        now, budget = self._consensus, self._problem.budget

        excess, pull, lagrangian = np.zeros((3, now.time.size))
        curvature = np.zeros((2, now.time.size))
        for cells, proposal in groups:
            curvature[1, cells] += proposal.curvature.ravel()
            excess[cells] += proposal.flow.ravel()
            pull[cells] += proposal.pull.ravel()
        for cells, proposal in roads:
            excess[cells] -= proposal.terms[0]
            pull[cells] += proposal.terms[1]
            lagrangian[cells], curvature[0, cells] = proposal.lagrangian, proposal.curvature
        if guidance.refresh:
            diagonals = np.zeros((2, now.time.size))
            for cells, proposal in roads:
                diagonals[:, cells] = 1 / proposal.metric[0], proposal.metric[1]
            self._projection = None  # frees the old factors first
            flows = [(cells, its.flow_cells, its.flow_values) for cells, its in groups]
            times = [(cells, its.time_cells, its.time_values) for cells, its in groups]
            self._projection = Projection.of(flows, times, diagonals, self._views)
        moments, totals, (wanted, compliance) = (
            np.sum([getattr(proposal, name) for _, proposal in groups], axis=0)
            for name in ("site_moments", "totals", "spending")
        )
        assert self._projection
        price, time = self._projection.solve(
            excess.reshape(self._shape), pull.reshape(self._shape), now.price, now.time
        )
        budget_price = max(float((wanted - budget) / compliance), 0.0) if budget else 0.0
        self._consensus = _Consensus(price, time, curvature.reshape(2, *self._shape), budget_price, moments)

        paid, owed, gap, change = totals.T
        travel_time = owed + lagrangian.reshape(self._shape).sum(axis=1)
        inequity = [inequity_of(own, self._problem.site_weights) for own in moments]
        estimate = guidance.objective(tuple(map(Costs, travel_time.tolist(), paid.tolist(), inequity)))
        users, silence = self._problem.users.start[-1], max(proposal.silence for _, proposal in roads)
        return Reading(estimate, float(max(*gap, *change) / users), float(change.max() / users), silence)

    def _expected(self, envelope: Envelope) -> Shapes | None:
        message, block, views = envelope.message, self._groups.get(envelope.sender), self._views
        if isinstance(message, say.RoadProposal) and envelope.sender in self._roadside:
            size = len(self._cells[envelope.sender])
            return {"terms": (2, size), "metric": (2, size), "lagrangian": (size,), "curvature": (size,)}
        if block is None:
            return None
        match message:
            case say.GroupProposal():
                sites = len(self._problem.sites)
                return {
                    **dict.fromkeys(("flow", "pull", "curvature"), (views, len(block.links) + sites)),
                    "totals": (views, 4),
                    "spending": (2,),
                    "site_moments": (views, sites, 3),
                    "flow_cells": (2, message.flow_values.size),
                    "time_cells": (2, message.time_values.size),
                }
            case say.Census():
                width = Sums(block.routes.shape[1]).width
                return {"sums": (views, self._segments, len(block.pairs), width), "surplus": (views,)}
            case say.Offer():
                return {"offer": block.routes.shape}
        return None
