"""`distroute negotiate` and `distroute demo`."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from actors.protocol import Protocol
from actors.radio.counters import COUNTS
from coordinator.checkpoints import checkpoint_to_resume
from coordinator.jobs.choice_model import settings_and_choice_model
from coordinator.plugins import find_class, is_built_in, ship_code
from coordinator.rounds.deployment import Deployment, open_hosts
from coordinator.rounds.evaluation import Evaluation, evaluate_agreement
from coordinator.rounds.hosting.memory_check import RouteStore, require_memory
from coordinator.rounds.hosting.user_sources import users_on_workers
from coordinator.rounds.messaging.accounts import Accounts
from coordinator.rounds.messaging.airtime import CellAccounts
from coordinator.rounds.messaging.router import Router
from coordinator.rounds.negotiation import Agreement, Negotiation
from coordinator.rounds.radio.figures import radio_figures, radio_warnings
from coordinator.rounds.radio.reception import Reception
from coordinator.rounds.resuming.defaults import former_defaults, todays_defaults
from coordinator.rounds.resuming.matching import negotiation_checkpoints
from coordinator.rounds.resuming.privacy_secret import keeping_secret, privacy_of
from coordinator.rounds.resuming.stored_state import began_in_parts
from coordinator.rounds.set_offers import with_given_offers, with_stepped_offers
from coordinator.session import lazy_session, open_executor, open_session
from distroute import limits
from distroute.errors import InputError
from distroute.io.plausibility import overload_warnings
from distroute.io.provenance import provenance_of
from distroute.io.scenario import Scenario, ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath
from distroute.negotiation.appraisal import Appraisal, read_appraisal
from distroute.negotiation.baseline import with_scale_in_use
from distroute.negotiation.demo_city import generate_city
from distroute.negotiation.evaluation.figures import (
    gain_warnings,
    outcome_figures,
    outcome_tables,
    outcome_warnings,
)
from distroute.negotiation.offers.given import offers_table
from distroute.negotiation.offers.settings import without_rounds
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.reading import read_radio
from distroute.negotiation.reading import DemandTally, read_problem
from distroute.negotiation.result import NegotiationResult
from distroute.negotiation.settings import CODE_SETTINGS, NegotiateSettings
from distroute.negotiation.users.population import SampledUsers
from distroute.negotiation.users.privacy import spendable_share
from distroute.progress import Progress, silent

_WORTH_TASKS = 2_000_000  # users; the tables of fewer are written sooner than workers start
# The columns of the two logs where they have no row.
_HISTORY = dict.fromkeys(("start", "round"), int) | dict.fromkeys(
    ("objective", "residual", "simulated_seconds"), float
)
_TRAFFIC = {"start": int, "round": int, "party": str} | dict.fromkeys(COUNTS, int) | {"stage": str}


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

    By default the parties run on Ray on all cores; `workers=0` keeps them in this process. `protocol` and
    `behaviour` may also be subclasses of `Protocol` and `Behaviour`.

    Returns:
        A result whose headline is `share_saved_net`, the share of travel time saved net of payments. Its
        frames are `pair_offers`, `offers` (for each user), `link_flows`, `route_flows`, `site_groups`,
        `history` and `traffic`. If `converged` is false, it holds the best offers so far.

    Raises:
        InputError: A file or a setting is wrong, the users do not fit in memory, or the checkpoint to
            resume is of another problem.
        ProtocolError: A protocol or a behaviour of your own has a mistake.
        ClusterError: The cluster cannot be joined, or keeps losing its actors.
    """
    with lazy_session(workers, cluster):
        return run_programme(scenario, config, (workers, cluster), progress, settings, "negotiate")


