"""The round loop of link-admm: starts, stopping, checkpoints, and the best offers found."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coordinator.negotiation.ledger import Ledger
from coordinator.negotiation.outcome import Outcome
from coordinator.negotiation.placement import place
from coordinator.negotiation.post import BreakdownError, open_post
from coordinator.negotiation.rounds import Reading, Rounds
from coordinator.session import Session
from distroute.arrays import Floats
from distroute.checkpoint import Checkpoints
from distroute.errors import InputError
from distroute.negotiation.audit import audit, shared_offers
from distroute.negotiation.coverage import Coverage
from distroute.negotiation.problem import Objective, Problem
from distroute.negotiation.schedule import Churn, held_rounds, pace
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.settlement import Settlement
from distroute.progress import Progress

_CHECK_ROUNDS = 100  # between exact evaluations of J
_STIFFEST = 64  # a start that breaks down begins again with higher penalties, up to this factor
_CALM_ROUNDS = 10  # over which the estimate of J must have stopped falling


def negotiate_links(
    problem: Problem,
    settings: NegotiateSettings,
    coverage: Coverage,
    session: Session,
    checkpoints: Checkpoints,
    progress: Progress,
) -> Outcome:
    churn = Churn.draw(settings.radio, len(problem.users), settings.seed)
    placement = place(problem, settings, coverage, churn, session.workers)
    with open_post(placement.homes, session, settings.trace) as post:
        loop = _Loop(problem, settings, Rounds(problem, placement, post), post.ledger, bool(churn), progress)
        run = loop.run(checkpoints)
        progress("auditing")

    remaining, kept = problem, np.ones(problem.routes.route_count, dtype=bool)
    if churn:
        remaining = problem.among(churn.remaining)
        kept = np.add.reduceat(churn.remaining, problem.users.start[:-1])[problem.routes.pair] > 0
    baseline = audit(
        remaining, shared_offers(remaining, loop.baseline.offers[kept], loop.baseline.equilibrium.time)
    )
    offers = shared_offers(remaining, run.best_offers[kept], run.best_time)
    warnings = (
        () if run.best_offers.any() else ("No offers were found that beat the baseline, so all are zero.",)
    )
    status = run.statuses[run.best_start - 1]
    return Outcome(remaining, offers, baseline, status, run.best_start, run.history, post.ledger, warnings)


@dataclass(eq=False)
class _Run:
    """The loop's part of a checkpoint."""

    best_offers: Floats
    best_time: Floats
    best_objective: float
    best_start: int = 1
    statuses: list[str] = field(default_factory=list)  # of the starts that have ended
    history: list[dict[str, Any]] = field(default_factory=list)
    # Of the present start:
    round: int = 0
    stiffness: float = 1.0
    unrest: float = 0.0
    checked: tuple[float, float] = (np.inf, np.inf)  # J and the residual at the last exact evaluation

    @property
    def start(self) -> int:
        return len(self.statuses) + 1


