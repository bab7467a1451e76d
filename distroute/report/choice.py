"""The pages of the route choice commands."""

from typing import Any

import numpy as np
import polars as pl

from distroute.choice.result import ChoiceEstimate, ChoicePrediction, ChoiceResult, ChoiceSimulation
from distroute.choice.settings import ChoiceSettings
from distroute.io.results import Result
from distroute.report.charts import Axis, Chart
from distroute.report.page import Part, Picture, Tile, number, render_page
from distroute.report.pictures import BLUE, GREY, ORANGE, link_map

_Z95 = 1.959964


def render(result: Result) -> str:
    if isinstance(result, ChoiceEstimate):
        return _estimate_page(result)
    if isinstance(result, ChoicePrediction):
        return _prediction_page(result)
    assert isinstance(result, ChoiceSimulation)
    return _simulation_page(result)


def _describe(options: Any) -> str:
    assert isinstance(options, ChoiceSettings)
    limits = [
        f"{rule.cost} at most {number(rule.budget)}" + (" between resets" if rule.reset_nodes else "")
        for rule in options.constraints
    ]
    nested = options.omega or any(name.startswith("omega.") for name in options.free or ())
    kind = "A nested recursive logit" if nested else "A recursive logit"
    return f"{kind} with {' and '.join(limits)}" if limits else f"{kind} without constraints"


def _flow_part(result: ChoiceResult, caption: str, *more: Picture | None) -> Part:
    flows = result.link_flows
    figures = {"observed": flows["observed"]} if "observed" in flows else None
    picture = link_map(result.network, flows["flow"].to_numpy(), "trips", caption, figures=figures)
    text = "The busiest links." + ("" if picture else " With coordinates in nodes.csv, a map shows them all.")
    return Part(
        "Link flows",
        text,
        [flows.sort("flow", descending=True, maintain_order=True).head(10)],
        [picture, *more],
    )


def _attribute_table(means: dict[str, float]) -> pl.DataFrame:
    return pl.DataFrame({"attribute": list(means), "mean total on a route": list(means.values())})


def _prediction_page(result: ChoicePrediction) -> str:
    tiles = [
        Tile(
            "Demand",
            number(result.demand),
            f"on {number(len(result.pairs))} pair{'s' * (len(result.pairs) > 1)}",
        ),
        Tile("Value", number(result.value), "expected best utility of a trip"),
    ]
    if result.route_count is not None:
        digits = str(result.route_count)
        shown = (
            number(result.route_count)
            if len(digits) < 10
            else f"{digits[0]}.{digits[1:3]}e+{len(digits) - 1}"
        )
        tiles.append(Tile("Feasible routes", shown))
    if result.log_likelihood is not None:
        tiles.append(
            Tile("Log-likelihood", f"{result.log_likelihood:,.2f}", f"of {number(result.n_trips)} trips")
        )
    parts = [_flow_part(result, "Expected trips on each link.")]
    if result.routes is not None:
        parts.append(Part("Routes", tables=[result.routes.drop("log_probability")]))
    parts.append(Part("Attributes", tables=[_attribute_table(result.expected_attributes)]))
    if len(result.pairs) > 1:
        parts.append(Part("Pairs", tables=[result.pairs]))
    return render_page(result, "Route choice prediction", f"{_describe(result.settings)}.", tiles, parts)


