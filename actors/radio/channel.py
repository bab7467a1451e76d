"""A channel: one message for each agent and round, each with its own fate.

A block of agents travels between Ray actors as one batch. A channel takes the batch apart into each
agent's own message, decides that message's outcome, and keeps what the receiver then holds.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from actors.messages import encode_record
from actors.radio.barrier import Barrier, Senders
from actors.radio.channel_access import UnicastAccess
from actors.radio.counters import HopCounters
from actors.radio.hops import Clock, Hop
from actors.radio.impairments import acknowledged, draw_impairments, happens, hop_name
from actors.radio.moving_access import MovingUnicastAccess
from distroute.arrays import Flags, Floats, Ints
from distroute.negotiation.settings import RadioSettings

# Named arrays, each with a row for each agent unless it has owners. A name that starts with _ is not sent:
# it stands for something that the receiver can look up from the message's header.
Payload = dict[str, np.ndarray]


class Channel:
    """The radio of one hop, for each agent of a party by itself. Without a radio it only counts."""

    def __init__(
        self,
        radio: RadioSettings | None,
        seed: int,
        hop: Hop,
        agents: Ints,
        owners: Mapping[str, Ints] | None = None,
    ):
        """`agents` are numbered across the whole run, so that their fates do not depend on placement.

        `owners[name]` gives the place among `agents` of each row's agent, where some have several rows.
        """
        self.radio, self.seed, self.hop = radio, seed, hop
        self.agents, self.owners = agents, dict(owners or {})
        # The platform sets this for a hop of users under a technology.
        self.access: UnicastAccess | MovingUnicastAccess | None = None
        self.speakers = agents  # the pair or the RSU that speaks for each agent
        # The platform sets these under `faults` and `quorum`.
        self.slowness: Floats | float = 0.0  # the seconds by which each agent's messages are later
        self.lies: Floats | None = None  # the factor on each agent's values
        self.barrier: Barrier | None = None
        self.held: Payload = {}  # the newest that has arrived from, or for, each agent
        self.clock = Clock()  # set by the host
        self._counters: list[HopCounters] = []
        self._stamp = np.zeros(0, dtype=np.int64)
        self._delayed: list[dict[str, Any]] = []
        self._sizes: dict[int, tuple[Ints, int]] = {}

    @property
    def emulated(self) -> bool:
        return self.radio is not None

    @property
    def stamp(self) -> Ints:
        """The round in which what is held was sent. Kept only under emulation."""
        return self._stamp

    def senders(self) -> Senders:
        """What the platform's barrier must know of this channel."""
        return Senders(self.hop, self.agents, self.speakers, self.slowness + np.zeros(len(self.agents)))

    def take_counters(self) -> list[HopCounters]:
        """Those since the last call."""
        counters, self._counters = self._counters, []
        return counters

    def open(self, round: int, payload: Payload) -> None:
        """Begin anew in `round`. The first messages are repeated until they have all arrived."""
        self.acknowledge(round, payload)
        self.reset(round, payload)

    def acknowledge(self, round: int, payload: Payload) -> None:
        """Account for messages that are repeated until each has arrived."""
        sizes = self._sized(round, payload)
        if self.radio is None:
            size = int(sizes.sum())
            self._counters.append(HopCounters(self.hop, self.clock.serial, len(sizes), size, is_survey=True))
        elif self.access:
            access = self.access.at(self.clock)
            self._counters.append(access.carry(self.hop, self.clock, sizes, sizes > 0, surely=True)[1])
        else:
            name = f"{self._name(round)} {self.clock.serial}"
            self._counters.append(
                acknowledged(self.radio, name, self.agents, sizes, self.hop, self.clock.serial, self.slowness)
            )

    def reset(self, round: int, payload: Payload) -> None:
        """Hold these values as of `round`, and drop all that is on its way."""
        self._delayed = []
        payload = self._as_sent(payload)
        self.held = {name: rows.copy() for name, rows in payload.items()} if self.emulated else payload
        self._stamp = np.full(len(self.agents) if self.emulated else 0, round, dtype=np.int64)

    def count(self, round: int, payload: Payload) -> None:
        """Account for a round without emulation. One row of each array is enough, unless it has owners."""
        size = self._message_sizes(round, payload)[1]
        self._counters.append(HopCounters(self.hop, self.clock.serial, len(self.agents), size))

    def carry(
        self, round: int, payload: Payload, sending: Flags | None = None, cut: Flags | None = None
    ) -> Flags:
        """Send, update `held`, and return for whom something new came. Agents in `cut` are out of reach."""
        radio = self.radio
        payload = self._as_sent(payload)
        everyone = np.ones(len(self.agents), dtype=bool)
        if radio is None:
            self.count(round, payload)
            self.held = payload
            return everyone
        sending = everyone if sending is None else sending
        delay, lateness, lost = draw_impairments(
            radio, self._name(round), self.agents, self.hop.slots, self.slowness
        )
        sizes = self._message_sizes(round, payload)[0]
        lost = sending & (lost if cut is None else lost | cut)
        if self.access:
            access = self.access.at(self.clock)
            through, on_air = access.carry(self.hop, self.clock, sizes, sending & ~lost, surely=False)
            lost = sending & ~through
        arrives = sending & ~lost
        twice = arrives & happens(radio.duplication, f"{self._name(round)} duplication", self.agents)
        length = radio.deadline / self.hop.slots
        if self.barrier:
            length = self.barrier.seconds(self.hop, self.clock, round)
            lateness = np.maximum(lateness, delay > length)
        prompt = arrives & (lateness == 0)
        late = arrives & (lateness > 0)
        counted = HopCounters(
            self.hop,
            self.clock.serial,
            messages=int(sending.sum()),
            bytes=int(sizes[sending].sum()),
            lost=int(lost.sum()),
            late=int(late.sum()),
            wait=length if (lost | late).any() else delay[prompt].max(initial=0.0),
            by_agent={
                "agent": self.agents,
                "sent": sending,
                "lost": lost,
                "delay": delay,
                "rounds_late": lateness,
            },
        )
        if self.access:
            on_air.by_agent, counted = counted.by_agent, on_air
        self._counters.append(counted)
        for rounds in np.unique(lateness[late]).tolist():
            self._delayed.append(self._batch(round, rounds, late & (lateness == rounds), twice, payload))
            if self.barrier:
                self._delayed[-1]["arrival"] = self.clock.now + delay
        # Newest first: an older message that comes with a newer one has been overtaken.
        due = [self._batch(round, 0, prompt, twice, payload)]
        due += reversed(self._take_due(round, self.clock.now + length))
        before = self._stamp.copy()
        for batch in due:
            self._accept(batch, batch["who"], counted)
            self._accept(batch, batch["twice"], counted, copy=True)
        return self._stamp > before

    def state(self) -> dict[str, Any]:
        held = self.held if self.emulated else {}
        return {"held": held, "stamp": self._stamp, "delayed": self._delayed}

    def restore(self, state: dict[str, Any]) -> None:
        self.held, self._stamp, self._delayed = state["held"], state["stamp"], state["delayed"]

    def _name(self, round: int) -> str:
        return hop_name(self.seed, self.hop, self.clock, round)

    def _as_sent(self, payload: Payload) -> Payload:
        if self.lies is None:
            return payload
        return {
            name: (rows.T * self._rows(name, self.lies)).T if rows.dtype.kind == "f" else rows
            for name, rows in payload.items()
        }

    def _take_due(self, round: int, end: float) -> list[dict[str, Any]]:
        """The delayed messages that are in by now. Under a quorum rounds vary, so seconds decide."""
        due: list[dict[str, Any]] = []
        waiting: list[dict[str, Any]] = []
        for batch in self._delayed:
            is_in = batch["arrival"] <= end if "arrival" in batch else np.bool_(batch["due"] <= round)
            for parts, who in ((due, batch["who"] & is_in), (waiting, batch["who"] & ~is_in)):
                if who.any():
                    parts.append(self._part(batch, who))
        self._delayed = waiting
        return due

    def _part(self, batch: dict[str, Any], who: Flags) -> dict[str, Any]:
        if np.array_equal(who, batch["who"]):
            return batch
        rows = {
            name: values.compress(self._rows(name, who)[self._rows(name, batch["who"])], axis=0)
            for name, values in batch["rows"].items()
        }
        return batch | {"who": who, "twice": batch["twice"] & who, "rows": rows}

    def _rows(self, name: str, agents: np.ndarray) -> np.ndarray:
        return agents[self.owners[name]] if name in self.owners else agents

    def _batch(self, round: int, lateness: int, who: Flags, twice: Flags, payload: Payload) -> dict[str, Any]:
        rows = {name: values.compress(self._rows(name, who), axis=0) for name, values in payload.items()}
        return {"sent": round, "due": round + lateness, "who": who, "twice": who & twice, "rows": rows}

    def _accept(self, batch: dict[str, Any], who: Flags, counted: HopCounters, *, copy: bool = False) -> None:
        """The receiver's rule: take a message only if it is newer than what is held."""
        new = who & (self._stamp < batch["sent"])
        ignored = int(who.sum() - new.sum())
        counted.duplicate += ignored if copy else 0
        counted.stale += 0 if copy else ignored
        if new.any():
            self._stamp[new] = batch["sent"]
            for name, rows in batch["rows"].items():
                taken = self._rows(name, new)
                self.held[name][taken] = (
                    rows.compress(taken[self._rows(name, batch["who"])], axis=0) if ignored else rows
                )

    def _message_sizes(self, round: int, payload: Payload) -> tuple[Ints, int]:
        """The bytes of each agent's message, and their sum, by encoding one message of each shape."""
        width = round.bit_length()  # msgpack gives a larger number more bytes
        if width not in self._sizes:
            sizes = self._sized(round, payload)
            self._sizes[width] = sizes, int(sizes.sum())
        return self._sizes[width]

    def _sized(self, round: int, payload: Payload) -> Ints:
        owned = [np.bincount(self.owners[n], minlength=len(self.agents)) for n in payload if n in self.owners]
        if not owned:
            return np.broadcast_to(self._encoded_size(round, payload, 0), len(self.agents))
        _, samples, shape = np.unique(np.c_[*owned], axis=0, return_index=True, return_inverse=True)
        return np.array([self._encoded_size(round, payload, agent) for agent in samples])[shape]

    def _encoded_size(self, round: int, payload: Payload, agent: int) -> int:
        sent = ((name, rows) for name, rows in payload.items() if not name.startswith("_"))
        body = {
            name: rows[self.owners[name] == agent if name in self.owners else agent] for name, rows in sent
        }
        # One sample stands for many agents and rounds, so an older round's shorter number must not set it.
        if "ack" in body:
            body["ack"] = round
        # A sender is a 32-bit number, whichever agent is the sample.
        return len(encode_record(self.hop.sender, 2**31, round, round, body))
