"""The pages of `capacity solve`, `capacity fit` and `capacity build`."""

import polars as pl

from distroute.capacity.result import CapacityBuildResult, CapacityFitResult, CapacityResult
from distroute.report.charts import Axis, Chart
from distroute.report.modes import MOST_BARS, agreement_picture, share_picture
from distroute.report.page import Part, Picture, Tile, number, render_page
from distroute.report.pictures import BLUE, GREY, ORANGE, link_map


def render_solve(result: CapacityResult) -> str:
    limited = result.link_flows.drop_nulls("capacity")
    order = [name for name in ("binding", "multiplier", "saturation") if name in limited.columns]
    limited = limited.sort(order, descending=True, maintain_order=True)
    tiles = [
        Tile("Trips", number(result.demand), f"on {result.path_count:,} routes"),
        Tile("Full links", number(result.binding_count), f"of {limited.height:,} with a capacity"),
        Tile("Mean cost", number(result.travel_cost / result.demand), "of a trip, without delay"),
    ]
    if result.total_delay is not None:
        tiles.append(Tile("Mean delay", number(result.total_delay / result.demand), "that full links cause"))
        quality = f"KKT residual {result.kkt_residual:.1e}"
    else:
        quality = f"the optimum is at least {number(result.lower_bound)}"
    tiles.append(Tile("Objective", number(result.objective), quality))
    figures = result.link_flows.select(pl.col("^(mode|cost|capacity|saturation|multiplier)$")).to_dict()
    flows = link_map(
        result.network, result.link_flows["flow"].to_numpy(), "flow", "Link flows.", figures=figures
    )
    parts = [
        Part("Mode shares", pictures=[share_picture(result.mode_shares)]) if result.mode_shares else None,
        Part(
            "Saturation and capacity",
            "A link's capacity is its base capacity plus what the flows give and take. Only a full link has "
            "a multiplier. Its surcharges add up along a route to that route's delay, and may be negative.",
            [limited.drop("cost", "binding", "mode", strict=False)],
            [_saturation(limited), _capacity_change(limited)],
        )
        if limited.height
        else None,
        Part(
            "Busiest routes",
            tables=[result.route_flows.top_k(15, by="flow").sort("flow", descending=True)],
            pictures=[flows],
        ),
    ]
    solver = "Newton's method on the dual" if result.method == "newton" else "Frank-Wolfe"
    lead = f"Logit route choice where flows change capacities, by {solver} in {result.iterations} steps."
    return render_page(
        result, "Equilibrium with flow-dependent capacities", lead, tiles, [*filter(None, parts)]
    )


def render_fit(result: CapacityFitResult) -> str:
    links, routes = result.link_flows, result.route_flows
    limited = links.drop_nulls("capacity")
    proven = result.status == "optimal"
    lead = (
        "The estimate is a global optimum: its value meets the lower bound."
        if proven
        else "The estimate is a local optimum. None scores below the lower bound, which is often loose."
    )
    tiles = [
        Tile("Objective", number(result.objective), f"lower bound {number(result.lower_bound)}"),
        Tile("Full links", number(len(result.binding_links)), f"{result.patterns:,} patterns solved"),
        Tile(
            "Link flow error", number(result.forward_link_flow_error) or "none", "largest, when solved again"
        ),
    ]
    if result.forward_capacity_error is not None:
        tiles.append(
            Tile("Capacity error", number(result.forward_capacity_error), "largest, when solved again")
        )
    comparisons = [
        agreement_picture(
            table[f"observed_{column}"].to_numpy(),
            table[column].to_numpy(),
            f"observed {what}",
            f"fitted {what}",
            f"Each point is a {what.split()[0]}.",
        )
        for table, column, what in (
            (links, "flow", "link flow"),
            (routes, "flow", "route flow"),
            (links, "capacity", "link capacity"),
        )
    ]
    parts = [
        Part(
            "Fitted against observed",
            "The forward model, solved with the estimate. One observation seldom identifies the entries, "
            "so judge an estimate by these flows.",
            pictures=[*comparisons, share_picture(result.mode_shares, "Fitted trips by the modes they use.")],
        ),
        Part(
            "Estimates",
            f"The objective adds {number(result.prior_term)} for leaving the prior, "
            f"{number(result.route_term)} for route flows and {number(result.capacity_term)} for capacities.",
            [result.estimates],
            [_saturation(limited.sort("saturation", descending=True)), _capacity_change(limited)],
        ),
    ]
    return render_page(result, "Estimated capacity interactions", lead, tiles, parts)


def render_build(result: CapacityBuildResult) -> str:
    zones = result.zone_totals.sort("pickups", descending=True, maintain_order=True)
    shown = zones.head(MOST_BARS)
    chart = Chart("trips an hour", Axis("zone", categories=shown["zone_id"].to_list()))
    for shift, column, label, colour in (
        (-0.2, "pickups", "pick-ups", BLUE),
        (0.2, "dropoffs", "drop-offs", ORANGE),
    ):
        rows = [row + shift for row in range(shown.height)]
        chart.bars(rows, shown[column], thickness=0.4, colour=colour, label=label)
    tiles = [
        Tile("Zones", number(result.zone_count), f"{result.node_count:,} nodes, {result.link_count:,} links"),
        Tile("Trips used", number(result.trips_used), f"of {number(result.trips_read)} recorded"),
        Tile("Demand", number(result.volume), f"an hour, from {number(result.hours)} h of records"),
        Tile("Interactions", number(result.interactions.height)),
    ]
    by_mode = result.links.group_by("mode", maintain_order=True).agg(
        links=pl.len(), mean_cost=pl.mean("cost")
    )
    parts = [
        Part("Layers", tables=[by_mode]),
        Part("Zones", tables=[zones], pictures=[Picture(chart, "Recorded trips in the busiest zones.")]),
    ]
    lead = "This folder is a scenario: give it to distroute capacity solve."
    return render_page(result, "A layered network from trip records", lead, tiles, parts)


def _saturation(limited: pl.DataFrame) -> Picture | None:
    shown = limited.head(MOST_BARS)
    if not shown.height:
        return None
    chart = Chart(
        Axis("flow over capacity", percent=True), Axis("link", categories=shown["link_id"].to_list())
    )
    colours = [ORANGE if value > 1 - 1e-6 else BLUE for value in shown["saturation"]]
    chart.bars(range(shown.height), shown["saturation"], colour=colours)
    return Picture(chart, "Saturation of the fullest links; full ones are orange.")


def _capacity_change(limited: pl.DataFrame) -> Picture | None:
    change = (pl.col("capacity") - pl.col("base_capacity")).abs()
    shown = limited.sort(change, descending=True, maintain_order=True).head(MOST_BARS)
    if not shown.height:
        return None
    chart = Chart("capacity", Axis("link", categories=shown["link_id"].to_list()))
    rows = range(shown.height)
    chart.segments(shown["base_capacity"], rows, shown["capacity"], rows)
    chart.points(shown["base_capacity"], rows, colour=GREY, label="base", size=8)
    chart.points(shown["capacity"], rows, colour=BLUE, label="at equilibrium", size=8)
    return Picture(chart, "The capacities that the flows change most.")
