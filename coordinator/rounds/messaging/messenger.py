"""The coordinator's end of the messages: its clock, and what it has sent since the last exchange."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from actors.faults import calling_line, untimed
from actors.host import MOST_HOPS
from actors.messages import Envelope, Message, checked, encode
from actors.party import COORDINATOR
from actors.radio.hops import Clock
from coordinator.rounds.messaging.router import Router


class Messenger:
    """`follow` adds to the clock of each exchange where a radio's vehicles then are."""

    def __init__(self, router: Router, follow: Callable[[Clock], Clock]):
        self.router = router
        self._follow = follow
        self._clock = Clock()
        self._outbox: list[Envelope] = []

    @property
    def clock(self) -> Clock:
        return self._clock

    @property
    def now(self) -> float:
        """In simulated seconds."""
        return self.router.accounts.now

    @contextmanager
    def unobserved(self) -> Iterator[None]:
        """For the experimenter's work between rounds, which leaves no mark on the clock or the bytes."""
        clock = self._clock
        accounts = self.router.accounts
        counted = accounts.coordinator_bytes
        yield
        self._clock = clock
        accounts.coordinator_bytes = counted

    def resume(self, serial: int) -> None:
        """Count the exchanges on from those of a checkpoint."""
        self._clock = self._clock._replace(serial=max(serial, self._clock.serial))

    def begin_round(
        self, start: int, round: int, elapsed: int, residual: float, *, is_opening: bool = False
    ) -> None:
        serial = self._clock.serial
        self._clock = Clock(start, round, elapsed, serial, starts_round=not is_opening, residual=residual)
        self._outbox = []

    def send(self, to: str, message: Message) -> None:
        directory = self.router.directory
        directory.receivers(COORDINATOR, to, message)
        message = checked(message, directory.link_count)
        raw = encode(message, COORDINATOR, self._clock.elapsed, self._clock.serial + 1)
        self._outbox.append(Envelope(COORDINATOR, to, message.kind, raw, calling_line(2)))

    def exchange(self) -> list[Message]:
        clock = self._tick()
        if clock.exchange >= MOST_HOPS:
            raise RuntimeError(
                f"the round never ends: the coordinator has begun {MOST_HOPS:,} exchanges in it"
            )
        envelopes = self._outbox
        self._outbox = []
        self._clock = self._clock._replace(exchange=clock.exchange + 1, starts_round=False)
        kinds = self.router.directory.kinds
        only_asks = envelopes and all(kinds[envelope.kind].only_asks for envelope in envelopes)
        with untimed():
            return self.router.exchange(clock, envelopes, changes_state=clock.starts_round or not only_asks)

    def survey_clock(self) -> Clock:
        """The clock of a question to the users, which is no exchange of the round."""
        return self._tick()._replace(starts_round=False)

    def put(self, messages: Mapping[str, Message], *, changes_state: bool) -> list[Any]:
        """Put a message to each of some shards, and return their answers in the same order."""
        clock = self.survey_clock()
        envelopes = [
            Envelope(
                COORDINATOR, to, its.kind, encode(checked(its, 0), COORDINATOR, clock.elapsed, clock.serial)
            )
            for to, its in messages.items()
        ]
        answers = self.router.exchange(clock, envelopes, changes_state=changes_state)
        by_sender = {answer.sender: answer for answer in answers}
        return [by_sender[address] for address in messages]

    def _tick(self) -> Clock:
        accounts = self.router.accounts
        load = accounts.cells.load if accounts.cells else b""
        self._clock = self._clock._replace(serial=self._clock.serial + 1, load=load, now=accounts.now)
        return self._follow(self._clock)
