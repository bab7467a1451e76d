"""The equilibrium that shared offers lead to, in every view of the travellers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from distroute.arrays import Floats, members, offsets
from distroute.negotiation.budget import scaled_to_budget
from distroute.negotiation.equilibrium.adjoint import NetworkResponse
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.equilibrium.objective import inequity_of
from distroute.negotiation.equilibrium.survey import Loaded, LocalSurvey, Query, Survey
from distroute.negotiation.problem import Costs, Problem
from distroute.negotiation.users.views import LogitUsers
from distroute.network.equilibrium import Equilibrium, Loading, after_diversion, logit_equilibrium
from distroute.network.fixed_point import fixed_point

EXACT_UTILITY = 1e-10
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


def surveyed_equilibrium(
    problem: Problem,
    survey: Survey,
    start: Floats | None = None,
    near: Floats | None = None,
    *,
    precision: float = EXACT_UTILITY,
    is_logit: bool = True,
) -> OfferEquilibrium:
    """The equilibrium of each view under the survey's offers: x = load(time(x)).

    It begins at the link flows `start`, else at the response to the link times `near`, else at free flow.
    Either may be by link, or by view and link. `precision` is the error that may be left in a utility.
    """
    loader = _Loader(problem, survey.load)
    costs = loader.costs
    shape = loader.shape
    if start is not None:
        flow = np.broadcast_to(start, shape).ravel()
        loader.load(costs.time(flow))
    else:
        flow = loader.load(costs.time(0.0) if near is None else np.broadcast_to(near, shape).ravel()).flow
    tolerance = precision / loader.sensitivity().max()

    has_many_users = len(problem.users) >= _MANY_USERS * problem.routes.pair_count
    if start is None and near is None and (has_many_users or not is_logit):
        # The long way from free flow is much cheaper with one typical user for each pair.
        typical = _Loader(problem, survey.load_typical)
        rough = _ROUGH_UTILITY / precision * tolerance
        flow = logit_equilibrium(costs, typical.load, start=flow, tolerance=rough).flow
        loader = _Loader(problem, survey.load)
    if not is_logit:
        found = fixed_point(costs, loader.load, start=flow, tolerance=tolerance)
    elif start is None and near is not None:
        found = _from_times(loader, np.broadcast_to(near, shape).ravel(), tolerance)
    else:
        found = logit_equilibrium(costs, loader.load, start=flow, tolerance=tolerance)
    loader.load(found.time)

    flow = found.flow.reshape(shape)
    time = found.time.reshape(shape)
    moments = loader.responses.site_moments()
    paid = loader.responses.totals()[:, 0].tolist()
    # M = x . t, I = sum h offer, and E from the sites' moments
    view_costs = tuple(
        Costs(float(flow[view] @ time[view]), paid[view], inequity_of(moments[view], problem.site_weights))
        for view in range(shape[0])
    )
    correction = None if found.correction is None else found.correction[: shape[1]]
    return OfferEquilibrium(
        offers=survey.offers,
        equilibrium=replace(found, flow=flow[0], time=time[0], correction=correction),
        flow=flow,
        time=time,
        view_costs=view_costs,
        site_moments=moments,
        sensitivity=loader.sensitivity(),
        responses=loader.responses,
    )


def solve_equilibrium(
    problem: Problem,
    blocks: Sequence[PairBlock],
    offers: Floats,
    query: Query,
    start: Floats | None = None,
    **options: Any,
) -> OfferEquilibrium:
    """`surveyed_equilibrium` with the blocks in this process."""
    return surveyed_equilibrium(problem, LocalSurvey(problem, blocks, offers, query), start, **options)


def _from_times(loader: "_Loader", time: Floats, tolerance: float) -> Equilibrium:
    """Users overreact to a small error in link times, so the first Newton step is taken in the times."""
    costs = loader.costs
    loading = loader.load(time)
    flow = loading.flow
    error = costs.time(flow) - time
    if (residual := float(np.abs(error).max())) <= tolerance:
        return Equilibrium(flow, time, residual, 0, True)
    if np.abs(error).sum() < _NEAR * time.sum():
        # (I + D S) rise = error, and then x = x - S rise
        root = np.sqrt(np.maximum(costs.slope(flow), 0.0))
        right = np.divide(error, root, out=np.zeros_like(root), where=root > 1e-6 * root.max())
        diagonal = loading.diagonal() if loading.diagonal else None
        rise = root * after_diversion(root, loading.diversion, right, 1e-4, diagonal)
        flow = np.maximum(flow - loading.diversion(rise), flow / 2)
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


class _FirstDiagonal:
    """The diversion's diagonal costs several products, and the first is preconditioner enough for a solve."""

    def __init__(self) -> None:
        self._found: Floats | None = None

    def of(self, responses: NetworkResponse) -> Floats:
        if self._found is None:
            self._found = responses.diversion_diagonal().ravel()
        return self._found


class _Loader:
    """Treats the views as copies of the network side by side, so that one query serves them all."""

    def __init__(self, problem: Problem, load: Callable[[Floats], Loaded]):
        self._load = load
        self._problem = problem
        self.shape = len(problem.view_scales), problem.network.link_count
        self.costs = problem.costs.take(np.tile(np.arange(self.shape[1]), self.shape[0]))
        self.responses: NetworkResponse  # to the last loading
        self._diagonal = _FirstDiagonal()
        self._last: tuple[Floats, Loading] | None = None

    def load(self, link_time: Floats) -> Loading:
        if self._last and np.array_equal(link_time, self._last[0]):
            return self._last[1]
        flow, surplus, responses = self._load(link_time.reshape(self.shape))
        self.responses = responses
        shape = self.shape
        loading = Loading(
            flow=flow.ravel(),
            surplus=float(np.sum(surplus / self._problem.view_scales)),
            diversion=lambda rise: responses.diversion(rise.reshape(shape)).ravel(),
            diagonal=partial(self._diagonal.of, responses) if self._problem.is_large else None,
        )
        self._last = link_time, loading
        return loading

    def sensitivity(self) -> Floats:
        """Where users hardly weigh time, or never hesitate between routes, the trip time sets the scale."""
        assert self._last
        link_time, loading = self._last
        _, by_time, overlap = self.responses.totals().T
        spent = (link_time * loading.flow).reshape(self.shape).sum(axis=1)
        least = 0.2 * len(self._problem.users) / np.where(spent > 0, spent, 1.0)
        return np.maximum(by_time / np.where(overlap > 0, overlap, 1.0), least)


def direct_query(problem: Problem, blocks: Sequence[PairBlock]) -> Query:
    """Asks the users in this process, with no parties between."""
    users = problem.users
    by_block = []
    for block in blocks:
        own = members(users.start, block.pairs)
        inside = users.participates[own]
        segments = LogitUsers.split(
            offsets(block.sizes), users.beta[own], [inside, ~inside][: 2 - inside.all()]
        )
        by_block.append(LogitUsers(segments, problem.view_scales, block.fixed_utility, block.at_site))
    return lambda offers, times: list(map(LogitUsers.query, by_block, offers, times))
