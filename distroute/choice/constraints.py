"""The resources that constraints limit, such as time or a battery, in whole units.

Everything counts the budget that is left, not the tally: then journeys with different budgets share states.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.choice.moves import Moves
from distroute.choice.settings import Constraint
from distroute.compiler import njit
from distroute.errors import InputError

_GUARD = 1e-9  # so that 0.14 / 0.01 is 14 units, not 15
_MOST_UNITS = 2**40


@dataclass(frozen=True, eq=False)
class Resource:
    constraint: Constraint
    grain: int  # steps in a unit: the common divisor of the costs, which shrinks the states for nothing
    cost: Ints  # (moves,)
    first_cost: Ints  # (links,) of a given first link
    resets: Flags  # (links,)
    rounded: int  # costs that rounding raised
    credit: int = 0  # how far below 0 the tally can go

    @property
    def unit(self) -> float:
        return self.grain * self.constraint.step

    @cached_property
    def signed(self) -> bool:
        return bool((self.cost < 0).any() or (self.first_cost < 0).any())

    @cached_property
    def monotone(self) -> bool:
        """The budget left never rises."""
        return not self.signed and not self.resets.any()

    @cached_property
    def bounding(self) -> bool:
        """The budget left falls on every move, so no state can recur."""
        return self.monotone and bool((self.cost >= 1).all())

    @property
    def depends_on_full_budget(self) -> bool:
        """A move's effect depends on the full budget, so different budgets need their own states."""
        return bool(self.resets.any()) or (self.signed and self.constraint.floor_at_zero)

    def units(self, budgets: Floats) -> Ints:
        steps = np.floor(budgets / self.constraint.step + _GUARD)
        if (steps >= _MOST_UNITS).any():
            raise InputError(
                f"constraints: a budget of {budgets.max():g} on {self.constraint.cost} is {steps.max():.3g} "
                f"steps of {self.constraint.step:g}; give a larger step or a smaller budget"
            )
        return steps.astype(np.int64) // self.grain

    def after_first_link(self, links: Ints, full: Ints) -> Ints:
        """The budget left at the end of a given first link; negative if that link breaks it."""
        left = full - self.first_cost[links]
        left = np.minimum(left, full) if self.constraint.floor_at_zero else left
        return np.where(self.resets[links] & (left >= 0), full, left)

    def breaches(self, start: Ints, moves: Ints, links: Ints, left: Ints, full: Ints) -> Ints:
        """For each run of moves, the position of the first that breaks the budget; -1 if none does.

        A move of -1, which does not exist, costs nothing.
        """
        return _breaches(
            start,
            np.append(self.cost, 0)[moves],
            self.resets[links],
            self.constraint.floor_at_zero,
            left,
            full,
        )

    def notes(self) -> list[str]:
        if not self.rounded:
            return []
        return [
            f"{self.rounded:,} costs of {self.constraint.cost} were rounded up to a multiple of "
            f"{self.constraint.step:g}, which can exclude routes that just meet the budget; "
            "a smaller step excludes fewer"
        ]


def whole_costs(costs: Floats, step: float) -> tuple[Ints, int, int]:
    """Costs rounded up to whole steps and divided by their common divisor; it, and how many were raised."""
    exact = np.clip(costs / step, -_MOST_UNITS, _MOST_UNITS)
    steps = np.ceil(exact - _GUARD).astype(np.int64)
    divisor = int(np.gcd.reduce(steps)) or 1
    return steps // divisor, divisor, int((steps - exact > _GUARD).sum())


def with_credit(resource: Resource, moves: Moves, most_moves: int | None) -> Resource:
    """Bound a tally that has no floor. `most_moves` is the longest route that other resources allow."""
    if not resource.signed or resource.constraint.floor_at_zero:
        return resource
    lowest = np.zeros(moves.place_count, np.int64)
    lowest[: moves.link_count] = np.where(resource.resets, 0, np.minimum(resource.first_cost, 0))
    counted = ~resource.resets[moves.target]
    if _bellman_ford(lowest, moves.source[counted], moves.target[counted], resource.cost[counted]):
        return replace(resource, credit=-int(lowest.min()))
    if most_moves is None:
        raise InputError(
            f"constraints: {resource.constraint.cost} has a cycle of negative cost, so its tally has no "
            "lower bound; set floor_at_zero = true, or add a constraint on link_count"
        )
    return replace(
        resource, credit=-(most_moves + 1) * int(min(resource.cost.min(), resource.first_cost.min()))
    )


@njit(cache=True)
def _bellman_ford(lowest: Ints, source: Ints, target: Ints, cost: Ints) -> bool:
    """Bellman-Ford, in place; false if there is a negative cycle."""
    for _ in range(len(lowest) + 1):
        settled = True
        for move in range(len(cost)):
            if lowest[source[move]] + cost[move] < lowest[target[move]]:
                lowest[target[move]] = lowest[source[move]] + cost[move]
                settled = False
        if settled:
            return True
    return False


@njit(cache=True)
def _breaches(start: Ints, cost: Ints, resets: Flags, floored: bool, first: Ints, full: Ints) -> Ints:
    breach = first.copy()
    for trip in range(len(first)):
        left, breach[trip] = first[trip], -1
        for step in range(start[trip], start[trip + 1]):
            left -= cost[step]
            if left < 0:
                breach[trip] = step
                break
            if resets[step] or (floored and left > full[trip]):
                left = full[trip]
    return breach
