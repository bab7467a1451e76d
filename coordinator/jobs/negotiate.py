"""`distroute negotiate` and `distroute demo`."""

import time
from typing import Any

import polars as pl

from coordinator.checkpoints import open_checkpoints
from coordinator.fingerprints import changed_settings, negotiation_identity
from coordinator.jobs.choice_model import settings_and_choice_model
from coordinator.negotiation.consensus.loop import negotiate_consensus
from coordinator.negotiation.link_admm import negotiate_links
from coordinator.negotiation.outcome import Outcome
from coordinator.session import open_session
from distroute.assignment.route_sets import route_set_gap
from distroute.io.network_frames import link_frame
from distroute.io.provenance import provenance_of
from distroute.io.scenario import Scenario, ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, stored_settings
from distroute.negotiation.audit import audit
from distroute.negotiation.city import generate_city
from distroute.negotiation.consensus.admission import admit
from distroute.negotiation.coverage import Coverage, cover
from distroute.negotiation.problem import Objective, Problem
from distroute.negotiation.reading import Intake, read_problem
from distroute.negotiation.result import NegotiationResult, offer_table, route_table, site_table
from distroute.negotiation.settings import NegotiateSettings
from distroute.progress import Progress, silent

_PROTOCOLS = {"link-admm": negotiate_links, "consensus-admm": negotiate_consensus}


def negotiate(
    scenario: ScenarioLike,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> NegotiationResult:
    """Negotiate route incentives that cut congestion and inequity, and that no one envies.

    Keywords are the settings of the `[negotiate]` table, and win over it. By default the parties run on
    Ray on all cores; `workers=0` keeps them in this process.
    """
    progress("reading")
    source = open_scenario(scenario, config)
    options, choice_model = settings_and_choice_model(source, config, settings)
    problem, intake = read_problem(source, options, progress=progress, choice_model=choice_model)
    coverage = cover(problem, options)
    if options.protocol == "consensus-admm":
        admit(problem, options, coverage)
    checkpoints = open_checkpoints(options, "negotiate", *_identity(problem, options))
    with open_session(workers, cluster, worthwhile=True) as session:
        begun = time.perf_counter()
        outcome = _PROTOCOLS[options.protocol](problem, options, coverage, session, checkpoints, progress)
        seconds = time.perf_counter() - begun
    progress("auditing")
    return _result(source, options, intake, coverage, outcome, seconds)


def demo(**arguments: Any) -> NegotiationResult:
    """`negotiate` on a generated city. It takes the same arguments, but no scenario."""
    stored = stored_settings(None, arguments.get("config"))[1].get(NegotiateSettings.table)
    if not (isinstance(stored, dict) and "route_method" in stored):
        arguments.setdefault("route_method", "penalty")
    return negotiate(generate_city(), **arguments)


def _identity(problem: Problem, options: NegotiateSettings) -> tuple[Any, ...]:
    """What a checkpoint must have been taken of. A resumed run may be given more rounds or starts."""
    if options.checkpoint is None:
        return ()
    return negotiation_identity(problem, changed_settings(options, {"max_rounds", "starts", "trace"}))


def _result(
    source: Scenario,
    options: NegotiateSettings,
    intake: Intake,
    coverage: Coverage,
    outcome: Outcome,
    seconds: float,
) -> NegotiationResult:
    problem, before = outcome.problem, outcome.baseline
    after = audit(problem, outcome.offers)
    objective = Objective(before.costs, problem.value_of_time, problem.equity_weight)
    history = pl.DataFrame(outcome.history, infer_schema_length=None)
    kept = [row for row in outcome.history if row["start"] == outcome.best_start]
    status = "stalled" if after.failures else outcome.status
    left_out = route_set_gap(
        problem.network, problem.routes, problem.users.counts.astype(float), after.link_time
    )
    warnings = [*source.notes, *intake.notes, *outcome.warnings, *left_out.warnings]
    warnings += [f"A guarantee does not hold: {failure}." for failure in after.failures]
    if outcome.ledger.trace and outcome.ledger.trace.truncated:
        warnings.append("The trace reached its size limit, and lacks the later messages.")
    return NegotiationResult(
        status=status,
        converged=status == "converged",
        warnings=tuple(warnings),
        objective=objective(after.costs),
        baseline_objective=objective(before.costs),
        **vars(after.costs),
        baseline_travel_time=before.costs.travel_time,
        baseline_inequity=before.costs.inequity,
        least_incentive=after.least_incentive,
        max_logit_error=after.max_logit_error,
        max_envy=after.max_envy,
        rounds=len(kept),
        residual=kept[-1]["residual"] if kept else None,
        best_start=outcome.best_start,
        users=len(problem.users),
        pairs=problem.routes.pair_count,
        demand_read=intake.read,
        demand_used=intake.used,
        demand_intrazonal=intake.intrazonal,
        route_set_gap=left_out.gap,
        **_accounts(outcome),
        simulated_seconds=sum(row["simulated_seconds"] for row in kept) if options.radio else None,
        seconds=seconds,
        seconds_per_round=outcome.ledger.seconds_per_round,
        party_bytes=dict(outcome.ledger.party_bytes),
        **outcome.figures,
        offers=offer_table(problem, outcome.offers),
        link_flows=link_frame(
            problem.network,
            flow=after.link_flow,
            time=after.link_time,
            baseline_flow=before.link_flow,
            baseline_time=before.link_time,
            rsu=coverage.link_unit + 1,
        ),
        route_flows=route_table(problem, after, before),
        site_groups=site_table(problem, after, before),
        history=history,
        settings=options,
        problem=problem,
        provenance=provenance_of(source),
        trip_times=after.trip_time,
        baseline_trip_times=before.trip_time,
        trace=outcome.ledger.trace,
        sources=(source.folder, options.choice_model),
        report=_render,
    )


def _accounts(outcome: Outcome) -> dict[str, Any]:
    """The agents' own messages in the start that was kept, and what was refused in the whole run."""
    rows = outcome.ledger.traffic
    by_party: dict[str, dict[str, float]] = {}
    for party in sorted({row["party"] for row in rows}):
        own = [row for row in rows if row["party"] == party and row["start"] == outcome.best_start]
        totals = {name: sum(row[name] for row in own) for name in ("messages", "bytes", "lost", "late")}
        rates = {f"{name}_per_round": totals[name] / max(len(own), 1) for name in ("messages", "bytes")}
        by_party[party] = totals | rates
    refused = {
        reason: outcome.ledger.refused[reason] + sum(row.get(reason, 0) for row in rows)
        for reason in ("malformed", "stale", "duplicate")
    }
    return {
        "traffic": pl.DataFrame(rows),
        "traffic_by_party": by_party,
        "bytes_per_user": sum(party["bytes"] for party in by_party.values()) / len(outcome.problem.users),
        "wire_bytes": outcome.ledger.wire_bytes,
        "refused_messages": refused,
    }


def _render(result: NegotiationResult) -> str:
    from distroute.report.negotiation import render

    return render(result)
