"""The page of a route choice experiment."""

import numpy as np
import polars as pl

from distroute.choice.result import ChoiceExperiment
from distroute.report.charts import Axis, Chart
from distroute.report.page import Part, Picture, Tile, number, render_page
from distroute.report.pictures import BLUE, ORANGE, link_map

_AXES = {
    "deadline": "deadline, as a share of the longest route's time",
    "nodes": "nodes of the graph",
    "link_budget": "most nodes on a route",
}
_LEADS = {
    "deadline": "Travellers on random graphs keep a deadline.",
    "recharge": "Travellers on random graphs never let the battery run out, and recharge at stations.",
    "sioux-falls": "Travellers in Sioux Falls enjoy time on the road, but may use only so many links.",
}


def render(result: ChoiceExperiment) -> str:
    fitted = result.trials.filter(pl.col("test_score").is_not_null())
    diverging = int(result.means["unconstrained_diverges"].sum())
    tiles = [
        Tile(
            "Trials fitted",
            number(result.fitted_trials),
            f"{number(result.skipped_trials)} had one route or none",
        ),
        Tile(
            "Held-out gain",
            f"{np.nanmean(fitted['test_improvement'].to_numpy()):.1f}%",
            "mean over the trials",
        ),
        Tile("Unconstrained model diverges", number(diverging), "trials, at the true coefficients"),
    ]
    gains = _by_setting(
        fitted, "improvement, %", {"fit_improvement": "fitted", "test_improvement": "held out"}
    )
    scores = _by_setting(fitted, "log-likelihood of a trip", _both("test_score"))
    seconds = _by_setting(fitted, "seconds", _both("seconds"))
    shown = result.means.select(result.means.columns[:7]).rename(lambda name: name.replace("_", " "))
    network, flow = result.example
    parts = [
        Part(
            "What the constraint gains",
            "Improvement is the gain in log-likelihood over the model without the constraint, in per cent. "
            "Lines join means; bands hold the middle half of the trials.",
            [shown],
            [Picture(gains, "Improvement."), Picture(scores, "Score on held-out trips.")],
        ),
        Part(
            "Coefficients", pictures=[_recovery(result, fitted), Picture(seconds, "Processor time of a fit.")]
        ),
        Part(
            "Flows", pictures=[link_map(network, flow, "uses a trip", "The true model of the last setting.")]
        ),
    ]
    lead = f"{_LEADS[result.experiment]} Their trips are fitted with and without that constraint."
    return render_page(result, f"Route choice experiment: {result.experiment}", lead, tiles, parts)


def _both(column: str) -> dict[str, str]:
    return {column: "constrained", f"unconstrained_{column}": "unconstrained"}


def _by_setting(trials: pl.DataFrame, label: str, series: dict[str, str]) -> Chart:
    setting = trials.columns[0]
    chart = Chart(_AXES[setting], label)
    for (name, legend), colour in zip(series.items(), (BLUE, ORANGE), strict=True):
        column = pl.col(name)
        figures = trials.group_by(setting).agg(
            mean=column.mean(), low=column.quantile(0.25), high=column.quantile(0.75)
        )
        at, mean, low, high = figures.sort(setting).to_numpy().T
        chart.band(at, low, high, colour=colour)
        chart.line(at, mean, markers=True, colour=colour, label=legend)
    return chart


def _recovery(result: ChoiceExperiment, trials: pl.DataFrame) -> Picture:
    chart = Chart("estimate minus truth", Axis(categories=list(result.true_beta)))
    for prefix, shift, colour in (("", -0.12, BLUE), ("unconstrained_", 0.12, ORANGE)):
        for row, (name, truth) in enumerate(result.true_beta.items()):
            free = trials.filter(~pl.col(f"{prefix}fixed").str.split(" ").list.contains(name))
            if len(free):
                low, middle, high = np.quantile(
                    free[f"{prefix}beta_{name}"].to_numpy() - truth, [0.25, 0.5, 0.75]
                )
                legend = (prefix.rstrip("_") or "constrained") if row == 0 else ""
                chart.segments(low, row + shift, high, row + shift, colour=colour)
                chart.points(middle, row + shift, colour=colour, label=legend, size=5)
    chart.vline(0, dashed=False)
    return Picture(chart, "Error of each free coefficient: the median, and the middle half of the trials.")
