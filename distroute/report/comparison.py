"""The page of `compare`."""

import numpy as np
import polars as pl

from distroute.negotiation.comparison.result import ComparisonResult
from distroute.report.assignment import route_set_part
from distroute.report.charts import Axis, Chart
from distroute.report.page import Part, Picture, Tile, number, render_page
from distroute.report.pictures import BLUE, GREY, ORANGE, link_map
from distroute.report.sentences import about_comparison

_NAMES = {
    "nothing": "Do nothing",
    "tolls": "Marginal-cost tolls",
    "incentives": "Negotiated incentives",
    "optimum": "System optimum",
}
_COLOURS = {"tolls": ORANGE, "incentives": BLUE, "optimum": GREY}
_DEFINITIONS = {
    "Do nothing": "Each user chooses by logit on their own value of time, and no money changes hands.",
    "Marginal-cost tolls": "Each link charges what one more trip costs its users: the added delay, at "
    "their own values of time. Users choose as before, with the tolls.",
    "Negotiated incentives": "The offers of the negotiation. No one pays, and no one envies another's offer.",
    "System optimum": "The least total time on these routes. Users are directed, those of a pair by the "
    "same lottery, and are not paid. It is a bound, not a policy that they would follow.",
    "Worse off": "A user's expected utility in money is lower than under doing nothing. It counts money, "
    "time at the user's own value, and the worth of following one's own taste among routes.",
    "Budget balanced": "Toll revenue is refunded, or the bill for incentives is charged, in equal shares.",
    "Net benefit": "All users' gains in money, plus tolls collected, less incentives paid.",
    "Inequity": "The weighted sum of squared differences in expected time between users of one site group.",
    "Gini": "Of expected travel times: 0 when all are equal.",
}


def render(result: ComparisonResult) -> str:
    time, worse = result.travel_time, result.share_worse_off
    change = {name: time[name] / time["nothing"] - 1 if time["nothing"] else 0.0 for name in _NAMES}
    tiles = [Tile(_NAMES["nothing"], number(time["nothing"]), "total travel time")]
    tiles += [
        Tile(_NAMES[n], f"{change[n]:+.1%}", f"travel time; {worse[n]:.0%} worse off") for n in _COLOURS
    ]
    definitions = pl.DataFrame({"term": list(_DEFINITIONS), "meaning": list(_DEFINITIONS.values())})
    parts = [
        Part("The four policies", "Same users, same routes.", [_policies(result)]),
        Part("Who gains and who loses", pictures=[_spread(result, "gain"), _spread(result, "time")]),
        *_site_groups(result),
        *_maps(result),
        route_set_part(result.route_set),
        Part("Definitions", tables=[definitions]),
    ]
    return render_page(result, "Policies compared", " ".join(about_comparison(result)), tiles, parts)


def _policies(result: ComparisonResult) -> pl.DataFrame:
    labels = {
        "travel_time": "Total travel time",
        "paid_by_travellers": "Paid by travellers",
        "paid_to_travellers": "Paid to travellers",
        "inequity": "Inequity",
        "gini": "Gini, all users",
        "share_worse_off": "Worse off, %",
        "share_worse_off_balanced": "Worse off with the budget balanced, %",
        "share_slower": "Slower, %",
        "mean_gain": "Mean gain of a user",
        "net_benefit": "Net benefit",
    }
    figures = result.policies.with_columns(pl.col("^share_.*$") * 100).select(list(labels))
    return pl.DataFrame(
        {" ": list(labels.values())} | dict(zip(_NAMES.values(), map(list, figures.rows()), strict=True))
    )


def _site_groups(result: ComparisonResult) -> list[Part]:
    if result.site_groups.is_empty():
        return [Part("Site groups", "There are none, so inequity is 0. Name some with --site or sites.csv.")]
    table = result.site_groups.with_columns(pl.col("policy").replace(_NAMES), pl.col("share_worse_off") * 100)
    table = table.rename({"mean_time": "mean time", "gini": "Gini", "share_worse_off": "worse off, %"})
    return [Part("Site groups", "The users who head for each group's sites.", [table])]


def _spread(result: ComparisonResult, figure_name: str) -> Picture:
    """Every user's gain or time against doing nothing, from the worst to the best."""
    users, shares = result.user_outcomes, np.linspace(0, 1, 401)
    label = "gain in money" if figure_name == "gain" else f"{result.negotiation.settings.time_unit} saved"
    chart = Chart(Axis("share of users", percent=True), label)
    for name, colour in _COLOURS.items():
        values = users[f"gain_{name}"] if figure_name == "gain" else users["time"] - users[f"time_{name}"]
        chart.line(shares, np.quantile(values.to_numpy(), shares), colour=colour, label=_NAMES[name])
    chart.hline(0, dashed=False)
    below = "worse off" if figure_name == "gain" else "slower"
    return Picture(chart, f"Each user against doing nothing, in order. Those below zero are {below}.")


def _maps(result: ComparisonResult) -> list[Part]:
    links, network = result.link_flows, result.negotiation.problem.network
    changes = {name: (links[f"flow_{name}"] - links["flow"]).to_numpy() for name in _COLOURS}
    figures = {f"flow, {_NAMES[name].lower()}": links[f"flow_{name}"] for name in _COLOURS}
    figures = {"flow, doing nothing": links["flow"], **figures}
    maps = [
        link_map(network, change, "change in flow", f"{_NAMES[name]}.", signed=True, figures=figures)
        for name, change in changes.items()
    ]
    caption = "The marginal-cost toll of each link."
    maps.append(link_map(network, links["toll"].to_numpy(), "toll", caption, figures=figures))
    return [Part("Where traffic moves", "Each map has its own scale.", pictures=maps)] if any(maps) else []
