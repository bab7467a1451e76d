"""The result of `negotiate`, `demo` and `evaluate`, put together from the agreement and its evaluation."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from actors.protocol import Protocol
from actors.radio.counters import COUNTS
from coordinator.jobs.negotiation_inputs import NegotiationInputs
from coordinator.rounds.evaluation import Evaluation
from coordinator.rounds.fault_figures import fault_figures, fault_warnings
from coordinator.rounds.messaging.accounts import Accounts
from coordinator.rounds.negotiation import Agreement
from coordinator.rounds.radio.figures import radio_figures, radio_warnings
from coordinator.rounds.radio.reception import Reception
from coordinator.rounds.true_objective import shows_round_offers
from distroute.io.plausibility import overload_warnings
from distroute.io.provenance import provenance_of
from distroute.negotiation.appraisal import inherited_notes
from distroute.negotiation.evaluation.figures import (
    gain_warnings,
    outcome_figures,
    outcome_tables,
    outcome_warnings,
)
from distroute.negotiation.evaluation.labels import label_table
from distroute.negotiation.result import NegotiationResult
from distroute.negotiation.settings import NegotiateSettings

# The columns of the two logs where they have no row.
_HISTORY = dict.fromkeys(("start", "round"), int) | dict.fromkeys(
    ("objective", "residual", "simulated_seconds", "clock_seconds"), float
)
_TRAFFIC = {"start": int, "round": int, "party": str} | dict.fromkeys(COUNTS, int) | {"stage": str}


def negotiation_result(
    inputs: NegotiationInputs,
    agreement: Agreement,
    evaluation: Evaluation,
    accounts: Accounts,
    reception: Reception | None,
    **fields: Any,
) -> NegotiationResult:
    """`fields` are the result's further ones."""
    source = inputs.source
    options = inputs.settings
    protocol = inputs.protocol
    appraisal = inputs.appraisal
    tally = inputs.tally
    if appraisal.offers:
        options, evaluation = _without_a_broken_budget(options, evaluation)
    outcome = evaluation.outcome
    problem = outcome.problem
    kept = [row for row in agreement.history if row["start"] == agreement.best_start]
    figures: dict[str, Any] = outcome_figures(outcome, options) | {
        "share_saved_net_open": evaluation.share_saved_net_open,
        "share_saved_net_unasked": evaluation.share_saved_net_unasked,
        "share_with_a_quicker_route": evaluation.share_with_a_quicker_route,
        "hedged_objective": evaluation.hedged_objective,
    }
    if problem.peak and tally.departures:
        figures |= tally.departures.fit(problem.peak, outcome.before.route_flow)
    warnings = [
        *source.notes,
        *tally.notes,
        *evaluation.warnings,
        *outcome_warnings(outcome, figures, options, inputs.closes),
    ]
    if not appraisal.offers:
        warnings += gain_warnings(outcome, figures, protocol.falls_back_to_zero, protocol.minimises)
    tables = outcome_tables(outcome, inputs.link_rsu)
    appraised, doubts = appraisal.describe(outcome, tables["link_flows"])
    warnings += doubts
    if not problem.peak:
        warnings += overload_warnings(problem.network, problem.costs, outcome.before.link_flow)
    warnings += radio_warnings(accounts, reception) if reception else ()
    warnings += fault_warnings(accounts.faults, options, len(kept))
    warnings += _log_warnings(accounts, options, protocol)
    warnings += inherited_notes(source, options, warnings)
    status = "stalled" if outcome.failures else agreement.status
    return NegotiationResult(
        status=status,
        converged=status == "converged",
        warnings=tuple(warnings),
        **figures,
        **NegotiationResult.with_protocol_figures(agreement.figures),
        personal_offers=True if agreement.personal else None,
        falls_back_to_zero=protocol.falls_back_to_zero,
        rounds=len(kept),
        residual=kept[-1]["residual"] if kept else None,
        best_start=agreement.best_start,
        demand_read=tally.read,
        demand_used=tally.used,
        demand_intrazonal=tally.intrazonal,
        route_set_gap=evaluation.route_set_gap,
        **accounts.figures(agreement.best_start, len(problem.users)),
        **radio_figures(accounts, agreement.history, reception) if reception else {},
        **fault_figures(accounts.faults),
        label_gains=label_table(outcome.label_sums) if outcome.label_sums else None,
        timeline=accounts.timings.timeline,
        party_bytes=agreement.party_bytes,
        **tables,
        **appraised,
        history=pl.DataFrame(
            agreement.history, None if agreement.history else _HISTORY, infer_schema_length=None
        ),
        traffic=pl.DataFrame(accounts.traffic, None if accounts.traffic else _TRAFFIC),
        settings=options,
        outcome=outcome,
        provenance=appraisal.kept_in(provenance_of(source)),
        trace=accounts.trace,
        dialect=source.dialect,
        sources=(source.folder, options.choice_model),
        report=_render,
        **fields,
    )


def _without_a_broken_budget(
    options: NegotiateSettings, evaluation: Evaluation
) -> tuple[NegotiateSettings, Evaluation]:
    """Given offers are not scaled down, so a result of dearer ones must not promise the budget."""
    outcome = evaluation.outcome
    paid = outcome.after.costs.incentive_cost
    if options.budget is None or paid <= options.budget * (1 + 1e-6):
        return options, evaluation
    warning = (
        f"These offers cost {paid:,.6g}, which is above the budget of {options.budget:,.6g}. They are "
        "evaluated as they were given, and the result has no budget."
    )
    outcome = replace(outcome, problem=replace(outcome.problem, budget=None))
    evaluation = replace(evaluation, outcome=outcome, warnings=(*evaluation.warnings, warning))
    return options.model_copy(update={"budget": None}), evaluation


def _log_warnings(accounts: Accounts, options: NegotiateSettings, protocol: type[Protocol]) -> Iterator[str]:
    if accounts.trace and accounts.trace.truncated:
        yield "The trace reached its size limit, and lacks the later messages."
    if (timeline := accounts.timings.timeline) and timeline.is_truncated:
        yield "The profile reached its size limit, and lacks the later rounds."
    if options.true_objective and not shows_round_offers(protocol):
        yield "true_objective is empty, since the protocol overrides offers() but not round_offers()."


def _render(result: NegotiationResult) -> str:
    from distroute.report.negotiation import render

    return render(result)
