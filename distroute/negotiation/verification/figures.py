"""The figures and tables of a negotiation, recomputed from its scenario, offers and preferences."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.special import logsumexp

from distroute.arrays import Flags, Floats, Ints, members, offsets, sum_by
from distroute.io.network_frames import link_frame, node_labels, route_labels
from distroute.io.offer_frames import offer_frames
from distroute.negotiation.settings import MINUTES_IN
from distroute.negotiation.verification.equilibrium import (
    TrafficPoint,
    equilibrium,
    open_network,
    quicker_routes,
    shares_saved,
)
from distroute.negotiation.verification.model import Model, Totals
from distroute.negotiation.verification.sites import inequity_of, site_frame
from distroute.negotiation.verification.stored import StatedOffers, StoredNegotiation, read_route_column
from distroute.network.paths import pair_costs


class Bounds(NamedTuple):
    """A figure that round-off leaves uncertain."""

    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Recomputed:
    figures: dict[str, Any]  # those of every release
    programme_figures: dict[str, Any]  # those that the first release did not give
    baseline_figures: dict[str, float]  # nor the second
    tables: dict[str, pl.DataFrame]
    offered_to_others: float  # the largest incentive of a user who does not take part
    round_off: float  # in a utility
    unsolved: list[str]  # the equilibria that were not found
    failures: tuple[str, ...] = ()  # that no figure or table shows


def recompute(stored: StoredNegotiation) -> Recomputed:
    if not stored.logit:
        return _without_logit(stored)
    model, settings, cells = stored.model, stored.settings, stored.cells
    before = equilibrium(model, stored.flows["baseline_flow"], with_offers=False)
    after = (
        _state_of_cells(model, cells) if cells else equilibrium(model, stored.flows["flow"], with_offers=True)
    )
    users = _compare_users(stored, before, after, cells)
    grown = quicker_routes(model, before.time, after.time)
    figures, programme = _figures(
        stored, before, after, users, inequity_of(stored.sites, users.before), grown.grew
    )

    opened = open_network(model, before, after, grown)
    net_open = shares_saved(*opened, settings.value_of_time)[1]
    doubt = 0.02 * abs(net_open - programme["share_saved_net"])  # of two routes as quick, either may be added
    views = list(_hedge_views(stored, before, after))
    objectives = [figures["objective"], *(value for value, _ in views)]
    programme |= {
        "share_saved_net_open": Bounds(net_open - doubt, net_open + doubt),
        "windfall_share": users.windfall / after.incentive_cost if after.incentive_cost > 0 else None,
        "share_worse_off": Bounds(*(users.worse_off / stored.user_count).tolist()),
        "hedged_objective": float(np.mean(objectives)) if views else None,
    }
    solved = {
        "the baseline": before.converged,
        "the offers": after.converged,
        "the open network": all(state.converged for state in opened),
        "a view of hedge": all(converged for _, converged in views),
    }
    unsolved = [name for name, converged in solved.items() if not converged]
    tables = _tables(stored, before, after, users)
    baseline = _baseline_figures(stored, before, after)
    return Recomputed(
        figures, programme, baseline, tables, users.offered_to_others, users.round_off, unsolved
    )


def _without_logit(stored: StoredNegotiation) -> Recomputed:
    """Under another behaviour the choices are taken as stated, and only what follows from them is found."""
    model, cells = stored.model, stored.cells
    stated = partial(read_route_column, stored.folder, "route_flows", routes=model.routes)
    before = _state_of_routes(model, stated("baseline_flow"), 0.0)
    after = (
        _state_of_cells(model, cells)
        if cells
        else _state_of_routes(model, stated("flow"), stated("incentive"))
    )
    users = _compare_users(stored, before, after, cells)
    grew = quicker_routes(model, before.time, after.time).grew
    baseline_inequity = stored.summary.get("baseline_inequity") or 0.0
    figures, programme = _figures(stored, before, after, users, baseline_inequity, grew)
    unknown = {"max_logit_error", "baseline_inequity", "baseline_mean_time", "baseline_gini"}
    unknown |= set() if stored.shared else {"max_envy"}
    unknown |= set() if cells or not stored.sites else {"objective", "inequity", "mean_time", "gini"}
    tables = {
        name: table.drop(unknown, strict=False)
        for name, table in _tables(stored, before, after, users).items()
    }
    figures = {name: value for name, value in figures.items() if name not in unknown}
    baseline = _baseline_figures(stored, before, after)
    return Recomputed(figures, programme, baseline, tables, users.offered_to_others, users.round_off, [])


def _baseline_figures(
    stored: StoredNegotiation, before: TrafficPoint, after: TrafficPoint
) -> dict[str, float]:
    routes = stored.model.routes
    quickest = np.minimum.reduceat(before.route_time, routes.pair_start[:-1])
    excess = before.totals.flow @ (before.route_time - quickest[routes.pair])
    relief = after.totals.flow @ (before.route_time - after.route_time)
    return {
        "share_saved_by_relief": float(relief / (before.travel_time or 1.0)),
        "baseline_excess_time": float(excess / stored.user_count),
    }


def _figures(
    stored: StoredNegotiation,
    before: TrafficPoint,
    after: TrafficPoint,
    users: "_Users",
    baseline_inequity: float,
    has_quicker_route: Flags,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """What needs no further equilibrium: the figures of every release, then those of the programme."""
    model, settings, inequity = stored.model, stored.settings, inequity_of(stored.sites, users.after)
    figures = {
        "objective": _objective(stored, before, after, baseline_inequity, inequity),
        "baseline_objective": 1 + settings.equity_weight * bool(baseline_inequity),
        "travel_time": after.travel_time,
        "baseline_travel_time": before.travel_time,
        "incentive_cost": after.incentive_cost,
        "inequity": inequity,
        "baseline_inequity": baseline_inequity,
        "least_incentive": users.least_incentive,
        "max_logit_error": users.logit_error,
        "max_envy": 0.0 if stored.shared else _greatest_envy(stored, after.route_time),
        "users": stored.user_count,
        "pairs": model.routes.pair_count,
        "route_set_gap": _route_set_gap(model, after, users.by_pair),
    }
    saved, net = shares_saved(before, after, settings.value_of_time)
    hours = (before.travel_time - after.travel_time) * MINUTES_IN[settings.time_unit] / 60
    quicker = float(users.by_pair[has_quicker_route].sum() / stored.user_count)
    programme: dict[str, Any] = {
        "share_saved": saved,
        "share_saved_net": net,
        "share_with_a_quicker_route": quicker,
    }
    if abs(saved) > 1e-9:  # else round-off decides whether any hours are saved
        programme["cost_per_hour_saved"] = after.incentive_cost / hours if hours > 0 else None
    return figures, programme


def _state_of_cells(model: Model, cells: StatedOffers) -> TrafficPoint:
    """The flows that the stated preferences add up to, and their times."""
    route = np.concatenate([members(model.routes.pair_start, block.pair) for block in model.users()])
    flow, paid = (
        sum_by(route, weight * cells.preference, model.routes.route_count)
        for weight in (1.0, cells.incentive)
    )
    return _state_of_routes(model, flow, paid / np.maximum(flow, 1e-300))


def _state_of_routes(model: Model, route_flow: Floats, mean_incentive: Floats | float) -> TrafficPoint:
    time = model.links.time(flow := model.uses.onto(route_flow))
    return TrafficPoint(
        flow, time, model.uses.along(time), Totals(route_flow, route_flow * mean_incentive, np.zeros(0)), True
    )


@dataclass(eq=False)
class _Users:
    """What a pass over the users gathers."""

    by_pair: Ints
    before: list[list[Floats]]  # by site group and block: the members' expected times
    after: list[list[Floats]]
    worse_off: Ints = field(default_factory=lambda: np.zeros(2, int))  # beyond doubt, and at most
    least_incentive: float = np.inf
    logit_error: float = 0.0
    windfall: float = 0.0
    offered_to_others: float = 0.0
    round_off: float = 0.0


def _compare_users(
    stored: StoredNegotiation, before: TrafficPoint, after: TrafficPoint, stated: StatedOffers | None
) -> _Users:
    """Preferences under the offers are those `stated`, or without them the logit's."""
    model, routes, first = stored.model, stored.model.routes, 0
    users = _Users(np.zeros(routes.pair_count, int), [[] for _ in stored.sites], [[] for _ in stored.sites])
    for block in model.users():
        route, sizes = members(routes.pair_start, block.pair), np.diff(routes.pair_start)[block.pair]
        then = model.choose(block, before.route_time, model.no_totals(), with_offers=False)
        now = model.choose(block, after.route_time, model.no_totals(), with_offers=True)
        cells, first = slice(first, first + len(route)), first + len(route)
        share = stated.preference[cells] if stated else now.share
        inside = np.repeat(block.participates, sizes)
        incentive = stored.cells.incentive[cells] if stored.cells else model.offers[route] * inside
        users.least_incentive = min(users.least_incentive, float(incentive.min()))
        users.by_pair += np.bincount(block.pair, minlength=routes.pair_count)
        users.logit_error = max(users.logit_error, float(np.abs(share - now.share).max()))
        users.windfall += float(incentive @ np.minimum(share, then.share))
        others = np.abs(incentive[~inside]).max(initial=0.0)
        users.offered_to_others = max(users.offered_to_others, float(others))
        round_off = float(np.finfo(float).eps * model.scale * block.beta.max() * after.route_time.max())
        users.round_off, loss = max(users.round_off, round_off), then.logsum - now.logsum
        if stored.states_relief:
            loss = loss - model.scale * stored.settings.least_loss
            users.worse_off += [(loss > 2e-6 + 1e3 * round_off).sum(), (loss > -2e-6 - 1e3 * round_off).sum()]
        else:
            users.worse_off += [(loss > 2e-6 + 1e3 * round_off).sum(), (loss > 1e-11 - 1e2 * round_off).sum()]
        for times, shares, state in ((users.before, then.share, before), (users.after, share, after)):
            trip_time = np.add.reduceat(shares * state.route_time[route], offsets(sizes)[:-1])
            for site, own in zip(stored.sites, times, strict=True):
                own.append(trip_time[np.isin(routes.destination, site.nodes)[block.pair]])
    return users


