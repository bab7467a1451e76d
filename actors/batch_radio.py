"""The radio for a protocol that has no code for one.

Each message between parties has one fate. If it is lost or late, the receiver is handed the newest of the
same kind that did arrive from that sender, so a protocol meets stale values but never a gap.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from actors import monitoring
from actors.agent_sizes import AgentSizes
from actors.directory import Directory
from actors.fault_plan import FaultPlan
from actors.messages import Envelope, role_of
from actors.party import COORDINATOR, RSUS, GroupParty, Party
from actors.radio.barrier import quorum_seconds
from actors.radio.counters import HopCounters
from actors.radio.hops import Clock, Hop
from actors.radio.impairments import acknowledged
from distroute.negotiation.fault_settings import HOPS_IN_A_ROUND
from distroute.negotiation.radio.availability import silenced
from distroute.numerics.draws import uniform_by_number

_FIRST_SLOT = 100  # clear of the slots of the hops to and from users
# The platform's measurement of a round is the experimenter's, and no part of the protocol.
_UNCOUNTED = (monitoring.ProgressRequest.kind, monitoring.ProgressReport.kind)

Heading = tuple[str, str, str]  # a message's sender, receiver and kind


class Fate(NamedTuple):
    delay: float
    is_lost: bool
    chance: float  # a further draw from [0, 1), for duplicates and repeats


def hop_seconds(plan: FaultPlan, clock: Clock, headings: Sequence[Heading]) -> float:
    """When the hop that carries these messages ends. A block's message counts once for each of its pairs."""
    radio = plan.settings.radio
    headings = [heading for heading in headings if not heading[2].startswith("platform.")]
    if not (radio and headings):
        return 0.0
    fates = [_fate(plan, clock, heading) for heading in headings]
    delay = np.array([np.inf if fate.is_lost else fate.delay for fate in fates])
    weight = np.array([plan.agent_counts.get(sender, 1) for sender, _, _ in headings], dtype=float)
    return quorum_seconds(delay, weight, plan.settings.quorum, radio.deadline / HOPS_IN_A_ROUND)


