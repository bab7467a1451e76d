"""What the coordinator of link-admm decides between rounds: where to open, when to check, when to stop.

Rounds only estimate J. A check finds the exact equilibrium under the present offers, and the exact gradient
there. A start has converged only at checked offers from which that gradient promises next to nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from distroute.arrays import Floats
from distroute.negotiation.adjoint import Prices, Weights, exact_prices
from distroute.negotiation.problem import Costs, Objective, Problem
from distroute.negotiation.schedule import is_refresh, pace
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.settlement import Settlement, spread_warnings

CHECK_ROUNDS = 100  # the most between exact evaluations of J
_CALM_ROUNDS = 10  # over which the estimate of J must have stopped falling
_MOST_BREAKDOWNS = 3
_LEAST_GAIN = 1e-6  # of J; a smaller gain is judged as if it were this
_BUDGET_MARGIN = 1e-8  # so that payments stay within the budget however they are added up


@dataclass(frozen=True, eq=False)
class MeanObjective:
    """The mean of J over the views, each against its own baseline."""

    views: tuple[Objective, ...]
    site_weights: Floats

    @classmethod
    def of(cls, problem: Problem, baseline: Settlement) -> Self:
        views = (
            Objective(costs, problem.value_of_time, problem.equity_weight) for costs in baseline.view_costs
        )
        return cls(tuple(views), problem.site_weights)

    def __call__(self, costs: tuple[Costs, ...]) -> float:
        return sum(view(own) for view, own in zip(self.views, costs, strict=True)) / len(self.views)

    @property
    def unit(self) -> float:
        """The first view's travel time that is worth a whole unit of the mean."""
        return len(self.views) * (self.views[0].baseline.travel_time or 1.0)

    def weights(self, site_moments: Floats) -> Weights:
        spent = np.array([view.baseline.travel_time or 1.0 for view in self.views])
        money = np.array([1 / view.value_of_time for view in self.views])
        equity = np.array([view.time_per_inequity for view in self.views])
        users, time = site_moments[..., 0], site_moments[..., 1]
        site = equity[:, None] * self.site_weights * 2 * users
        return Weights(spent[0] / spent, money, site, time / np.maximum(users, 1e-9))


class Reading(NamedTuple):
    """Where a round left things."""

    objective: float  # the Lagrangian, which is J up to the square of the residual
    residual: float
    change: float  # the part of the residual that is movement of the consensus
    silence: int  # rounds since the quietest RSU was last heard


class Guidance(NamedTuple):
    """What the coordinator adds to the consensus of a round."""

    objective: MeanObjective
    penalty_factor: float
    notable_change: float
    refresh: bool


class Parties(Protocol):
    """What the search asks of the parties, apart from the rounds themselves."""

    @property
    def link_time(self) -> Floats:
        """(views, links), as last agreed."""

    def settle(self, round: int, offers: Floats, near: Floats | None = None) -> Settlement:
        """The equilibrium of the users who are present in `round`."""

    def offers(self, round: int) -> Floats: ...

    def open(self, attempt: int, round: int, point: Settlement, prices: Prices, guidance: Guidance) -> None:
        """Put all parties in agreement at `point`. The next round is `round + 1`."""


@dataclass(eq=False)
class Checked:
    """Offers within the budget, with their equilibrium's (views, links) times and their exact objective."""

    offers: Floats
    time: Floats
    value: float
    start: int
    correction: Floats | None  # see `Equilibrium`

    @classmethod
    def of(cls, point: Settlement, objective: MeanObjective, start: int) -> Self:
        return cls(point.offers, point.time, objective(point.view_costs), start, point.equilibrium.correction)


