"""From a plan to its policy: the solves that the settings call for, and their figures."""

from dataclasses import dataclass, replace
from typing import Any

from distroute.arrays import Floats
from distroute.pricing.budget import Budget, best_deterministic, greatest_revenue, richest, solve_budget
from distroute.pricing.goal import Goal
from distroute.pricing.journal import Journal
from distroute.pricing.model import Model
from distroute.pricing.policy import Policy
from distroute.pricing.settings import PriceSettings
from distroute.pricing.solver import Cost, Solution, solve
from distroute.progress import Progress


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best policy of one model."""

    policy: Policy
    status: str
    bounds: list[list[float]]  # after each sweep
    figures: dict[str, Any]  # named as in the summary
    discounted_cost: Floats | None = None
    values: Floats | None = None  # relative values, under the long-run objective


class Optimiser:
    def __init__(
        self, model: Model, goal: Goal, options: PriceSettings, journal: Journal, progress: Progress
    ):
        self._model, self._goal, self._options = model, goal, options
        self._journal, self._progress = journal, progress
        self._name = "cells" if model.space.delta else "exact"
        self._cost = goal.cost(model.tstt, model.hits)
        self._statuses: list[str] = []

    def best(self) -> Optimum:
        options = self._options
        if options.min_revenue is not None:
            optimum = self._within_budget()
        elif options.discount is not None:
            optimum = self._discounted(options.discount)
        else:
            solution = self._average()
            policy = self._model.policy(solution.action)
            gain = self._gain(solution.lower, solution.upper)
            optimum = Optimum(policy, "", solution.bounds, gain, values=solution.values)
        figures = optimum.figures | self._least_tstt()
        status = next((status for status in self._statuses if status != "optimal"), "optimal")
        return replace(optimum, status=status, figures=figures)

    def _solve(self, name: str, cost: Cost) -> Solution:
        name, options = f"{self._name} {name}", self._options
        steps = self._journal.step(name)
        return self._remembered(
            name, lambda: solve(self._model, cost, options, checkpoints=steps, progress=self._progress)
        )

    def _remembered(self, name: str, compute: Any) -> Solution:
        solution = self._journal.outcome(name, Solution, compute)
        self._model.kernel.refine(solution.fineness)
        self._statuses.append(solution.status)
        return solution

    def _average(self) -> Solution:
        return self._solve(self._goal.objective, Cost(self._cost))

    def _least_tstt(self) -> dict[str, Any]:
        """`optimal_tstt` has one meaning, whatever the objective, the discount and the budget."""
        options = self._options
        solved = options.objective == "tstt" and options.discount is None
        if self._model.space.delta or not (solved or options.baselines):
            return {}
        solution = self._solve("tstt", Cost(self._model.tstt))
        return {"optimal_tstt": solution.gain, "optimal_tstt_bounds": [solution.lower, solution.upper]}

    def _gain(self, lower: float, upper: float, value: float | None = None) -> dict[str, Any]:
        sign = self._goal.sign
        gain = sign * ((lower + upper) / 2 if value is None else value)
        if self._model.space.delta:
            return {"aggregate_gain": gain}
        return {"gain": gain, "gain_bounds": sorted([sign * lower, sign * upper])}

    def _discounted(self, discount: float) -> Optimum:
        model, solution = self._model, self._solve("discounted", Cost(self._cost, discount=discount))
        values = solution.values + solution.gain / (1 - discount)
        if self._goal.objective != "tstt":  # these objectives count today's state, and not only tomorrow's
            values = self._cost + discount * values
        values, figures = self._goal.sign * values, {}
        if not model.space.delta:
            figures["discounted_cost_error"] = (solution.upper - solution.lower) / 2 / (1 - discount)
            if self._goal.targets.shape[1] == 1:
                state = model.space.state_of([self._goal.targets] * model.space.memory)
                figures["discounted_cost_from_target_state"] = float(values[state[0]])
        return Optimum(model.policy(solution.action), "", solution.bounds, figures, values)

    def _within_budget(self) -> Optimum:
        model, options, journal, progress = self._model, self._options, self._journal, self._progress
        name = f"{self._name} revenue"
        rich = self._remembered(name, lambda: richest(model, options, journal.step(name), progress))
        free, steps = self._average(), journal.step(f"{self._name} budget")
        budget = journal.outcome(
            f"{self._name} budget",
            Budget,
            lambda: solve_budget(model, self._cost, free, rich, options, steps, progress),
        )
        model.kernel.refine(budget.fineness)
        self._statuses.append("optimal" if budget.converged else "stalled")
        figures = self._gain(min(budget.lower, budget.cost), budget.cost, budget.cost) | {
            "max_revenue": greatest_revenue(rich),
            "budget_binds": budget.binds,
            "budget_multiplier": budget.multiplier,
        }
        if model.space.delta:
            figures["aggregate_revenue"] = budget.revenue
        elif options.objective == "tstt":
            figures["budget_tstt"] = budget.cost
            figures["best_deterministic_tstt"] = best_deterministic(
                model, self._cost, options.min_revenue or 0.0
            )
        return Optimum(budget.policy(model), "", free.bounds, figures)