def _simulation_page(result: ChoiceSimulation) -> str:
    lengths = result.trips.group_by("trip_id").len()["len"].to_numpy().astype(int)
    chart = Chart(Axis("links on the route", integer=True), Axis("trips", limits=(0, None)))
    width = int(np.ptp(lengths) // 60) + 1
    edges = np.arange(lengths.min(), lengths.max() + width + 1, width) - 0.5
    chart.bars(edges[:-1] + width / 2, np.histogram(lengths, edges)[0], thickness=0.9 * width)
    tiles = [
        Tile("Trips", number(result.n_trips)),
        Tile("Links a trip", number(float(lengths.mean())), f"at most {lengths.max()}"),
    ]
    parts = [
        _flow_part(result, "Simulated trips on each link.", Picture(chart, "Lengths of the routes drawn.")),
        Part("Attributes", tables=[_attribute_table(result.mean_attributes)]),
    ]
    return render_page(result, "Simulated route choices", f"{_describe(result.settings)}.", tiles, parts)


def _estimate_page(result: ChoiceEstimate) -> str:
    tiles = [
        Tile(
            "Log-likelihood",
            f"{result.log_likelihood:,.2f}",
            f"{result.log_likelihood_at_start:,.2f} at the start",
        ),
        Tile("For each trip", number(result.mean_log_likelihood), f"{number(result.n_trips)} trips"),
        Tile("AIC", f"{result.aic:,.1f}", f"BIC {result.bic:,.1f}"),
    ]
    if result.improvement is not None:
        tiles.append(Tile("Gain from constraints", f"{result.improvement:.2f}%", "of the log-likelihood"))
    table = result.coefficients.select(
        "name", "estimate", "std_error", "t", "p_value", "robust_std_error", "robust_t", fixed=~pl.col("free")
    ).with_columns(pl.col("p_value").round(4))
    text = f"After {result.iterations} steps, g'H⁻¹g is {result.decrement:.1e}. The tests are against 0."
    parts = [Part("Coefficients", text if result.estimates else "", [table], [_intervals(result)])]
    if result.unconstrained and "estimates" in result.unconstrained:
        parts.append(Part("With and without constraints", tables=[_comparison(result, result.unconstrained)]))
    parts.append(_flow_part(result, "Trips that the fitted model expects on each link.", _flow_fit(result)))
    if result.splits is not None:
        text = "A score is the mean log-likelihood of a trip. Every model has the same splits."
        means = pl.DataFrame([result.cross_validation]).rename(lambda name: name.replace("_", " "))
        parts.append(Part("Cross-validation", text, [means], [_split_scores(result.splits)]))
    if result.infeasible_trips is not None:
        parts.append(Part("Trips left out", tables=[result.infeasible_trips]))
    done = "fitted to" if result.estimates else "evaluated on"
    lead = f"{_describe(result.settings)}, {done} {number(result.n_trips)} trips."
    return render_page(result, "Route choice estimation", lead, tiles, parts)


def _comparison(result: ChoiceEstimate, other: dict[str, Any]) -> pl.DataFrame:
    return pl.DataFrame(
        {
            "figure": [*result.estimates, "log-likelihood of a trip"],
            "constrained": [*result.estimates.values(), result.mean_log_likelihood],
            "unconstrained": [*other["estimates"].values(), other["mean_log_likelihood"]],
        }
    )


def _intervals(result: ChoiceEstimate) -> Picture | None:
    if not result.estimates:
        return None
    series = [("standard", result.estimates, result.std_errors, BLUE)]
    series.append(("robust", result.estimates, result.robust_std_errors, ORANGE))
    if (other := result.unconstrained) and "estimates" in other:
        series.append(("without constraints", other["estimates"], other["std_errors"], GREY))
    rows = np.arange(len(result.estimates))
    chart = Chart("coefficient", Axis(categories=list(result.estimates)))
    for offset, (label, estimates, errors, colour) in enumerate(series):
        half = _Z95 * np.array(list(errors.values()), dtype=float)
        at = rows + 0.25 * (offset - (len(series) - 1) / 2)
        values = np.array(list(estimates.values()))
        chart.segments(values - half, at, values + half, at, colour=colour)
        chart.points(values, at, colour=colour, label=label, size=5)
    chart.vline(0, dashed=False)
    return Picture(chart, "Estimates with 95% intervals.")


def _flow_fit(result: ChoiceEstimate) -> Picture:
    chart, links = Chart("observed trips", "expected trips"), result.link_flows
    diagonal = [0, links.select("observed", "flow").to_numpy().max(initial=0)]
    chart.line(diagonal, diagonal, colour=GREY, width=0.8)
    chart.points(links["observed"], links["flow"], size=5)
    return Picture(chart, "Each link's expected flow against its observed flow.")


def _split_scores(splits: pl.DataFrame) -> Picture:
    chart = Chart(Axis("split", integer=True), "held-out score")
    chart.points(splits["split"], splits["test_score"], label="this model", size=8)
    if "unconstrained_test_score" in splits:
        chart.points(splits["split"], splits["unconstrained_test_score"], label="without constraints")
    return Picture(chart, "Mean log-likelihood of the held-out trips; higher is better.")
