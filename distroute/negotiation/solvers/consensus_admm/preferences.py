"""The unknowns of consensus-admm: a preference for each user and route, laid out like `Offers`."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.compiler import njit
from distroute.negotiation.problem import Problem


@dataclass(frozen=True, eq=False)
class PreferenceLayout:
    """User v owns the entries `start[v]:start[v + 1]`, its row."""

    start: Ints
    user: Ints
    route: Ints

    @classmethod
    def of(cls, problem: Problem) -> Self:
        return cls(*problem.user_routes)

    def __len__(self) -> int:
        return len(self.user)

    def row_sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.start[:-1])

    def floored(self, preference: Floats, floor: float) -> Floats:
        return project_rows(self.start, preference, np.ones(len(self)), floor)

    def row_minima(self, values: Floats) -> Floats:
        return np.minimum.reduceat(values, self.start[:-1])


@njit(cache=True, error_model="numpy")
def project_rows(start: Ints, point: Floats, weight: Floats, floor: float) -> Floats:
    """The rows that sum to 1, are nowhere below `floor`, and minimise sum weight (row - point) ** 2.

    Entries that the shift onto the sum puts below the floor stay there, and the others are shifted anew.
    """
    nearest = np.empty(len(point))
    for row in range(len(start) - 1):
        first, end = start[row], start[row + 1]
        for entry in range(first, end):
            nearest[entry] = np.inf
        done = False
        while not done:
            excess, inverse_weight = -1.0, 0.0
            for entry in range(first, end):
                free = nearest[entry] > floor
                excess += point[entry] if free else floor
                inverse_weight += 1 / weight[entry] if free else 0.0
            done = True
            for entry in range(first, end):
                if nearest[entry] > floor:
                    nearest[entry] = max(point[entry] - excess / (inverse_weight * weight[entry]), floor)
                    done &= nearest[entry] != floor
    return nearest