class BatchRadio:
    """Carries what one party receives, and what it sends to the coordinator."""

    def __init__(self, party: Party, directory: Directory, plan: FaultPlan):
        self._plan = plan
        self._radio = party.settings.radio
        self._peers = directory.roles[party.role]
        self._sizes = AgentSizes(party, directory) if isinstance(party, GroupParty) else None
        self._held: dict[str, bytes] = {}
        self._on_the_way: dict[str, list[tuple[float, bytes]]] = {}  # under a quorum, with times of arrival

    def sized(self, envelope: Envelope) -> Envelope:
        """With its agents' messages and bytes, which only a group at either end can tell."""
        if envelope.by_agent or not self._sizes or envelope.kind in _UNCOUNTED:
            return envelope
        return envelope._replace(by_agent=self._sizes.of(envelope))

    def carry(self, sent: Envelope, clock: Clock) -> tuple[Envelope, HopCounters | None]:
        """What the receiver is handed, and the counts."""
        if sent.kind in _UNCOUNTED:
            return sent, None
        messages, size = self.sized(sent).by_agent or (1, len(sent.raw))
        slot = _FIRST_SLOT + 2 * clock.hop + (sent.receiver == COORDINATOR)
        hop = Hop(role_of(sent.sender), role_of(sent.receiver), slot, HOPS_IN_A_ROUND)
        is_platforms = sent.kind.startswith("platform.")  # an opening, or the last offers
        counted = HopCounters(hop, clock.serial, messages, size, is_survey=is_platforms)
        if self._radio is None:
            return sent, counted
        key = _key(clock, (sent.sender, sent.receiver, sent.kind))
        if is_platforms:
            name = f"{self._plan.settings.seed} {clock.serial} {key}"
            slowness = self._plan.slow_seconds * (sent.sender in self._plan.slow_parties)
            counted = acknowledged(
                self._radio, name, np.zeros(1, int), np.array([size]), hop, clock.serial, slowness
            )
            counted.messages *= messages
            counted.lost *= messages
            return sent, counted
        return sent._replace(raw=self._received(sent, key, clock, counted)), counted

    def state(self) -> dict[str, Any]:
        return {**self._held, "on the way": self._on_the_way}

    def restore(self, state: dict[str, Any]) -> None:
        self._held = dict(state)
        self._on_the_way = state.get("on the way", {})
        self._held.pop("on the way", None)

    def _received(self, sent: Envelope, key: str, clock: Clock, counted: HopCounters) -> bytes:
        """The newest message under this key that is in when the hop ends. It fills in the counts."""
        radio = self._radio
        assert radio
        fate = _fate(self._plan, clock, (sent.sender, sent.receiver, sent.kind))
        has_quorum = self._plan.settings.quorum < 1
        timeout = radio.deadline / HOPS_IN_A_ROUND
        begun, length = self._hop_times(sent, clock) if has_quorum else (0.0, timeout)
        is_late = not fate.is_lost and fate.delay > length
        counted.lost = counted.messages * fate.is_lost
        counted.late = counted.messages * is_late
        counted.duplicate = counted.messages * (not fate.is_lost and fate.chance < radio.duplication)
        counted.wait = length if fate.is_lost or is_late else fate.delay
        earlier = self._held.get(key)
        if earlier is None:
            # There is nothing to fall back on, so the receiver waits, and a lost message is repeated.
            if fate.is_lost:
                repeats = (
                    1 + int(np.log1p(-fate.chance) / np.log(radio.blind_loss)) if radio.blind_loss else 1
                )
                counted.lost = repeats * counted.messages
                counted.messages *= 1 + repeats
                counted.bytes *= 1 + repeats
                counted.wait = (1 + repeats) * timeout
            else:
                counted.wait = min(fate.delay, timeout)
            self._held[key] = sent.raw
            return sent.raw
        if not has_quorum:
            # A message that missed the deadline is in by the next round.
            self._held[key] = earlier if fate.is_lost else sent.raw
            return earlier if is_late else self._held[key]
        waiting = self._on_the_way.setdefault(key, [])
        if not fate.is_lost:
            waiting.append((begun + fate.delay, sent.raw))
        if arrived := [place for place, (arrival, _) in enumerate(waiting) if arrival <= begun + length]:
            self._held[key] = waiting[arrived[-1]][1]
            del waiting[: arrived[-1] + 1]
        return self._held[key]

    def _hop_times(self, sent: Envelope, clock: Clock) -> tuple[float, float]:
        """When the message's hop begins, and how long it lasts. The coordinator waits for a whole role."""
        if sent.receiver != COORDINATOR:
            return clock.now + clock.waited, clock.hop_seconds
        headings = [(peer, COORDINATOR, sent.kind) for peer in self._peers]
        return clock.delivered, hop_seconds(self._plan, clock, headings)


def _key(clock: Clock, heading: Heading) -> str:
    return f"{clock.start} {clock.exchange} {clock.hop} {' '.join(heading)}"


def _fate(plan: FaultPlan, clock: Clock, heading: Heading) -> Fate:
    radio = plan.settings.radio
    assert radio
    name = f"{plan.settings.seed} {clock.elapsed} {_key(clock, heading)}"
    loss, jitter, order, chance = uniform_by_number(name, np.arange(4))
    delay = radio.latency - radio.jitter * np.log1p(-jitter) + radio.deadline * (order < radio.reordering)
    delay += plan.slow_seconds * (heading[0] in plan.slow_parties)
    units = np.array([int(end.partition("/")[2]) - 1 for end in heading[:2] if role_of(end) == RSUS])
    is_lost = loss < radio.blind_loss or silenced(radio, units, clock.elapsed).any()
    return Fate(float(delay), bool(is_lost), float(chance))
