"""What a day costs, under each objective."""

from dataclasses import dataclass
from typing import Literal

from distroute.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Goal:
    objective: Literal["tstt", "target", "reliability"]
    targets: Ints  # (routes, target states)
    least_tstt: float  # over the whole-number states

    def hits(self, counts: Ints) -> Flags:
        """Whether each column of route counts is a target."""
        return (counts[:, :, None] == self.targets[:, None]).all(axis=0).any(axis=1)

    def deviation(self, tstt: Floats) -> Floats:
        return (tstt - self.least_tstt) ** 2

    def cost(self, tstt: Floats, hits: Flags) -> Floats:
        """What is minimised: a target's probability is maximised through its negative."""
        if self.objective == "target":
            return -hits.astype(float)
        return tstt if self.objective == "tstt" else self.deviation(tstt)

    @property
    def sign(self) -> float:
        """Turns an average cost into the figure that is reported."""
        return -1.0 if self.objective == "target" else 1.0