@dataclass(eq=False)
class SearchState:
    best: Checked
    statuses: list[str] = field(default_factory=list)  # of the starts that have ended
    # Of the present start:
    incumbent: Checked | None = None  # its best; None until it has opened
    round: int = 0
    opened: int = 0  # the round of the last opening
    checked: int = 0  # and of the last check
    promised: float = np.inf  # the gain that the gradient promised then
    residual: float = np.inf  # and the residual then
    estimates: list[float] = field(default_factory=list)  # of J, in the last few rounds
    penalty_factor: float = 1.0
    notable_change: float = 0.0
    breakdowns: int = 0
    broken: bool = False  # by the last round

    @property
    def start(self) -> int:
        return len(self.statuses) + 1

    def as_data(self) -> dict[str, Any]:
        return {
            name: vars(value) if isinstance(value, Checked) else value for name, value in vars(self).items()
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        return cls(
            **{**data, **{name: Checked(**data[name]) for name in ("best", "incumbent") if data[name]}}
        )


class Search:
    """Solves the baseline when it is made. The caller then runs, while not `finished`:

        if search.goes_on():
            guidance = search.next_round()
            search.judge(the reading of round `search.state.round` under that guidance)

    and calls `note_breakdown` if the numbers overflow in any of that. `state` may be stored after `judge`.
    The first start is from `initial_offers`, by default none.
    """

    def __init__(
        self,
        problem: Problem,
        settings: NegotiateSettings,
        parties: Parties,
        initial_offers: Floats | None = None,
        near: Floats | None = None,
    ):
        """`near` is a guess of the baseline's link times."""
        self._problem, self._settings, self._parties = problem, settings, parties
        self._initial_offers, radio = initial_offers, settings.radio
        # From this round on the users stay the same, and so does the yardstick of J.
        self._steady = radio.churn_rounds if radio and (radio.join or radio.leave) else 0
        self._calm = round(_CALM_ROUNDS * pace(radio))
        no_offers = np.zeros(problem.routes.route_count)
        self._first_baseline = first = parties.settle(0, no_offers, near)
        self.baseline = parties.settle(self._steady, no_offers, first.time) if self._steady else first
        self._first_objective = MeanObjective.of(problem, first)
        self.objective = MeanObjective.of(problem, self.baseline)
        self.baseline_value = self.objective(self.baseline.view_costs)
        self.state = SearchState(Checked.of(self.baseline, self.objective, 1))

    @property
    def finished(self) -> bool:
        return self.state.start > self._settings.starts

    @property
    def warnings(self) -> tuple[str, ...]:
        notes = spread_warnings(self._problem, self.baseline.site_moments[0])
        if self.state.best.offers.any():
            return notes
        return (*notes, "No offers were found that beat the baseline, so all are zero.")

    def goes_on(self) -> bool:
        """Open the present start if need be, or end it if its rounds are used up."""
        state = self.state
        spent = state.round >= self._settings.max_rounds
        if state.broken and (spent or state.breakdowns > _MOST_BREAKDOWNS):
            self._end("stalled")
        elif spent:
            self._evaluate(self._parties.offers(state.round), self._parties.link_time)
            self._end("max_rounds")
        elif state.incumbent is None:
            self._begin()
        elif state.broken:
            self._open(self._parties.settle(state.round, state.incumbent.offers, state.incumbent.time))
        state.broken = False
        return self.state is state

    def next_round(self) -> Guidance:
        state = self.state
        state.round += 1
        since = state.round - state.opened
        return self._guidance(
            is_refresh(since) or state.round == self._steady + self._calm // 2 > self._calm // 2
        )

    def judge(self, reading: Reading) -> None:
        """Check the offers if it is time to, and then go on, open anew or end the start."""
        state, tolerance = self.state, self._settings.tolerance
        state.estimates = [*state.estimates, reading.objective][-self._calm :]
        state.notable_change = max(tolerance, reading.change / 2)
        # An RSU that is off the air holds the others still, which is no agreement.
        ready = state.round >= self._steady + self._calm and reading.silence <= self._calm
        gain = max(abs(self.baseline_value - reading.objective), _LEAST_GAIN)
        calm = len(state.estimates) == self._calm and np.ptp(state.estimates) <= 2 * tolerance * gain
        due = state.round - state.checked >= CHECK_ROUNDS
        if ready and (due or (calm and reading.residual < tolerance)):
            self._check(reading)

    def note_breakdown(self) -> None:
        """The start will go back to its best offers, with higher penalties."""
        state = self.state
        state.breakdowns += 1
        state.penalty_factor *= 8
        state.broken = True

    def _begin(self) -> None:
        """J is not convex, so later starts are from random offers, alone or on top of the best."""
        state, routes, offers = self.state, self._problem.routes, self._initial_offers
        if state.start > 1:
            random = np.random.default_rng([self._settings.seed, 2, state.start])
            offers = (
                random.uniform(0, 2.0 ** random.uniform(0, 3), routes.route_count) / self._problem.logit_scale
            )
            offers += state.best.offers if state.start % 2 else 0.0
        if offers is None or self._problem.budget == 0 or not offers.any():
            point, state.incumbent = (
                self._first_baseline,
                Checked.of(self.baseline, self.objective, state.start),
            )
        else:
            offers = offers - np.minimum.reduceat(offers, routes.pair_start[:-1])[routes.pair]
            point = self._evaluate(offers, self.baseline.time)
            point = self._parties.settle(0, point.offers, point.time) if self._steady else point
        self._open(point)

    def _check(self, reading: Reading) -> None:
        state, tolerance = self.state, self._settings.tolerance
        assert state.incumbent
        before = state.incumbent.value
        point = self._evaluate(self._parties.offers(state.round), self._parties.link_time)
        value, prices = self.objective(point.view_costs), self._prices(point)
        promised = prices.promised_gain / self.objective.unit
        slight = 10 * tolerance * max(self.baseline_value - state.incumbent.value, _LEAST_GAIN)
        agreed, due = reading.residual < 10 * tolerance, state.round - state.checked >= CHECK_ROUNDS
        gaining, lost = before - value > slight, value - before > slight
        last_promised, last_residual = state.promised, state.residual
        state.checked, state.promised, state.residual, state.estimates = (
            state.round,
            promised,
            reading.residual,
            [],
        )
        if agreed and promised <= slight and not lost and not (due and gaining):
            self._end("converged")
        elif lost or (not agreed and not gaining and reading.residual > last_residual / 2):
            state.penalty_factor *= 2
            self._open(self._parties.settle(state.round, state.incumbent.offers, state.incumbent.time))
        elif agreed and promised > max(slight, last_promised / 2):
            # Penalties that were set far from here can hold the parties almost still.
            self._open(point, prices)

    def _evaluate(self, offers: Floats, near: Floats) -> Settlement:
        """The exact equilibrium under these offers, scaled down to the budget. The best are kept."""
        state, budget = self.state, self._problem.budget
        point, margin = self._parties.settle(self._steady, offers, near), _BUDGET_MARGIN
        while budget is not None and point.costs.incentive_cost > budget * (1 - _BUDGET_MARGIN):
            margin = min(4 * margin, 1.0)
            share = (1 - margin) * budget / point.costs.incentive_cost
            point = self._parties.settle(self._steady, share * point.offers, point.time)
        checked = Checked.of(point, self.objective, state.start)
        if state.incumbent is None or checked.value < state.incumbent.value:
            state.incumbent = checked
        if checked.value < state.best.value - 1e-12:
            state.best = checked
        return point

    def _prices(self, point: Settlement) -> Prices:
        problem, weights = self._problem, self._guidance(False).objective.weights(point.site_moments)
        slack = None if problem.budget is None else problem.budget - point.costs.incentive_cost
        prices = exact_prices(problem.costs, point.flow, point.responses, weights, problem.view_scales, slack)
        return prices._replace(promised_gain=0.0) if problem.budget == 0 else prices

    def _open(self, point: Settlement, prices: Prices | None = None) -> None:
        state = self.state
        state.opened, state.checked, state.estimates = state.round, state.round, []
        self._parties.open(
            state.start, state.round, point, prices or self._prices(point), self._guidance(True)
        )

    def _guidance(self, refresh: bool) -> Guidance:
        state = self.state
        objective = self.objective if state.round >= self._steady else self._first_objective
        return Guidance(objective, state.penalty_factor, state.notable_change, refresh)

    def _end(self, status: str) -> None:
        self.state = SearchState(self.state.best, [*self.state.statuses, status])
