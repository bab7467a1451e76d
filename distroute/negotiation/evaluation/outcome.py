"""The outcome of offers, added up from the shards: flows, costs, the guarantees, and who gains."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distroute.arrays import Floats, Ints, owners
from distroute.negotiation.equilibrium.solve import OfferEquilibrium
from distroute.negotiation.evaluation.audit import Offers, audit, failed_guarantees, user_cells
from distroute.negotiation.evaluation.distribution import Histogram, bin_count
from distroute.negotiation.evaluation.groups import UserGroups
from distroute.negotiation.evaluation.labels import LabelSums
from distroute.negotiation.evaluation.shard_sums import (
    Conditions,
    ShardSums,
    UserChoices,
    longest_trip,
    shard_sums,
    site_pairs,
)
from distroute.negotiation.problem import Costs, Problem
from distroute.negotiation.users.population import Runs
from distroute.negotiation.users.shard import UserModel

# Given a function and each shard's arguments by its number, it yields each number with the function's value.
Visit = Callable[[Callable[..., Any], Callable[[int], tuple[Any, ...]]], Iterable[tuple[int, Any]]]


@dataclass(frozen=True, eq=False)
class TrafficState:
    """The baseline, or the state under the offers."""

    conditions: Conditions
    costs: Costs
    link_flow: Floats
    link_time: Floats
    route_flow: Floats
    route_time: Floats
    site_times: dict[int, Histogram]  # of the site groups that have members


@dataclass(frozen=True, eq=False)
class Outcome:
    problem: Problem
    user_model: UserModel
    personal: Offers | None
    before: TrafficState
    after: TrafficState
    route_paid: Floats
    windfall: float  # the payments for what users did anyway
    worse_off: int
    clipped: int
    least_incentive: float
    max_logit_error: float
    max_envy: float
    groups: UserGroups | None
    group_sums: Floats
    label_sums: LabelSums  # empty unless the behaviour labels its users

    @property
    def states(self) -> tuple[TrafficState, TrafficState]:
        return self.before, self.after

    @property
    def failures(self) -> list[str]:
        failures = failed_guarantees(self.least_incentive, self.max_logit_error, self.max_envy)
        paid = self.after.costs.incentive_cost
        budget = self.problem.budget
        if budget is not None and paid > budget * (1 + 1e-6):
            failures.append(f"the payments of {paid:.6g} are above the budget of {budget:.6g}")
        return failures


def share_saved_net(before: Costs, after: Costs, value_of_time: float) -> float:
    saved = before.spent - after.spent + (before.tastes - after.tastes) - after.incentive_cost / value_of_time
    return saved / before.spent if before.spent else 0.0


def evaluate(
    problem: Problem,
    user_model: UserModel,
    shards: Sequence[tuple[Ints, Runs]],
    visit: Visit,
    before: OfferEquilibrium,
    after: OfferEquilibrium,
    personal: Offers | None,
    groups: UserGroups | None = None,
) -> Outcome:
    """`shards` gives each one's (pairs, routes) places in the route set, and its users."""
    conditions = [_conditions(problem, point) for point in (before, after)]
    envy = 0.0
    if personal:
        found = audit(problem, personal)
        time = found.route_time
        envy = found.max_envy
        conditions[1] = Conditions(0 * time, time, time, 0 * time)

    def arguments(number: int) -> tuple[Any, ...]:
        routes, runs = shards[number]
        own = None
        if personal:
            cells = user_cells(problem, runs.numbers).reshape(-1, routes.shape[1])
            own = UserChoices(personal.preference[cells], personal.incentive[cells])
        members = groups.members(runs) if groups else None
        return *(its.at(routes) for its in conditions), bins, own, problem.least_loss, members

    # Far above capacity the flows that users make differ from the solver's, and their times must be found.
    for _ in range(2 if any(its.correction.any() for its in conditions) else 1):
        bins = _site_bins(problem, conditions)
        if problem.peak:  # schedule delay adds to the routes' times
            longest = visit(longest_trip, lambda number: arguments(number)[:2])
            high = max(value for _, value in longest)
            bins = [(low, high, count) for low, _, count in bins]
        sums = _added(problem, shards, visit(shard_sums, arguments))
        met = (problem.incidence_at(point.time[0]) for point in (before, after))
        link_flow = [incidence.onto_links(flow) for incidence, flow in zip(met, sums.flow, strict=True)]
        link_time = [problem.link_model.time(flow) for flow in link_flow]
        route_time = [problem.incidence_at(time).along(time) for time in link_time]
        conditions = [
            its._replace(caused_time=time) for its, time in zip(conditions, route_time, strict=True)
        ]

    def traffic(state: int) -> TrafficState:
        times = {site: times for (its, site), times in sorted(sums.site_times.items()) if its == state}
        travel_time = float(sums.flow[state] @ route_time[state])
        paid = float(state * sums.paid.sum())
        costs = Costs(travel_time, paid, _inequity(problem, times))
        if problem.peak:
            spent, whole = sums.peak_costs[state].tolist()
            costs = replace(costs, schedule_delay=spent - travel_time, tastes=whole - spent)
        by_link = link_flow[state], link_time[state]
        return TrafficState(conditions[state], costs, *by_link, sums.flow[state], route_time[state], times)

    counts = sums.windfall, sums.worse_off, sums.clipped
    margins = sums.least_incentive, sums.logit_error, envy
    return Outcome(
        problem,
        user_model,
        personal,
        traffic(0),
        traffic(1),
        sums.paid,
        *counts,
        *margins,
        groups,
        sums.by_group,
        sums.by_label,
    )


