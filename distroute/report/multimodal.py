"""The page of `multimodal`."""

import polars as pl

from distroute.multimodal.result import MultimodalResult
from distroute.report.charts import Axis, Chart
from distroute.report.modes import MOST_BARS, agreement_picture, share_picture
from distroute.report.page import Part, Picture, Tile, number, render_page
from distroute.report.pictures import BLUE, ORANGE, link_map


def render(result: MultimodalResult) -> str:
    tiles = [
        Tile(
            "Mean trip",
            f"{number(result.passenger_minutes / result.demand)} min",
            f"{number(result.demand)} riders an hour",
        ),
        Tile("Passenger minutes", number(result.passenger_minutes), "an hour"),
        Tile("Vehicles", number(result.vehicles), f"{number(result.empty_minutes / 60)} of them empty"),
        Tile("Fare revenue", number(result.revenue), "an hour"),
    ]
    links, columns = (
        result.link_flows,
        ["origin", "destination", "nodes", "mode", "flow", "share", "time", "fare"],
    )
    figures = {
        "riders": links["flow"],
        "empty vehicles": links["empty_flow"],
        "saturation": links["saturation"],
    }
    maps = [
        link_map(
            result.network, links[column].to_numpy(), label, f"{label.capitalize()} an hour.", figures=figures
        )
        for column, label in (("flow", "riders"), ("empty_flow", "empty vehicles"))
    ]
    busiest = result.route_flows.top_k(15, by="flow").sort("flow", descending=True).select(columns)
    parts = [
        Part("Modes and roads", pictures=[share_picture(result.mode_shares), _saturation(links), *maps]),
        Part("Busiest routes", tables=[busiest]),
    ]
    changed = links.filter((pl.col("fare") - pl.col("base_fare")).abs() > 1e-9)
    if changed.height:
        table = changed.select("link_id", "from_node_id", "to_node_id", "mode", "base_fare", "fare", "flow")
        parts.append(Part("Fares changed", "Where a link carries no riders, its fare is arbitrary.", [table]))
    if result.starts is not None:
        parts.append(Part("Starts of the optimiser", tables=[result.starts]))
    if result.share_error is not None:
        parts.append(_share_errors(result))
    return render_page(result, "Multimodal operations", _lead(result), tiles, parts)


def _lead(result: MultimodalResult) -> str:
    if result.starts is not None:
        found = "a local optimum" if result.converged else "the best feasible plan found"
        return (
            f"The operator's plan: {found}, reached by {result.starts_agreeing} of {result.starts.height} "
            "starts. Empty vehicles congest the roads."
        )
    if result.method == "milp":
        reach = f"road flows within {number(result.window)} of the smooth answer"
        return f"The threshold MILP: {result.status}" + (
            "." if result.status == "optimal" else f", with {reach}."
        )
    return (
        "The logit equilibrium, with empty vehicles sent back at least cost. They do not congest the roads."
    )


def _saturation(links: pl.DataFrame) -> Picture | None:
    shown = links.filter(pl.col("saturation") > 0).sort("saturation", descending=True).head(MOST_BARS)
    if not shown.height:
        return None
    labels = [f"{a} → {b}" for a, b in shown.select("from_node_id", "to_node_id").iter_rows()]
    chart = Chart(Axis("flow over capacity", percent=True), Axis("road", categories=labels))
    empty = (shown["saturation"] * shown["empty_flow"] / (shown["flow"] + shown["empty_flow"])).fill_nan(0)
    rows, carrying = range(shown.height), shown["saturation"] - empty
    chart.bars(rows, carrying, colour=BLUE, label="carrying riders")
    chart.bars(rows, empty, base=carrying, colour=ORANGE, label="empty")
    return Picture(chart, "Saturation of the fullest roads.")


def _share_errors(result: MultimodalResult) -> Part:
    routes = result.route_flows
    pictures = [
        agreement_picture(
            routes[column].to_numpy(), routes["share"].to_numpy(), "logit share", "share in the MILP", caption
        )
        for column, caption in (
            ("logit_share", "Against full logit at the model's interpolated times."),
            ("logit_share_true_times", "Against full logit at the true times of its flows."),
        )
    ]
    text = (
        f"{len(result.active_routes or ()):,} of {result.path_count:,} routes are in use. The largest error "
        f"in a share is {result.share_error:.2%} at the model's own times, and "
        f"{result.share_error_true_times:.2%} at the true times. If the second is much larger, lower "
        f"time_step from {number(result.time_step)}."
    )
    return Part("Share errors", text, pictures=pictures)
