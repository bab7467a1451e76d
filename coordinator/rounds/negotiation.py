"""A whole negotiation: close the route sets, run the rounds, close again under the offers, and so on.

The baseline and the offers always stand on the same sets. All that happens here is the operator's doing,
so it knows the users only through messages.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from actors.fields import from_plain, to_plain
from actors.protocol import PersonalOffers, Protocol
from coordinator.rounds.closing import ROUGH_IN_PARTS, close_routes, share_of_users
from coordinator.rounds.deployment import Deployment
from coordinator.rounds.loop import Candidate, LoopState, RoundLoop
from coordinator.rounds.radio.surveys import surely_within_budget
from coordinator.rounds.resuming.stored_state import restored_routes, saved_routes
from distroute.arrays import Flags, Floats, owners
from distroute.checkpoint import Checkpoints, State
from distroute.errors import InputError
from distroute.negotiation.baseline import detour_bound
from distroute.negotiation.equilibrium.objective import MeanObjective
from distroute.negotiation.equilibrium.solve import Baseline, within_budget
from distroute.negotiation.evaluation.audit import audit
from distroute.negotiation.evaluation.personal import personal_within_budget
from distroute.negotiation.radio.availability import Churn
from distroute.negotiation.route_sets import with_quicker_routes
from distroute.network.stored_routes import StoredRoutes
from distroute.progress import Progress

_MOST_PASSES = 3  # of negotiating; a second is nearly always the last
_NOTABLE_SHARE = 0.002  # of users; if more get a new route under the offers, the parties negotiate again
_NOTABLE_SHARE_IN_PARTS = 0.01  # a pass takes minutes there, and for half this share adds 0.1% to the gain
# In a region the offers always draw many new routes, so the first pass is a draft, with this tolerance.
_DRAFT_TOLERANCE = 1e-2


@dataclass(frozen=True, eq=False)
class Agreement:
    """What a negotiation ends with, on the deployment's last problem."""

    offers: Floats  # by route; zeros where they are personal
    personal: PersonalOffers | None
    flow: Floats  # (views, links), as the operator expects them under the offers
    baseline_flow: Floats
    status: str  # "converged", "max_rounds" or "stalled"
    best_start: int
    history: list[dict[str, Any]]
    figures: dict[str, Any]  # the protocol's own
    party_bytes: dict[str, int]  # by role, at the end of the last rounds


