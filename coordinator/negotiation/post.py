"""Carries messages between the coordinator and the parties, wherever they are hosted."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import Any, Protocol

from actors.host import Delivery, Host
from actors.messages import COORDINATOR, Envelope, Gate, Shapes, encode
from actors.party import Mail, Parcels, Party
from coordinator.negotiation.ledger import Ledger
from coordinator.session import Session


class BreakdownError(ArithmeticError):
    """The rounds cannot go on: their numbers are no longer finite, so a party gave no valid answer."""


class _Host(Protocol):
    def send(self, parcels: Parcels) -> None: ...
    def receive(self) -> Delivery: ...
    def snapshot(self) -> dict[str, bytes]: ...
    def restore(self, snapshot: dict[str, bytes]) -> None: ...
    def footprint(self) -> Counter[str]: ...


class _LocalHost(Host):
    def send(self, parcels: Parcels) -> None:
        self._parcels = parcels

    def receive(self) -> Delivery:
        return self.deliver(self._parcels)


class Post:
    def __init__(self, hosts: Sequence[_Host], homes: Sequence[Sequence[Party]], ledger: Ledger):
        self.hosts, self.ledger = hosts, ledger
        self._home = {party.address: index for index, parties in enumerate(homes) for party in parties}
        self._gate = Gate()
        self._serial = 0

    def exchange(self, round: int, mail: Mail, expected: Callable[[Envelope], Shapes | None]) -> list[Any]:
        """Send requests, let the parties talk among themselves, and return each addressee's answer."""
        self._serial += 1
        once = {id(message): message for _, message in mail}
        raw = {
            key: encode(Envelope(COORDINATOR, round, self._serial, message)) for key, message in once.items()
        }
        parcels = [(address, raw[id(message)]) for address, message in mail]
        answers = {}
        while parcels:
            self.ledger.record_parcels(parcels)
            for address, reply in parcels:
                if address == COORDINATOR and (envelope := self._gate.admit(reply, expected)):
                    answers[envelope.sender] = envelope.message
            parcels = self._deliver([parcel for parcel in parcels if parcel[0] != COORDINATOR])
        if len(answers) < len(mail):
            self.ledger.refused += self._gate.refused
            self._gate.refused.clear()
            raise BreakdownError(f"no valid answer in round {round}")
        return [answers[address] for address, _ in mail]

    def state(self) -> dict[str, Any]:
        parties = {address: state for host in self.hosts for address, state in host.snapshot().items()}
        return {"serial": self._serial, "parties": parties, "ledger": self.ledger.state()}

    def restore(self, state: dict[str, Any]) -> None:
        """The parties may be spread over other hosts than when the state was taken."""
        self._serial, self._gate = state["serial"], Gate()
        self.ledger.restore(state["ledger"])
        for index, host in enumerate(self.hosts):
            host.restore(
                {address: own for address, own in state["parties"].items() if self._home[address] == index}
            )

    def _deliver(self, parcels: Parcels) -> Parcels:
        bags: dict[int, Parcels] = {}
        for parcel in parcels:
            bags.setdefault(self._home[parcel[0]], []).append(parcel)
        start = time.perf_counter()
        for index in sorted(bags):
            self.hosts[index].send(bags[index])
        deliveries = [self.hosts[index].receive() for index in sorted(bags)]
        waited = time.perf_counter() - start
        # Transport is the wait that the busiest host does not explain.
        busiest = max((sum(delivery.seconds.values()) for delivery in deliveries), default=0.0)
        self.ledger.spend(waiting=waited, transport=max(waited - busiest, 0.0))
        self.ledger.record(deliveries)
        return [parcel for delivery in deliveries for parcel in delivery.onward]


@contextmanager
def open_post(homes: Sequence[Sequence[Party]], session: Session, tracing: bool) -> Iterator[Post]:
    """One Ray actor for each list of parties; without workers, all of them stay in this process."""
    with ExitStack() as stack:
        hosts: list[_Host] = []
        if session.workers:
            from coordinator.negotiation.remote import Nodes, RemoteHost

            nodes = Nodes()
            for parties in homes:
                hosts.append(
                    stack.enter_context(closing(RemoteHost(parties, tracing, nodes, session.remote_options)))
                )
        else:
            homes = [[party for parties in homes for party in parties]]
            hosts.append(_LocalHost(homes[0], tracing))
        post = Post(hosts, homes, Ledger(tracing))
        yield post
        for host in hosts:
            post.ledger.party_bytes += host.footprint()


def share_out(teams: Sequence[Sequence[Party]], work: Sequence[float], hosts: int) -> list[list[Party]]:
    """Keep each team together, and give the next heaviest to the host that has least."""
    homes: list[list[Party]] = [[] for _ in range(max(min(hosts, len(teams)), 1))]
    load = [0.0] * len(homes)
    for team in sorted(range(len(teams)), key=lambda team: -work[team]):
        lightest = load.index(min(load))
        homes[lightest] += teams[team]
        load[lightest] += work[team]
    return homes
