"""A run's settings, checked against its problem before any work is done."""

from dataclasses import dataclass
from math import isinf, log10
from typing import Any

import numpy as np

from distroute.arrays import Ints
from distroute.errors import InputError
from distroute.pricing.effort import MOST_STATES, Effort, cell_seconds, exact_effort, fitting_delta
from distroute.pricing.mdp.actions import Actions, distinct_actions
from distroute.pricing.mdp.policy import Policy
from distroute.pricing.mdp.states import StateSpace
from distroute.pricing.mdp.transitions.interpolated import interpolates
from distroute.pricing.policy_files import read_policy
from distroute.pricing.problem import Problem, checked_state
from distroute.pricing.settings import PriceSettings

_SUGGESTED_SECONDS = 30.0
_COMPARISON_SECONDS = 30.0  # what an exact solve may take when it is only there to judge an approximation
_SCORING_SECONDS = 120.0
_RAY_PAYS_SECONDS = 30.0


@dataclass(frozen=True, eq=False)
class Plan:
    options: PriceSettings
    actions: Actions
    targets: Ints  # (routes, target states)
    listed: Ints  # (routes, states) of `state_order`
    start: Ints | None
    static: Policy | None
    given: Policy | None
    states: int
    effort: Effort
    scores_exactly: bool
    solves_exactly: bool
    repays_ray: bool
    scores_on_workers: bool


def make_plan(problem: Problem, options: PriceSettings) -> Plan:
    budgeted, optimises = options.min_revenue is not None, options.toll_levels is not None
    for name in ("toll_levels", "static_tolls"):
        if max(map(abs, getattr(options, name) or [0])) > 1e30:
            raise InputError(
                f"{name} = {getattr(options, name)}: too large; tolls are in units of travel time"
            )
    actions = distinct_actions(problem, options.toll_levels or [0.0], options.tolled_links, highest=budgeted)
    states, effort = StateSpace(problem.pairs, problem.memory).size, exact_effort(problem, actions)
    limit = options.max_minutes * 60
    needs_exact = optimises and options.delta is None
    if needs_exact and effort.total > limit:
        raise InputError(_too_large(problem, actions, options, states, effort.total))
    aggregating = _check_cells(problem, actions, options) if options.delta else 0.0
    exact = _scores_exactly(options, states, effort, needs_exact)
    solves = needs_exact or (
        optimises and exact and options.baselines and effort.sweeps <= _COMPARISON_SECONDS
    )
    shared = aggregating + solves * effort.sweeps * (10 if budgeted else 1)
    target, start = options.target_state or [], options.start_state
    targets = _states(problem, [target] if np.ndim(target[:1]) == 1 and target else target, "target_state")
    return Plan(
        options=options,
        actions=actions,
        targets=np.unique(targets, axis=1),
        listed=_states(problem, options.state_order or [], "state_order"),
        start=None if start is None else checked_state(problem.pairs, start, "start_state"),
        static=_static(problem, options),
        given=None if options.policy is None else read_policy(options.policy, problem.pairs, problem.memory),
        states=states,
        effort=effort,
        scores_exactly=exact,
        solves_exactly=solves,
        repays_ray=shared > _RAY_PAYS_SECONDS,
        scores_on_workers=exact and not interpolates(StateSpace(problem.pairs, problem.memory)),
    )


def count_text(count: int) -> str:
    return f"{count:,}" if count < 10**24 else f"about 10^{log10(count):.0f}"


def _states(problem: Problem, states: list[Any], name: str) -> Ints:
    checked = [checked_state(problem.pairs, state, name) for state in states]
    return np.array(checked, dtype=np.int64).reshape(-1, problem.route_count).T


def _static(problem: Problem, options: PriceSettings) -> Policy | None:
    tolls = options.static_tolls
    if tolls is not None and len(tolls) != problem.route_count:
        raise InputError(
            f"static_tolls = {tolls}: give one toll for each of the {problem.route_count} routes"
        )
    return None if tolls is None else Policy.static(problem.pairs, np.array(tolls))


def _scores_exactly(options: PriceSettings, states: int, effort: Effort, needs_exact: bool) -> bool:
    limit = options.max_minutes * 60
    wanted = options.scoring == "exact" or options.state_order is not None or not options.days
    if options.scoring == "simulation":
        if options.state_order is not None:
            raise InputError("state_order needs the exact chain; remove it, or scoring = 'simulation'")
        return False
    if wanted and effort.scoring > limit:
        raise InputError(
            f"{count_text(states)} states are too many to score exactly; leave scoring at 'auto' and days "
            "above 0, without state_order, to score by simulation"
        )
    return wanted or needs_exact or effort.scoring <= min(_SCORING_SECONDS, limit)


def _check_cells(problem: Problem, actions: Actions, options: PriceSettings) -> float:
    seconds = cell_seconds(problem, actions, options.delta or 1)
    if seconds > options.max_minutes * 60:
        cells = StateSpace(problem.pairs, problem.memory, options.delta).size
        raise InputError(
            f"delta = {options.delta} makes {count_text(cells)} cell states with {actions.count:,} toll "
            f"vectors each, which {_cost_text(seconds, options)}; {_suggestion(problem, actions, options)}"
        )
    return seconds


def _too_large(
    problem: Problem, actions: Actions, options: PriceSettings, states: int, seconds: float
) -> str:
    limit = f" (the limit is {MOST_STATES:,})" if states > MOST_STATES else ""
    return (
        f"too large to solve exactly: {count_text(states)} states{limit} with {actions.count:,} toll vectors "
        f"each {_cost_text(seconds, options)}; {_suggestion(problem, actions, options)}"
    )


def _cost_text(seconds: float, options: PriceSettings) -> str:
    if isinf(seconds):
        return "would not fit in memory"
    return (
        f"would take one core about {seconds / 60:,.3g} minutes, above max_minutes = {options.max_minutes:g}"
    )


def _suggestion(problem: Problem, actions: Actions, options: PriceSettings) -> str:
    limit = options.max_minutes * 60
    delta = fitting_delta(problem, actions, min(_SUGGESTED_SECONDS, limit)) or (
        2 if cell_seconds(problem, actions, 2) < limit else None
    )
    if delta is None:
        return "no delta would fit either, so use fewer routes, toll levels or days of memory"
    return f"aggregate with delta = {delta} (--delta {delta}), which would fit"
