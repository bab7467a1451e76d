"""A home for some parties, in the coordinator's process or on a Ray actor."""

import pickle
import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from actors.party import Parcels, Party
from actors.radio import Tally
from distroute.wire import pack, unpack


@dataclass
class Delivery:
    """What came of a batch of parcels."""

    onward: Parcels = field(default_factory=list)  # for the coordinator, or for parties elsewhere
    local: Parcels = field(default_factory=list)  # those that stayed on the host; only when tracing
    tallies: list[Tally] = field(default_factory=list)
    refused: Counter[str] = field(default_factory=Counter)
    seconds: dict[str, float] = field(default_factory=dict)  # by role


class Host:
    def __init__(self, parties: Sequence[Party], tracing: bool = False):
        self._parties = {party.address: party for party in parties}
        self._tracing = tracing

    def deliver(self, parcels: Parcels) -> Delivery:
        """Pass the parcels on, and those that they set off, until none is left for a party here."""
        delivery, queue = Delivery(), deque(parcels)
        while queue:
            address, raw = queue.popleft()
            party = self._parties[address]
            start = time.perf_counter()
            replies = party.receive(raw)
            delivery.seconds[party.role] = delivery.seconds.get(party.role, 0.0) + time.perf_counter() - start
            local = [parcel for parcel in replies if parcel[0] in self._parties]
            # Seeing one block through before the next keeps its arrays in the cache.
            queue.extendleft(reversed(local))
            delivery.local += local if self._tracing else []
            delivery.onward += [parcel for parcel in replies if parcel[0] not in self._parties]
            self._collect_counts(party, delivery)
        return delivery

    def snapshot(self) -> dict[str, bytes]:
        return {address: pack(party.state()) for address, party in self._parties.items()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        for address, party in self._parties.items():
            party.restore(unpack(snapshot[address]))

    def footprint(self) -> Counter[str]:
        """The bytes of the parties' data, by role."""
        size: Counter[str] = Counter()
        for party in self._parties.values():
            arrays: list[pickle.PickleBuffer] = []  # handed over, not copied
            size[party.role] += len(pickle.dumps(party, protocol=5, buffer_callback=arrays.append))
            size[party.role] += sum(array.raw().nbytes for array in arrays)
        return size

    def catch_up(self, snapshot: dict[str, Any] | None, log: Sequence[Parcels]) -> None:
        """Take the place of a lost host, whose answers to these parcels have been heard already."""
        if snapshot:
            self.restore(snapshot)
        for parcels in log:
            self.deliver(parcels)

    def _collect_counts(self, party: Party, delivery: Delivery) -> None:
        if party.gate.refused:
            delivery.refused += party.gate.refused
            party.gate.refused.clear()
        for channel in party.channels.values():
            if channel.tally:
                keep = self._tracing or channel.tally.fates is None
                delivery.tallies.append(channel.tally if keep else replace(channel.tally, fates=None))
                channel.tally = None
