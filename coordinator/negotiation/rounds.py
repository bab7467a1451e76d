"""The coordinator's side of one round of link-admm: ask everyone, then project."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from actors.link_admm import messages as say
from actors.messages import Envelope, Shapes
from actors.party import Mail
from coordinator.negotiation.placement import Placement
from coordinator.negotiation.post import Post
from coordinator.negotiation.projection import Projection
from distroute.arrays import Floats
from distroute.negotiation.problem import Costs, Objective, Problem
from distroute.negotiation.responses import Sums
from distroute.negotiation.schedule import is_refresh
from distroute.negotiation.settlement import Settlement, inequity_of, settle


@dataclass(frozen=True)
class Reading:
    """Where a round left things."""

    objective: float  # the Lagrangian, which is J up to the square of the residual
    residual: float
    change: float  # the part of the residual that is movement of the consensus
    silence: int


@dataclass(eq=False)
class _Consensus:
    price: Floats
    time: Floats
    site_mean: Floats
    site_moments: Floats


class Rounds:
    def __init__(self, problem: Problem, placement: Placement, post: Post):
        self._problem, self._post = problem, post
        self._groups, self._roadside = placement.groups, placement.roadside
        self._consensus = _Consensus(*[np.zeros(0)] * 4)
        self._projection: Projection | None = None

    @property
    def link_time(self) -> Floats:
        """As last agreed."""
        return self._consensus.time

    def settle(self, round: int, offers: Floats, near: Floats | None = None) -> Settlement:
        """The equilibrium of the users who are present in `round`, by surveys."""

        def survey(offers: list[Floats], times: list[Floats]) -> list[tuple[Floats, float]]:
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

    def open(self, attempt: int, first: Settlement, objective: Objective, stiffness: float) -> None:
        routes, state, moments = self._problem.routes, first.equilibrium, first.site_moments
        could_use = routes.incidence.T @ self._problem.users.counts[routes.pair]
        reach = first.sensitivity * (state.flow + 0.05 * could_use)
        sites = self._site_weight(objective, moments), moments[:, 1] / np.maximum(moments[:, 0], 1e-9)
        mail: Mail = [
            (
                address,
                say.GroupOpening(
                    attempt, first.offers[block.routes], state.time, *sites, first.sensitivity, stiffness
                ),
            )
            for address, block in self._groups.items()
        ]
        mail += [
            (
                address,
                say.RoadOpening(
                    attempt, state.flow[its.links], reach[its.links], moments[its.sites, :2], stiffness
                ),
            )
            for address, its in self._roadside.items()
        ]
        self._consensus = _Consensus(np.zeros_like(state.time), state.time, sites[1], moments)
        self._ask_and_project(0, mail, objective)

    def advance(self, round: int, objective: Objective, stiffness: float, unrest: float) -> Reading:
        now = self._consensus
        weight = self._site_weight(objective, now.site_moments)
        to_groups = say.GroupConsensus(now.price, now.time, weight, now.site_mean, stiffness, unrest)
        mail: Mail = [(address, to_groups) for address in self._groups]
        mail += [
            (
                address,
                say.RoadConsensus(
                    now.price[its.links], now.time[its.links], now.site_moments[its.sites, :2], stiffness
                ),
            )
            for address, its in self._roadside.items()
        ]
        return self._ask_and_project(round, mail, objective)

    def state(self) -> dict[str, Any]:
        assert self._projection
        matrices = [(matrix.data, matrix.indices, matrix.indptr) for matrix in self._projection.matrices]
        return {"consensus": vars(self._consensus), "matrices": matrices, "post": self._post.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self._consensus = _Consensus(**state["consensus"])
        self._projection = Projection(*(csc_array(tuple(matrix)) for matrix in state["matrices"]))
        self._post.restore(state["post"])

    def _site_weight(self, objective: Objective, moments: Floats) -> Floats:
        """What a member's squared gap to its group's mean time costs, in travel time."""
        return objective.time_per_inequity * self._problem.site_weights * 2 * moments[:, 0]

    def _ask_and_project(self, round: int, mail: Mail, objective: Objective) -> Reading:
        answers = self._post.exchange(round, mail, self._expected)
        groups = list(zip(self._groups.values(), answers, strict=False))
        roads = list(zip(self._roadside.values(), answers[len(groups) :], strict=True))
        links, sites = self._problem.network.link_count, len(self._problem.sites)

        excess, pull, site_mean = np.zeros(links), np.zeros(links), np.zeros(sites)
        for block, proposal in groups:
            excess[block.links] += proposal.flow
            pull[block.links] += proposal.pull
        for stretch, proposal in roads:
            excess[stretch.links] -= proposal.terms[0]
            pull[stretch.links] += proposal.terms[1]
            site_mean[stretch.sites] = proposal.site_mean
        if is_refresh(round):
            metric = np.ones((2, links))
            for stretch, proposal in roads:
                metric[:, stretch.links] = proposal.metric
            self._projection = None  # frees the old factors first
            flows = [(block.links, its.flow_cells, its.flow_values) for block, its in groups]
            times = [(block.links, its.time_cells, its.time_values) for block, its in groups]
            self._projection = Projection.of(flows, times, metric)
        moments = np.sum([proposal.site_moments for _, proposal in groups], axis=0)
        assert self._projection
        price, time = self._projection.solve(excess, pull, self._consensus.price, self._consensus.time)
        self._consensus = _Consensus(price, time, site_mean, moments)

        paid, owed, gap, change = np.sum([proposal.totals for _, proposal in groups], axis=0).tolist()
        travel_time = owed + sum(proposal.lagrangian for _, proposal in roads)
        estimate = objective(Costs(travel_time, paid, inequity_of(moments, self._problem.site_weights)))
        users, silence = len(self._problem.users), max(proposal.silence for _, proposal in roads)
        return Reading(estimate, max(gap, change) / users, change / users, silence)

    def _expected(self, envelope: Envelope) -> Shapes | None:
        message, block = envelope.message, self._groups.get(envelope.sender)
        if isinstance(message, say.RoadProposal) and (its := self._roadside.get(envelope.sender)):
            by_link = (2, len(its.links))
            return {"terms": by_link, "metric": by_link, "site_mean": its.sites.shape}
        if block is None:
            return None
        match message:
            case say.GroupProposal():
                return {
                    "flow": block.links.shape,
                    "pull": block.links.shape,
                    "totals": (4,),
                    "site_moments": (len(self._problem.sites), 3),
                    "flow_cells": (2, message.flow_values.size),
                    "time_cells": (2, message.time_values.size),
                }
            case say.Census():
                return {"sums": (len(block.pairs), Sums(block.routes.shape[1]).width)}
            case say.Offer():
                return {"offer": block.routes.shape}
        return None