def _conditions(problem: Problem, point: OfferEquilibrium) -> Conditions:
    state = point.equilibrium
    along = problem.incidence_at(state.time).along
    return Conditions(
        offer=point.offers,
        time=along(state.time),
        caused_time=along(problem.link_model.time(state.flow)),
        correction=np.zeros(len(point.offers)) if state.correction is None else along(state.correction),
    )


def _site_bins(problem: Problem, conditions: Sequence[Conditions]) -> list[tuple[float, float, int]]:
    """If no site group has members, all users are taken as one further group, for the report."""
    bins = []
    for pairs in site_pairs(problem.membership)[: len(problem.sites) + (not problem.membership.nnz)]:
        times = np.array([its.caused_time[pairs[owners(problem.offer_start)]] for its in conditions])
        low, high = (times.min(), times.max()) if pairs.any() else (0.0, 0.0)
        bins.append((low, high, bin_count(problem.users.counts[pairs].sum())))
    return bins


def _added(
    problem: Problem, shards: Sequence[tuple[Ints, Runs]], parts: Iterable[tuple[int, ShardSums]]
) -> ShardSums:
    """Histograms are large and add exactly, so they are added as they come; the rest in the shards' order."""
    total = ShardSums(np.array([problem.no_offers()] * 2), problem.no_offers(), {})
    kept = {}
    for number, part in parts:
        for key in list(part.site_times):
            times = part.site_times.pop(key)
            total.site_times[key] = total.site_times[key] + times if key in total.site_times else times
        kept[number] = part
    for number, (routes, _) in enumerate(shards):
        part = kept[number]
        total.flow[:, routes] += part.flow
        total.paid[routes] += part.paid
        total.peak_costs += part.peak_costs
        total.windfall += part.windfall
        total.worse_off += part.worse_off
        total.by_group = total.by_group + part.by_group
        total.by_label += part.by_label
        total.clipped += part.clipped
        total.least_incentive = min(total.least_incentive, part.least_incentive)
        total.logit_error = max(total.logit_error, part.logit_error)
    return total


def _inequity(problem: Problem, site_times: dict[int, Histogram]) -> float:
    """E. Equal times may differ by round-off, which must not become the yardstick E0."""
    return (
        sum(
            problem.sites[site].weight * 2 * float(times.count.sum()) ** 2 * times.variance
            for site, times in site_times.items()
            if site < len(problem.sites) and times.variance > 1e-12 * times.mean**2
        )
        + 0.0
    )
