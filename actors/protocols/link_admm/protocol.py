"""The coordinator of link-admm: it asks everyone, and projects their proposals onto agreement."""

import numpy as np
from scipy.sparse import csr_array

from actors.faults import DivergenceError
from actors.messages import Message
from actors.party import GROUPS, RSUS, Party
from actors.protocol import Protocol, RoundReport, Setup
from actors.protocols.link_admm import messages as kinds
from actors.protocols.link_admm.groups import Groups
from actors.protocols.link_admm.rsus import Rsus
from distroute.arrays import Floats
from distroute.errors import ProtocolError
from distroute.negotiation.equilibrium.adjoint import Prices
from distroute.negotiation.equilibrium.objective import inequity_of
from distroute.negotiation.equilibrium.solve import OfferEquilibrium
from distroute.negotiation.problem import Costs, Problem
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.solvers.link_admm.group_block import GroupBlock, Programme
from distroute.negotiation.solvers.link_admm.link_step import flow_curvature, link_reach
from distroute.negotiation.solvers.link_admm.projection import Projection, with_diagonal
from distroute.negotiation.solvers.link_admm.search import (
    OfferSearch,
    RoundEstimate,
    RoundParameters,
    SearchState,
)
from distroute.negotiation.solvers.starts import default_starts


class LinkAdmm(Protocol):
    """One shared offer for each pair, by ADMM over link flows and times.

    A subclass may replace `group` and `rsu` by subclasses of `LinkAdmm.group` and `LinkAdmm.rsu`.
    """

    messages = kinds.MESSAGES
    group = Groups
    rsu = Rsus
    falls_back_to_zero = emulates_radio = True

    search: SearchState
    price: Floats  # (views, links + site groups); a site group's is 0
    time: Floats  # likewise; a site group's is the mean time of its members
    curvature: tuple[Floats, Floats]  # (views, links): in flows, and in times
    budget_price: float
    site_moments: Floats
    matrices: list[csr_array]  # of the projection
    estimate: RoundEstimate

    def __init__(self, setup: Setup):
        super().__init__(setup)
        self._links = self.problem.network.link_count
        self._factorised: dict[str, Projection] = {}  # made from `matrices` when it is first needed

    @classmethod
    def default_starts(cls, problem: Problem, settings: NegotiateSettings) -> int:
        return default_starts(problem, settings)

    def parties(self) -> list[Party]:
        problem, by_rsu = self.problem, self.links_by_rsu()
        budget = None if problem.budget is None else problem.budget / len(problem.users)
        programme = Programme(problem.value_of_time, problem.view_scales, budget)
        parts = (
            list(by_rsu.values())
            if self.one_agent_a_party
            else [np.sort(np.concatenate(list(by_rsu.values())))]
        )
        return [
            *(
                self.group(n, self.settings, GroupBlock(block, programme), self._links)
                for n, block in enumerate(self.blocks, 1)
            ),
            *(
                self.rsu(n, self.settings, links, problem.costs, self.link_rsu)
                for n, links in enumerate(parts, 1)
            ),
        ]

    def open(self, offers: Floats) -> None:
        self.search = SearchState()
        self._search.begin(offers)

    def step(self) -> RoundReport:
        parameters, links = self._search.next_round(), self._links
        objective, factor, notable, refresh, momentum = parameters
        weights = objective.weights(self.site_moments)
        time, price = self.time[:, :links], self.price[:, :links]
        sites = weights.view, weights.site, self.time[:, links:]
        self.send(
            GROUPS,
            kinds.GroupConsensus(
                time, price, self.curvature[0], self.budget_price, *sites, factor, notable, refresh, momentum
            ),
        )
        self.send(RSUS, kinds.RsuConsensus(price, time, self.curvature[1], factor, refresh, momentum))
        self._project(parameters)
        return RoundReport(self.estimate.objective, self.estimate.residual)

    def has_converged(self, report: RoundReport) -> bool:
        return self._search.has_converged(self.estimate)

    def offers(self) -> Floats:
        best = self._search.finish()
        self.link_time = best.time
        return best.offers

    def recover(self, error: ProtocolError) -> bool:
        return self._search.note_breakdown()

    # What the search asks of the parties:

    def present_offers(self) -> Floats:
        self.send(GROUPS, kinds.OfferRequest())
        offers = np.zeros(self.problem.routes.route_count)
        for block, answer in zip(self.blocks, self.exchange(), strict=True):
            offers[block.routes] = answer.offer
        return offers

    def open_at(self, point: OfferEquilibrium, prices: Prices, parameters: RoundParameters) -> None:
        weights, factor = prices.weights, parameters.penalty_factor
        steep = np.array(
            [
                flow_curvature(self.problem.costs, *view)
                for view in zip(point.flow, prices.curvature, strict=True)
            ]
        )
        common = point.time, prices.link, steep, prices.budget, weights.view, weights.site, weights.site_mean
        for number, block in enumerate(self.blocks, 1):
            opening: Message = kinds.GroupOpening(
                point.offers[block.routes], *common, point.sensitivity, factor
            )
            self.send(f"{GROUPS}/{number}", opening)
        reach = link_reach(self.problem, point.flow, point.sensitivity)
        self.send(
            RSUS,
            kinds.RsuOpening(point.flow, prices.link, prices.time_gradient, prices.curvature, reach, factor),
        )
        self.price = np.hstack([prices.link, 0 * weights.site])
        self.time = np.hstack([point.time, weights.site_mean])
        self._project(parameters)

    @property
    def _search(self) -> OfferSearch:
        return OfferSearch(self.problem, self.settings, self.baseline, self, self.search)

    def _project(self, parameters: RoundParameters) -> None:
        groups, rsus = self.exchange()
        problem, no_sites = self.problem, 0 * groups.site_pull
        if parameters.refresh:
            self._factorised.clear()  # frees the old factors first
            diagonals = (np.hstack([diagonal, no_sites]).ravel() for diagonal in rsus.diagonals)
            self.matrices = list(map(with_diagonal, (groups.flow_matrix, groups.time_matrix), diagonals))
        if not self._factorised:
            self._factorised["projection"] = Projection(self.matrices[0], self.matrices[1], len(self.time))
        excess = np.hstack([groups.flow - rsus.terms[0], no_sites])
        pull = np.hstack([groups.pull + rsus.terms[1], groups.site_pull])
        try:
            self.price, self.time = self._factorised["projection"].solve(excess, pull, self.price, self.time)
        except ArithmeticError as error:
            raise DivergenceError(str(error)) from None
        wanted, paid_slope = groups.spending
        self.budget_price = max(float((wanted - problem.budget) / paid_slope), 0.0) if problem.budget else 0.0
        self.curvature = rsus.curvature, groups.curvature
        self.site_moments, self.link_time = groups.site_moments, self.time[:, : self._links]

        paid, gap_terms, gap, change = groups.totals.T
        inequity = [inequity_of(own, problem.site_weights) for own in groups.site_moments]
        costs = tuple(map(Costs, (gap_terms + rsus.lagrangian).tolist(), paid.tolist(), inequity))
        residual, moved = (float(part / len(problem.users)) for part in (max(*gap, *change), change.max()))
        self.estimate = RoundEstimate(parameters.objective(costs), residual, moved, int(rsus.silence))