def _objective(
    stored: StoredNegotiation,
    before: TrafficPoint,
    after: TrafficPoint,
    baseline_inequity: float,
    inequity: float,
) -> float:
    equity = stored.settings.equity_weight * inequity / baseline_inequity if baseline_inequity else 0.0
    return 1 - shares_saved(before, after, stored.settings.value_of_time)[1] + equity


def _hedge_views(
    stored: StoredNegotiation, before: TrafficPoint, after: TrafficPoint
) -> Iterator[tuple[float, bool]]:
    """J at each further factor on the logit scale, and whether its equilibria were found."""
    for factor in stored.settings.hedge:
        view = replace(stored, model=replace(stored.model, scale=factor * stored.model.scale))
        then = equilibrium(view.model, before.flow, with_offers=False)
        now = equilibrium(view.model, after.flow, with_offers=True)
        users = _compare_users(view, then, now, None)
        inequities = inequity_of(view.sites, users.before), inequity_of(view.sites, users.after)
        yield _objective(view, then, now, *inequities), then.converged and now.converged


def _greatest_envy(stored: StoredNegotiation, route_time: Floats) -> float:
    """Among the participants of a pair, in money. Offers are personal here, so all users are at hand."""
    model, envy = stored.model, 0.0
    (block,) = model.users()
    inside = np.flatnonzero(block.participates)
    inside = inside[np.argsort(block.pair[inside], kind="stable")]
    for who in np.split(inside, np.flatnonzero(np.diff(block.pair[inside])) + 1):
        own = np.arange(*model.routes.pair_start[block.pair[who[0]] :][:2])
        offers = model.scale * model.offers[block.first_offer[who, None] + np.arange(len(own))]
        rest = model.fixed_utility[own] - model.scale * np.outer(block.beta[who], route_time[own])
        best = np.max([logsumexp(other + rest, axis=1) for other in np.unique(offers, axis=0)], axis=0)
        envy = max(envy, float((best - logsumexp(offers + rest, axis=1)).max()) / model.scale)
    return envy


