"""The coordinator of link-admm: it asks everyone, and projects their proposals onto agreement.

Groups hold route flows h and route times tau, and RSUs hold link flows x and link times y. They agree when
x = A'h and tau = A y. The multiplier of the first is the links' `price`.
"""

import numpy as np
from scipy.sparse import csr_array

from actors.faults import DivergenceError
from actors.party import GROUPS, RSUS, Party
from actors.protocol import Protocol, RoundReport, Setup
from actors.protocols.link_admm import messages as kinds
from actors.protocols.link_admm.groups import Groups
from actors.protocols.link_admm.rsus import Rsus
from distroute.arrays import Floats
from distroute.errors import ProtocolError
from distroute.negotiation.equilibrium.adjoint import Prices
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.equilibrium.objective import inequity_of
from distroute.negotiation.equilibrium.slot_blocks import SlotBlock
from distroute.negotiation.equilibrium.solve import OfferEquilibrium
from distroute.negotiation.problem import Costs, Problem
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.solvers.link_admm.gateway import Gateway, Programme
from distroute.negotiation.solvers.link_admm.group_block import GroupBlock
from distroute.negotiation.solvers.link_admm.link_step import flow_curvature, link_reach
from distroute.negotiation.solvers.link_admm.projection import (
    MOST_FACTORISED,
    Projection,
    projected_by_products,
    with_diagonal,
)
from distroute.negotiation.solvers.link_admm.search import (
    OfferSearch,
    RoundEstimate,
    RoundParameters,
    SearchState,
)
from distroute.negotiation.solvers.link_admm.slot_groups import SlotGroupBlock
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
    matrices: list[csr_array]  # of the projection; only their diagonals if it is matrix-free
    estimate: RoundEstimate

    def __init__(self, setup: Setup):
        super().__init__(setup)
        self._links = self.problem.link_model.size
        # A matrix over the cells of a peak would fill in.
        self._is_matrix_free = bool(self.problem.peak) or (
            self.problem.is_large and self._links > MOST_FACTORISED
        )
        self._factorised: dict[str, Projection] = {}  # made from `matrices` when it is first needed

    @classmethod
    def default_starts(cls, problem: Problem, settings: NegotiateSettings) -> int:
        return default_starts(problem, settings)

    def parties(self) -> list[Party]:
        problem = self.problem
        by_rsu = self.links_by_rsu()
        programme = Programme(
            value_of_time=problem.value_of_time,
            scales=problem.view_scales,
            budget_per_user=None if problem.budget is None else problem.budget / len(problem.users),
            is_matrix_free=self._is_matrix_free,
        )
        parts = (
            list(by_rsu.values())
            if self.one_agent_a_party
            else [np.sort(np.concatenate(list(by_rsu.values())))]
        )
        return [
            *(
                self.group(n, self.settings, _group_block(block, programme), self._links)
                for n, block in enumerate(self.blocks, 1)
            ),
            *(
                self.rsu(n, self.settings, links, problem.view_links, self.link_rsu)
                for n, links in enumerate(parts, 1)
            ),
        ]

    def open(self, offers: Floats) -> None:
        self.search = SearchState()
        self._search.begin(offers)

    def step(self) -> RoundReport:
        parameters = self._search.next_round()
        weights = parameters.objective.weights(self.site_moments)
        time = self.time[:, : self._links]
        price = self.price[:, : self._links]
        to_groups = kinds.GroupConsensus(
            time=time,
            price=price,
            curvature=self.curvature[0],
            budget_price=self.budget_price,
            view_weight=weights.view,
            site_weight=weights.site,
            site_mean=self.time[:, self._links :],
            penalty_factor=parameters.penalty_factor,
            notable_change=parameters.notable_change,
            refresh=parameters.refresh,
            momentum=parameters.momentum,
        )
        to_rsus = kinds.RsuConsensus(
            price=price,
            time=time,
            curvature=self.curvature[1],
            penalty_factor=parameters.penalty_factor,
            refresh=parameters.refresh,
            momentum=parameters.momentum,
        )
        self.send(GROUPS, to_groups)
        self.send(RSUS, to_rsus)
        self._agree(parameters)
        return RoundReport(self.estimate.objective, self.estimate.residual)

    def end_round(self, report: RoundReport) -> None:
        self._search.end_round(self.estimate)

    def has_converged(self, report: RoundReport) -> bool:
        return self.search.has_converged

    def offers(self) -> Floats:
        best = self._search.finish()
        self.link_time = best.time
        return best.offers

    def round_offers(self) -> None:
        """The groups hold them; `offers` gives the best that were checked."""

    def recover(self, error: ProtocolError) -> bool:
        return self._search.note_breakdown()

    # What the search asks of the parties:

    def present_offers(self) -> Floats:
        self.send(GROUPS, kinds.OfferRequest())
        offers = self.problem.no_offers()
        for block, answer in zip(self.blocks, self.exchange(), strict=True):
            offers[block.routes] = answer.offer
        return offers

    def open_at(self, point: OfferEquilibrium, prices: Prices, parameters: RoundParameters) -> None:
        weights = prices.weights
        views = zip(point.flow, prices.curvature, strict=True)
        steepness = np.array([flow_curvature(self.problem.link_model, *view) for view in views])
        reach = link_reach(point.flow, point.responses.potential_users(), point.sensitivity)
        to_groups = kinds.GroupOpening(
            time=point.time,
            price=prices.link,
            curvature=steepness,
            budget_price=prices.budget,
            view_weight=weights.view,
            site_weight=weights.site,
            site_mean=weights.site_mean,
            sensitivity=point.sensitivity,
            penalty_factor=parameters.penalty_factor,
        )
        to_rsus = kinds.RsuOpening(
            flow=point.flow,
            price=prices.link,
            time_gradient=prices.time_gradient,
            curvature=prices.curvature,
            reach=reach,
            penalty_factor=parameters.penalty_factor,
        )
        for number, block in enumerate(self.blocks, 1):
            self.send(f"{GROUPS}/{number}", kinds.GroupOffers(point.offers[block.routes]))
        self.send(GROUPS, to_groups)
        self.send(RSUS, to_rsus)
        self.price = np.hstack([prices.link, 0 * weights.site])
        self.time = np.hstack([point.time, weights.site_mean])
        self._agree(parameters)

    @property
    def _search(self) -> OfferSearch:
        return OfferSearch(self.problem, self.settings, self.baseline, self, self.search)

    def _agree(self, parameters: RoundParameters) -> None:
        """Hear the proposals, and find the consensus that is nearest to them."""
        groups, rsus = self.exchange()
        problem = self.problem
        self.price, self.time = self._project(groups, rsus, parameters.refresh)
        self.link_time = self.time[:, : self._links]
        self.curvature = rsus.curvature, groups.curvature
        self.site_moments = groups.site_moments

        # mu = max(0, (payments wanted at mu = 0 - budget) / their fall per unit of mu)
        wanted, paid_slope = groups.spending
        self.budget_price = max(float((wanted - problem.budget) / paid_slope), 0.0) if problem.budget else 0.0

        # L = J + multipliers . gaps, which is J up to the square of the residual
        paid, gap_terms, gap, change = groups.totals.T
        inequity = [inequity_of(moments, problem.site_weights) for moments in groups.site_moments]
        costs = tuple(map(Costs, (gap_terms + rsus.lagrangian).tolist(), paid.tolist(), inequity))
        self.estimate = RoundEstimate(
            objective=parameters.objective(costs),
            residual=float(max(*gap, *change) / len(problem.users)),
            change=float(change.max() / len(problem.users)),
            silence=int(rsus.silence),
        )

    def _project(
        self, groups: kinds.GroupProposal, rsus: kinds.RsuProposal, refresh: bool
    ) -> tuple[Floats, Floats]:
        """The new prices and times, each (views, links + site groups).

        With G and k the groups' weights and penalties, and m_x and m_y the RSUs' metric:

            (A' (G / k) A + 1 / m_x) price = the groups' flow - the RSUs' flow
            (A' k G A + m_y + the sites' terms) time = the groups' pull + the RSUs' pull
        """
        no_sites = 0 * groups.site_pull
        excess = np.hstack([groups.flow - rsus.terms[0], no_sites])
        pull = np.hstack([groups.pull + rsus.terms[1], groups.site_pull])
        rsu_diagonals = np.array([np.hstack([diagonal, no_sites]) for diagonal in rsus.diagonals])
        if refresh:
            self._factorised.clear()  # frees the old factors first
            uppers = groups.flow_matrix, groups.time_matrix
            self.matrices = list(map(with_diagonal, uppers, rsu_diagonals.reshape(2, -1)))
        try:
            if self._is_matrix_free:
                price, time = projected_by_products(
                    product=lambda vectors: self._groups_product(vectors) + rsu_diagonals * vectors,
                    diagonal=np.reshape([matrix.diagonal() for matrix in self.matrices], rsu_diagonals.shape),
                    right=np.array([excess, pull]),
                    guess=np.array([self.price, self.time]),
                )
                return price, time
            if not self._factorised:
                self._factorised["projection"] = Projection(
                    self.matrices[0], self.matrices[1], len(self.time)
                )
            return self._factorised["projection"].solve(excess, pull, self.price, self.time)
        except ArithmeticError as error:
            raise DivergenceError(str(error)) from None

    def _groups_product(self, vectors: Floats) -> Floats:
        """One exchange for both systems."""
        links = self._links
        self.send(GROUPS, kinds.ProjectionRequest(vectors[..., :links], vectors[1, :, links:]))
        (products,) = self.exchange()
        return np.concatenate([products.links, [0 * products.sites, products.sites]], axis=2)


def _group_block(block: PairBlock, programme: Programme) -> Gateway:
    return SlotGroupBlock(block, programme) if isinstance(block, SlotBlock) else GroupBlock(block, programme)
