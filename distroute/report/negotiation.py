"""The page of a negotiation."""

import numpy as np
import polars as pl

from distroute.negotiation.evaluation.audit import TOLERANCE
from distroute.negotiation.evaluation.distribution import Histogram
from distroute.negotiation.result import NegotiationResult
from distroute.report.charts import Axis, Chart
from distroute.report.fit import fit_part
from distroute.report.offers import groups_part, largest_offers_part
from distroute.report.page import Part, Picture, Tile, number, render_page
from distroute.report.peak import PEAK_MEANINGS, peak_parts, schedule_delay_tile
from distroute.report.pictures import BLUE, GREY, ORANGE, link_map
from distroute.report.radio import coverage_part
from distroute.report.sentences import about_negotiation, amount, percent, time_name

_MOST_LORENZ_CURVES = 8
_PROGRAMME = {
    "share_saved": "travel time saved, as a share of that with no incentives",
    "share_saved_net": "the same, less the payments at the value of time",
    "share_saved_net_open": "the net saving once travellers may take any quicker route",
    "share_saved_by_relief": "the part of the travel time saved that comes from quicker roads",
    "baseline_excess_time": "with no incentives, a traveller's mean time above the quickest route",
    "share_with_a_quicker_route": "travellers who have a route outside their set that is over 1% quicker",
    "cost_per_hour_saved": "the payments over the hours saved",
    "windfall_share": "the part of the payments that goes to choices made anyway",
    "share_worse_off": "travellers who lose over a hundredth of a minute's worth",
    "budget": "the most that the expected payments may be",
    "hedged_objective": "the mean objective over the logit scales that were hedged against",
}
_TRAFFIC = {
    "messages_per_round": "messages a round",
    "bytes_per_round": "bytes a round",
    "messages": "messages in all",
    "lost": "lost in all",
    "late": "late in all",
}
_PARTIES = {"users": "users", "groups": "OD groups", "rsus": "roadside units", "coordinator": "coordinator"}


def render(result: NegotiationResult) -> str:
    parts = [
        *(peak_parts(result) if result.settings.peak else ()),
        _programme(result),
        largest_offers_part(result),
        groups_part(result),
        fit_part(result),
        _guarantees(result),
        _flows(result),
        _fairness(result),
        _convergence(result),
    ]
    parts += [_personal_offers(result), _traffic(result), coverage_part(result)]
    kind = "Incentives on routes and times" if result.settings.peak else "Route incentives"
    title = f"{kind} for {result.users:,} travellers"
    return render_page(
        result, title, " ".join(about_negotiation(result)), _tiles(result), [part for part in parts if part]
    )


def _share(after: float, before: float) -> str:
    return percent(abs(after / before - 1) if before else 0.0)


def _tiles(result: NegotiationResult) -> list[Tile]:
    unit, users = result.settings.time_unit, result.users
    before, after = result.baseline_travel_time, result.travel_time
    paid, currency = result.incentive_cost, result.settings.currency or ""
    net = result.share_saved_net
    trips = f"the mean trip goes from {number(before / users)} to {number(after / users)} {unit}"
    tiles = [
        Tile("Time saved" if after <= before else "Time added", _share(after, before), trips),
        *([schedule_delay_tile(result)] if result.settings.peak else []),
        Tile("Money paid", f"{amount(paid)} {currency}".strip(), f"{amount(paid / users)} a traveller"),
        Tile(
            "Net saving" if net >= 0 else "Net loss",
            percent(abs(net)),
            f"of {time_name(result.settings.peak is not None)}, after the payments",
        ),
    ]
    if result.baseline_inequity:
        label = "Inequity cut" if result.inequity <= result.baseline_inequity else "Inequity added"
        note = "in the squared gaps between trip times to the same sites"
        tiles.append(Tile(label, _share(result.inequity, result.baseline_inequity), note))
    note = f"{result.baseline_objective:.4f} with no incentives; lower is better"
    return [*tiles, Tile("Objective", f"{result.objective:.4f}", note)]


