"""The round loop of consensus-admm: starts, sharpening, stopping, checkpoints, and then the settlement."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coordinator.negotiation.consensus.placement import Placement
from coordinator.negotiation.consensus.rounds import Rounds
from coordinator.negotiation.ledger import Ledger
from coordinator.negotiation.outcome import Outcome
from coordinator.negotiation.post import BreakdownError, open_post
from coordinator.session import Session
from distroute.arrays import Floats
from distroute.checkpoint import Checkpoints
from distroute.negotiation.audit import Offers, audit, shared_offers
from distroute.negotiation.consensus.cells import Cells
from distroute.negotiation.consensus.crowd import Crowd
from distroute.negotiation.consensus.envy import settle_offers
from distroute.negotiation.consensus.published import Appraisal, appraise
from distroute.negotiation.coverage import Coverage
from distroute.negotiation.problem import Problem
from distroute.negotiation.schedule import Churn, pace
from distroute.negotiation.settings import DEFAULT_FLOOR, NegotiateSettings
from distroute.progress import Progress

_SOFTEST, _SHARPEST = 5.0, 500.0  # K of the soft minimum
_SHARPENING_STEPS = 300  # from one to the other, or a tenth of them if the parties agree all the way
_CALM_STEPS = 25  # over which the objective must have stopped moving
_REVIEW_STEPS = 100


def negotiate_consensus(
    problem: Problem,
    settings: NegotiateSettings,
    coverage: Coverage,
    session: Session,
    checkpoints: Checkpoints,
    progress: Progress,
) -> Outcome:
    churn = Churn.draw(settings.radio, len(problem.users), settings.seed)
    cells, floor = Cells.of(problem), settings.floor or DEFAULT_FLOOR
    progress("copying")
    placement = Placement(problem, settings, coverage, churn, floor, session.workers)
    with open_post(placement.homes, session, settings.trace) as post:
        progress("baseline")
        loop = _Loop(problem, settings, churn, Rounds(cells, floor, placement.seats, post), progress)
        run = loop.run(checkpoints)

    progress("settling")
    crowd, agreed = loop.last, appraise(problem, cells, run.best)
    offers, figures = _settle(crowd, run.best, agreed, settings.spread_remainder)
    return Outcome(
        crowd.problem,
        offers,
        crowd.baseline,
        run.statuses[run.best_start - 1],
        run.best_start,
        run.history,
        post.ledger,
        _warnings(crowd, offers),
        figures | {"local_copies": placement.copies},
    )


def _settle(
    crowd: Crowd, preference: Floats, agreed: Appraisal, spread: bool
) -> tuple[Offers, dict[str, Any]]:
    cheapest = Offers(preference[crowd.has_cell], agreed.incentive[crowd.has_cell])
    route_time = crowd.problem.routes.incidence @ agreed.link_time
    settled = settle_offers(
        crowd.problem, cheapest, route_time, agreed.bound[crowd.present] if spread else None
    )
    return settled.offers, {
        "published_objective": agreed.published(crowd.objective),
        "baseline_published_objective": crowd.appraisal.published(crowd.objective),
        "unsettled_objective": crowd.objective(agreed.costs),
        "pooled_users": int(settled.pooled.sum()),
        "envy_payments": settled.envy_payments,
        "spread_payments": settled.spread_payments if spread else None,
    }


def _warnings(crowd: Crowd, offers: Offers) -> tuple[str, ...]:
    real, before = crowd.objective(audit(crowd.problem, offers).costs), crowd.objective(crowd.baseline.costs)
    if real <= before + 1e-9:
        return ()
    return (
        f"In real payments these offers score {real:.6g}, worse than the {before:.6g} of no incentives: "
        "consensus-admm lowers the published objective, and link-admm the real one.",
    )


@dataclass(eq=False)
class _Run:
    """The loop's part of a checkpoint."""

    best: Floats
    preference: Floats
    best_value: float = np.inf
    best_start: int = 1
    statuses: list[str] = field(default_factory=list)  # of the starts that have ended
    history: list[dict[str, Any]] = field(default_factory=list)
    # Of the present start:
    round: int = 0
    stiffness: float = 1.0
    sharpness: float = _SOFTEST

    @property
    def start(self) -> int:
        return len(self.statuses) + 1


