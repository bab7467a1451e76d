"""The result of `compare`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import polars as pl

from distroute.assignment.route_sets import RouteSetDistance
from distroute.io.network_frames import link_frame, route_frame
from distroute.io.results import Result
from distroute.negotiation.comparison.policies import Comparison
from distroute.negotiation.result import NegotiationResult

ByPolicy = dict[str, float]

_IN_SUMMARY = (
    "travel_time",
    "paid_by_travellers",
    "paid_to_travellers",
    "inequity",
    "gini",
    "share_worse_off",
)
_SITE_COLUMNS: dict[str, Any] = {"group": pl.String, "policy": pl.String, "users": pl.Int64}
_SITE_COLUMNS |= dict.fromkeys(("mean_time", "inequity", "gini", "share_worse_off"), pl.Float64)


@dataclass(frozen=True, kw_only=True, eq=False)
class ComparisonResult(Result):
    """docs/compare.md defines each figure and column."""

    command: ClassVar[str] = "compare"
    headline: ClassVar[tuple[str, ...]] = (*_IN_SUMMARY, "users", "route_set_gap")

    travel_time: ByPolicy
    paid_by_travellers: ByPolicy
    paid_to_travellers: ByPolicy
    inequity: ByPolicy
    gini: ByPolicy
    share_worse_off: ByPolicy
    users: int
    toll_residual: float
    share_avoiding_tolls: float
    optimum_gap: float
    route_set_gap: float
    route_set: RouteSetDistance

    policies: pl.DataFrame
    site_groups: pl.DataFrame
    link_flows: pl.DataFrame
    route_flows: pl.DataFrame
    user_outcomes: pl.DataFrame

    negotiation: NegotiationResult = field(repr=False)

    def write_files(self, folder: Path) -> None:
        self.negotiation.save(folder / "negotiation", report=False)

    def write_report(self, folder: Path) -> None:
        super().write_report(folder)
        self.negotiation.write_report(folder / "negotiation")


def describe(comparison: Comparison) -> dict[str, Any]:
    """The fields of a `ComparisonResult` that a comparison holds. A bare column is that of doing nothing."""
    problem, figures = comparison.problem, {name: comparison.figures(name) for name in comparison.outcomes}
    states = {"" if name == "nothing" else f"_{name}": o.state for name, o in comparison.outcomes.items()}

    def columns(**attributes: str) -> dict[str, Any]:
        return {
            column + suffix: getattr(state, attribute)
            for column, attribute in attributes.items()
            for suffix, state in states.items()
        }

    sites = [row for name in figures for row in comparison.site_figures(name)]
    gains = {f"gain_{name}": comparison.gain(name) for name in figures if name != "nothing"}
    by_route = columns(flow="route_flow", time="route_time") | {"toll": problem.routes.along(comparison.toll)}
    by_link = columns(flow="link_flow", time="link_time") | {"toll": comparison.toll}
    by_link |= {
        name: flow + problem.costs.background for name, flow in columns(total_flow="link_flow").items()
    }
    return {
        **{figure: {name: row[figure] for name, row in figures.items()} for figure in _IN_SUMMARY},
        "users": len(problem.users),
        "toll_residual": comparison.toll_residual,
        "share_avoiding_tolls": comparison.share_avoiding_tolls,
        "optimum_gap": comparison.optimum_gap,
        "policies": pl.DataFrame([{"policy": name} | row for name, row in figures.items()]),
        "site_groups": pl.DataFrame(sites, _SITE_COLUMNS).sort("group", maintain_order=True),
        "link_flows": link_frame(problem.network, **by_link),
        "route_flows": route_frame(problem.network, problem.routes, **by_route),
        "user_outcomes": pl.DataFrame({"user_id": problem.users.ids} | columns(time="trip_time") | gains),
    }
