"""The page of `assign`."""

import numpy as np
import polars as pl

from distroute.assignment.result import AssignmentResult
from distroute.assignment.route_sets import RouteSetDistance
from distroute.report.charts import Axis, Chart
from distroute.report.fit import fit_part
from distroute.report.page import Part, Picture, Tile, number, render_page
from distroute.report.pictures import link_map

_MODELS = {
    "ue": ("User equilibrium", "no traveller can lower their own cost by changing route"),
    "so": ("System optimum", "the total cost of all travellers is as low as it can be"),
    "sue": ("Logit equilibrium", "travellers choose by logit at the costs that their choices cause"),
}
_FIGURES = ("flow", "time", "free_flow_time", "marginal_toll")
_SELECT_LINK_MAPS = 4


def render(result: AssignmentResult) -> str:
    title, meaning = _MODELS[result.model]
    links, trips = result.link_flows, result.demand_assigned
    delay = float((links["flow"] * (links["time"] - links["free_flow_time"])).sum())
    share = delay / result.travel_time if result.travel_time else 0.0
    lead = (
        f"{number(trips)} trips were assigned, {'so' if result.converged else 'with the aim'} that "
        f"{meaning}. A trip takes {number(result.travel_time / trips)} time units on average, "
        f"{share:.0%} of it in delay."
    )
    left_out = f"{number(result.demand_intrazonal)} intrazonal, {number(result.demand_dropped)} unreachable"
    tiles = [
        Tile("Total travel time", number(result.travel_time), "in the network's time unit"),
        Tile("Trips assigned", number(trips), f"of {number(result.demand_read)} read: {left_out}"),
        Tile("Relative gap", f"{result.relative_gap:.1e}", f"after {result.iterations} iterations"),
        Tile("Objective", f"{result.objective:,.10g}"),
    ]
    parts = [_flows(result), *filter(None, [fit_part(result)]), *_select_links(result)]
    if result.classes.height > 1:
        parts.append(Part("Classes", "Totals over each class's trips.", [_readable(result.classes)]))
    if result.route_set:
        parts.append(route_set_part(result.route_set))
    parts.append(Part("Convergence", pictures=[_convergence(result)]))
    return render_page(result, title, lead, tiles, parts)


def route_set_part(distance: RouteSetDistance) -> Part:
    text = (
        f"Travellers keep to a set of routes. At the times found, {distance.missed_share:.1%} of trips "
        "have a route outside it that is over 1% better, and the network's best routes would save "
        f"{distance.gap:.1%} of the cost of the set's best. The user equilibrium takes "
        f"{number(distance.travel_time)} time units on the set and {number(distance.network_travel_time)} "
        f"on the whole network, and their link flows differ by {distance.flow_difference:.1%}."
    )
    if not distance.converged:
        text += " These two equilibria stopped short of their gap, so take their figures as rough."
    return Part("How good is the route set?", text)


def _flows(result: AssignmentResult) -> Part:
    links = result.link_flows.select("link_id", "from_node_id", "to_node_id", *_FIGURES)
    delay = links["time"] - links["free_flow_time"]
    worst = links.with_columns(total_delay=links["flow"] * delay).sort(
        "total_delay", descending=True, maintain_order=True
    )
    text = (
        "The links with the most delay. A marginal toll is the delay that one more trip on the link causes "
        "to the others, in time units."
    )
    if result.model == "so":
        text += " Charged on every link, these tolls make this optimum the travellers' own equilibrium."
    figures = _readable(links.select(_FIGURES)).to_dict()
    maps = [
        link_map(result.network, values.to_numpy(), label, caption, figures=figures)
        for values, label, caption in (
            (links["flow"], "flow", "Flow on each link."),
            (delay, "time above free flow", "Delay to one trip on each link."),
        )
    ]
    return Part("Flows and delay", text, [_readable(worst.head(10))], maps)


def _select_links(result: AssignmentResult) -> list[Part]:
    flows, demand, network = result.select_link_flows, result.select_link_demand, result.network
    if flows is None or demand is None:
        return []
    maps = []
    for label in flows["selected_link_id"].unique(maintain_order=True)[:_SELECT_LINK_MAPS]:
        rows, values = flows.filter(pl.col("selected_link_id") == label), np.zeros(network.link_count)
        values[[network.link_index[link] for link in rows["link_id"]]] = rows["flow"].to_numpy()
        maps.append(link_map(network, values, "flow", f"Where the trips over link {label} run."))
    largest = demand.sort("flow", descending=True, maintain_order=True).head(10)
    return [Part("Selected links", "The pairs that load them most.", [_readable(largest)], maps)]


def _convergence(result: AssignmentResult) -> Picture:
    chart = Chart(Axis("iteration", integer=True), Axis("relative gap", log=True))
    gaps = np.maximum(result.convergence["relative_gap"].to_numpy(), 1e-17)
    chart.line(range(len(gaps)), gaps, markers=len(gaps) < 60)
    chart.hline(max(result.target_gap, 1e-17))
    return Picture(chart, "The gap of each iteration's own flows. The dashed line is the target.")


def _readable(table: pl.DataFrame) -> pl.DataFrame:
    return table.rename(lambda name: name.removesuffix("_id").replace("_", " "))
