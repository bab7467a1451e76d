"""`distroute negotiate` and `distroute demo`."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

from coordinator.jobs.negotiation_inputs import NegotiationInputs, read_inputs
from coordinator.jobs.negotiation_result import negotiation_result
from coordinator.plugins import is_built_in, ship_code
from coordinator.rounds.deployment import Deployment, open_hosts
from coordinator.rounds.evaluation import evaluate_agreement
from coordinator.rounds.hosting.hosts import Hosts
from coordinator.rounds.hosting.memory_check import require_memory
from coordinator.rounds.messaging.accounts import Accounts
from coordinator.rounds.messaging.airtime import CellAccounts
from coordinator.rounds.messaging.router import Router
from coordinator.rounds.negotiation import Negotiation
from coordinator.rounds.radio.reception import Reception
from coordinator.rounds.set_offers import with_given_offers, with_stepped_offers
from coordinator.session import Session, lazy_session, open_executor, open_session
from distroute.io.scenario import ScenarioLike
from distroute.io.settings import ConfigPath, load_settings
from distroute.negotiation.demo_city import PEAK_EQUITY_WEIGHT, generate_city
from distroute.negotiation.problem import Problem
from distroute.negotiation.result import NegotiationResult
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.storage.timeline import Timeline
from distroute.negotiation.users.privacy import spendable_share
from distroute.progress import Progress, silent

# The tables of fewer users, and of routes with fewer links in all, are written sooner than workers start.
_WORTH_TASKS = 2_000_000
_ENTRIES_WORTH_TASKS = 20_000_000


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

    With `peak` it has more trips, so that they meet the same mean delay, and an `equity_weight` of 0.01.

    Returns:
        The result of `negotiate`.

    Raises:
        InputError: A setting is wrong. `negotiate` lists the other errors.
    """
    stated = load_settings(NegotiateSettings, None, config, settings)
    if stated.peak and "equity_weight" not in stated.model_fields_set:
        settings["equity_weight"] = PEAK_EQUITY_WEIGHT
    city = generate_city(is_peak=bool(stated.peak))
    with lazy_session(workers, cluster):
        return run_programme(city, config, (workers, cluster), progress, settings, "demo")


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
    timeline = Timeline()
    progress = timeline.following(progress)
    inputs = read_inputs(scenario, config, where, progress, given, command, offers)
    protocol = inputs.protocol
    given_offers = inputs.appraisal.offers
    with open_session(*where, worthwhile=True) as session, open_hosts(session) as hosts:
        begun = time.perf_counter()
        deployment = _deployed(inputs, session, hosts, timeline)
        negotiation = Negotiation(protocol, deployment, inputs.closes, progress)
        if given_offers:
            agreement = with_given_offers(deployment, negotiation, given_offers, inputs.closes, progress)
        else:
            agreement = negotiation.run(inputs.checkpoints)
        may_improve = protocol.falls_back_to_zero and not given_offers
        agreement, share_kept = with_stepped_offers(
            deployment, agreement, inputs.closes, progress, may_improve=may_improve
        )
        reception = deployment.end_radio(has_polled=not agreement.personal)
        evaluation = evaluate_agreement(deployment, agreement, progress, inputs.appraisal.groups)
        seconds = time.perf_counter() - begun
    timeline.begin_stage(None)

    problem = evaluation.outcome.problem
    is_large = len(problem.users) >= _WORTH_TASKS or problem.routes.entries >= _ENTRIES_WORTH_TASKS
    return negotiation_result(
        inputs,
        agreement,
        evaluation,
        deployment.router.accounts,
        reception,
        offer_step_share_kept=share_kept,
        seconds=seconds,
        open_executor=partial(open_executor, *(where if is_large else (0, None)), worthwhile=True),
    )


def _deployed(inputs: NegotiationInputs, session: Session, hosts: Hosts, timeline: Timeline) -> Deployment:
    settings = inputs.settings
    require_memory(inputs.problem, settings, session)
    own_code = [kind for kind in (inputs.protocol, inputs.behaviour) if not is_built_in(kind)]
    if session.workers and own_code:
        ship_code(*own_code)
    cells = CellAccounts(inputs.coverage.cells, settings.seed) if inputs.coverage else None
    router = Router(hosts, Accounts(settings.trace, cells, timeline if settings.profile else None))
    timeout = settings.party_timeout if own_code else None
    deployment = Deployment(
        router, session.workers, inputs.behaviour, inputs.link_rsu, timeout, inputs.privacy
    )
    deployment.use(_with_budget_reserve(inputs.problem, settings), settings)
    if settings.radio:
        deployment.begin_radio(Reception(inputs.problem, inputs.coverage, settings.seed))
    return deployment


def _with_budget_reserve(problem: Problem, options: NegotiateSettings) -> Problem:
    if problem.budget is None or options.privacy_epsilon is None:
        return problem
    return replace(
        problem, budget=spendable_share(options.beta_range, options.privacy_epsilon) * problem.budget
    )
