"""Which users and RSUs take part in which round, and how long an exchange takes."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from distroute.arrays import Flags, Ints
from distroute.negotiation.fault_settings import HOPS_IN_A_ROUND
from distroute.negotiation.settings import RadioSettings

_NEVER = np.iinfo(np.int32).max


def rounds_per_exchange(radio: RadioSettings | None) -> float:
    """About how many rounds it takes an agent to hear from the coordinator and be heard by it."""
    if radio is None:
        return 1.0
    slack = radio.deadline / HOPS_IN_A_ROUND - radio.latency
    late = math.exp(-slack / radio.jitter) if radio.jitter and slack > 0 else float(slack < 0)
    lateness = late * (1 + (radio.jitter + max(-slack, 0)) / radio.deadline) + radio.reordering
    return 1 + 2 * (radio.loss / (1 - radio.loss) + lateness)


@dataclass(frozen=True, eq=False)
class Churn:
    """A user takes part from the round of its arrival up to, but not in, that of its departure."""

    arrival: Ints
    departure: Ints

    @classmethod
    def draw(cls, radio: RadioSettings | None, users: int, seed: int) -> Self | None:
        if radio is None or not (radio.join or radio.leave):
            return None
        random = np.random.default_rng([seed, 1])
        order = random.permutation(users)
        when = random.integers(1, radio.churn_rounds + 1, users, dtype=np.int32)
        joiners, leavers = int(radio.join * users), int(radio.leave * users)
        arrival, departure = np.zeros(users, np.int32), np.full(users, _NEVER, np.int32)
        arrival[order[:joiners]] = when[order[:joiners]]
        departure[order[users - leavers :]] = when[order[users - leavers :]]
        return cls(arrival, departure)

    def present(self, round: int) -> Flags:
        return (self.arrival <= round) & (round < self.departure)

    @property
    def remaining(self) -> Flags:
        return self.departure == _NEVER

    def take(self, users: Ints) -> Self:
        return type(self)(self.arrival[users], self.departure[users])


def silenced(radio: RadioSettings | None, units: Ints, round: int) -> Flags:
    """Which of these RSUs, numbered from 0, are off the air."""
    if radio and radio.silent_rsu and is_rsu_silent(radio, round):
        return units == radio.silent_rsu - 1
    return np.zeros(len(units), dtype=bool)


def is_rsu_silent(radio: RadioSettings | None, round: int) -> bool:
    return bool(radio and radio.silent_rsu and 0 <= round - radio.silent_from < radio.silent_rounds)
