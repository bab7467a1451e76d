"""The best policy of one decision process: the solves that the settings call for, and their figures."""

from dataclasses import dataclass, replace
from typing import Any

from distroute.arrays import Floats
from distroute.checkpoint import Journal
from distroute.pricing.mdp.objective import Objective
from distroute.pricing.mdp.policy import Policy
from distroute.pricing.mdp.process import DecisionProcess
from distroute.pricing.settings import PriceSettings
from distroute.pricing.solvers.local_bounds import local_bounds
from distroute.pricing.solvers.policy_iteration import Solution, StageCost, solve
from distroute.pricing.solvers.revenue_floor import FloorSolution, RevenueFloor, greatest_revenue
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
        self,
        process: DecisionProcess,
        objective: Objective,
        options: PriceSettings,
        journal: Journal,
        progress: Progress,
    ):
        self._process, self._objective, self._options = process, objective, options
        self._journal, self._progress = journal, progress
        self._name = "cells" if process.space.delta else "exact"
        self._cost = objective.cost(process.tstt, process.on_target)
        self._statuses: list[str] = []

    def best(self) -> Optimum:
        options = self._options
        if options.min_revenue is not None:
            optimum = self._with_revenue_floor()
        elif options.discount is not None:
            optimum = self._discounted(options.discount)
        else:
            solution = self._average()
            policy = self._process.policy(solution.action)
            gain = self._gain(solution.lower, solution.upper)
            optimum = Optimum(policy, "", solution.bounds, gain, values=solution.values)
        figures = optimum.figures | self._least_tstt()
        status = next((status for status in self._statuses if status != "optimal"), "optimal")
        return replace(optimum, status=status, figures=figures)

    def _solve(self, name: str, cost: StageCost) -> Solution:
        name, options = f"{self._name} {name}", self._options
        steps = self._journal.unfinished(name)

        def solved() -> Solution:
            solution = solve(self._process, cost, options, checkpoints=steps, progress=self._progress)
            is_average = cost.discount == 1
            return (
                self._narrowed(solution, cost.state)
                if solution.status == "stalled" and is_average
                else solution
            )

        return self._journalled(name, solved)

    def _narrowed(self, solution: Solution, cost: Floats) -> Solution:
        """Where only the bound on the error of interpolation keeps the bounds apart."""
        process, bounds = self._process, (solution.lower, solution.upper)
        if process.law.error(cost + solution.values) < (solution.upper - solution.lower) / 8:
            return solution
        allowed = self._options.tolerance * min(map(abs, bounds))
        lower, upper = local_bounds(
            process, cost, solution.action, solution.values, bounds, allowed, self._progress
        )
        status = "optimal" if upper - lower <= allowed else solution.status
        return replace(
            solution, lower=lower, upper=upper, status=status, bounds=[*solution.bounds, [lower, upper]]
        )

    def _journalled(self, name: str, compute: Any) -> Solution:
        solution = self._journal.get_or_compute(name, Solution, compute)
        self._process.law.refine(solution.fineness)
        self._statuses.append(solution.status)
        return solution

    def _average(self) -> Solution:
        return self._solve(self._objective.kind, StageCost(self._cost))

    def _least_tstt(self) -> dict[str, Any]:
        """`optimal_tstt` has one meaning, whatever the objective, the discount and the budget."""
        options = self._options
        solved = options.objective == "tstt" and options.discount is None
        if self._process.space.delta or not (solved or options.baselines):
            return {}
        solution = self._solve("tstt", StageCost(self._process.tstt))
        return {"optimal_tstt": solution.gain, "optimal_tstt_bounds": [solution.lower, solution.upper]}

    def _gain(self, lower: float, upper: float, value: float | None = None) -> dict[str, Any]:
        sign = self._objective.sign
        gain = sign * ((lower + upper) / 2 if value is None else value)
        if self._process.space.delta:
            return {"aggregate_gain": gain}
        return {"gain": gain, "gain_bounds": sorted([sign * lower, sign * upper])}

    def _discounted(self, discount: float) -> Optimum:
        process, solution = self._process, self._solve("discounted", StageCost(self._cost, discount=discount))
        values = solution.values + solution.gain / (1 - discount)
        if self._objective.kind != "tstt":  # these objectives count today's state, and not only tomorrow's
            values = self._cost + discount * values
        values, figures = self._objective.sign * values, {}
        if not process.space.delta:
            figures["discounted_cost_error"] = (solution.upper - solution.lower) / 2 / (1 - discount)
            if self._objective.targets.shape[1] == 1:
                state = process.space.state_of([self._objective.targets] * process.space.memory)
                figures["discounted_cost_from_target_state"] = float(values[state[0]])
        return Optimum(process.policy(solution.action), "", solution.bounds, figures, values)

    def _with_revenue_floor(self) -> Optimum:
        process, options, journal = self._process, self._options, self._journal
        floor, name = RevenueFloor(process, self._cost, options, self._progress), f"{self._name} revenue"
        most_revenue = self._journalled(name, lambda: floor.maximise_revenue(journal.unfinished(name)))
        free, name = self._average(), f"{self._name} budget"
        steps = journal.unfinished(name)
        budget = journal.get_or_compute(name, FloorSolution, lambda: floor.solve(free, most_revenue, steps))
        process.law.refine(budget.fineness)
        self._statuses.append("optimal" if budget.converged else "stalled")
        figures = self._gain(min(budget.lower, budget.cost), budget.cost, budget.cost) | {
            "max_revenue": greatest_revenue(most_revenue),
            "budget_binds": budget.binds,
            "budget_multiplier": budget.multiplier,
        }
        if process.space.delta:
            figures["aggregate_revenue"] = budget.revenue
        elif options.objective == "tstt":
            figures["budget_tstt"] = budget.cost
            figures["best_deterministic_tstt"] = floor.best_deterministic()
        return Optimum(budget.policy(process), "", free.bounds, figures)
