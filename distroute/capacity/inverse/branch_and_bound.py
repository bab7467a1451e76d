"""The search over binding patterns: flip rows for a good estimate, then branch and bound on them."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np

from distroute.arrays import Flags
from distroute.capacity.inverse.patterns import (
    Estimate,
    InverseModel,
    local_search,
    meets_bound,
    solve_pattern,
)
from distroute.executor import Executor
from distroute.progress import Progress

_BATCH = 16  # patterns handed out at once; fixed, so that pruning is the same on any number of workers
_NODES_PER_PATTERN = 200


@dataclass(frozen=True, eq=False)
class SearchResult:
    estimate: Estimate
    bound: float
    patterns: int
    complete: bool


def search(model: InverseModel, max_patterns: int, executor: Executor, progress: Progress) -> SearchResult:
    state = _Incumbent(model, executor, progress)
    state.flip()
    tree = _BranchAndBound(state, _NODES_PER_PATTERN * max_patterns)
    leaves = islice(tree.leaves(), max_patterns)
    while batch := list(islice(leaves, _BATCH)):
        state.visit(batch)
    state.flip()
    state.refine()
    return SearchResult(state.best, min(tree.bound, state.best.value), state.solved, tree.exhausted)


class _Incumbent:
    """The best estimate so far, and the patterns tried."""

    def __init__(self, model: InverseModel, executor: Executor, progress: Progress):
        self.model, self.executor, self.progress = model, executor, progress
        # A row that binds at no cost loses nothing by it.
        self.forced = model.binding_cost == 0
        self.open = ~self.forced & np.isfinite(model.binding_cost)
        self.pattern, self.best = self.forced, model.estimate(self.forced, model.binding_values)
        self.shared, self.solved = executor.share(model), 0
        self.seen: dict[bytes, float] = {}
        every = self.forced | self.open
        self.visit([self.forced | (model.relax(every).multiplier > 0), every, self.forced])

    def visit(self, patterns: list[Flags]) -> None:
        new = list({key: p for p in patterns if (key := p.tobytes()) not in self.seen}.values())
        answers = self.executor.map(solve_pattern, new, self.shared, self.best.value)
        for pattern, found in zip(new, answers, strict=True):
            self.seen[pattern.tobytes()] = np.inf if found is None else found.value
            self.solved += found is not None
            if found and found.value < self.best.value:
                self.pattern, self.best = pattern, found
            self.progress("fitting", patterns=self.solved, objective=self.best.value)

    def flip(self) -> None:
        """Try each single change to the best pattern, and all the helpful ones at once, until none helps."""
        flips = np.eye(len(self.open), dtype=bool)[self.open]
        while len(flips):
            pattern, value = self.pattern, self.best.value
            self.visit(list(pattern ^ flips))
            helpful = [self.seen[neighbour.tobytes()] < value for neighbour in pattern ^ flips]
            self.visit([pattern ^ flips[helpful].any(axis=0)])
            if meets_bound(value, self.best.value):
                break

    def refine(self) -> None:
        """Restart SLSQP, whose curvature estimate goes stale, until the best estimate stops improving."""
        for _ in range(20):
            found = self.model.estimate(
                self.pattern, local_search(self.model, self.pattern, self.best.values, 1e-13)
            )
            if found.value >= self.best.value - 1e-12:
                break
            self.best = found


class _BranchAndBound:
    """A node lets its undecided rows bind for free, so it bounds all the patterns below it."""

    def __init__(self, state: _Incumbent, max_nodes: int):
        self.state, self.nodes_left, self.order = state, max_nodes, count()
        self.heap: list[tuple[float, int, int, Flags, Flags, float, Flags]] = []
        self.first_leaf = np.inf
        self._push(state.forced, state.open)

    @property
    def exhausted(self) -> bool:
        return not self.heap or meets_bound(self.state.best.value, self.heap[0][0])

    @property
    def bound(self) -> float:
        return min(self.first_leaf, self.heap[0][0] if self.heap else np.inf)

    def leaves(self) -> Iterator[Flags]:
        """Patterns in order of their bounds, while those are below the best value."""
        binding_cost = self.state.model.binding_cost
        while not self.exhausted and self.nodes_left > 0:
            bound, _, _, binds, undecided, misfit, helping = heapq.heappop(self.heap)
            if not undecided.any():
                self.first_leaf = min(self.first_leaf, bound)
                yield binds
                continue
            # Both children rise most at a dear row that the fit relies on.
            choice = undecided & helping if (undecided & helping).any() else undecided
            row = np.arange(len(binding_cost)) == np.where(choice, binding_cost, -1.0).argmax()
            self._push(binds | row, undecided & ~row, (misfit, helping))
            self._push(binds, undecided & ~row, None if helping[row].any() else (misfit, helping))
            self.nodes_left -= 1

    def _push(self, binds: Flags, undecided: Flags, fit: tuple[float, Flags] | None = None) -> None:
        model = self.state.model
        if fit is None:
            relaxed = model.relax(binds | undecided)
            fit = relaxed.misfit, relaxed.multiplier > 0
        bound = float(model.least_cost + model.binding_cost[binds].sum() + fit[0])
        if bound < self.state.best.value:
            heapq.heappush(self.heap, (bound, int(undecided.sum()), next(self.order), binds, undecided, *fit))