class _Loop:
    def __init__(
        self,
        problem: Problem,
        settings: NegotiateSettings,
        churn: Churn | None,
        rounds: Rounds,
        progress: Progress,
    ):
        self._problem, self._settings, self._churn = problem, settings, churn
        self._rounds, self._progress, self._pace = rounds, progress, pace(settings.radio)
        self._ledger: Ledger = rounds.post.ledger
        self._cells = rounds.cells
        # From this round on the users stay the same, and so does the yardstick of the objective.
        self._settled = settings.radio.churn_rounds if settings.radio and churn else 0
        everyone = np.ones(len(problem.users), dtype=bool)
        self._first = Crowd(problem, self._cells, churn.present(0) if churn else everyone, rounds.floor)
        self.last = Crowd(problem, self._cells, churn.remaining, rounds.floor) if churn else self._first

    def run(self, checkpoints: Checkpoints) -> _Run:
        run = _Run(self.last.preferences(), self._first.preferences())
        if stored := checkpoints.load():
            run = _Run(**stored["run"])
            self._rounds.post.restore(stored["post"])
        while run.start <= self._settings.starts:
            try:
                status = self._negotiate(run, checkpoints)
            except BreakdownError:
                status = "stalled"
            run.statuses.append(status)
            run.round = 0
        return run

    def _negotiate(self, run: _Run, checkpoints: Checkpoints) -> str:
        if run.round == 0:
            self._open(run)
        while run.round < self._settings.max_rounds:
            silence = self._advance(run)
            if self._has_agreed(run, silence):
                return "converged"
            self._adapt(run)
            checkpoints.offer(lambda: {"run": vars(run), "post": self._rounds.post.state()})
        return "max_rounds"

    def _open(self, run: _Run) -> None:
        """The first start is from no offers. The objective is not convex, so the others are random."""
        first, offers = self._first, None
        if run.start > 1:
            random = np.random.default_rng([self._settings.seed, 3, run.start])
            offers = random.uniform(0, 2.0 ** random.uniform(0, 2), first.problem.routes.route_count)
        run.preference, run.stiffness, run.sharpness = first.preferences(offers), 1.0, _SOFTEST
        self._rounds.open(run.start, run.preference, first.steepness(), first.site_scales())

    def _advance(self, run: _Run) -> int:
        run.round += 1
        self._ledger.open_round()
        objective = (self.last if run.round >= self._settled else self._first).objective
        before = self._with_churn(run.preference, run.round)
        # High penalties at first keep the consensus near its start while the multipliers form.
        stiffness = run.stiffness * (1 + 4 * 0.9 ** (run.round / self._pace))
        reading = self._rounds.advance(
            run.round, before, stiffness, run.sharpness, objective.time_per_inequity
        )
        run.preference = np.where(before > 0, reading.preference, 0.0)
        now = self._appraise(run.preference)
        published, change = now.published(objective), float(np.abs(run.preference - before).sum())
        if run.round >= self._settled and published < run.best_value:
            run.best, run.best_value, run.best_start = run.preference, published, run.start

        residual = max(reading.gap, change) / len(self._problem.users)
        figures = {"round": run.round, "published_objective": published, "residual": residual}
        run.history.append(
            {"start": run.start, "round": run.round, "objective": objective(now.costs), "residual": residual}
            | {"simulated_seconds": self._ledger.close_round(run.start, run.round)}
            | {"published_objective": published, "sharpness": run.sharpness}
        )
        self._progress(
            "negotiating", **({"start": run.start} if self._settings.starts > 1 else {}), **figures
        )
        return reading.silence

    def _with_churn(self, preference: Floats, round: int) -> Floats:
        """Who has left has no row; who comes starts from its choice at the present times, unpaid."""
        if not self._churn or round > self._settled:
            return preference
        nothing = np.zeros(self._problem.routes.route_count)
        unpaid = shared_offers(self._problem, nothing, self._appraise(preference).link_time).preference
        rows = np.where(preference > 0, preference, self._cells.floored(unpaid, self._rounds.floor))
        return rows * self._churn.present(round)[self._cells.user]

    def _appraise(self, preference: Floats) -> Appraisal:
        return appraise(self._problem, self._cells, preference)

    def _has_agreed(self, run: _Run, silence: int) -> bool:
        """The residual alone is not enough: high penalties make it small while the objective still falls."""
        calm, tolerance = round(_CALM_STEPS * self._pace), self._settings.tolerance
        # An RSU that is off the air holds the others still, which is no agreement.
        if run.round < self._settled + calm or silence > calm / 2:
            return False
        recent = run.history[-calm:]
        values = [row["published_objective"] for row in recent]
        gain = abs(self.last.appraisal.published(self.last.objective) - values[-1])
        still = max(values) - min(values) <= 10 * tolerance * gain + 1e-9
        return recent[0]["sharpness"] == _SHARPEST and recent[-1]["residual"] < tolerance and still

    def _adapt(self, run: _Run) -> None:
        agreeing = run.history[-1]["residual"] < self._settings.tolerance / 10
        share = (10 if agreeing else 1) / (_SHARPENING_STEPS * self._pace)
        run.sharpness = min(run.sharpness * (_SHARPEST / _SOFTEST) ** share, _SHARPEST)
        span = round(_REVIEW_STEPS * self._pace)
        due = run.round % span == 0 and run.round >= self._settled + span
        if due and _go_to_and_fro(run.history[-span:], self._settings.tolerance):
            run.stiffness *= 2


def _go_to_and_fro(rounds: list[dict[str, Any]], tolerance: float) -> bool:
    """Whether the objective moved mostly in vain, and the residual did not fall."""
    moves = np.diff([row["published_objective"] for row in rounds])
    earlier, later = (half.mean() for half in np.array_split([row["residual"] for row in rounds], 2))
    return bool(-moves.sum() < np.abs(moves).sum() / 4 and later > max(0.8 * earlier, tolerance))
