"""The page of a pricing result."""

import numpy as np
import polars as pl

from distroute.pricing.result import PricingResult
from distroute.report.charts import Axis, Chart
from distroute.report.page import Part, Picture, Tile, number, render_page
from distroute.report.pictures import BLUE, GREY, ORANGE, link_map
from distroute.report.pricing_policy import policy_pictures

_NAMES = {
    "policy": "This policy",
    "given": "Given policy",
    "static": "Given static tolls",
    "best_static": "Best static tolls",
    "marginal_toll": "Marginal-cost tolls",
    "no_toll": "No tolls",
}
_DAYS_SHOWN = 120


def render(result: PricingResult) -> str:
    policy_text = (
        "Each evening the operator looks up the day's route counts and posts these tolls for the next "
        "morning. Only differences between routes steer choice."
    )
    parts = [
        _alternatives(result),
        Part("The policy", policy_text, pictures=policy_pictures(result)),
        Part("Day by day", _mixing_text(result), pictures=[_mixing(result), _days(result)]),
        Part("Routes", _routes_text(result), [result.routes], [_map(result)]),
    ]
    return render_page(result, "Day-to-day pricing", _lead(result), _tiles(result), parts)


def _lead(result: PricingResult) -> str:
    total = number(result.policy_tstt)
    lead = f"Under this policy, {result.travellers:,} travellers spend {total} in all on an average day"
    if not result.no_toll_tstt:
        return f"{lead}."
    saving = 1 - result.policy_tstt / result.no_toll_tstt
    return f"{lead}: {abs(saving):.1%} {'less' if saving >= 0 else 'more'} time than without tolls."


def _tiles(result: PricingResult) -> list[Tile]:
    low, high = result.policy_tstt_bounds
    proof = "on the exact chain" if result.scoring == "exact" else f"simulated, ± {number((high - low) / 2)}"
    tiles = [Tile("Expected travel time", number(result.policy_tstt), proof)]
    if result.optimal_tstt is not None and result.optimal_tstt_bounds:
        width = np.ptp(result.optimal_tstt_bounds) / 2
        tiles.append(Tile("Least possible", number(result.optimal_tstt), f"proved to ± {width:.1g}"))
    if result.target_probability is not None:
        tiles.append(Tile("Days on target", f"{100 * result.target_probability:.3g}%"))
    if result.squared_deviation is not None:
        tiles.append(
            Tile("Squared deviation", number(result.squared_deviation), "from the best possible day")
        )
    floor = result.settings.min_revenue
    note = "" if floor is None else f"the floor of {floor:g} {'binds' if result.budget_binds else 'is slack'}"
    tiles.append(Tile("Daily revenue", number(round(result.revenue, 8) + 0.0), note))
    states = number(result.states) if result.states < 10**10 else f"10^{len(str(result.states)) - 1}"
    cells = f"in {result.cells:,} cells; " if result.cells else ""
    return [*tiles, Tile("States", states, f"{cells}{result.actions:,} toll vectors")]


def _alternatives(result: PricingResult) -> Part:
    scores = result.scores.sort("tstt", maintain_order=True).with_columns(pl.col("policy").replace(_NAMES))
    chart = Chart("expected total travel time a day", Axis(categories=scores["policy"].to_list()))
    colours = [BLUE if name == _NAMES["policy"] else GREY for name in scores["policy"]]
    texts = [f"{value:,.6g}" if abs(value) < 1e5 else number(value) for value in scores["tstt"]]
    chart.bars(range(len(scores)), scores["tstt"], colour=colours, texts=texts)
    chart.vline(result.system_optimum_tstt, colour=ORANGE)
    text = "Long-run averages; tolls are no part of travel time. " + (
        "Lower and upper are certain bounds."
        if result.scoring == "exact"
        else "Lower and upper are 95% intervals."
    )
    for name, tolls in (("best static", result.best_static_tolls), ("marginal-cost", result.marginal_tolls)):
        if tolls is not None:
            text += f" The {name} tolls are {', '.join(number(round(toll, 6)) for toll in tolls)}."
    table = scores.with_columns(pl.col("revenue").round(8) + 0.0).rename(lambda name: name.replace("_", " "))
    caption = "The dashed line is the best single day, which chance keeps any policy from holding."
    return Part("Against the alternatives", text, [table], [Picture(chart, caption)])


def _mixing_text(result: PricingResult) -> str:
    if result.tv_distance_from_day_1 is None:
        return "Mixing was not computed: it needs the exact chain, and the setting mixing."
    gap = "" if result.spectral_gap is None else f"The spectral gap is {number(result.spectral_gap)}. "
    if result.mixing_time is None:
        return f"{gap}The start is not forgotten within the days traced."
    return (
        f"{gap}From any start, the route counts are within {result.settings.mixing_threshold:g} of their "
        f"long-run distribution after {result.mixing_time:,} day{'s' * (result.mixing_time > 1)}."
    )


def _mixing(result: PricingResult) -> Picture | None:
    if result.tv_distance_from_day_1 is None:
        return None
    distances = np.maximum(result.tv_distance_from_day_1, 1e-16)
    days = np.arange(len(distances)) + 1
    chart = Chart(Axis("day", integer=True), Axis("total variation distance", log=True))
    chart.line(days, distances, markers=True, label="from the worst start")
    if result.spectral_gap is not None and result.spectral_gap < 1:
        chart.line(
            days, (1 - result.spectral_gap) ** days / 2, colour=GREY, label="least that the gap allows"
        )
    chart.hline(result.settings.mixing_threshold, colour=ORANGE, label="threshold")
    return Picture(chart, "Distance from the long-run distribution under the policy.")


def _days(result: PricingResult) -> Picture | None:
    if result.days is None:
        return None
    days = result.days.head(_DAYS_SHOWN)
    chart = Chart(Axis("day", integer=True), "travellers")
    for route in result.routes["route"].head(10):
        chart.line(days["day"], days[f"count_{route}"], width=1.1, label=f"route {route}")
    return Picture(chart, "The first days of one simulated run.")


def _routes_text(result: PricingResult) -> str:
    scale = result.vehicles_per_traveller
    if scale is None:
        return ""
    stands = "" if scale == 1 else f" One traveller stands for {number(scale)} vehicles."
    return f"The other traffic keeps its user-equilibrium flows.{stands}"


def _map(result: PricingResult) -> Picture | None:
    if result.network is None or result.link_flows is None:
        return None
    flow = np.zeros(result.network.link_count)
    flow[[result.network.link_index[link] for link in result.link_flows["link_id"]]] = result.link_flows[
        "flow"
    ]
    return link_map(result.network, flow, "vehicles", "The priced travellers' average flow.")
