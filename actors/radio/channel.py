"""A channel: one message for each agent and round, each with its own fate.

A block of agents travels between Ray actors as one batch. A channel takes the batch apart into each
agent's own message, decides that message's fate, and keeps what the receiver then holds.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from actors.messages import encode_record
from distroute.arrays import Flags, Floats, Ints
from distroute.negotiation.settings import RadioSettings
from distroute.numerics.draws import uniform_by_number

# Named arrays, each with a row for each agent unless it has owners. A name that starts with _ is not sent:
# it stands for something that the receiver can look up from the message's header.
Payload = dict[str, np.ndarray]

LONGEST_DELAY = 8  # rounds; a slower message counts as lost


class Hop(NamedTuple):
    """A round's deadline is shared equally among its `slots`; this hop has the one numbered `slot`."""

    sender: str
    receiver: str
    slot: int
    slots: int


class Clock(NamedTuple):
    """Where a run is."""

    start: int = 0
    round: int = 0  # since the route sets last grew
    elapsed: int = 0  # rounds of this start in all
    serial: int = 0  # of the exchange within the run
    exchange: int = 0  # and within the round
    hop: int = 0
    starts_round: bool = False


COUNTS = ("messages", "bytes", "lost", "late", "duplicate", "stale")


@dataclass
class Tally:
    """The messages of one exchange on one hop."""

    hop: Hop
    serial: int
    messages: int = 0
    bytes: int = 0
    lost: int = 0
    late: int = 0
    duplicate: int = 0
    stale: int = 0
    wait: float = 0.0  # simulated seconds until the receivers went on
    fates: dict[str, np.ndarray] | None = None  # by agent, for the trace