def _programme(result: NegotiationResult) -> Part:
    summary, settings = result.summary, result.settings
    summary["budget"] = settings.budget
    rows = [
        (name, percent(summary[name]) if "share" in name else number(summary[name]), meaning)
        for name, meaning in (_PROGRAMME | PEAK_MEANINGS if settings.peak else _PROGRAMME).items()
        if summary.get(name) is not None
    ]
    text = (
        "This saving has not been stressed: it holds if the demand, the roads and the travellers' choices "
        "are as assumed. Run distroute stress on this result's folder to see what is left when they are not."
    )
    if settings.hedge:
        factors = ", ".join(f"{factor:g}" for factor in settings.hedge)
        text += f" The offers were hedged against a logit scale of {factors} times the stated one."
    if settings.peak and settings.peak.demand_hedge:
        factors = ", ".join(f"{factor:g}" for factor in settings.peak.demand_hedge)
        text += f" They were hedged against a demand of {factors} times the stated one."
    tables = [pl.DataFrame(rows, ["figure", "value", "meaning"], orient="row")] if rows else []
    return Part("How far the saving can be trusted", text, tables)


def _guarantees(result: NegotiationResult) -> Part:
    least, error, envy = result.least_incentive, result.max_logit_error, result.max_envy
    limit = f"at most {TOLERANCE:g}"
    rows = [
        ("No one is charged", "least incentive", least, "at least 0", least >= 0),
        ("Everyone chooses freely", "largest gap to the logit choice", error, limit, error <= TOLERANCE),
        ("No one envies another's offer", "largest envy within an OD pair", envy, limit, envy <= TOLERANCE),
    ]
    table = pl.DataFrame(rows, ["guarantee", "measure", "measured", "required", "holds"], orient="row")
    text = "Each is recomputed for every traveller. The command distroute verify repeats this from the files."
    return Part("Three guarantees", text, [table])


def _flows(result: NegotiationResult) -> Part:
    links = result.link_flows.with_columns(change=pl.col("flow") - pl.col("baseline_flow"))
    caption = "Change in flow against no incentives: blue links lose traffic, orange links gain it."
    names = {
        "link_id": "link",
        "from_node_id": "from",
        "to_node_id": "to",
        "baseline_flow": "flow before",
        "flow": "flow after",
        "baseline_time": "time before",
        "time": "time after",
    }
    figures = {label: links[column] for column, label in list(names.items())[3:]}
    change = links["change"].to_numpy()
    picture = link_map(
        result.problem.network, change, "change in flow", caption, signed=True, figures=figures
    )
    largest = links.sort(pl.col("change").abs(), descending=True, maintain_order=True).head(8)
    text = "These links change most." + ("" if picture else " There is no map, as nodes have no coordinates.")
    return Part("Where traffic moves", text, [largest.select(*names).rename(names)], [picture])


def _fairness(result: NegotiationResult) -> Part:
    before, after = (state.site_times for state in result.outcome.states)
    labels = [*(site.name for site in result.problem.sites), "all travellers"]
    groups = [(labels[site], before[site], after[site]) for site in after]
    names = {
        "group": "site group",
        "users": "travellers",
        "baseline_mean_time": "mean time before",
        "mean_time": "mean time after",
        "baseline_gini": "Gini before",
        "gini": "Gini after",
    }
    text = "The nearer a curve is to the diagonal, and its Gini to 0, the more alike the trip times are."
    if result.settings.peak:
        text += " A trip's time here includes its schedule delay."
    if not result.site_groups.height:
        text += " No traveller heads for a site group, so equity played no part in the negotiation."
    tables = [result.site_groups.select(*names).rename(names)] if result.site_groups.height else []
    return Part("Fair access", text, tables, [_lorenz(*group) for group in groups[:_MOST_LORENZ_CURVES]])


def _lorenz(name: str, before: Histogram, after: Histogram) -> Picture:
    chart = Chart(
        Axis("travellers, quickest trips first", percent=True),
        Axis("their share of the travel time", percent=True),
        legend_title=name,
    )
    grid = np.linspace(0, 1, 201)
    chart.line([0, 1], [0, 1], colour=GREY, width=0.8, dashed=True)
    for label, times, colour in (("no incentives", before, ORANGE), ("negotiated", after, BLUE)):
        chart.line(grid, times.lorenz(grid), colour=colour, label=f"{label}: Gini {times.gini:.3f}")
    return Picture(chart, f"Lorenz curves of trip time: {name}.")


