"""The result of a negotiation."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import polars as pl

from distroute.arrays import Floats, members, owners
from distroute.io.network_frames import cost_frame, node_frame, node_labels, route_frame, route_labels
from distroute.io.provenance import Provenance
from distroute.io.results import Result
from distroute.io.tables import write_table
from distroute.io.turn_bans import turn_ban_tables
from distroute.negotiation.audit import Audit, Offers, gini, site_times
from distroute.negotiation.problem import Problem
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.trace import Trace

# What has been applied to the stored tables already, and would not be applied twice.
_SPENT_SETTINGS: Any = dict.fromkeys(("users", "sites", "participation", "choice_model"), True) | {
    "radio": {"leave", "join"}
}


@dataclass(frozen=True, kw_only=True, eq=False)
class NegotiationResult(Result):
    command: ClassVar[str] = "negotiate"
    headline: ClassVar[tuple[str, ...]] = (
        "objective",
        "baseline_objective",
        "hedged_objective",
        "published_objective",
        "travel_time",
        "incentive_cost",
        "inequity",
        "max_envy",
        "pooled_users",
        "rounds",
        "users",
        "demand_read",
        "demand_used",
        "demand_intrazonal",
    )

    objective: float
    baseline_objective: float
    travel_time: float
    baseline_travel_time: float
    incentive_cost: float
    inequity: float
    baseline_inequity: float
    least_incentive: float
    max_logit_error: float
    max_envy: float
    rounds: int  # of the start that was kept
    residual: float | None
    best_start: int
    users: int
    pairs: int
    demand_read: float
    demand_used: float
    demand_intrazonal: float
    route_set_gap: float  # the share of the best routes' time that routes outside the sets would save
    traffic_by_party: dict[str, dict[str, float]]
    bytes_per_user: float
    wire_bytes: int  # of all batches that went into or out of a host
    refused_messages: dict[str, int]
    simulated_seconds: float | None  # to agreement; only under an emulated radio
    seconds: float  # from the parties' placement to the settled offers
    seconds_per_round: dict[str, float]
    party_bytes: dict[str, int]
    hedged_objective: float | None = None  # the mean of J over the views of `hedge`
    # Under consensus-admm only:
    published_objective: float | None = None
    baseline_published_objective: float | None = None
    unsettled_objective: float | None = None  # with the cheapest personal offers, envied or not
    pooled_users: int | None = None
    envy_payments: float | None = None
    spread_payments: float | None = None
    local_copies: int | None = None

    offers: pl.DataFrame
    link_flows: pl.DataFrame
    route_flows: pl.DataFrame
    site_groups: pl.DataFrame
    history: pl.DataFrame = field(repr=False)  # saved as rounds.csv, since `rounds` is the count
    traffic: pl.DataFrame

    settings: NegotiateSettings = field(repr=False)
    problem: Problem = field(repr=False)
    provenance: Provenance = field(default_factory=Provenance, repr=False)
    trip_times: Floats = field(repr=False)  # each user's expected time, in the order of `offers`
    baseline_trip_times: Floats = field(repr=False)
    trace: Trace | None = field(default=None, repr=False)

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        return super().tables | {"rounds": self.history}

    def write_files(self, folder: Path) -> None:
        scenario = folder / "scenario"
        scenario.mkdir()
        for name, table in scenario_tables(self.problem).items():
            write_table(table, scenario / f"{name}.csv")
        if self.problem.choice_model:
            self.problem.choice_model.write(scenario / "choice_model")
        settings = self.settings.model_dump(mode="json", exclude_none=True, exclude=_SPENT_SETTINGS)
        settings["logit_scale"] = self.problem.logit_scale  # a choice model may have set it
        self.provenance.write(scenario, negotiate=settings)
        if self.trace:
            self.trace.write(folder)


def scenario_tables(problem: Problem) -> dict[str, pl.DataFrame]:
    """The plain scenario that reads back as this problem."""
    network, routes, users = problem.network, problem.routes, problem.users
    pair = owners(users.start)
    sites = [
        (site.name, network.node_ids[node], site.weight) for site in problem.sites for node in site.nodes
    ]
    length = [pl.Series("length", problem.link_length)] if problem.path_size else []
    utility = {"utility": problem.route_utility} if problem.route_utility.any() else {}
    participates = {} if users.participates.all() else {"participates": users.participates}
    return {
        "links": cost_frame(network, problem.costs).with_columns(length),
        "nodes": node_frame(network),
        **turn_ban_tables(network),
        "routes": route_frame(network, routes, **utility),
        "users": pl.DataFrame(
            {
                "user_id": users.ids,
                "origin": node_labels(network, routes.origin[pair]),
                "destination": node_labels(network, routes.destination[pair]),
                "alpha": users.alpha,
                "beta": users.beta,
                **participates,
            }
        ),
        "sites": pl.DataFrame(
            sites, {"group": pl.String, "node_id": pl.String, "weight": pl.Float64}, orient="row"
        ),
    }


def offer_table(problem: Problem, offers: Offers) -> pl.DataFrame:
    pair_start, pair = problem.routes.pair_start, owners(problem.users.start)
    user = np.repeat(np.arange(len(pair), dtype=np.uint32), np.diff(pair_start)[pair])
    return pl.DataFrame(
        {
            "user_id": problem.users.ids.gather(user),
            "route_id": route_labels(problem.routes).gather(members(pair_start, pair)),
            "preference": offers.preference,
            "incentive": offers.incentive,
        }
    )


def route_table(problem: Problem, after: Audit, before: Audit) -> pl.DataFrame:
    """`incentive` is the mean over those who take the route."""
    return route_frame(
        problem.network,
        problem.routes,
        flow=after.route_flow,
        time=after.route_time,
        incentive=after.route_paid / np.maximum(after.route_flow, 1e-300),
        baseline_flow=before.route_flow,
        baseline_time=before.route_time,
    )


def site_table(problem: Problem, after: Audit, before: Audit) -> pl.DataFrame:
    times = zip(
        problem.sites,
        site_times(problem, after.trip_time),
        site_times(problem, before.trip_time),
        strict=True,
    )
    rows = [
        (site.name, site.weight, len(now), now.mean(), then.mean(), gini(now), gini(then))
        for site, now, then in times
        if len(now)
    ]
    figures = dict.fromkeys(("mean_time", "baseline_mean_time", "gini", "baseline_gini"), pl.Float64)
    return pl.DataFrame(
        rows, {"group": pl.String, "weight": pl.Float64, "users": pl.Int64} | figures, orient="row"
    )