def merge_tallies(tallies: Iterable[Tally]) -> list[Tally]:
    """One tally a hop, but for those that go into the trace."""
    merged: dict[Any, Tally] = {}
    for tally in tallies:
        first = merged.setdefault(id(tally) if tally.fates else (tally.hop, tally.serial), tally)
        if first is not tally:
            vars(first).update({name: getattr(first, name) + getattr(tally, name) for name in COUNTS})
            first.wait = max(first.wait, tally.wait)
    return list(merged.values())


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
        self.radio, self.seed, self.hop, self.agents, self.owners = (
            radio,
            seed,
            hop,
            agents,
            dict(owners or {}),
        )
        self.held: Payload = {}  # the newest that has arrived from, or for, each agent
        self.clock = Clock()  # set by the host
        self._tallies: list[Tally] = []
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

    def tallies(self) -> list[Tally]:
        """Those since the last call."""
        tallies, self._tallies = self._tallies, []
        return tallies

    def open(self, round: int, payload: Payload) -> None:
        """Begin anew in `round`. The first messages are acknowledged, so they all arrive."""
        self._delayed = []
        self.held = {name: rows.copy() for name, rows in payload.items()} if self.emulated else payload
        self._stamp = np.full(len(self.agents) if self.emulated else 0, round, dtype=np.int64)

    def count(self, round: int, payload: Payload) -> None:
        """Account for a round without emulation. One row of each array is enough, unless it has owners."""
        size = self._message_sizes(round, payload)[1]
        self._tallies.append(Tally(self.hop, self.clock.serial, len(self.agents), size))

    def carry(
        self, round: int, payload: Payload, sending: Flags | None = None, cut: Flags | None = None
    ) -> Flags:
        """Send, update `held`, and return for whom something new came. Agents in `cut` are out of reach."""
        radio = self.radio
        everyone = np.ones(len(self.agents), dtype=bool)
        if radio is None:
            self.count(round, payload)
            self.held = payload
            return everyone
        sending = everyone if sending is None else sending
        delay, lateness, lost = self._fates(radio, round)
        lost = sending & (lost if cut is None else lost | cut)
        arrives = sending & ~lost
        twice = arrives & self._happens(radio.duplication, "duplication", round)
        prompt, late = arrives & (lateness == 0), arrives & (lateness > 0)
        tally = Tally(
            self.hop,
            self.clock.serial,
            messages=int(sending.sum()),
            bytes=int(self._message_sizes(round, payload)[0][sending].sum()),
            lost=int(lost.sum()),
            late=int(late.sum()),
            wait=radio.deadline / self.hop.slots if (lost | late).any() else delay[prompt].max(initial=0.0),
            fates={
                "agent": self.agents,
                "sent": sending,
                "lost": lost,
                "delay": delay,
                "rounds_late": lateness,
            },
        )
        self._tallies.append(tally)
        for rounds in np.unique(lateness[late]).tolist():
            self._delayed.append(self._batch(round, rounds, late & (lateness == rounds), twice, payload))
        # Newest first: an older message that comes with a newer one has been overtaken.
        due = [self._batch(round, 0, prompt, twice, payload)]
        due += [batch for batch in reversed(self._delayed) if batch["due"] <= round]
        self._delayed = [batch for batch in self._delayed if batch["due"] > round]
        before = self._stamp.copy()
        for batch in due:
            self._accept(batch, batch["who"], tally)
            self._accept(batch, batch["twice"], tally, copy=True)
        return self._stamp > before

    def state(self) -> dict[str, Any]:
        held = self.held if self.emulated else {}
        return {"held": held, "stamp": self._stamp, "delayed": self._delayed}

    def restore(self, state: dict[str, Any]) -> None:
        self.held, self._stamp, self._delayed = state["held"], state["stamp"], state["delayed"]

    def _fates(self, radio: RadioSettings, round: int) -> tuple[Floats, Ints, Flags]:
        """Each message's delay, the rounds by which it misses its slot, and whether it is lost."""
        delay = np.full(len(self.agents), radio.latency)
        if radio.jitter:
            delay -= radio.jitter * np.log1p(-self._uniform("jitter", round))
        delay += radio.deadline * self._happens(radio.reordering, "reordering", round)
        overrun = np.clip(delay / radio.deadline - 1 / self.hop.slots, 0, LONGEST_DELAY + 1)
        lateness = np.ceil(overrun).astype(np.int8)
        return delay, lateness, self._happens(radio.loss, "loss", round) | (lateness > LONGEST_DELAY)

    def _happens(self, chance: float, what: str, round: int) -> Flags:
        return self._uniform(what, round) < chance if chance else np.zeros(len(self.agents), dtype=bool)

    def _uniform(self, what: str, round: int) -> Floats:
        hop, clock = self.hop, self.clock
        name = f"{self.seed} {hop.sender} {hop.receiver} {clock.start} {clock.elapsed} {round} {what}"
        return uniform_by_number(name, self.agents)

    def _rows(self, name: str, agents: Flags) -> Flags:
        return agents[self.owners[name]] if name in self.owners else agents

    def _batch(self, round: int, lateness: int, who: Flags, twice: Flags, payload: Payload) -> dict[str, Any]:
        rows = {name: values.compress(self._rows(name, who), axis=0) for name, values in payload.items()}
        return {"sent": round, "due": round + lateness, "who": who, "twice": who & twice, "rows": rows}

    def _accept(self, batch: dict[str, Any], who: Flags, tally: Tally, *, copy: bool = False) -> None:
        """The receiver's rule: take a message only if it is newer than what is held."""
        new = who & (self._stamp < batch["sent"])
        ignored = int(who.sum() - new.sum())
        tally.duplicate += ignored if copy else 0
        tally.stale += 0 if copy else ignored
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
            owned = [
                np.bincount(self.owners[n], minlength=len(self.agents)) for n in payload if n in self.owners
            ]
            if owned:
                _, samples, shape = np.unique(np.c_[*owned], axis=0, return_index=True, return_inverse=True)
                sizes = np.array([self._encoded_size(round, payload, agent) for agent in samples])[shape]
            else:
                sizes = np.broadcast_to(self._encoded_size(round, payload, 0), len(self.agents))
            self._sizes[width] = sizes, int(sizes.sum())
        return self._sizes[width]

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
