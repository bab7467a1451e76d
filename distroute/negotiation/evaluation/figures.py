"""The figures, tables and warnings of a result, from its outcome."""

from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Ints
from distroute.io.network_frames import link_frame
from distroute.negotiation.baseline import baseline_warnings
from distroute.negotiation.evaluation.outcome import Outcome, share_saved_net
from distroute.negotiation.evaluation.peak_figures import (
    link_slots,
    over_the_peak,
    peak_figures,
    peak_warnings,
)
from distroute.negotiation.problem import Objective
from distroute.negotiation.settings import MINUTES_IN, NegotiateSettings

_MOST_WITH_A_QUICKER_ROUTE = 0.005


def outcome_figures(outcome: Outcome, settings: NegotiateSettings) -> dict[str, Any]:
    problem = outcome.problem
    before = outcome.before.costs
    after = outcome.after.costs
    objective = Objective(before, problem.value_of_time, problem.equity_weight)
    saved = before.spent - after.spent
    paid = after.incentive_cost
    hours = saved * MINUTES_IN[settings.time_unit] / 60
    return {
        "share_saved": saved / before.spent if before.spent else 0.0,
        "share_saved_net": share_saved_net(before, after, problem.value_of_time),
        "share_saved_by_relief": _relief(outcome) / before.spent if before.spent else 0.0,
        "baseline_excess_time": _baseline_excess(outcome) / len(problem.users),
        "cost_per_hour_saved": paid / hours if hours > 0 else None,
        "windfall_share": outcome.windfall / paid if paid else None,
        "share_worse_off": outcome.worse_off / len(problem.users),
        "objective": objective(after),
        "baseline_objective": objective(before),
        "travel_time": after.travel_time,
        "incentive_cost": paid,
        "inequity": after.inequity,
        **(peak_figures(outcome) if problem.peak else {}),
        "baseline_travel_time": before.travel_time,
        "baseline_inequity": before.inequity,
        "least_incentive": outcome.least_incentive,
        "max_logit_error": outcome.max_logit_error,
        "max_envy": outcome.max_envy,
        "users": len(problem.users),
        "pairs": problem.routes.pair_count,
    }


def _relief(outcome: Outcome) -> float:
    """sum_p h_p (baseline t_p - t_p): the time that quicker roads save the flows under the offers."""
    if outcome.problem.peak:  # a trip meets other cells than it did
        return float(outcome.after.route_flow @ (outcome.before.route_time - outcome.after.route_time))
    return float(outcome.after.link_flow @ (outcome.before.link_time - outcome.after.link_time))


def _baseline_excess(outcome: Outcome) -> float:
    """The time that all travellers spend above their pair's quickest route."""
    routes = outcome.problem.routes
    time = outcome.before.route_time.reshape(routes.route_count, -1)
    quickest = np.minimum.reduceat(time, routes.pair_start[:-1])
    return float(outcome.before.route_flow @ (time - quickest[routes.pair]).ravel())


def outcome_tables(outcome: Outcome, link_rsu: Ints) -> dict[str, Any]:
    """Those that do not grow with the routes or the users."""
    return {
        "link_flows": _link_table(outcome, link_rsu),
        "link_slots": link_slots(outcome) if outcome.problem.peak else None,
        "site_groups": _site_table(outcome),
    }


def _link_table(outcome: Outcome, link_rsu: Ints) -> pl.DataFrame:
    problem = outcome.problem
    by_link = [(state.link_flow, state.link_time) for state in outcome.states]
    background = problem.costs.background
    if peak := problem.peak:
        by_link = [over_the_peak(flow, time, peak.cells) for flow, time in by_link]
        background = background * peak.slots * peak.slot_minutes / 60
    (baseline_flow, baseline_time), (flow, time) = by_link
    return link_frame(
        problem.network,
        flow=flow,
        time=time,
        baseline_flow=baseline_flow,
        baseline_time=baseline_time,
        rsu=link_rsu + 1,
        total_flow=flow + background,
        baseline_total_flow=baseline_flow + background,
    )


def outcome_warnings(
    outcome: Outcome, figures: dict[str, Any], settings: NegotiateSettings, closes: bool
) -> list[str]:
    """`figures` are the result's, those of the open network among them."""
    warnings = [f"A guarantee does not hold: {failure}." for failure in outcome.failures]
    net, left, quicker = (
        figures[name] for name in ("share_saved_net", "share_saved_net_open", "share_with_a_quicker_route")
    )
    is_lost = left < net - 1e-9 and left < max(net / 2, 0)
    if is_lost or quicker > _MOST_WITH_A_QUICKER_ROUTE:
        mend = " Closed sets, the default without routes.csv, avoid that." * (not closes)
        warnings.append(
            f"The route set leaves out good routes: {quicker:.1%} of the users have a quicker one. "
            f"Once they may take it, the net saving of {net:.2%} becomes {left:.2%}"
            f"{', which is a loss' if left < 0 else ''}.{mend}"
        )
    warnings += baseline_warnings(figures, settings, closes)
    if outcome.problem.peak:
        warnings += peak_warnings(outcome, figures)
    if outcome.clipped:
        warnings.append(
            f"{outcome.clipped:,} users have a beta outside beta_range, to which privacy_epsilon clips it; "
            "give a range that holds them."
        )
    if not outcome.user_model.is_logit:
        warnings.append(
            "Users do not choose by logit here. max_logit_error is the distance from their own behaviour, "
            "share_worse_off still uses the logit's logsum, and verify cannot check their choices."
        )
    return warnings


def gain_warnings(
    outcome: Outcome, figures: dict[str, Any], falls_back_to_zero: bool, minimises: str | None
) -> list[str]:
    """If the offers gain nothing. The last two arguments are what the protocol declares."""
    if not (outcome.personal or outcome.after.conditions.offer.any()):
        hint = "" if falls_back_to_zero else " A protocol's result is what its groups leave in `offer`."
        return [f"No offers were found that beat the baseline, so all are zero.{hint}"]
    if outcome.problem.is_hedged or figures["objective"] <= figures["baseline_objective"] + 1e-9:
        return []
    cause = f": the protocol lowers {minimises}, and not the real one" if minimises else ""
    return [
        f"In real payments these offers score {figures['objective']:.6g}, worse than the "
        f"{figures['baseline_objective']:.6g} of no incentives{cause}."
    ]


def _site_table(outcome: Outcome) -> pl.DataFrame:
    rows = []
    for index, site in enumerate(outcome.problem.sites):
        if index in outcome.after.site_times:
            then, now = (state.site_times[index] for state in outcome.states)
            rows.append(
                (site.name, site.weight, int(now.count.sum()), now.mean, then.mean, now.gini, then.gini)
            )
    figures = dict.fromkeys(("mean_time", "baseline_mean_time", "gini", "baseline_gini"), pl.Float64)
    return pl.DataFrame(
        rows, {"group": pl.String, "weight": pl.Float64, "users": pl.Int64} | figures, orient="row"
    )
