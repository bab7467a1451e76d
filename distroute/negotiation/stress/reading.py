"""A stored negotiation as a problem again, with its offers."""

from dataclasses import replace

import numpy as np
import polars as pl

from distroute.arrays import Floats, offsets, take_runs
from distroute.io.clock import shortest_span
from distroute.io.network_reader import read_costs
from distroute.io.scenario import Scenario
from distroute.negotiation.evaluation.personal import one_user_a_pair
from distroute.negotiation.peak.reading import read_peak
from distroute.negotiation.problem import Problem
from distroute.negotiation.users.population import Population, SampledUsers, Sampler, Users
from distroute.negotiation.verification.stored import StoredNegotiation


def problem_and_offers(stored: StoredNegotiation) -> tuple[Problem, Floats]:
    """The offers are by route, and in a peak by slot. Where they are personal, each user becomes a pair."""
    model = stored.model
    settings = stored.settings
    counts = sum(np.bincount(block.pair, minlength=model.routes.pair_count) for block in model.users())
    offers = model.offers
    users: Population
    span = None
    if stored.cells is None:
        ranges = settings.alpha_range, settings.beta_range
        arrivals = settings.peak.arrival_minutes if settings.peak else None
        sampler = Sampler(settings.seed, stored.user_count, *ranges, settings.participation, arrivals)
        users = SampledUsers(offsets(counts), sampler)
    else:
        (listed,) = model.users()
        order = np.argsort(listed.pair, kind="stable")
        beta = listed.beta[order]
        arrival = None if listed.arrival is None else listed.arrival[order]
        span = None if arrival is None else shortest_span(arrival)
        users = Users(pl.Series(order), offsets(counts), 0 * beta, beta, listed.participates[order], arrival)
        if not stored.shared:
            offers = take_runs(offers, np.append(listed.first_offer, len(offers)), order)
    problem = Problem(
        network=model.network,
        costs=read_costs(Scenario(stored.folder / "scenario")),
        routes=model.routes,
        users=users,
        sites=(),
        value_of_time=settings.value_of_time,
        equity_weight=0.0,
        logit_scale=model.scale,
        path_size=model.path_size,
        route_utility=model.utility,
        link_length=model.length,
        choice_model=model.choice_model,
    )
    if settings.peak:
        peak = read_peak(settings.peak, settings.minute, problem.costs, problem.routes, span)
        problem = replace(problem, peak=replace(peak, demand_hedge=()))
    return problem if stored.shared else one_user_a_pair(problem), offers