def demo(
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> NegotiationResult:
    """`negotiate` on a generated city, a grid that a river cuts in two.

    Returns:
        The result of `negotiate`.

    Raises:
        InputError: A setting is wrong. `negotiate` lists the other errors.
    """
    with lazy_session(workers, cluster):
        return run_programme(generate_city(), config, (workers, cluster), progress, settings, "demo")


def run_programme(
    scenario: ScenarioLike,
    config: ConfigPath,
    where: tuple[int | None, str | None],
    progress: Progress,
    given: dict[str, Any],
    command: str,
    offers: Any = None,
) -> NegotiationResult:
    """Negotiate offers, or take those that are given, and evaluate them."""
    progress("reading")
    source = open_scenario(scenario, config)
    options, choice_model = settings_and_choice_model(source, config, given)
    if offers is not None:
        options = without_rounds(options, given)
        offers = offers_table(offers, source)
    protocol, behaviour = code = tuple(
        find_class(name, given.get(name, getattr(options, name))) for name in CODE_SETTINGS
    )
    if options.offer_step and protocol.personal_offers:
        raise InputError("rounding personal offers could make one user envy another; drop offer_step")
    stored = checkpoint_to_resume(options)
    if former := former_defaults(stored, todays_defaults(options), command):
        options, choice_model = settings_and_choice_model(source, config, given, former)
    privacy = privacy_of(options, stored)
    options = options.model_copy(update={"privacy_seed": None})  # protocols and the result get the options
    listed = None if options.by else users_on_workers(source, options, *where)
    store = RouteStore(options, *where, is_wanted=began_in_parts(stored))
    problem, tally = read_problem(source, options, store, progress, choice_model, listed)
    appraisal = read_appraisal(source, problem, options, tally.used, offers)
    if options.user_tables is None:
        options = options.model_copy(
            update={"user_tables": "csv" if len(problem.users) <= limits.USERS else "none"}
        )
    if "starts" not in options.model_fields_set:
        options = options.model_copy(update={"starts": protocol.default_starts(problem, options)})
    problem, link_rsu, coverage, notes = read_radio(source, problem, options)
    tally = replace(tally, notes=(*tally.notes, *notes))
    checkpoints = negotiation_checkpoints(problem, options, link_rsu, code, stored, coverage, former)
    options = with_scale_in_use(
        options, problem.logit_scale, is_sampled=isinstance(problem.users, SampledUsers)
    )
    protocol.admit(problem, options, link_rsu)
    checkpoints = keeping_secret(checkpoints, privacy)
    own_code = [kind for kind in code if not is_built_in(kind)]

    with open_session(*where, worthwhile=True) as session, open_hosts(session) as hosts:
        begun = time.perf_counter()
        accounts = Accounts(options.trace, CellAccounts(coverage.cells, options.seed) if coverage else None)
        require_memory(problem, options, session)
        if session.workers and own_code:
            ship_code(*own_code)
        timeout = options.party_timeout if own_code else None
        deployment = Deployment(
            Router(hosts, accounts), session.workers, behaviour, link_rsu, timeout, privacy
        )
        deployment.use(_with_budget_reserve(problem, options), options)
        if options.radio:
            deployment.begin_radio(Reception(problem, coverage, options.seed))
        closes = _closes(source, options)
        negotiation = Negotiation(protocol, deployment, closes, progress)
        if appraisal.offers:
            agreement = with_given_offers(deployment, negotiation, appraisal.offers, closes, progress)
        else:
            agreement = negotiation.run(checkpoints)
        may_improve = protocol.falls_back_to_zero and not appraisal.offers
        agreement, share_kept = with_stepped_offers(
            deployment, agreement, closes, progress, may_improve=may_improve
        )
        reception = deployment.end_radio(has_polled=not agreement.personal)
        evaluation = evaluate_agreement(deployment, agreement, progress, appraisal.groups)
        seconds = time.perf_counter() - begun

    if appraisal.offers:
        options, evaluation = _without_a_broken_budget(options, evaluation)
    is_large = len(problem.users) >= _WORTH_TASKS
    writing = partial(open_executor, *(where if is_large else (0, None)), worthwhile=True)
    return _result(
        source,
        options,
        protocol,
        tally,
        deployment,
        agreement,
        evaluation,
        reception,
        appraisal,
        offer_step_share_kept=share_kept,
        seconds=seconds,
        open_executor=writing,
    )


def _with_budget_reserve(problem: Problem, options: NegotiateSettings) -> Problem:
    if problem.budget is None or options.privacy_epsilon is None:
        return problem
    return replace(
        problem, budget=spendable_share(options.beta_range, options.privacy_epsilon) * problem.budget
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


def _closes(source: Scenario, options: NegotiateSettings) -> bool:
    return options.route_method == "closed" and source.optional("routes") is None


def _result(
    source: Scenario,
    options: NegotiateSettings,
    protocol: type[Protocol],
    tally: DemandTally,
    deployment: Deployment,
    agreement: Agreement,
    evaluation: Evaluation,
    reception: Reception | None,
    appraisal: Appraisal,
    **fields: Any,
) -> NegotiationResult:
    outcome, accounts = evaluation.outcome, deployment.router.accounts
    problem, kept = (
        outcome.problem,
        [row for row in agreement.history if row["start"] == agreement.best_start],
    )
    figures: dict[str, Any] = outcome_figures(outcome, options) | {
        "share_saved_net_open": evaluation.share_saved_net_open,
        "share_with_a_quicker_route": evaluation.share_with_a_quicker_route,
        "hedged_objective": evaluation.hedged_objective,
    }
    warnings = [
        *source.notes,
        *tally.notes,
        *evaluation.warnings,
        *outcome_warnings(outcome, figures, options, _closes(source, options)),
    ]
    if not appraisal.offers:
        warnings += gain_warnings(outcome, figures, protocol.falls_back_to_zero, protocol.minimises)
    tables = outcome_tables(outcome, deployment.link_rsu)
    appraised, doubts = appraisal.describe(outcome, tables["link_flows"])
    warnings += doubts
    warnings += overload_warnings(problem.network, problem.costs, outcome.before.link_flow)
    warnings += radio_warnings(accounts, reception) if reception else ()
    if accounts.trace and accounts.trace.truncated:
        warnings.append("The trace reached its size limit, and lacks the later messages.")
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


def _render(result: NegotiationResult) -> str:
    from distroute.report.negotiation import render

    return render(result)
