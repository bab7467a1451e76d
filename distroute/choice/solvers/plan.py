"""Which method solves a model for some journeys, and how the batches are handed out.

The fast methods work on eight destinations at once. A batch that one of them cannot vouch for is redone
in the log domain, destination by destination.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from distroute.arrays import Floats, Ints, sum_by
from distroute.choice.problem import Journeys, RecursiveLogit, Utilities
from distroute.choice.solvers.batches import Batch, Solution, make_batches, may_arrive
from distroute.choice.solvers.budget_recursion import BudgetRecursion, table_bytes
from distroute.choice.solvers.extended_states import build_states, require_room
from distroute.choice.solvers.gauss_seidel import solve_gauss_seidel
from distroute.choice.solvers.log_domain import solve_log_domain
from distroute.choice.solvers.nested import solve_nested
from distroute.choice.solvers.sparse_lu import Factors, LuSolver, elimination_order, factor_moves
from distroute.executor import IN_PROCESS, Executor, balanced_blocks
from distroute.numerics.simd import WIDTH

Method = Literal["factors", "sweep", "iteration", "nested", "recursion"]
FastMethod = Callable[[Batch, Floats], Solution | None]

# Rough nanoseconds for one move out of one state of a batch; they only size the tasks.
_NANOSECONDS = {"factors": 40, "sweep": 8, "iteration": 50, "nested": 80, "recursion": 300}
_SLOWING_BY_CYCLES = {"iteration": 5, "nested": 15, "recursion": 70}
_TASK_SECONDS = 0.04
_MOST_TASKS = 256
_LARGEST_UTILITY = 100.0  # above this, a product that underflows could still have mattered


@dataclass(frozen=True, eq=False)
class Plan:
    model: RecursiveLogit
    method: Method
    batches: list[Batch]
    blocks: list[slice]  # of batches, one a task
    slot: Ints  # (journeys,) among the members of the batches, since like journeys are solved once
    memory: float  # bytes
    seconds: float  # a rough guess at one evaluation
    order: Ints | None  # of elimination, for `factors`


def make_plan(
    model: RecursiveLogit, journeys: Journeys, memory: float, *, width: int = WIDTH, exact: bool = False
) -> Plan:
    """`exact` plans for the recursion alone. Refuses states that would not fit in `memory` bytes."""
    model = model.bounded(journeys)
    slot = np.arange(len(journeys))
    if not (exact or model.nested):
        keys = np.column_stack([journeys.place, journeys.destination, journeys.full])
        _, distinct, slot = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        journeys = journeys.take(distinct)
    batches = make_batches(model, journeys, width)
    method = "recursion" if exact else _fastest(model, batches, memory)
    if method not in ("factors", "sweep"):
        require_room(model, max(batches, key=lambda batch: batch.state_bound), memory)
    degree = len(model.moves.target) / model.moves.place_count
    rate = _NANOSECONDS[method] * 1e-9 * (1 if model.acyclic else _SLOWING_BY_CYCLES.get(method, 1))
    work = np.array([min(batch.state_bound, memory / 250) * degree * rate + 1e-4 for batch in batches])
    blocks = balanced_blocks(work, int(np.clip(work.sum() / _TASK_SECONDS, 1, _MOST_TASKS)))
    order = elimination_order(model.moves) if method == "factors" else None
    return Plan(model, method, batches, blocks, slot.ravel(), memory, float(work.sum()), order)


def _fastest(model: RecursiveLogit, batches: list[Batch], memory: float) -> Method:
    if model.nested:
        return "nested"
    if not model.resources:
        return "factors"
    one_budget = len(model.resources) == 1 and model.acyclic
    return "sweep" if one_budget and table_bytes(model, batches) <= memory else "iteration"


class Solver:
    """Evaluates a plan again and again; the plan goes to the workers once."""

    def __init__(self, plan: Plan, executor: Executor = IN_PROCESS):
        self.plan = plan
        # One task is not worth a round trip.
        self._executor = executor if len(plan.blocks) > 1 else IN_PROCESS
        self._shared = self._executor.share(plan)

    def __call__(self, utilities: Utilities, volume: Floats, *, paths: bool = False) -> Solution:
        plan, moves = self.plan, self.plan.model.moves
        paths = paths and plan.model.nested
        factors = None if plan.order is None else factor_moves(moves, plan.order, utilities.utility)
        shared = None if factors is None else self._executor.share(factors)
        volume = sum_by(plan.slot, volume, 0)
        value, use = np.empty(len(volume)), np.zeros(len(moves.target))
        scale_use = np.zeros(moves.place_count)
        parts = self._executor.map(_solve_block, plan.blocks, self._shared, utilities, volume, shared, paths)
        for block, part in zip(plan.blocks, parts, strict=True):
            value[np.concatenate([batch.members for batch in plan.batches[block]])] = part.value
            use += part.use
            scale_use += part.scale_use
        return Solution(value[plan.slot], use, scale_use)


def _solve_block(
    block: slice, plan: Plan, utilities: Utilities, volume: Floats, factors: Factors | None, paths: bool
) -> Solution:
    model, batches, utilities = plan.model, plan.batches[block], utilities.writable()
    values, use, scale_use = [], np.zeros(len(utilities.utility)), np.zeros(len(utilities.scale))
    with np.errstate(all="ignore"):
        fast = _fast_method(plan, batches, utilities, factors, paths)
        for batch in batches:
            solution = _try_fast(fast, model, batch, volume) if fast else None
            if solution is None:
                states = build_states(model, batch, plan.memory)
                solution = solve_log_domain(model, batch, states, utilities, volume[batch.members], paths)
            values.append(solution.value)
            use += solution.use
            scale_use += solution.scale_use
    return Solution(np.concatenate(values), use, scale_use if paths else 0.0)


def _try_fast(fast: FastMethod, model: RecursiveLogit, batch: Batch, volume: Floats) -> Solution | None:
    """Journeys that plainly have no route are set aside, so that they do not slow down the others."""
    solution = fast(batch, volume[batch.members])
    if solution is None and not (kept := may_arrive(model, batch.journeys)).all():
        solution = Solution(np.full(len(kept), -np.inf), np.zeros(len(model.moves.target)))
        if kept.any():
            if (found := fast(batch.only(kept), volume[batch.members[kept]])) is None:
                return None
            solution.value[kept] = found.value
            solution = solution._replace(use=found.use)
    return solution if solution and np.isfinite(solution.use).all() else None


def _fast_method(
    plan: Plan, batches: list[Batch], utilities: Utilities, factors: Factors | None, paths: bool
) -> FastMethod | None:
    model = plan.model
    if plan.method == "recursion" or utilities.utility.max(initial=0) > _LARGEST_UTILITY:
        return None
    if plan.method == "factors":
        return None if factors is None else LuSolver(model, factors)
    if plan.method == "sweep":
        return BudgetRecursion(model, batches, utilities.utility)

    def on_states(batch: Batch, volume: Floats) -> Solution | None:
        states = build_states(model, batch, plan.memory)
        if model.nested:
            return solve_nested(model, batch, states, utilities, volume, paths)
        return solve_gauss_seidel(model, batch, states, utilities.utility, volume)

    return on_states
