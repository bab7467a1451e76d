"""What the coordinator of link-admm decides between rounds: where to open, when to check, when to stop.

Rounds only estimate J. A check finds the exact equilibrium under the present offers, and the exact gradient
there. A start has converged only at checked offers from which that gradient promises next to nothing.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from distroute.arrays import Floats
from distroute.negotiation.equilibrium.adjoint import EXACT, Prices, exact_prices
from distroute.negotiation.equilibrium.objective import MeanObjective
from distroute.negotiation.equilibrium.solve import Baseline, OfferEquilibrium, within_budget
from distroute.negotiation.problem import Costs, Problem
from distroute.negotiation.radio.availability import rounds_per_exchange
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.solvers.link_admm.group_metric import is_refresh

CHECK_ROUNDS = 100  # the most between exact evaluations of J
_PEAK_CHECK_ROUNDS = 50  # each check also gives a peak a new incidence
_PLATEAU_ROUNDS = 10  # over which the estimate of J must have stopped falling
_MOST_BREAKDOWNS = 3
# Far from an optimum the parties all move one way, and momentum saves half of the rounds to get near.
_MOMENTUM = 0.6
_MOMENTUM_ROUNDS = 20
_FIRST_PENALTIES = 0.6
_FIRST_ROUNDS = 6
_PEAK_ROUNDS = 45, 40  # in their place: offers must grow larger to move a trip in time
_ROUGH_PRICES = 1e-3  # on a large problem: they only open the rounds and judge the gain that is left
_LEAST_GAIN = 1e-6  # of J; a smaller gain is judged as if it were this


class RoundEstimate(NamedTuple):
    """Where a round left things."""

    objective: float  # the Lagrangian, which is J up to the square of the residual
    residual: float
    change: float  # the part of the residual that is movement of the consensus
    silence: int  # rounds since the quietest RSU was last heard


class RoundParameters(NamedTuple):
    """What the coordinator adds to the consensus of a round."""

    objective: MeanObjective
    penalty_factor: float
    notable_change: float
    refresh: bool
    momentum: float  # the share of the consensus's last move by which parties aim beyond it


class Parties(Protocol):
    """What the search asks of the parties, apart from the rounds themselves."""

    round: int
    link_time: Floats  # (views, links), as last agreed

    def equilibrium(
        self, offers: Floats, near: Floats | None = None, round: int | None = None
    ) -> OfferEquilibrium: ...

    def present_offers(self) -> Floats: ...

    def open_at(self, point: OfferEquilibrium, prices: Prices, parameters: RoundParameters) -> None:
        """Put all parties in agreement at `point`."""


@dataclass(eq=False)
class CheckedOffers:
    """Offers within the budget, with their equilibrium's (views, links) times and their exact objective."""

    offers: Floats
    time: Floats
    value: float


@dataclass(eq=False)
class SearchState:
    """Of one start."""

    incumbent: CheckedOffers | None = None  # the best offers so far
    first_costs: tuple[Costs, ...] | None = None  # where users come and go, the baseline's of the first ones
    opened: int = 0  # the round of the last opening
    checked: int = 0  # and of the last check
    gained: int = 0  # in a peak: and of the last that found notably better offers
    promised: float = np.inf  # the gain that the gradient promised then
    residual: float = np.inf  # and the residual then
    estimates: list[float] = field(default_factory=list)  # of J, in the last few rounds
    is_accelerated: bool = False  # whether the last opening was a first one, far from stationary
    penalty_factor: float = 1.0
    notable_change: float = 0.0
    breakdowns: int = 0
    broken: bool = False  # by the last round
    has_converged: bool = False


