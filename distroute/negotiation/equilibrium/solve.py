"""The equilibrium that shared offers lead to, in every view of the travellers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distroute.arrays import Floats, members, offsets
from distroute.executor import IN_PROCESS, Executor
from distroute.negotiation.budget import scaled_to_budget
from distroute.negotiation.equilibrium.adjoint import BlockResponse, NetworkResponse, after_diversion
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.equilibrium.objective import inequity_of
from distroute.negotiation.problem import Costs, Problem
from distroute.negotiation.users.responses import Sums, sum_responses
from distroute.negotiation.users.views import LogitUsers, ResponseSums, as_rows, by_view, utility_terms
from distroute.network.equilibrium import Equilibrium, Loading, logit_equilibrium
from distroute.network.fixed_point import fixed_point

# Given each block's offers and (views, pairs, routes) times, each block's answer: see `LogitUsers.query`.
Query = Callable[[list[Floats], list[Floats]], list[tuple[Floats, Floats]]]

_UTILITY_TOLERANCE = 1e-10
_ROUGH_UTILITY = 1e-2
_NEAR = 0.1  # the share by which link times may be off for a linear forecast to help
_MANY_USERS = 100  # users a pair


@dataclass(frozen=True, eq=False)
class OfferEquilibrium:
    offers: Floats  # by route
    equilibrium: Equilibrium  # of the first view
    flow: Floats  # (views, links)
    time: Floats
    view_costs: tuple[Costs, ...]
    site_moments: Floats  # (views, site groups, 3): users, their time, its squares
    sensitivity: Floats  # by view: a typical weight of time in utility, as the responses show it
    responses: NetworkResponse

    @property
    def costs(self) -> Costs:
        return self.view_costs[0]


@dataclass(frozen=True, eq=False)
class Baseline:
    """What is kept of the equilibrium without offers."""

    flow: Floats  # (views, links)
    time: Floats
    view_costs: tuple[Costs, ...]

    @classmethod
    def of(cls, point: OfferEquilibrium) -> Self:
        return cls(point.flow, point.time, point.view_costs)


def solve_equilibrium(
    problem: Problem,
    blocks: Sequence[PairBlock],
    offers: Floats,
    query: Query,
    start: Floats | None = None,
    near: Floats | None = None,
    *,
    precision: float = _UTILITY_TOLERANCE,
    is_logit: bool = True,
    threads: Executor = IN_PROCESS,
) -> OfferEquilibrium:
    """The logit equilibrium of each view under one offer a route. It knows users only through `query`.

    It begins at the link flows `start`, else at the response to the link times `near`, else at free flow.
    Either may be by link, or by view and link. `precision` is the error that may be left in a utility.
    """
    loader = _Loader(problem, blocks, offers, query, threads)
    costs, shape = loader.costs, loader.shape
    if start is not None:
        flow = np.broadcast_to(start, shape).ravel()
        loader.load(costs.time(flow))
    else:
        flow = loader.load(costs.time(0.0) if near is None else np.broadcast_to(near, shape).ravel()).flow
    tolerance = precision / loader.sensitivity().max()
    if (
        start is None
        and near is None
        and (not is_logit or loader.users() >= _MANY_USERS * problem.routes.pair_count)
    ):
        # The long way from free flow is much cheaper with one typical user for each pair.
        typical_query = _typical_query(blocks, loader.sums, problem.view_scales, threads)
        typical = _Loader(problem, blocks, offers, typical_query, threads)
        rough = _ROUGH_UTILITY / precision * tolerance
        flow = logit_equilibrium(costs, typical.load, start=flow, tolerance=rough).flow
    solve = logit_equilibrium if is_logit else fixed_point
    if start is None and near is not None and is_logit:
        found = _from_times(loader, np.broadcast_to(near, shape).ravel(), tolerance)
    else:
        found = solve(costs, loader.load, start=flow, tolerance=tolerance)
    loader.load(found.time)

    flow, time, responses = found.flow.reshape(shape), found.time.reshape(shape), loader.responses
    moments, paid = responses.site_moments(), responses.totals()[:, 0].tolist()
    view_costs = tuple(
        Costs(float(flow[view] @ time[view]), paid[view], inequity_of(moments[view], problem.site_weights))
        for view in range(shape[0])
    )
    correction = None if found.correction is None else found.correction[: shape[1]]
    first = replace(found, flow=flow[0], time=time[0], correction=correction)
    return OfferEquilibrium(offers, first, flow, time, view_costs, moments, loader.sensitivity(), responses)


def _from_times(loader: "_Loader", time: Floats, tolerance: float) -> Equilibrium:
    """Users overreact to a small error in link times, so the first Newton step is taken in the times."""
    costs, flow = loader.costs, loader.load(time).flow
    error = costs.time(flow) - time
    if (residual := float(np.abs(error).max())) <= tolerance:
        return Equilibrium(flow, time, residual, 0, True)
    if np.abs(error).sum() < _NEAR * time.sum():
        root = np.sqrt(np.maximum(costs.slope(flow), 0.0))
        rise = np.divide(error, root, out=np.zeros_like(root), where=root > 1e-6 * root.max())
        rise = after_diversion(root.reshape(loader.shape), loader.responses, rise, 1e-4)
        flow = np.maximum(flow - loader.responses.diversion(rise).ravel(), flow / 2)
    return logit_equilibrium(costs, loader.load, start=flow, tolerance=tolerance)


def within_budget(
    point: OfferEquilibrium, budget: float | None, solve: Callable[[Floats, Floats], OfferEquilibrium]
) -> OfferEquilibrium:
    """The offers scaled down until they cost no more than the budget. `solve` takes offers and a guess."""
    return scaled_to_budget(
        point,
        budget,
        payments=lambda trial: trial.costs.incentive_cost,
        scale=lambda factor, last: solve(factor * point.offers, last.time),
    )


class _Loader:
    """Treats the views as copies of the network side by side, so that one query serves them all."""

    def __init__(
        self, problem: Problem, blocks: Sequence[PairBlock], offers: Floats, query: Query, threads: Executor
    ):
        self._blocks, self._query, self._scales, self._threads = blocks, query, problem.view_scales, threads
        self._offers = [offers[block.routes] for block in blocks]
        self.shape = views, links = len(self._scales), problem.network.link_count
        self.costs = problem.costs.take(np.tile(np.arange(links), views))
        self.sums: Sequence[Floats] = ()  # of the last loading, as are the responses
        self.responses = NetworkResponse((), self.shape)
        self._last: tuple[Floats, Loading] | None = None

    def load(self, link_time: Floats) -> Loading:
        if self._last and np.array_equal(link_time, self._last[0]):
            return self._last[1]
        views, shape = self.shape[0], self.shape
        rows = self._threads.map(PairBlock.rows_along_routes, self._blocks, link_time.reshape(shape))
        times = [by_view(its, views) for its in rows]
        self.sums, surplus = zip(*self._query(self._offers, times), strict=True)
        answers = zip(self._blocks, self._offers, times, self.sums, strict=True)
        self.responses = responses = NetworkResponse(
            [
                BlockResponse(b, offer, as_rows(t), ResponseSums.of(sums, self._scales))
                for b, offer, t, sums in answers
            ],
            shape,
            self._threads,
        )
        loading = Loading(
            responses.flow().ravel(),
            float(np.sum(np.array(surplus) / self._scales)),
            lambda rise: responses.diversion(rise.reshape(shape)).ravel(),
        )
        self._last = link_time, loading
        return loading

    def users(self) -> float:
        return float(sum(its.response.flow.sum() for its in self.responses.blocks)) / self.shape[0]

    def sensitivity(self) -> Floats:
        """Where users hardly weigh time, or never hesitate between routes, the trip time sets the scale."""
        assert self._last
        _, by_time, overlap = self.responses.totals().T
        spent = (self._last[0] * self._last[1].flow).reshape(self.shape).sum(axis=1)
        least = 0.2 * max(self.users(), 1.0) / np.where(spent > 0, spent, 1.0)
        return np.maximum(by_time / np.where(overlap > 0, overlap, 1.0), least)


def _typical_query(
    blocks: Sequence[PairBlock], answers: Sequence[Floats], scales: Floats, threads: Executor
) -> Query:
    """Answers as if all users of a pair and segment had the weight of time that their sums show."""

    def answer(block: PairBlock, known: Floats, offer: Floats, time: Floats) -> tuple[Floats, Floats]:
        at, rows = Sums(offer.shape[1]), known.reshape(-1, known.shape[-1])
        size, by_time, overlap = (
            rows[:, part].sum(axis=1) for part in (at.flow, at.time_shift, at.offer_shift)
        )
        beta = np.maximum(by_time / np.maximum(overlap, 1e-300), 1e-6)
        utility, time = utility_terms(offer, time, scales, block.fixed_utility)
        utility = utility[:, : known.shape[1]].reshape(-1, at.routes)
        time = np.repeat(time, known.shape[1], axis=0).reshape(-1, at.routes)
        sums = sum_responses(np.arange(len(size) + 1), beta, utility, time, np.zeros(len(size), dtype=bool))
        surplus = size * np.logaddexp.reduce(utility - beta[:, None] * time, axis=1) / beta
        return (size[:, None] * sums).reshape(known.shape), surplus.reshape(len(scales), -1).sum(axis=1)

    return lambda offers, times: list(
        threads.map(lambda its: answer(*its), zip(blocks, answers, offers, times, strict=True))
    )


def direct_query(problem: Problem, blocks: Sequence[PairBlock]) -> Query:
    """Asks the users in this process, with no parties between."""
    users, by_block = problem.users, []
    for block in blocks:
        own = members(users.start, block.pairs)
        inside = users.participates[own]
        segments = LogitUsers.split(
            offsets(block.sizes), users.beta[own], [inside, ~inside][: 2 - inside.all()]
        )
        by_block.append(LogitUsers(segments, problem.view_scales, block.fixed_utility, block.at_site))
    return lambda offers, times: list(map(LogitUsers.query, by_block, offers, times))
