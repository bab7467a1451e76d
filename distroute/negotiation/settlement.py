"""The state that shared offers lead to, once preferences and times agree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from distroute.arrays import Floats, members, offsets
from distroute.negotiation.audit import Offers, shared_offers
from distroute.negotiation.blocks import PairBlock, pair_blocks
from distroute.negotiation.problem import Costs, Problem
from distroute.negotiation.responses import Sums, shifted, sum_responses, survey_responses, time_moments
from distroute.network.equilibrium import Equilibrium, Loading, logit_equilibrium

# Given each block's offers and route times, each block's sums over users and their surplus.
Survey = Callable[[list[Floats], list[Floats]], list[tuple[Floats, float]]]

_UTILITY_TOLERANCE = 1e-10
_ROUGH_UTILITY = 1e-2
_CROWDED = 100  # users a pair


@dataclass(frozen=True, eq=False)
class Settlement:
    offers: Floats  # by route
    equilibrium: Equilibrium
    costs: Costs
    site_moments: Floats  # by site group: users, their time, its squares
    sensitivity: float  # a typical weight of time in utility, as the responses show it


def settle(
    problem: Problem,
    blocks: Sequence[PairBlock],
    offers: Floats,
    survey: Survey,
    start: Floats | None = None,
    near: Floats | None = None,
) -> Settlement:
    """The logit equilibrium under one offer a route. It learns about users only through `survey`.

    It begins at the link flows `start`, else at the response to the link times `near`, else at free flow.
    """
    block_offers = [offers[block.routes] for block in blocks]
    answers: list[tuple[PairBlock, Floats, Floats]] = []  # the last loading's sums and route times

    def on_links(route_values: Callable[[PairBlock, Floats, Sums], Floats]) -> Floats:
        total = np.zeros(problem.network.link_count)
        for block, sums, time in answers:
            total[block.links] += block.onto_links(route_values(block, sums, Sums(time.shape[1])))
        return total

    def diversion(rise: Floats) -> Floats:
        return on_links(lambda block, sums, at: shifted(sums[:, at.time_shift], block.along_routes(rise)))

    def load(link_time: Floats, ask: Survey = survey) -> Loading:
        times = [block.along_routes(link_time) for block in blocks]
        sums, surplus = zip(*ask(block_offers, times), strict=True)
        answers[:] = zip(blocks, sums, times, strict=True)
        return Loading(on_links(lambda block, sums, at: sums[:, at.flow]), sum(surplus), diversion)

    tolerance = _UTILITY_TOLERANCE / max(problem.users.beta.max(), 1e-12)
    cold = start is None and near is None
    if start is None:
        start = load(problem.costs.time(0.0) if near is None else near).flow
    if cold and len(problem.users) >= _CROWDED * problem.routes.pair_count:
        # The long way from free flow is much cheaper with one typical user for each pair.
        typical = partial(load, ask=_typical_survey([(sums, time.shape[1]) for _, sums, time in answers]))
        rough = _ROUGH_UTILITY / _UTILITY_TOLERANCE * tolerance
        start = logit_equilibrium(problem.costs, typical, start=start, tolerance=rough).flow
    equilibrium = logit_equilibrium(problem.costs, load, start=start, tolerance=tolerance)

    moments, totals = np.zeros((len(problem.sites), 3)), np.zeros(3)
    for (block, sums, time), offer in zip(answers, block_offers, strict=True):
        at = Sums(time.shape[1])
        moments += block.membership @ time_moments(sums, time)
        totals += [
            np.vdot(sums[:, at.flow], offer),
            sums[:, at.time_shift].sum(),
            sums[:, at.offer_shift].sum(),
        ]
    paid, by_time, by_offer = totals.tolist()
    travel_time = float(equilibrium.flow @ equilibrium.time)
    costs = Costs(travel_time, paid, inequity_of(moments, problem.site_weights))
    # Where users hardly weigh time, or never hesitate between routes, the trip time sets the scale.
    sensitivity = max(by_time / (by_offer or 1.0), 0.2 * len(problem.users) / (travel_time or 1.0))
    return Settlement(offers, equilibrium, costs, moments, sensitivity)


def _typical_survey(census: Sequence[tuple[Floats, int]]) -> Survey:
    """Answers as if all of a pair's users had the weight of time that its sums show."""
    crowds = []
    for sums, routes in census:
        at = Sums(routes)
        size, by_time, by_offer = (
            sums[:, part].sum(axis=1) for part in (at.flow, at.time_shift, at.offer_shift)
        )
        crowds.append((size[:, None], np.maximum(by_time / np.maximum(by_offer, 1e-300), 1e-6)))

    def survey(offers: list[Floats], times: list[Floats]) -> list[tuple[Floats, float]]:
        answers = []
        for (size, beta), offer, time in zip(crowds, offers, times, strict=True):
            sums = sum_responses(np.arange(len(size) + 1), beta, offer, time, np.zeros(len(size), dtype=bool))
            surplus = size[:, 0] @ (np.logaddexp.reduce(offer - beta[:, None] * time, axis=1) / beta)
            answers.append((size * sums, float(surplus)))
        return answers

    return survey


def inequity_of(moments: Floats, weights: Floats) -> float:
    """E from each site group's number of users, sum of times and sum of squared times."""
    users, total, squares = moments.T
    spread = users * squares - total**2
    return float(2 * weights @ np.where(spread > 1e-12 * users * squares, spread, 0.0))


def response_to(problem: Problem, offers: Floats) -> Offers:
    """Every user's preferences at the equilibrium under one offer a route, solved in this process."""
    blocks = pair_blocks(problem)
    time = settle(problem, blocks, offers, direct_survey(problem, blocks)).equilibrium.time
    return shared_offers(problem, offers, time)


def direct_survey(problem: Problem, blocks: Sequence[PairBlock]) -> Survey:
    """Asks the users in this process, with no parties between."""
    users = problem.users
    crowds = [(offsets(block.sizes), users.beta[members(users.start, block.pairs)]) for block in blocks]

    def survey(offers: list[Floats], times: list[Floats]) -> list[tuple[Floats, float]]:
        return [
            survey_responses(*crowd, offer, time, block.at_site)
            for block, crowd, offer, time in zip(blocks, crowds, offers, times, strict=True)
        ]

    return survey
