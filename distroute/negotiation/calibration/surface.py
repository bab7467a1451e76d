"""What the model gives for each observation near one point of the lattice, as a quadratic."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

from distroute.arrays import Flags, Floats

Point = tuple[int, ...]  # a whole number of steps in the logarithm of each parameter


def stencil(centre: Point) -> list[Point]:
    """The centre, a step either way along each axis, and a step along each two: what fixes a quadratic."""
    axes = np.eye(len(centre), dtype=int)
    moves = [0 * axes[0], *axes, *-axes, *(first + second for first, second in combinations(axes, 2))]
    return [tuple((centre + move).tolist()) for move in moves]


@dataclass(frozen=True, eq=False)
class Surface:
    """m(x) = value + slope d + d' bend d / 2, where d = x - centre.

    The steps are wide, because route sets and sampled users change by jumps that a derivative would magnify.
    """

    centre: Floats
    value: Floats  # (observations,)
    slope: Floats  # (observations, parameters)
    bend: Floats  # (observations, parameters, parameters)

    @classmethod
    def through(cls, centre: Point, modelled: Mapping[Point, Floats]) -> Self:
        count = len(centre)
        value, *others = (modelled[point] for point in stencil(centre))
        above = np.column_stack(others[:count])
        below = np.column_stack(others[count : 2 * count])
        bend = np.zeros((len(value), count, count))
        bend[:, range(count), range(count)] = above + below - 2 * value[:, None]
        for (i, j), corner in zip(combinations(range(count), 2), others[2 * count :], strict=True):
            bend[:, i, j] = bend[:, j, i] = corner - above[:, i] - above[:, j] + value
        return cls(np.array(centre, dtype=float), value, (above - below) / 2, bend)

    def at(self, x: Floats) -> Floats:
        move = x - self.centre
        return self.value + (self.slope + self.bend @ move / 2) @ move

    def jacobian(self, x: Floats) -> Floats:
        return self.slope + self.bend @ (x - self.centre)

    def tangent(self) -> Self:
        """Without the bend, which cannot be trusted beyond the stencil."""
        return type(self)(self.centre, self.value, self.slope, 0 * self.bend)

    def take(self, observations: Flags) -> Self:
        return type(self)(
            self.centre, self.value[observations], self.slope[observations], self.bend[observations]
        )
