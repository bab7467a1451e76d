"""A whole run: find the policy, score it beside the alternatives, and see how it mixes."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from distroute.arrays import Floats
from distroute.checkpoint import Checkpoints, Journal
from distroute.errors import NoSolutionError
from distroute.executor import Executor
from distroute.pricing.evaluation.background_thread import background_thread
from distroute.pricing.evaluation.mixing import Mixing, mixing
from distroute.pricing.evaluation.scoring import ExactScorer, Score, Scorer, SimulatedScorer, score_of
from distroute.pricing.evaluation.simulation import SimulatedRuns
from distroute.pricing.evaluation.static_tolls import BestStatic, best_static, finalists, likeliest_first
from distroute.pricing.evaluation.system_optimum import marginal_cost_tolls, nearby_least_tstt
from distroute.pricing.mdp.objective import Objective
from distroute.pricing.mdp.policy import Policy
from distroute.pricing.mdp.process import DecisionProcess, Targets
from distroute.pricing.plan import Plan
from distroute.pricing.problem import Problem
from distroute.pricing.solvers.optimum import Optimiser, Optimum
from distroute.progress import Progress

_ALL_STATIC_SECONDS = 5.0
_THREAD_PAYS_SECONDS = 1.0
_BEST_STATIC = "best static"


@dataclass
class Findings:
    """`policy` is the one that is saved; `scores` has it under that name, and then the alternatives."""

    policy: Policy
    optimum: Optimum | None
    figures: dict[str, Any]  # named as in the summary
    scores: dict[str, Score] = field(default_factory=dict)
    stationary: Floats | None = None
    tstt: Floats | None = None  # of each state
    mixing: Mixing | None = None
    runs: SimulatedRuns | None = None


class PricingRun:
    def __init__(
        self, problem: Problem, plan: Plan, executor: Executor, checkpoints: Checkpoints, progress: Progress
    ):
        self._problem, self._plan, self._options = problem, plan, plan.options
        self._executor, self._journal, self._progress = executor, Journal(checkpoints), progress
        self._exact = self._process(None) if plan.scores_exactly or plan.solves_exactly else None
        least = nearby_least_tstt(problem) if self._exact is None else float(self._exact.tstt.min())
        self._objective = Objective(plan.options.objective, plan.targets, least)
        self._simulator = SimulatedScorer(problem, self._objective, plan.options, plan.start)
        exact = self._exact if plan.scores_exactly else None
        self._exact_scorer = exact and ExactScorer(exact, self._objective)
        self._scorer: Scorer = self._exact_scorer or self._simulator

    def assess(self, found: Findings, cores: int = 1) -> None:
        """Add the simulation, the scores and the mixing to what `find_policy` found."""
        if not (self._options.baselines and found.optimum):
            self._assess(found)
            return
        # The search for static tolls takes about as long as all the rest. A thread shares the model's memory.
        worth = self._exact_scorer is not None and self._plan.effort.scoring > _THREAD_PAYS_SECONDS
        stored = _BEST_STATIC in self._journal.entries
        beside = worth and cores > 1 and not self._plan.scores_on_workers and not stored
        here = partial(self._best_static, self._progress)
        with background_thread(self._best_static) if beside else nullcontext(here) as search:
            self._assess(found)
            self._add_best_static(found, search)

    def _assess(self, found: Findings) -> None:
        found.figures["system_optimum_tstt"] = self._objective.least_tstt
        if self._options.days:
            self._progress("simulating")
            found.runs = self._simulator.runs(found.policy)
        self._progress("scoring")
        if self._exact_scorer:
            process = self._exact_scorer.process
            found.policy, found.tstt = found.policy.on(process.space), process.tstt
            values = found.optimum.values if found.optimum and self._objective.kind == "tstt" else None
            # No policy beats the least average, and the one that was solved for it is within its bounds.
            lower, upper = found.figures.get("optimal_tstt_bounds", (-np.inf, np.inf))
            known = (lower, np.inf if values is None or self._options.delta else upper)
            found.scores["policy"], found.stationary = self._exact_scorer.analyse(found.policy, values, known)
        elif found.runs:
            found.scores["policy"] = score_of(found.runs)
        self._score_alternatives(found)
        if self._exact and found.stationary is not None and self._options.mixing:
            found.mixing = self._mixing(self._exact, found.policy, found.stationary)

    def _process(self, delta: int | None) -> DecisionProcess:
        plan = self._plan
        targets = Targets(plan.targets, self._options.no_toll_at_target)
        return DecisionProcess(self._problem, plan.actions, self._executor, delta, targets, self._progress)

    def _optimum(self, process: DecisionProcess) -> Optimum:
        return Optimiser(process, self._objective, self._options, self._journal, self._progress).best()

    def find_policy(self) -> Findings:
        plan, options = self._plan, self._options
        if options.delta and options.toll_levels:
            return self._approximate(options.delta)
        if self._exact and plan.solves_exactly:
            optimum = self._optimum(self._exact)
            return Findings(optimum.policy, optimum, dict(optimum.figures))
        scored = plan.given or plan.static
        assert scored, "the settings ask for a policy to find or one to score"
        return Findings(scored, None, {})

    def _approximate(self, delta: int) -> Findings:
        optimum, figures = self._optimum(self._process(delta)), {}
        if self._exact and self._plan.solves_exactly:
            with suppress(NoSolutionError):  # a floor that only the cell model can meet is warned of later
                exact = self._optimum(self._exact)
                figures = exact.figures if exact.status == "optimal" else {}
        toll_free = self._plan.targets if self._options.no_toll_at_target else None
        figures = figures | optimum.figures | {"cells": optimum.policy.space.day_count}
        return Findings(
            replace(optimum.policy, toll_free=toll_free),
            replace(optimum, discounted_cost=None, values=None),
            figures,
        )

    def _score_alternatives(self, found: Findings) -> None:
        plan, pairs = self._plan, self._problem.pairs
        policies = {"given": plan.given, "static": plan.static}
        if self._options.baselines:
            marginal = marginal_cost_tolls(self._problem)
            found.figures["marginal_tolls"] = marginal.tolist()
            policies["no_toll"] = Policy.static(pairs, np.zeros(len(marginal)))
            policies["marginal_toll"] = Policy.static(pairs, marginal)
        for name, policy in policies.items():
            if policy and not found.optimum and policy is (plan.given or plan.static):
                found.scores[name] = found.scores["policy"]
            elif policy:
                found.scores[name] = self._score(name, policy)

    def _score(self, name: str, policy: Policy) -> Score:
        self._progress(f"scoring {name.replace('_', ' ')}")
        return self._journal.get_or_compute(f"{name} score", Score, lambda: self._scorer.score(policy))

    @property
    def _tries_all_static(self) -> bool:
        seconds = self._plan.actions.count * max(self._plan.effort.product, 1e-4) * 10
        return seconds <= _ALL_STATIC_SECONDS and self._exact_scorer is not None

    def _best_static(self, progress: Progress) -> BestStatic:
        problem, actions, floor = self._problem, self._plan.actions, self._options.min_revenue
        if self._tries_all_static:
            candidates = likeliest_first(problem, self._objective, actions, self._options.seed)
        else:
            candidates = finalists(problem, self._objective, actions, floor, self._options.seed)
        return best_static(problem, actions, candidates, self._scorer, floor, progress)

    def _add_best_static(self, found: Findings, search: Callable[[], BestStatic]) -> None:
        self._progress("static tolls")
        best = self._journal.get_or_compute(_BEST_STATIC, BestStatic, search)
        if best.action is not None:
            found.scores["best_static"] = Score(**best.score)
            found.figures["best_static_tolls"] = self._plan.actions.tolls[:, best.action].tolist()
            found.figures["best_static_proved"] = self._tries_all_static

    def _mixing(self, process: DecisionProcess, policy: Policy, mass: Floats) -> Mixing:
        shares = self._problem.shares(process.times + policy.mean_tolls())
        starts = np.unique([shares.argmin(axis=1), shares.argmax(axis=1)]).tolist()
        del shares
        threshold, days = self._options.mixing_threshold, self._options.mixing_days
        return mixing(process.policy_chain(policy)[0], mass, starts, threshold, days, self._progress)
