"""The partial barrier: a hop ends once a quorum of its messages is in, or else at its deadline."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from actors.radio.hops import Clock, Hop
from actors.radio.impairments import draw_impairments, hop_name
from distroute.arrays import Floats, Ints
from distroute.negotiation.radio.availability import silenced
from distroute.negotiation.settings import RadioSettings


def quorum_seconds(delay: Floats, weight: Floats, quorum: float, timeout: float) -> float:
    """When that share of the messages is in. A lost one has an infinite delay."""
    order = np.argsort(delay, kind="stable")
    arrived = np.cumsum(weight[order])
    return min(float(delay[order[np.searchsorted(arrived, quorum * arrived[-1] - 1e-9)]]), timeout)


class Senders(NamedTuple):
    """The agents whose messages one channel carries."""

    hop: Hop
    agents: Ints
    speakers: Ints
    slowness: Floats


class Barrier:
    """For channels. A message's fate follows from the seed, so each host works out the whole hop's end.

    The hops that share a slot, such as those of groups and of RSUs to the coordinator, end together.
    """

    def __init__(self, radio: RadioSettings, seed: int, quorum: float, senders: Sequence[Senders] = ()):
        self._radio = radio
        self._seed = seed
        self._quorum = quorum
        self._senders = [
            Senders(
                hop, *map(np.concatenate, zip(*(its[1:] for its in senders if its.hop == hop), strict=True))
            )
            for hop in sorted({its.hop for its in senders})
        ]
        self._last: dict[int, tuple[tuple[int, ...], float]] = {}  # by slot: a round, and its hop's seconds

    def seconds(self, hop: Hop, clock: Clock, round: int) -> float:
        key = clock.start, clock.elapsed, round
        if hop.slot not in self._last or self._last[hop.slot][0] != key:
            found = self._counted(hop, clock, round) if self._senders else self._expected(hop)
            self._last[hop.slot] = key, found
        return self._last[hop.slot][1]

    def _counted(self, hop: Hop, clock: Clock, round: int) -> float:
        delays = []
        for its in (its for its in self._senders if its.hop.slot == hop.slot):
            name = hop_name(self._seed, its.hop, clock, round)
            delay, _, lost = draw_impairments(self._radio, name, its.agents, hop.slots, its.slowness)
            if "rsus" in (its.hop.sender, its.hop.receiver):
                lost |= silenced(self._radio, its.speakers, clock.elapsed)
            delays.append(np.where(lost, np.inf, delay))
        delay = np.concatenate(delays)
        return quorum_seconds(delay, np.ones(len(delay)), self._quorum, self._radio.deadline / hop.slots)

    def _expected(self, hop: Hop) -> float:
        """Among users, who are many: the t with P(a message is in by t) = quorum."""
        radio = self._radio
        timeout = radio.deadline / hop.slots
        # P(in by t) = (1 - loss) (1 - reordering) (1 - exp(-(t - latency) / jitter))
        needed = self._quorum / ((1 - radio.blind_loss) * (1 - radio.reordering))
        return timeout if needed >= 1 else min(radio.latency - radio.jitter * math.log1p(-needed), timeout)
