"""The stage cost, or what a day costs, under each objective."""

from dataclasses import dataclass
from typing import Literal

from distroute.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Objective:
    kind: Literal["tstt", "target", "reliability"]
    targets: Ints  # (routes, target states)
    least_tstt: float  # over the whole-number states

    def at_target(self, counts: Ints) -> Flags:
        """Whether each column of route counts is a target."""
        return (counts[:, :, None] == self.targets[:, None]).all(axis=0).any(axis=1)

    def deviation(self, tstt: Floats) -> Floats:
        return (tstt - self.least_tstt) ** 2

    def cost(self, tstt: Floats, at_target: Flags) -> Floats:
        """What is minimised: a target's probability is maximised through its negative."""
        if self.kind == "target":
            return -at_target.astype(float)
        return tstt if self.kind == "tstt" else self.deviation(tstt)

    @property
    def sign(self) -> float:
        """Turns an average cost into the figure that is reported."""
        return -1.0 if self.kind == "target" else 1.0
