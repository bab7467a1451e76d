"""Which parties are slow and which lie. The seed alone decides, so it is the same on any hosts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
from scipy.sparse import issparse

from actors.messages import Message
from actors.party import GROUPS, RSUS, GroupParty, Party
from actors.radio.barrier import Barrier
from distroute.arrays import Ints
from distroute.negotiation.fault_settings import FaultSettings
from distroute.negotiation.settings import NegotiateSettings
from distroute.numerics.draws import uniform_by_number

M = TypeVar("M", bound=Message)


@dataclass(frozen=True, eq=False)
class FaultPlan:
    """Pairs and RSUs are numbered from 0. A party without channels is slow, or lies, as a whole."""

    settings: NegotiateSettings
    slow: Mapping[str, Ints]  # by role
    lying: Ints  # RSUs
    slow_parties: frozenset[str]
    agent_counts: Mapping[str, int]  # of the parties without channels, by address

    @classmethod
    def draw(cls, parties: Sequence[Party], settings: NegotiateSettings) -> Self:
        faults = settings.faults or FaultSettings()
        seed = settings.seed
        whole = [party for party in parties if not party.channels and party.role in (GROUPS, RSUS)]
        counts = {party.address: len(_speakers(party)) for party in parties if not party.channels}
        if not (faults.slow_share or faults.lying_share):
            return cls(settings, {}, _united([]), frozenset(), counts)
        rsus = _united([_speakers(party) for party in parties if party.role == RSUS])
        pairs = _united([_speakers(party) for party in parties if party.role == GROUPS and party.channels])
        blocks = list(
            _slow_blocks([party for party in whole if party.role == GROUPS], faults.slow_share, seed)
        )
        slow_pairs = _united([_drawn(pairs, faults.slow_share, f"{seed} slow groups"), *blocks])
        slow_rsus = _drawn(rsus, faults.slow_share, f"{seed} slow rsus", least=int(not len(slow_pairs)))
        if faults.slow_share and not (len(slow_pairs) or len(slow_rsus)):
            slow_pairs = min((_speakers(party) for party in whole), key=len, default=pairs[:1])
        slow = {GROUPS: slow_pairs, RSUS: slow_rsus}
        return cls(
            settings,
            slow=slow,
            lying=_drawn(rsus, faults.lying_share, f"{seed} lying rsus", least=1),
            slow_parties=frozenset(p.address for p in whole if np.isin(_speakers(p)[0], slow[p.role])),
            agent_counts=counts,
        )

    @property
    def slow_seconds(self) -> float:
        return self.settings.faults.slow_seconds if self.settings.faults else 0.0

    @property
    def lying_factor(self) -> float:
        return self.settings.faults.lying_factor if self.settings.faults else 1.0

    def equip(self, parties: Sequence[Party]) -> None:
        """Tell the channels of all parties which of their agents are slow or lie, and when a hop ends."""
        channels = [channel for party in parties for channel in party.channels.values()]
        for channel in channels:
            if len(slow := self.slow.get(channel.hop.sender, ())):
                channel.slowness = np.where(np.isin(channel.speakers, slow), self.slow_seconds, 0.0)
            if channel.hop.sender == RSUS and len(self.lying):
                channel.lies = np.where(np.isin(channel.speakers, self.lying), self.lying_factor, 1.0)
        if self.settings.radio and self.settings.quorum < 1:
            senders = [channel.senders() for channel in channels if not channel.access]
            barrier = Barrier(self.settings.radio, self.settings.seed, self.settings.quorum, senders)
            for channel in channels:
                channel.barrier = None if channel.access else barrier

    def as_sent(self, party: Party, message: M) -> M:
        """A lying RSU's message has all its real numbers multiplied. Counts and flags stay as they are."""
        if party.role != RSUS or party.channels or not len(self.lying) or _speakers(party) not in self.lying:
            return message
        return message.changed(
            **{name: _multiplied(getattr(message, name), self.lying_factor) for name in message.fields}
        )


def _speakers(party: Party) -> Ints:
    if party.channels:
        return _united([channel.speakers for channel in party.channels.values()])
    if isinstance(party, GroupParty):
        return party.block.pairs
    return np.array([int(party.address.partition("/")[2]) - 1])


def _united(parts: Sequence[Ints]) -> Ints:
    return np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *parts]))


def _drawn(numbers: Ints, share: float, name: str, least: int = 0) -> Ints:
    """That share of the numbers, rounded. A larger share only adds to them."""
    count = max(round(share * len(numbers)), least) if share else 0
    return np.sort(numbers[np.argsort(uniform_by_number(name, numbers), kind="stable")[:count]])


def _slow_blocks(groups: Sequence[Party], share: float, seed: int) -> Iterator[Ints]:
    """The pairs of whole blocks, taken in a random order while they stay within the share."""
    room = share * sum(len(_speakers(group)) for group in groups) + 1e-9
    for index in np.argsort(uniform_by_number(f"{seed} slow blocks", np.arange(len(groups)))):
        if len(pairs := _speakers(groups[index])) <= room:
            room -= len(pairs)
            yield pairs


def _multiplied(value: Any, factor: float) -> Any:
    if isinstance(value, dict):
        return {key: _multiplied(item, factor) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_multiplied(item, factor) for item in value]
    is_real = issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind == "f")
    return value * factor if is_real or isinstance(value, float) else value
