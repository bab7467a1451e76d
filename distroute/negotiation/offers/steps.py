"""Offers in whole steps of money, which keep as much as they can of the gain and stay within the budget.

Every candidate is floor(offer / step + lift) steps. A lift of one half rounds to the nearest step, and the
payments fall with the lift, so one number trades the gain against the budget. Each candidate is judged at
its own equilibrium.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats

_NEAREST = 0.5
_LIFT_STRIDE = 0.1
_BISECTIONS = 12
_SINGLE_TRIALS = 16  # offers that are tried a step higher, one by one, with what is left of a budget


class Verdict(NamedTuple):
    objective: float
    is_affordable: bool


Judge = Callable[[Floats], Verdict]


def in_steps(steps: Floats, step: float) -> Floats:
    """Three steps of 0.1 are written 0.3, and not 0.30000000000000004."""
    return np.round(steps * step, 12 - int(np.floor(np.log10(step))))


def is_in_steps(offers: Floats, step: float) -> bool:
    return bool(np.abs(offers / step - np.rint(offers / step)).max() < 1e-9)


def stepped_offers(offers: Floats, step: float, judge: Judge, *, may_improve: bool) -> Floats:
    """The best affordable candidate. Without `may_improve`, the nearest one that is affordable."""
    search = _Search(offers / step, lambda steps: judge(in_steps(steps, step)))
    if search.at(_NEAREST).is_affordable:
        if not may_improve:
            return in_steps(search.best, step)
        for stride in (_LIFT_STRIDE, -_LIFT_STRIDE):
            search.descend(_NEAREST, stride)
    else:
        lift = search.highest_affordable()
        if not may_improve:
            return in_steps(search.steps(lift), step)
        search.descend(lift, -_LIFT_STRIDE)
    if search.has_met_budget:
        search.raise_singly()
    return in_steps(search.best, step)


class _Search:
    """Remembers the best affordable candidate that it has judged. All offers are in steps here."""

    def __init__(self, wanted: Floats, judge: Judge):
        self._wanted = wanted
        self._judge = judge
        self._verdicts: dict[
            int, Verdict
        ] = {}  # by the sum of the steps, which differs between any two lifts
        self._least_objective = np.inf
        self.best = np.zeros_like(wanted)
        self.has_met_budget = False

    def steps(self, lift: float) -> Floats:
        lowered = np.floor(self._wanted + lift)
        return np.where(self._wanted < 0, lowered, np.maximum(lowered, 0)) + 0.0

    def at(self, lift: float) -> Verdict:
        steps = self.steps(lift)
        if (total := int(steps.sum())) not in self._verdicts:
            self._verdicts[total] = self._tried(steps)
        return self._verdicts[total]

    def descend(self, lift: float, stride: float) -> None:
        """Move the lift for as long as that does no harm. It stays below 1, where zero offers would rise."""
        last = self.at(lift)
        for _ in range(round(1 / _LIFT_STRIDE)):
            lift += stride
            if lift > 1 - _LIFT_STRIDE / 2:
                return
            verdict = self.at(lift)
            if verdict.objective > last.objective or not verdict.is_affordable:
                return
            last = verdict

    def highest_affordable(self) -> float:
        low = -_NEAREST
        while not self.at(low).is_affordable and self.steps(low).max() > 0:
            low = 2 * low - _NEAREST
        high = _NEAREST
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if self.at(middle).is_affordable:
                low = middle
            else:
                high = middle
        return low

    def raise_singly(self) -> None:
        """One busy route may be too dear for the budget's rest, where several quiet ones are not."""
        shortfall = self._wanted - self.best
        for route in np.argsort(-shortfall, kind="stable")[:_SINGLE_TRIALS]:
            if shortfall[route] > 1e-6:
                steps = self.best.copy()
                steps[route] += 1
                self._tried(steps)

    def _tried(self, steps: Floats) -> Verdict:
        verdict = self._judge(steps)
        self.has_met_budget |= not verdict.is_affordable
        if verdict.is_affordable and verdict.objective < self._least_objective:
            self.best = steps
            self._least_objective = verdict.objective
        return verdict