class _Loop:
    def __init__(
        self,
        problem: Problem,
        settings: NegotiateSettings,
        rounds: Rounds,
        ledger: Ledger,
        churning: bool,
        progress: Progress,
    ):
        self._problem, self._settings, self._rounds = problem, settings, rounds
        self._ledger, self._progress = ledger, progress
        # From this round on the users stay the same, and so does the yardstick of J.
        self._settled = settings.radio.churn_rounds if settings.radio and churning else 0
        progress("baseline")
        no_offers = np.zeros(problem.routes.route_count)
        self._first_baseline = rounds.settle(0, no_offers)
        self.baseline = rounds.settle(self._settled, no_offers) if churning else self._first_baseline

    def run(self, checkpoints: Checkpoints) -> _Run:
        run = _Run(self.baseline.offers, self.baseline.equilibrium.time, self._value(self.baseline))
        if stored := checkpoints.load():
            run = _Run(**stored["run"])
            if run.start > self._settings.starts:
                raise InputError(
                    f"starts = {self._settings.starts}: the checkpoint is in start {run.start}; "
                    "give at least that many, or run again without --resume"
                )
            self._rounds.restore(stored["rounds"])
        while run.start <= self._settings.starts:
            try:
                status = self._negotiate(run, checkpoints)
                self._check(run)
            except BreakdownError:
                status = "stalled"
            run.round = 0
            if status == "stalled" and run.stiffness < _STIFFEST:
                run.stiffness *= 8
                run.history = [row for row in run.history if row["start"] != run.start]
                self._ledger.discard_start(run.start)
            else:
                run.statuses.append(status)
                run.stiffness = 1.0
        return run

    def _negotiate(self, run: _Run, checkpoints: Checkpoints) -> str:
        if run.round == 0:
            self._open(run)
        while run.round < self._settings.max_rounds:
            reading = self._advance(run)
            if self._has_agreed(run, reading):
                return "converged"
            checkpoints.offer(lambda: {"run": vars(run), "rounds": self._rounds.state()})
        return "max_rounds"

    def _open(self, run: _Run) -> None:
        """The first start is from no offers. J is not convex, so the others are from random ones."""
        first = self._first_baseline
        if run.start > 1:
            routes, random = self._problem.routes, np.random.default_rng([self._settings.seed, 2, run.start])
            offers = random.uniform(0, 2.0 ** random.uniform(0, 3), routes.route_count)
            offers += run.best_offers if run.start % 2 else 0.0
            offers -= np.minimum.reduceat(offers, routes.pair_start[:-1])[routes.pair]
            first = self._rounds.settle(0, offers)
        run.checked, run.unrest = (np.inf, np.inf), 0.0
        self._rounds.open(run.start, first, self._objective(0), run.stiffness)

    def _advance(self, run: _Run) -> Reading:
        run.round += 1
        self._ledger.open_round()
        reading = self._rounds.advance(run.round, self._objective(run.round), run.stiffness, run.unrest)
        simulated = self._ledger.close_round(run.start, run.round)

        run.unrest = max(self._settings.tolerance, reading.change / 2)
        figures = {"round": run.round, "objective": reading.objective, "residual": reading.residual}
        run.history.append({"start": run.start, **figures, "simulated_seconds": simulated})
        self._progress(
            "negotiating", **({"start": run.start} if self._settings.starts > 1 else {}), **figures
        )
        return reading

    def _has_agreed(self, run: _Run, reading: Reading) -> bool:
        tolerance, radio = self._settings.tolerance, self._settings.radio
        calm = round(_CALM_ROUNDS * pace(radio))
        if run.round < max(self._settled, held_rounds(radio)) + calm:
            return False
        # An RSU that is off the air holds the others still, which is no agreement.
        if reading.silence > calm:
            return False
        recent = [row["objective"] for row in run.history[-calm:]]
        gain = abs(self._value(self.baseline) - reading.objective)
        # A few site groups can still be gaining much while the residual, a mean over all users, is small.
        if reading.residual < tolerance and max(recent) - min(recent) <= 2 * tolerance * gain + 1e-9:
            return True
        if run.round % _CHECK_ROUNDS:
            return False
        (last_value, last_residual), value = run.checked, self._check(run)
        run.checked = value, reading.residual
        if last_value - value > 1e-3 * max(self._value(self.baseline) - value, 1e-6):
            return False
        if reading.residual < 10 * tolerance and value - last_value < 1e-3 * gain + 1e-9:
            return True
        if reading.residual > last_residual / 2:
            run.stiffness *= 2
        return False

    def _check(self, run: _Run) -> float:
        """J of the present offers at their exact equilibrium; the best are kept."""
        self._progress("settling")
        settlement = self._rounds.settle(
            self._settled, self._rounds.offers(run.round), self._rounds.link_time
        )
        value = self._value(settlement)
        if value < run.best_objective - 1e-12:
            run.best_offers, run.best_time = settlement.offers, settlement.equilibrium.time
            run.best_objective, run.best_start = value, run.start
        return value

    def _objective(self, round: int) -> Objective:
        baseline = self.baseline if round >= self._settled else self._first_baseline
        return Objective(baseline.costs, self._problem.value_of_time, self._problem.equity_weight)

    def _value(self, settlement: Settlement) -> float:
        return self._objective(self._settled)(settlement.costs)