class OfferSearch:
    """A start is `begin`, then `next_round` and `end_round` around each round, then `finish`."""

    def __init__(
        self,
        problem: Problem,
        settings: NegotiateSettings,
        baseline: Baseline,
        parties: Parties,
        state: SearchState,
    ):
        self._problem = problem
        self._settings = settings
        self._parties = parties
        self.state = state
        self._baseline = baseline
        self._steady = settings.steady_round
        self._check_rounds = _PEAK_CHECK_ROUNDS if problem.peak else CHECK_ROUNDS
        self._plateau = round(_PLATEAU_ROUNDS * rounds_per_exchange(settings.radio))
        self._objective = MeanObjective.of(problem, baseline.view_costs)
        self._baseline_value = self._objective(baseline.view_costs)

    def begin(self, offers: Floats) -> None:
        parties = self._parties
        start = self._problem.offer_start
        offers = offers - np.repeat(np.minimum.reduceat(offers, start[:-1]), np.diff(start))
        point = self._evaluate(offers, self._baseline.time)
        if parties.round < self._steady:
            self.state.first_costs = parties.equilibrium(0 * offers, self._baseline.time, 0).view_costs
            point = parties.equilibrium(point.offers, point.time, parties.round)
        prices = self._prices(point)
        gain = self._baseline_value - self._objective(point.view_costs)
        self._open(point, prices, is_accelerated=prices.promised_gain / self._objective.unit > 0.1 * gain)

    def next_round(self) -> RoundParameters:
        state = self.state
        round = self._parties.round
        if state.broken:
            state.broken = False
            self._open_at_incumbent()
        ends_churn = round == self._steady + self._plateau // 2 > self._plateau // 2
        # A peak's refresh moves the incidence, which near an optimum keeps long queues from settling.
        refresh = is_refresh(round - state.opened) and (state.is_accelerated or not self._problem.peak)
        return self._parameters(refresh or ends_churn)

    def end_round(self, estimate: RoundEstimate) -> None:
        """Check the offers if it is time to. The start has then converged, goes on, or opens anew."""
        state = self.state
        tolerance = self._settings.tolerance
        round = self._parties.round
        state.has_converged = False
        state.estimates = [*state.estimates, estimate.objective][-self._plateau :]
        state.notable_change = max(tolerance, estimate.change / 2)
        # An RSU that is off the air holds the others still, which is no agreement.
        ready = round >= self._steady + self._plateau and estimate.silence <= self._plateau
        gain = max(abs(self._baseline_value - estimate.objective), _LEAST_GAIN)
        is_flat = len(state.estimates) == self._plateau and np.ptp(state.estimates) <= 2 * tolerance * gain
        is_flat = is_flat and not _is_speeding_up(state.estimates, tolerance * gain / 10)
        due = round - state.checked >= self._check_rounds
        if ready and (due or (is_flat and estimate.residual < tolerance)):
            state.has_converged = self._check(estimate)

    def note_breakdown(self) -> bool:
        """Whether the start goes on: from its best offers, with higher penalties."""
        state = self.state
        state.breakdowns += 1
        state.penalty_factor *= 8
        state.broken = True
        return state.breakdowns <= _MOST_BREAKDOWNS

    def finish(self) -> CheckedOffers:
        if not self.state.broken and self.state.checked < self._parties.round:
            self._evaluate(self._parties.present_offers(), self._parties.link_time)
        assert self.state.incumbent
        return self.state.incumbent

    def _check(self, estimate: RoundEstimate) -> bool:
        state = self.state
        tolerance = self._settings.tolerance
        round = self._parties.round
        assert state.incumbent
        before = state.incumbent.value
        point = self._evaluate(self._parties.present_offers(), self._parties.link_time)
        value = self._objective(point.view_costs)
        prices = self._prices(point)
        promised = prices.promised_gain / self._objective.unit
        negligible = 10 * tolerance * max(self._baseline_value - state.incumbent.value, _LEAST_GAIN)
        if self._settings.radio and value - before > negligible:
            before = self._revalue_incumbent(negligible)
        agreed = estimate.residual < 10 * tolerance
        due = round - state.checked >= self._check_rounds
        gaining = before - value > negligible
        worsened = value - before > negligible
        last_promised = state.promised
        last_residual = state.residual
        state.checked = round
        state.promised = promised
        state.residual = estimate.residual
        state.estimates = []
        if agreed and promised <= negligible / 2 and not worsened and not (due and gaining):
            return True
        if self._problem.peak:
            # Payments a little off the budget leave some gradient, so a long standstill also counts.
            state.gained = round if gaining else state.gained
            if agreed and round - state.gained >= CHECK_ROUNDS and promised <= 5 * negligible:
                return True
            # The incidence and a budget's price are both best set anew at an exact equilibrium.
            if not worsened and (gaining or agreed):
                self._open(point, prices)
                return False
        if worsened or (not agreed and not gaining and estimate.residual > last_residual / 2):
            state.penalty_factor *= 2
            self._open_at_incumbent()
        elif agreed and promised > max(negligible, last_promised) / 2:
            # Penalties that were set far from here can hold the parties almost still.
            self._open(point, prices)
        return False

    def _evaluate(self, offers: Floats, near: Floats) -> OfferEquilibrium:
        """The exact equilibrium under these offers, scaled down to the budget. The best are kept."""
        solve = self._parties.equilibrium
        state = self.state
        point = within_budget(solve(offers, near), self._problem.budget, solve)
        value = self._objective(point.view_costs)
        if state.incumbent is None or value < state.incumbent.value:
            state.incumbent = CheckedOffers(point.offers, point.time, value)
        return point

    def _revalue_incumbent(self, negligible: float) -> float:
        """Users who were heard since may have moved J, and then no offers could match its old value."""
        best = self.state.incumbent
        assert best
        solve = self._parties.equilibrium
        point = within_budget(solve(best.offers, best.time), self._problem.budget, solve)
        if abs((value := self._objective(point.view_costs)) - best.value) > negligible / 10:
            self.state.incumbent = best = CheckedOffers(point.offers, point.time, value)
        return best.value

    def _prices(self, point: OfferEquilibrium) -> Prices:
        problem = self._problem
        weights = self._parameters(False).objective.weights(point.site_moments)
        slack = None if problem.budget is None else problem.budget - point.costs.incentive_cost
        prices = exact_prices(
            costs=problem.costs,
            flow=point.flow,
            responses=point.responses,
            weights=weights,
            scales=problem.view_scales,
            slack=slack,
            accuracy=_ROUGH_PRICES if problem.is_large else EXACT,
        )
        return prices._replace(promised_gain=0.0) if problem.budget == 0 else prices

    def _open_at_incumbent(self) -> None:
        best = self.state.incumbent
        assert best
        self._open(self._parties.equilibrium(best.offers, best.time, self._parties.round))

    def _open(
        self, point: OfferEquilibrium, prices: Prices | None = None, *, is_accelerated: bool = False
    ) -> None:
        state = self.state
        state.opened = state.checked = self._parties.round
        state.estimates = []
        state.is_accelerated = is_accelerated
        self._parties.open_at(point, prices or self._prices(point), self._parameters(True))

    def _parameters(self, refresh: bool) -> RoundParameters:
        state = self.state
        objective = self._objective
        if state.first_costs and self._parties.round < self._steady:
            objective = MeanObjective.of(self._problem, state.first_costs)
        since = self._parties.round - state.opened if state.is_accelerated else np.inf
        first_rounds, momentum_rounds = (
            _PEAK_ROUNDS if self._problem.peak else (_FIRST_ROUNDS, _MOMENTUM_ROUNDS)
        )
        factor = state.penalty_factor * (_FIRST_PENALTIES if since < first_rounds else 1.0)
        # A party that hears late would carry on in an old direction.
        is_drifting = len(state.estimates) == self._plateau and (np.diff(state.estimates) < 0).all()
        momentum = (
            _MOMENTUM / rounds_per_exchange(self._settings.radio) ** 2
            if since < momentum_rounds or is_drifting
            else 0.0
        )
        return RoundParameters(objective, factor, state.notable_change, refresh, momentum)


def _is_speeding_up(estimates: list[float], least: float) -> bool:
    """Near a saddle point the gradient is small too, but J falls no slower as the rounds go."""
    half = (len(estimates) - 1) // 2
    earlier = estimates[-1 - 2 * half] - estimates[-1 - half]
    later = estimates[-1 - half] - estimates[-1]
    return later > least and later > 0.9 * earlier > 0
