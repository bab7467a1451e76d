"""The `scenario/` of a result: the plain scenario that reads back as the problem that was solved."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from distroute.io.network_frames import cost_frame, node_frame, node_labels
from distroute.io.provenance import Provenance
from distroute.io.tables import write_table
from distroute.io.turn_bans import turn_ban_tables
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.cells import Coverage
from distroute.negotiation.radio.tables import delivery_frame, position_frame, rsu_frame, waypoint_frame
from distroute.negotiation.settings import CODE_SETTINGS, NegotiateSettings, is_registered_name
from distroute.negotiation.users.population import SampledUsers

# What has been applied to the stored tables already, and would not be applied twice.
_SPENT_SETTINGS: Any = dict.fromkeys(
    ("users", "sites", "participation", "demand_factor", "capacity_factor", "choice_model"), True
) | {"radio": {"leave", "join"}}


def write_scenario(
    folder: Path,
    problem: Problem,
    settings: NegotiateSettings,
    provenance: Provenance,
    coverage: Coverage | None,
    simulated_seconds: float,
) -> None:
    """All but the routes and the users. Without a table of users, head counts and the seed give a sample."""
    tables = _tables(problem)
    tables["links"] = tables["links"].with_columns(*provenance.link_drawings)
    stored = settings.model_dump(mode="json", exclude_none=True, exclude=_SPENT_SETTINGS)
    stored.pop("time_sensitivity", None)  # it is in logit_scale
    if settings.user_tables == "none":
        stored.pop("by", None)  # only the table of users has the column
    if not settings.options:
        del stored["options"]
    if settings.user_tables == "none" and isinstance(problem.users, SampledUsers):
        ends = {
            end: node_labels(problem.network, getattr(problem.routes, end))
            for end in ("origin", "destination")
        }
        tables["demand"] = pl.DataFrame(ends | {"volume": problem.users.counts})
        stored |= {"users": len(problem.users), "participation": settings.participation}
    if coverage:
        tables["rsus"] = rsu_frame(coverage)
        stored.pop("rsus", None)
        if coverage.given_delivery:
            tables["delivery"] = delivery_frame(coverage.given_delivery)
        if settings.user_tables != "none":
            # Drawn again, on the closed routes and for those who stayed, they would be others.
            if coverage.mobility:
                positions = waypoint_frame(coverage.mobility.journeys, problem.users, simulated_seconds)
                stored["radio"]["mobility"] = "trace"
            else:
                positions = position_frame(coverage, problem.users)
            write_table(positions, folder / f"positions.{settings.user_tables}")
            for name in ("position", "fcd", "fcd_begin"):
                stored["radio"].pop(name, None)
        files = provenance.file_settings | {"coordinate_unit": coverage.coordinate_unit}
        provenance = replace(provenance, file_settings=files)
    for name in CODE_SETTINGS:
        if not is_registered_name(stored[name]):
            del stored[name]
    for name, table in tables.items():
        write_table(table, folder / f"{name}.csv")
    if problem.choice_model:
        problem.choice_model.write(folder / "choice_model")
    provenance.write(folder, negotiate=stored)


def _tables(problem: Problem) -> dict[str, pl.DataFrame]:
    network = problem.network
    sites = [
        (site.name, network.node_ids[node], site.weight) for site in problem.sites for node in site.nodes
    ]
    length = [pl.Series("length", problem.link_length)] if problem.path_size else []
    return {
        "links": cost_frame(network, problem.costs).with_columns(length),
        "nodes": node_frame(network),
        **turn_ban_tables(network),
        "sites": pl.DataFrame(
            sites, {"group": pl.String, "node_id": pl.String, "weight": pl.Float64}, orient="row"
        ),
    }