def _convergence(result: NegotiationResult) -> Part | None:
    if not result.rounds:
        return None
    values = result.history["objective"].to_numpy()
    low, end = np.min(values), max(result.baseline_objective, result.objective)
    has_outliers = low < end and np.max(values) > end + 3 * (
        end - low
    )  # such first rounds would flatten the rest
    limits = (low - 0.05 * (end - low), end + (end - low)) if has_outliers else (None, None)
    objective = Chart(
        Axis("round", integer=True), Axis("objective, as estimated in each round", limits=limits)
    )
    residual = Chart(Axis("round", integer=True), Axis("residual per traveller", log=True))
    starts = result.history.partition_by("start")
    for rounds in sorted(starts, key=lambda rounds: rounds["start"][0] == result.best_start):
        colour, width = (BLUE, 1.6) if rounds["start"][0] == result.best_start else (GREY, 0.7)
        objective.line(rounds["round"], rounds["objective"], colour=colour, width=width)
        residual.line(rounds["round"], np.maximum(rounds["residual"], 1e-16), colour=colour, width=width)
    objective.hline(result.baseline_objective, colour=ORANGE, label="no incentives")
    residual.hline(result.settings.tolerance, colour=ORANGE, label="tolerance")
    ending = "agreed after" if result.converged else "had not yet agreed after"
    text = f"Under {result.settings.protocol}, the parties {ending} {result.rounds:,} rounds."
    if result.settings.starts > 1:
        text += f" Start {result.best_start} of {result.settings.starts}, in blue, was the best."
    text += " The objective is not convex, so better offers may exist."
    pictures = [
        Picture(objective, "The objective by round."),
        Picture(residual, "How far the parties are apart."),
    ]
    return Part("Convergence", text, pictures=pictures)


def _personal_offers(result: NegotiationResult) -> Part | None:
    before, after = result.baseline_published_objective, result.published_objective
    if before is None or after is None:
        return None
    gain = before - after  # the first rounds can be far above both
    limits = (after - 0.05 * gain, before + 0.5 * gain) if gain > 0 else (None, None)
    chart = Chart(Axis("round", integer=True), Axis("published objective", limits=limits))
    if result.rounds:
        kept = result.history.filter(start=result.best_start)
        chart.line(kept["round"], kept["published_objective"])
    chart.hline(before, colour=ORANGE, label="no incentives")
    text = (
        f"This protocol lowers the published objective, which goes from {before:.4f} to {after:.4f} but is "
        f"not what anyone pays. The cheapest personal offers would score {result.unsettled_objective:.4f}. "
        f"To end envy, {result.pooled_users:,} travellers were pooled and "
        f"{number(result.envy_payments or 0)} was paid in flat sums."
    )
    if result.spread_payments is not None:
        text += f" Another {number(result.spread_payments)}, left of the published bound, was shared out."
    return Part("Personal offers", text, pictures=[Picture(chart, "The published objective by round.")])


def _traffic(result: NegotiationResult) -> Part | None:
    if result.given_offers:
        return None
    rows = [
        (label, *(round(sent[name]) for name in _TRAFFIC))
        for party, label in _PARTIES.items()
        if (sent := result.traffic_by_party.get(party))
    ]
    names = ["sent by", *_TRAFFIC.values()]
    text = f"The negotiation takes {number(result.bytes_per_user)} bytes for each traveller."
    if result.simulated_seconds is not None:
        text += f" Over the emulated radio it lasts {number(result.simulated_seconds)} seconds."
    if result.share_saved_net_unasked is not None:
        text += (
            f" Offers made without asking anyone would save {percent(result.share_saved_net_unasked)} net, "
            f"against {percent(result.share_saved_net)}; only the difference is due to the answers."
        )
    if any(result.refused_messages.values()):
        counts = ", ".join(f"{count:,} {reason}" for reason, count in result.refused_messages.items())
        text += f" Messages that were ignored: {counts}."
    return Part("Messages", text, [pl.DataFrame(rows, names, orient="row")])
