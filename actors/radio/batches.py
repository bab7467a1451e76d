"""The radio for a protocol that has no code for one.

Each message between parties has one fate. If it is lost or late, the receiver is handed the newest of the
same kind that did arrive from that sender, so a protocol meets stale values but never a gap.
"""

import numpy as np

from actors.messages import Envelope, role_of
from actors.radio.counters import HopCounters
from actors.radio.hops import Clock, Hop
from actors.radio.impairments import acknowledged
from distroute.negotiation.radio.availability import silenced
from distroute.negotiation.settings import NegotiateSettings
from distroute.numerics.draws import uniform_by_number

_SLOTS = 4  # a hop gets this share of the deadline, as in link-admm
_FIRST_SLOT = 100  # clear of the slots of the hops to and from users


class BatchRadio:
    """Carries what one party receives, and what it sends to the coordinator."""

    def __init__(self, settings: NegotiateSettings):
        self._radio, self._seed = settings.radio, settings.seed
        self.held: dict[str, bytes] = {}

    def carry(self, sent: Envelope, clock: Clock) -> tuple[Envelope, HopCounters | None]:
        radio, ends = self._radio, (sent.sender, sent.receiver)
        is_platforms = sent.kind.startswith("platform.")  # an opening, or a question about progress
        slot = _FIRST_SLOT + 2 * clock.hop + (sent.receiver == "coordinator")
        counted = HopCounters(
            Hop(role_of(ends[0]), role_of(ends[1]), slot, _SLOTS), clock.serial, 1, len(sent.raw)
        )
        if radio is None:
            return sent, None if is_platforms else counted
        key = f"{clock.start} {clock.exchange} {clock.hop} {sent.sender} {sent.receiver} {sent.kind}"
        if is_platforms:
            name, size = f"{self._seed} {clock.serial} {key}", np.array([len(sent.raw)])
            return sent, acknowledged(radio, name, 0 * size, size, counted.hop, clock.serial)
        loss, jitter, order, twice = uniform_by_number(f"{self._seed} {clock.elapsed} {key}", np.arange(4))
        delay = radio.latency - radio.jitter * np.log1p(-jitter) + radio.deadline * (order < radio.reordering)
        units = np.array([int(end.partition("/")[2]) - 1 for end in ends if role_of(end) == "rsus"])
        lost = bool(loss < radio.blind_loss or silenced(radio, units, clock.elapsed).any())
        late = not lost and bool(delay > radio.deadline / _SLOTS)
        counted.lost, counted.late, counted.duplicate = (
            lost,
            late,
            int(not lost and twice < radio.duplication),
        )
        counted.wait = radio.deadline / _SLOTS if lost or late else float(delay)
        earlier = self.held.get(key)
        if earlier is None and lost:
            # There is nothing to fall back on, so the message is repeated until it arrives.
            repeats = 1 + int(np.log1p(-twice) / np.log(radio.blind_loss)) if radio.blind_loss else 1
            counted.messages, counted.bytes, counted.lost = (
                1 + repeats,
                (1 + repeats) * len(sent.raw),
                repeats,
            )
            counted.wait *= 1 + repeats
        if earlier is None or not lost:
            self.held[key] = sent.raw
        return sent._replace(raw=earlier) if earlier and (lost or late) else sent, counted