class Negotiation:
    def __init__(self, protocol: type[Protocol], deployment: Deployment, closes: bool, progress: Progress):
        self._protocol = protocol
        self._deployment = deployment
        self._closes = closes
        self._progress = progress
        self._party_bytes: dict[str, int] = {}
        self._began_in_parts = isinstance(deployment.problem.routes, StoredRoutes)
        self._pass = 1

    def run(self, checkpoints: Checkpoints) -> Agreement:
        stored = checkpoints.load()
        state = self._resume(stored) if stored else LoopState(self._first_baseline())
        while True:
            best = self._negotiate(state, checkpoints, stored and stored["snapshot"])
            stored = None
            status = state.statuses[best.start]
            best = self._without_churn(best)
            may_go_on = status == "converged" and self._pass < _MOST_PASSES
            close = self._close_for_personal_offers if best.personal else self._close_under_offers
            baseline, best, goes_on = close(state.baseline, best, may_go_on)
            if not goes_on:
                best = self._surely_within_budget(best)
                return Agreement(
                    offers=best.offers,
                    personal=best.personal,
                    flow=best.flow,
                    baseline_flow=baseline.flow,
                    status=status,
                    best_start=best.start,
                    history=state.history,
                    figures=state.figures.get(best.start, {}),
                    party_bytes=self._party_bytes,
                )
            self._pass += 1
            rounds = max(row["round"] for row in state.history if row["start"] == best.start)
            state = LoopState(
                baseline=baseline,
                opening_offers=best.offers,
                start=best.start,
                last_start=best.start,
                earlier_rounds=rounds,
                history=state.history,
            )

    @property
    def _is_draft(self) -> bool:
        return (
            self._began_in_parts and self._closes and self._pass == 1 and not self._protocol.personal_offers
        )

    def _first_baseline(self) -> Baseline:
        """The operator listens once the route sets stand, since an answer is about a user's routes."""
        baseline = self._closed_baseline(nearly=self._is_draft)
        reception = self._deployment.reception
        radio = self._deployment.settings.radio
        if not (reception and radio and radio.listen_seconds):
            return baseline
        reception.will_listen = True
        return self._closed_baseline(baseline.flow)

    def _closed_baseline(self, start: Floats | None = None, *, nearly: bool = False) -> Baseline:
        self._progress("baseline")
        deployment = self._deployment
        rough: dict[str, Any] = {"precision": ROUGH_IN_PARTS} if nearly else {}
        point = deployment.equilibrium(deployment.problem.no_offers(), start=start, **rough)
        if self._closes:
            # Only the first baseline is pruned: later sets hold routes that the offers have made quick.
            bound = detour_bound(deployment.settings) if start is None else None
            (point,) = close_routes(
                deployment,
                deployment.equilibrium,
                [point],
                self._progress,
                bound=bound,
                nearly=nearly,
            ).points
        return Baseline.of(point)

    def _negotiate(self, state: LoopState, checkpoints: Checkpoints, snapshot: Any) -> Candidate:
        deployment = self._deployment
        settings = deployment.settings
        if self._is_draft:
            settings = settings.model_copy(update={"tolerance": max(settings.tolerance, _DRAFT_TOLERANCE)})
        loop = RoundLoop(self._protocol, deployment, settings, state, self._progress)
        if snapshot:
            loop.restore(snapshot)

        def stored() -> State:
            problem = deployment.problem
            return {
                "pass": self._pass,
                "began_in_parts": self._began_in_parts,
                "routes": saved_routes(problem.routes),
                "route_utility": problem.route_utility,
                "loop": to_plain(state),
                "snapshot": loop.snapshot(),
                "serial": deployment.messenger.clock.serial,
                "accounts": deployment.router.accounts.state(),
            }

        best = loop.run(lambda is_last: checkpoints.offer(stored, is_last=is_last))
        self._party_bytes = dict(deployment.router.footprint())
        return best

    def _resume(self, stored: State) -> LoopState:
        deployment = self._deployment
        self._pass = stored["pass"]
        if self._pass > 1:
            self._drop_leavers()
        if stored["routes"]:
            routes = restored_routes(deployment.problem.routes, stored.pop("routes"))
            problem = replace(deployment.problem, routes=routes, route_utility=stored["route_utility"])
            deployment.use(problem, deployment.settings)
        # A checkpoint of format 1 has no baseline.
        baseline = stored["loop"].get("baseline") or to_plain(self._closed_baseline())
        state: LoopState = from_plain(stored["loop"] | {"baseline": baseline}, LoopState)
        if state.start > deployment.settings.starts:
            raise InputError(
                f"starts = {deployment.settings.starts}: the checkpoint is in start {state.start}; "
                "give at least that many, or run again without --resume"
            )
        deployment.messenger.resume(stored["serial"])
        deployment.router.accounts.restore(stored["accounts"])
        return state

    def _surely_within_budget(self, best: Candidate) -> Candidate:
        deployment = self._deployment
        if best.personal:
            scaled = personal_within_budget(deployment.problem, best.personal.offers)
            return replace(best, personal=replace(best.personal, offers=scaled))
        budget = deployment.problem.budget
        if not (budget and deployment.settings.radio and best.offers.any()):
            return best
        point = surely_within_budget(
            best.offers, best.flow, deployment.equilibrium, deployment.placement, budget
        )
        return replace(best, offers=point.offers, flow=point.flow) if point else best

    def _without_churn(self, best: Candidate) -> Candidate:
        kept = self._drop_leavers()
        return best if kept is None else replace(best, offers=best.offers[kept])

    def _drop_leavers(self) -> Flags | None:
        """Go on with the users who stay, if any come and go. Returns which routes are still someone's."""
        problem = self._deployment.problem
        settings = self._deployment.settings
        churn = Churn.draw(settings.radio, len(problem.users), settings.seed)
        if not (churn and settings.radio):
            return None
        steady = settings.model_copy(
            update={"radio": settings.radio.model_copy(update={"leave": 0, "join": 0})}
        )
        self._deployment.keep_users(churn.remaining, steady)
        return np.add.reduceat(churn.remaining, problem.users.start[:-1])[owners(problem.offer_start)] > 0

    def _close_under_offers(
        self, baseline: Baseline, best: Candidate, may_go_on: bool
    ) -> tuple[Baseline, Candidate, bool]:
        """The baseline and the offers on the closed sets, and whether to negotiate again."""
        deployment = self._deployment
        solve = deployment.equilibrium
        # A region's baseline was left nearly closed, so its sets must be closed whatever the offers do.
        if not (self._closes and (self._began_in_parts or self._grows_at(best.flow))):
            return baseline, best, False
        points = [solve(0 * best.offers, start=baseline.flow), solve(best.offers, start=best.flow)]
        goes_on = may_go_on and self._is_draft
        notable = _NOTABLE_SHARE_IN_PARTS if self._began_in_parts else _NOTABLE_SHARE
        for _ in range(_MOST_PASSES):
            closed = close_routes(
                deployment, solve, points, self._progress, nearly=goes_on and self._is_draft
            )
            goes_on |= may_go_on and share_of_users(deployment.problem, closed.grown) > notable
            before, after = closed.points
            points = [before, after if goes_on else within_budget(after, deployment.problem.budget, solve)]
            if points[1] is after:
                break
        objective = MeanObjective.of(deployment.problem, before.view_costs)
        gains_nothing = objective(points[1].view_costs) >= objective(before.view_costs) - 1e-12
        after = before if gains_nothing and self._protocol.falls_back_to_zero and not goes_on else points[1]
        return Baseline.of(before), replace(best, offers=after.offers, flow=after.flow), goes_on

    def _close_for_personal_offers(
        self, baseline: Baseline, best: Candidate, may_go_on: bool
    ) -> tuple[Baseline, Candidate, bool]:
        """A new route could make one user envy another, so the sets grow only before another negotiation."""
        deployment = self._deployment
        assert best.personal
        time = audit(deployment.problem, best.personal.offers).link_time
        if self._closes and may_go_on:
            problem, grown = with_quicker_routes(deployment.problem, time)
            if share_of_users(problem, grown.grew) > _NOTABLE_SHARE:
                deployment.use(problem, deployment.settings)
                return (
                    self._closed_baseline(baseline.flow),
                    replace(best, offers=grown.carry(best.offers)),
                    True,
                )
        return baseline, best, False

    def _grows_at(self, flow: Floats) -> bool:
        problem = self._deployment.problem
        _, grown = with_quicker_routes(problem, problem.link_model.time(flow[0]), self._deployment.threads)
        return bool(grown.grew.any())
