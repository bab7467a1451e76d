"""The figures and tables of a peak, recomputed from its scenario and its offers."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats, Ints, members, owners
from distroute.io.clock import clock_column
from distroute.io.network_frames import link_frame, route_labels
from distroute.io.offer_frames import offer_frames
from distroute.negotiation.verification.figures import Bounds, Recomputed, route_frame
from distroute.negotiation.verification.peak.equilibrium import PeakPoint, equilibria, net_saving
from distroute.negotiation.verification.peak.model import PeakModel
from distroute.negotiation.verification.peak.open_network import (
    has_quicker_route,
    least_times,
    open_network,
    quickest_times,
)
from distroute.negotiation.verification.sites import inequity_of, site_frame
from distroute.negotiation.verification.stored import StoredNegotiation

_NO_FLOW = 1e-9  # of the users; `link_slots` ends with the last slot in which more enter a link
_NEVER_TAKEN = 1e-12  # the share of a route whose mean incentive means nothing


@dataclass(eq=False)
class _Users:
    """What a pass over the users gathers."""

    before: list[list[Floats]]  # by site group and block: the members' expected tau + S
    after: list[list[Floats]]
    worse_off: Ints = field(default_factory=lambda: np.zeros(2, int))  # beyond doubt, and at most
    least_incentive: float = np.inf
    logit_error: float = 0.0
    windfall: float = 0.0
    offered_to_others: float = 0.0
    failures: list[str] = field(default_factory=list)


def recompute_peak(stored: StoredNegotiation) -> Recomputed:
    settings = stored.settings
    assert settings.peak
    starts = stored.flows["baseline_flow"], stored.flows["flow"]
    model, before, after = equilibria(PeakModel.of(stored), *starts)
    users = _compare_users(stored, model, before, after)
    objective = _objective(stored, before, after, users)
    baseline_inequity = inequity_of(stored.sites, users.before)
    gap, with_quicker_route = _gaps(model, before, after)
    figures = {
        "objective": objective,
        "baseline_objective": 1 + settings.equity_weight * bool(baseline_inequity),
        "incentive_cost": after.incentive_cost,
        "inequity": inequity_of(stored.sites, users.after),
        "baseline_inequity": baseline_inequity,
        "least_incentive": users.least_incentive,
        "max_logit_error": users.logit_error,
        "max_envy": 0.0,  # a pair has one offer, and each user's mean incentives are checked against it
        "users": stored.user_count,
        "pairs": model.static.routes.pair_count,
        "route_set_gap": gap,
        **_time_figures(model, before, after, stored.user_count),
    }

    net = net_saving(before, after, settings.value_of_time)
    opened = open_network(model, before, after, by_slot_only=settings.peak.offers == "times")
    net_open = net_saving(*opened, settings.value_of_time)
    doubt = 0.02 * abs(net_open - net)  # of two routes as quick, either may be added
    views = list(_hedge_views(stored, model, before, after))
    saved = before.spent - after.spent
    programme: dict[str, Any] = {
        "share_saved": saved / before.spent,
        "share_saved_net": net,
        "share_saved_net_open": Bounds(net_open - doubt, net_open + doubt),
        "share_with_a_quicker_route": with_quicker_route / stored.user_count,
        "windfall_share": users.windfall / after.incentive_cost if after.incentive_cost > 0 else None,
        "share_worse_off": Bounds(*(users.worse_off / stored.user_count).tolist()),
        "hedged_objective": float(np.mean([objective, *(value for value, _ in views)])) if views else None,
    }
    if abs(saved) > 1e-9 * before.spent:  # else round-off decides whether any hours are saved
        hours = saved / settings.minute / 60
        programme["cost_per_hour_saved"] = after.incentive_cost / hours if hours > 0 else None

    routes = model.static.routes
    excess = before.trip_time - np.minimum.reduceat(before.trip_time, routes.pair_start[:-1])[routes.pair]
    relief = np.vdot(after.totals.flow, before.trip_time - after.trip_time)
    solved = {
        "the baseline": before.converged,
        "the offers": after.converged,
        "the open network": all(state.converged for state in opened),
        "a view of hedge": all(converged for _, converged in views),
    }
    return Recomputed(
        figures=figures,
        programme_figures=programme,
        baseline_figures={
            "share_saved_by_relief": float(relief / before.spent),
            "baseline_excess_time": float(np.vdot(before.totals.flow, excess) / stored.user_count),
        },
        tables={
            **_link_tables(model, before, after, stored.user_count),
            **_route_tables(model, before, after),
            "site_groups": site_frame(stored.sites, users.before, users.after),
        },
        offered_to_others=users.offered_to_others,
        round_off=0.0,
        unsolved=[name for name, converged in solved.items() if not converged],
        failures=(*users.failures[:1], *_forbidden_offers(model, settings.peak.offers)),
    )


def _time_figures(model: PeakModel, before: PeakPoint, after: PeakPoint, users: int) -> dict[str, Any]:
    empty = model.static.uses.along(model.free_flow_time)[:, None]
    doubt = 1e-8 * before.spent  # C may be near 0 although its terms are large
    figures: dict[str, Any] = {}
    for prefix, state in (("baseline_", before), ("", after)):
        figures[f"{prefix}travel_time"] = state.travel_time
        figures[f"{prefix}schedule_delay"] = state.spent - state.travel_time
        figures[f"{prefix}whole_cost"] = Bounds(state.whole_cost - doubt, state.whole_cost + doubt)
        figures[f"{prefix}mean_delay"] = float(np.vdot(state.totals.flow, state.trip_time - empty) / users)
    for end, slot in (("first", 0), ("last", -1)):
        most = max(state.totals.flow[:, slot].sum() for state in (before, after))
        figures[f"share_in_{end}_slot"] = float(most / users)
    return figures


def _gaps(model: PeakModel, before: PeakPoint, after: PeakPoint) -> tuple[float, float]:
    """`route_set_gap` under the offers, and the users with a quicker route in the state that has more."""
    routes = model.static.routes
    with_quicker_route = 0.0
    for state in (before, after):
        trips = np.add.reduceat(state.totals.flow, routes.pair_start[:-1])
        least = least_times(model, routes, state.time)
        quickest = np.minimum(quickest_times(model, state.time), least)
        with_quicker_route = max(with_quicker_route, float(trips[has_quicker_route(least, quickest)].sum()))
    return float(np.vdot(trips, least - quickest) / (np.vdot(trips, least) or 1.0)), with_quicker_route


def _compare_users(
    stored: StoredNegotiation, model: PeakModel, before: PeakPoint, after: PeakPoint
) -> _Users:
    routes = model.static.routes
    users = _Users([[] for _ in stored.sites], [[] for _ in stored.sites])
    totals = model.no_totals()
    least_offer = np.minimum.reduceat(model.offers.min(axis=1), routes.pair_start[:-1])
    blocks = zip(
        model.choose(before.trip_time, model.no_totals(), with_offers=False),
        model.choose(after.trip_time, totals, with_offers=True, baseline_time=before.trip_time),
        strict=True,
    )
    for (block, then), (_, now) in blocks:
        least = np.where(block.participates, least_offer[block.pair], 0.0).min()
        users.least_incentive = min(users.least_incentive, float(least))
        loss = then.logsum - now.logsum - model.static.scale * stored.settings.least_loss
        users.worse_off += [(loss > 2e-6).sum(), (loss > -2e-6).sum()]
        for site, earlier, later in zip(stored.sites, users.before, users.after, strict=True):
            visits = np.isin(routes.destination, site.nodes)[block.pair]
            earlier.append(then.spent[visits])
            later.append(now.spent[visits])
        if stated := stored.cells:  # listed users are one block
            user = owners(np.append(0, np.diff(routes.pair_start)[block.pair].cumsum()))
            users.logit_error = float(np.abs(stated.preference - now.share).max())
            others = stated.incentive[~block.participates[user]]
            users.offered_to_others = float(np.abs(others).max(initial=0.0))
            mean = now.paid / np.maximum(now.share, _NEVER_TAKEN)
            wrong = (now.share > _NEVER_TAKEN) & ~np.isclose(stated.incentive, mean, rtol=1e-6, atol=1e-7)
            if wrong.any():
                at = int(wrong.argmax())
                route = route_labels(routes)[int(members(routes.pair_start, block.pair)[at])]
                users.failures.append(
                    f"offers: a user's incentive on route {route!r} is {stated.incentive[at]:.8g}, but its "
                    f"pair's offers come to {mean[at]:.8g} over the slots"
                )
    users.windfall = float(totals.windfall.sum())
    return users


def _forbidden_offers(model: PeakModel, kind: str) -> Iterator[str]:
    routes = model.static.routes
    if kind == "routes" and not np.allclose(model.offers, model.offers[:, :1]):
        yield "the offers differ between slots, although peak.offers is routes"
    if kind == "times" and not np.allclose(model.offers, model.offers[routes.pair_start[routes.pair]]):
        yield "the offers differ between a pair's routes, although peak.offers is times"


def _objective(stored: StoredNegotiation, before: PeakPoint, after: PeakPoint, users: _Users) -> float:
    """J = 1 - share_saved_net + kappa E / E0."""
    baseline = inequity_of(stored.sites, users.before)
    ratio = inequity_of(stored.sites, users.after) / baseline if baseline else 0.0
    settings = stored.settings
    return 1 - net_saving(before, after, settings.value_of_time) + settings.equity_weight * ratio


def _hedge_views(
    stored: StoredNegotiation, model: PeakModel, before: PeakPoint, after: PeakPoint
) -> Iterator[tuple[float, bool]]:
    """J at each further logit scale and demand, and whether its equilibria were found."""
    settings = stored.settings
    assert settings.peak
    static = model.static
    views = [replace(model, static=replace(static, scale=factor * static.scale)) for factor in settings.hedge]
    views += map(model.with_demand, settings.peak.demand_hedge)
    for guess in views:
        view, then, now = equilibria(guess, before.flow, after.flow)
        users = _compare_users(replace(stored, cells=None), view, then, now)
        yield _objective(stored, then, now, users), then.converged and now.converged


def _starts(model: PeakModel, count: int, repeats: int) -> pl.Series:
    """The clock times of the first `count` slots, again and again."""
    clock = clock_column(model.first_slot + model.slot_minutes * np.arange(count))
    return clock.gather(np.tile(np.arange(count), repeats))


def _route_tables(model: PeakModel, before: PeakPoint, after: PeakPoint) -> dict[str, pl.DataFrame]:
    count = model.static.routes.route_count
    flow = after.totals.flow.ravel()
    paid = after.totals.paid.ravel()
    alternatives = route_frame(model.static)[np.repeat(np.arange(count), model.slots)].with_columns(
        departure=_starts(model, model.slots, count),
        flow=flow,
        time=after.trip_time.ravel(),
        incentive=paid / np.maximum(flow, 1e-300),
        baseline_flow=before.totals.flow.ravel(),
        baseline_time=before.trip_time.ravel(),
    )
    return offer_frames(alternatives, paid, model.offers.ravel())


def _link_tables(
    model: PeakModel, before: PeakPoint, after: PeakPoint, users: int
) -> dict[str, pl.DataFrame]:
    network = model.static.network
    entered = np.flatnonzero((before.flow + after.flow).sum(axis=0) > _NO_FLOW * users)
    cells = max(model.slots, int(entered.max(initial=0)) + 1)
    by_cell: dict[str, Any] = {
        "link_id": pl.Series(network.link_ids).gather(np.repeat(np.arange(network.link_count), cells)),
        "slot": _starts(model, cells, network.link_count),
    }
    by_link = {}
    for prefix, state in (("", after), ("baseline_", before)):
        columns = {"flow": state.flow, "time": state.time, "queue": model.queues(state.flow)[1]}
        by_cell |= {prefix + name: values[:, :cells].ravel() for name, values in columns.items()}
        flow = state.flow.sum(axis=1)
        mean_time = (state.flow * state.time).sum(axis=1) / np.where(flow > 0, flow, 1.0)
        by_link[f"{prefix}flow"] = flow
        by_link[f"{prefix}time"] = np.where(flow > 0, mean_time, state.time[:, 0])
        by_link[f"{prefix}total_flow"] = flow + model.background * model.slots * model.slot_minutes / 60
    return {"link_flows": link_frame(network, **by_link), "link_slots": pl.DataFrame(by_cell)}
