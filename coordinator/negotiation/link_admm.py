"""The round loop of link-admm, with its accounts and checkpoints."""

from typing import Any

import numpy as np

from coordinator.negotiation.ledger import Ledger
from coordinator.negotiation.outcome import Outcome
from coordinator.negotiation.placement import place
from coordinator.negotiation.post import BreakdownError, open_post
from coordinator.negotiation.rounds import Rounds
from coordinator.session import Session
from distroute.arrays import Floats
from distroute.checkpoint import Checkpoints
from distroute.errors import InputError
from distroute.negotiation.audit import audit, shared_offers
from distroute.negotiation.coverage import Coverage
from distroute.negotiation.problem import Problem
from distroute.negotiation.schedule import Churn
from distroute.negotiation.search import Search, SearchState
from distroute.negotiation.settings import NegotiateSettings
from distroute.progress import Progress


def negotiate_links(
    problem: Problem,
    settings: NegotiateSettings,
    coverage: Coverage,
    session: Session,
    checkpoints: Checkpoints,
    progress: Progress,
    initial_offers: Floats | None = None,
) -> Outcome:
    """The first start is from `initial_offers`, by route. The result is no worse than they are."""
    churn = Churn.draw(settings.radio, len(problem.users), settings.seed)
    placement = place(problem, settings, coverage, churn, session.workers)
    with open_post(placement.homes, session, settings.trace) as post:
        progress("baseline")
        rounds = Rounds(problem, placement, post)
        search = Search(problem, settings, rounds, initial_offers)
        history = _run(search, rounds, post.ledger, settings, checkpoints, progress)
        progress("auditing")

    remaining, kept, best = problem, np.ones(problem.routes.route_count, dtype=bool), search.state.best
    if churn:
        remaining = problem.among(churn.remaining)
        kept = np.add.reduceat(churn.remaining, problem.users.start[:-1])[problem.routes.pair] > 0
    baseline = audit(
        remaining,
        shared_offers(
            remaining,
            search.baseline.offers[kept],
            search.baseline.time[0],
            search.baseline.equilibrium.correction,
        ),
    )
    offers = shared_offers(remaining, best.offers[kept], best.time[0], best.correction)
    figures = {"hedged_objective": best.value} if problem.hedge else {}
    status = search.state.statuses[best.start - 1]
    return Outcome(
        remaining, offers, baseline, status, best.start, history, post.ledger, search.warnings, figures
    )


def _run(
    search: Search,
    rounds: Rounds,
    ledger: Ledger,
    settings: NegotiateSettings,
    checkpoints: Checkpoints,
    progress: Progress,
) -> list[dict[str, Any]]:
    history: list[dict[str, Any]] = []
    if stored := checkpoints.load():
        search.state, history = SearchState.from_data(stored["search"]), stored["history"]
        if search.finished:
            raise InputError(
                f"starts = {settings.starts}: the checkpoint is in start {search.state.start}; "
                "give at least that many, or run again without --resume"
            )
        rounds.restore(stored["rounds"])
    while not search.finished:
        try:
            if not search.goes_on():
                continue
            guidance, start, round = search.next_round(), search.state.start, search.state.round
            ledger.open_round()
            reading = rounds.advance(round, guidance)
            simulated = ledger.close_round(start, round)
            figures = {"round": round, "objective": reading.objective, "residual": reading.residual}
            history.append({"start": start, **figures, "simulated_seconds": simulated})
            progress("negotiating", **({"start": start} if settings.starts > 1 else {}), **figures)
            search.judge(reading)
        except BreakdownError:
            search.note_breakdown()
            continue
        if search.state.start == start:
            checkpoints.offer(
                lambda: {"search": search.state.as_data(), "history": history, "rounds": rounds.state()}
            )
    return history