def _route_set_gap(model: Model, state: TrafficPoint, users: Ints) -> float:
    routes = model.routes
    within = np.minimum.reduceat(state.route_time, routes.pair_start[:-1])
    least = pair_costs(model.network, state.time, routes.origin, routes.destination)
    return float(users @ np.maximum(within - least, 0.0) / (users @ within or 1.0))


def route_frame(model: Model, **columns: Floats) -> pl.DataFrame:
    """In `link_ids` stands the route's number, since the text of a region's routes takes gigabytes."""
    routes = model.routes
    return pl.DataFrame(
        {
            "route_id": route_labels(routes),
            "origin": node_labels(model.network, routes.origin[routes.pair]),
            "destination": node_labels(model.network, routes.destination[routes.pair]),
            "link_ids": np.arange(routes.route_count),
            **columns,
        }
    )


def _tables(
    stored: StoredNegotiation, before: TrafficPoint, after: TrafficPoint, users: _Users
) -> dict[str, pl.DataFrame]:
    network = stored.model.network
    totals = after.totals
    by_route = route_frame(
        stored.model,
        flow=totals.flow,
        time=after.route_time,
        incentive=totals.paid / np.maximum(totals.flow, 1e-300),
        baseline_flow=before.totals.flow,
        baseline_time=before.route_time,
    )
    return {
        "link_flows": link_frame(
            network,
            flow=after.flow,
            time=after.time,
            baseline_flow=before.flow,
            baseline_time=before.time,
            total_flow=after.flow + stored.model.links.background,
            baseline_total_flow=before.flow + stored.model.links.background,
        ),
        **offer_frames(
            by_route, totals.paid, stored.model.offers if stored.shared and not stored.personal else None
        ),
        "site_groups": site_frame(stored.sites, users.before, users.after),
    }
