"""The round loop: starts, rounds, stopping and checkpoints, for any protocol on fixed route sets."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from actors.faults import DivergenceError, guarded
from actors.fields import restore_state, saved_state, seal, to_plain
from actors.party import COORDINATOR, forget
from actors.protocol import PersonalOffers, Protocol, RoundReport, Setup
from coordinator.rounds.deployment import Deployment
from coordinator.rounds.true_objective import TrueObjective, shows_round_offers
from distroute.arrays import Floats
from distroute.io.results import plain
from distroute.negotiation.equilibrium.objective import MeanObjective
from distroute.negotiation.equilibrium.solve import Baseline, within_budget
from distroute.negotiation.radio.availability import is_rsu_silent
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.solvers.starts import random_offers
from distroute.negotiation.users.population import Population
from distroute.progress import Progress


@dataclass(frozen=True, eq=False)
class Candidate:
    """The offers that a start ended with."""

    start: int
    score: float
    offers: Floats  # by route; zeros where they are personal
    flow: Floats  # (views, links) at their equilibrium
    personal: PersonalOffers | None = None


@dataclass(eq=False)
class LoopState:
    baseline: Baseline
    opening_offers: Floats | None = None  # of the present start, if they are not its usual ones
    start: int = 1
    last_start: int | None = None  # if it is not the setting
    round: int = 0
    earlier_rounds: int = 0  # of this start, before the route sets grew
    is_open: bool = False
    best: Candidate | None = None
    statuses: dict[int, str] = field(default_factory=dict)  # of the starts that have ended
    figures: dict[int, dict[str, Any]] = field(default_factory=dict)  # the protocol's own, by start
    history: list[dict[str, Any]] = field(default_factory=list)


class RoundLoop:
    def __init__(
        self,
        kind: type[Protocol],
        deployment: Deployment,
        settings: NegotiateSettings,
        state: LoopState,
        progress: Progress,
    ):
        self._deployment = deployment
        self._state = state
        self._progress = progress
        self._settings = settings
        self._accounts = deployment.router.accounts
        problem = deployment.problem
        self._objective = MeanObjective.of(problem, state.baseline.view_costs)
        self._truth = TrueObjective(deployment, state.baseline)
        setup = Setup(
            problem=problem
            if kind.personal_offers
            else replace(problem, users=Population(problem.users.start)),
            settings=self._settings,
            blocks=deployment.blocks_with_links(),
            link_rsu=deployment.link_rsu,
            baseline=state.baseline,
            one_agent_a_party=deployment.placement.one_agent_a_party,
            messenger=deployment.messenger,
            equilibrium=deployment.equilibrium,
        )
        with guarded(COORDINATOR, 0, deployment.timeout, kind.__name__):
            self._protocol = kind(setup)
            parties = self._protocol.parties()
        seal(self._protocol)
        deployment.load(parties, kind)

    def snapshot(self) -> dict[str, Any]:
        """The state of the protocol and of all its parties."""
        with self._protocols_turn():
            own = saved_state(self._protocol)
        return {"protocol": own, "parties": self._deployment.router.states()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        restore_state(self._protocol, snapshot["protocol"])
        self._deployment.router.restore(snapshot["parties"])

    def run(self, offer_checkpoint: Callable[[bool], None]) -> Candidate:
        state = self._state
        if state.best is None and self._protocol.falls_back_to_zero:
            nothing = self._deployment.problem.no_offers()
            state.best = Candidate(
                state.start, self._objective(state.baseline.view_costs), nothing, state.baseline.flow
            )
        while state.start <= (state.last_start or self._settings.starts):
            state.statuses[state.start] = self._negotiate(offer_checkpoint)
            candidate = self._candidate()
            if state.best is None or candidate.score < state.best.score - 1e-12:
                state.best = candidate
            state.start = state.start + 1
            state.round = 0
            state.is_open = False
            state.opening_offers = None
        assert state.best
        if state.best.personal:  # an older checkpoint has its figures only there
            state.figures.setdefault(state.best.start, state.best.personal.figures)
        return state.best

    def _negotiate(self, offer_checkpoint: Callable[[bool], None]) -> str:
        state = self._state
        protocol = self._protocol
        while not state.is_open or state.round < self._settings.max_rounds:
            try:
                if not state.is_open:
                    self._open()
                    continue
                report = self._advance()
                with self._protocols_turn():
                    protocol.end_round(report)
                    if protocol.has_converged(report) and not is_rsu_silent(
                        self._settings.radio, self._elapsed
                    ):
                        return "converged"
            except DivergenceError as error:
                self._accounts.malformed += 1
                with self._protocols_turn():
                    if not protocol.recover(error):
                        return "stalled"
                continue
            if state.round == 1 and self._deployment.timeout:
                # A field that cannot be saved should not come to light an hour later.
                deque(self.snapshot()["parties"].items, maxlen=0)
            offer_checkpoint(state.round >= self._settings.max_rounds)
        return "max_rounds"

    def _open(self) -> None:
        """J is not convex, so later starts are from random offers, some of them the best so far."""
        state = self._state
        problem = self._deployment.problem
        offers = self._state.opening_offers
        state.is_open = True
        if offers is None:
            offers = problem.no_offers()
            if state.start > 1 and problem.budget != 0:
                best = state.best.offers if state.best else offers
                offers = random_offers(problem, best, self._settings.seed, state.start)
        self._set_clock(is_opening=True)
        forget(self._protocol)
        with self._protocols_turn():
            self._protocol.open(offers)

    def _advance(self) -> RoundReport:
        state = self._state
        state.round += 1
        self._set_clock()
        self._accounts.open_round()
        with self._protocols_turn():
            report = self._protocol.step()
            if self._deployment.messenger.clock.starts_round:
                raise RuntimeError("step() must call self.exchange(), or no party acts")
            report = RoundReport(*report) if report else self._protocol.measure()
            figures = {
                "round": self._elapsed,
                "objective": float(report.objective),
                "residual": float(report.residual),
            }
        simulated = self._accounts.close_round()
        row: dict[str, Any] = {"start": state.start, **figures, "simulated_seconds": simulated}
        row["clock_seconds"] = self._accounts.now
        if self._settings.true_objective:
            row["true_objective"] = self._true_objective()
        state.history.append({**row, **report.columns})
        self._progress(
            "negotiating", **({"start": state.start} if self._settings.starts > 1 else {}), **figures
        )
        return report

    def _true_objective(self) -> float | None:
        if not shows_round_offers(type(self._protocol)):
            return None
        with self._protocols_turn():
            offers = self._protocol.round_offers()
        with self._deployment.messenger.unobserved():
            return self._truth.of_groups() if offers is None else self._truth.of(offers)

    def _candidate(self) -> Candidate:
        state = self._state
        deployment = self._deployment
        self._set_clock(is_opening=True)
        nothing = deployment.problem.no_offers()
        with self._protocols_turn():
            offers = self._protocol.offers()
            state.figures[state.start] = self._figures(offers)
            if isinstance(offers, PersonalOffers):
                if not hasattr(offers.offers, "incentive"):
                    raise TypeError("PersonalOffers takes a distroute.Offers, such as self.response_to gives")
                return Candidate(state.start, offers.score, nothing, state.baseline.flow, offers)
            offers = np.array(offers, dtype=float)
            near = self._protocol.link_time
            if offers.shape != nothing.shape or not np.isfinite(offers).all():
                raise ValueError(
                    f"offers() must return a finite number for each of the {len(nothing):,} routes"
                )
        self._progress("evaluating")
        if not deployment.problem.users.participation:
            offers = nothing
        point = deployment.equilibrium(deployment.problem.allowed(offers), near)
        point = within_budget(point, deployment.problem.budget, deployment.equilibrium)
        return Candidate(state.start, self._objective(point.view_costs), point.offers, point.flow)

    def _figures(self, offers: Floats | PersonalOffers) -> dict[str, Any]:
        figures = {name: getattr(self._protocol, name) for name in self._protocol.summary_figures}
        if isinstance(offers, PersonalOffers):
            figures |= offers.figures
        return plain(to_plain(figures))

    @property
    def _elapsed(self) -> int:
        return self._state.earlier_rounds + self._state.round

    def _set_clock(self, *, is_opening: bool = False) -> None:
        self._protocol.start = self._state.start
        self._protocol.round = self._state.round
        state = self._state
        if timeline := self._accounts.timings.timeline:
            timeline.set_round(state.start, self._elapsed, is_opening=not state.round)
        residual = state.history[-1]["residual"] if state.round > 1 else 0.0
        self._deployment.messenger.begin_round(
            state.start, state.round, self._elapsed, residual, is_opening=is_opening
        )

    @contextmanager
    def _protocols_turn(self) -> Iterator[None]:
        with guarded(COORDINATOR, self._elapsed, self._deployment.timeout, type(self._protocol).__name__):
            yield
