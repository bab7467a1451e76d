"""Runs the exchanges between the coordinator and the hosts, and repeats them if a host is lost.

Parties are deterministic. The last snapshot and the coordinator's messages since then therefore bring all
hosts back to the very same state, and the run ends with the same answer.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from actors.directory import Directory
from actors.faults import fault
from actors.host import MOST_HOPS, Delivery, HostContents, Rules
from actors.messages import Envelope, Message, decode
from actors.party import COORDINATOR
from actors.radio.hops import Clock
from actors.tree_sum import PartialSums, climbed, decoded
from actors.users import USER_MESSAGES
from coordinator.rounds.hosting.hosts import HostLostError, Hosts
from coordinator.rounds.messaging.accounts import Accounts
from distroute.errors import ClusterError, ProtocolError

T = TypeVar("T")

_FAN_IN = 8  # hosts whose sums one host adds up
_MOST_DIRECT = 2  # hosts whose sums the coordinator adds up itself, which saves a call
_REPLACEMENTS = 5  # in a row, with nothing finished between them
_SNAPSHOT_SECONDS = 20.0  # about the most work that a recovery repeats
_LOG_BYTES = 64 * 2**20


class Router:
    def __init__(self, hosts: Hosts, accounts: Accounts):
        self._hosts, self.accounts = hosts, accounts

    def load(self, contents: Sequence[HostContents], directory: Directory, rules: Rules) -> None:
        """Replace all parties."""
        self.directory, self._every = directory, range(len(contents))
        self._hosts.grow(len(contents))
        share = self._hosts.share
        common = share(directory), rules
        self._contents = {its.host: (share(its), *common) for its in contents}
        self._start_log(None)
        self._recovering(lambda: self._hosts.call("load", self._contents))

    def exchange(
        self, clock: Clock, envelopes: list[Envelope], *, changes_state: bool = True
    ) -> list[Message]:
        """Deliver the envelopes and all that they set off, and return what was sent to the coordinator."""
        if self._log and (self._log_bytes > _LOG_BYTES or time.monotonic() > self._snapshot_due):
            self.snapshot()
        try:
            answers, deliveries, seconds = self._recovering(lambda: self._exchange(clock, envelopes))
        except ProtocolError:
            self._record(clock, envelopes)
            raise
        if changes_state:
            self._record(clock, envelopes)
        self.accounts.record(clock, envelopes, deliveries, *seconds)
        if self.accounts.trace:
            self.accounts.trace.add_messages(self._in_order(envelopes, deliveries))
        return answers

    def visit(self, function: Callable[..., T], arguments: dict[str, tuple[Any, ...]]) -> list[T]:
        """`function(block, *its arguments)` for some blocks of users, made where they live.

        This is the experimenter's view: it is outside the radio, the accounts and the trace.
        """
        by_host: dict[int, dict[str, tuple[Any, ...]]] = {}
        for address, its in arguments.items():
            by_host.setdefault(self.directory.host[address], {})[address] = its
        calls = {host: (function, its) for host, its in by_host.items()}
        found = self._recovering(lambda: self._hosts.call("visit", calls))
        return [found[self.directory.host[address]][address] for address in arguments]

    def snapshot(self) -> dict[str, bytes]:
        parts = self._recovering(lambda: self._hosts.call("snapshot", dict.fromkeys(self._every, ())))
        snapshot = {address: state for part in parts.values() for address, state in part.items()}
        self._start_log(snapshot)
        return snapshot

    def restore(self, snapshot: dict[str, bytes]) -> None:
        """The parties may be spread over other hosts than when the snapshot was taken."""
        self._start_log(snapshot)
        self._recovering(self._restore)

    def footprint(self) -> Counter[str]:
        parts = self._recovering(lambda: self._hosts.call("footprint", dict.fromkeys(self._every, ())))
        return sum(parts.values(), Counter())

    def _exchange(
        self, clock: Clock, envelopes: list[Envelope]
    ) -> tuple[list[Message], list[Delivery], list[float]]:
        """The answers, every host's deliveries, and the seconds of waiting and of transport."""
        answers: list[Message] = []
        deliveries: list[Delivery] = []
        seconds, batches = [0.0, 0.0], self._batches(envelopes)
        for hop in range(MOST_HOPS):
            now = clock._replace(hop=hop, starts_round=clock.starts_round and not hop)
            calls = self._hop(now, batches, seconds)
            made = [delivery for call in calls for delivery in call.values()]
            deliveries += made
            answers += self._answers(now, calls, seconds)
            senders = [delivery.last_sent for delivery in made if delivery.last_sent]
            if not senders:
                return answers, deliveries, seconds
            batches = {host: [d.later[host] for d in made if host in d.later] for host in self._every}
        cause = f"the round never ends: messages are still being sent after {MOST_HOPS:,} hops"
        party, origin = max(senders, key=lambda sender: self.directory.rank[sender[0]])
        raise fault(party, clock.elapsed, origin, cause)

    def _in_order(self, envelopes: list[Envelope], deliveries: list[Delivery]) -> list[tuple[str, bytes]]:
        """An exchange's messages with their receivers, in an order that does not depend on the hosts."""
        directory = self.directory
        sent = [(to, p.raw) for p in envelopes for to in directory.roles.get(p.receiver, [p.receiver])]
        traced = [entry for delivery in deliveries for entry in delivery.traced]
        traced.sort(key=lambda entry: (*entry[0], directory.rank[entry[1].sender]))
        return sent + [(envelope.receiver, envelope.raw) for _, envelope in traced]

    def _batches(self, envelopes: list[Envelope]) -> dict[int, list[Any]]:
        """Each host's share of the coordinator's envelopes. What is for a whole role is sent once."""
        host = self.directory.host
        if all(envelope.receiver not in host for envelope in envelopes):
            batch = self._hosts.share(envelopes) if len(self._every) > _MOST_DIRECT else envelopes
            return {index: [batch] for index in self._every}
        return {i: [[p for p in envelopes if host.get(p.receiver, i) == i]] for i in self._every}

    def _hop(
        self, clock: Clock, batches: dict[int, list[Any]], seconds: list[float]
    ) -> list[dict[int, Delivery]]:
        """One call to every host, and more while groups wait for users who live elsewhere."""
        calls: list[dict[int, Delivery]] = []
        by_reference = len(self._every) > _MOST_DIRECT
        while batches:
            begun = time.perf_counter()
            call = self._hosts.call(
                "deliver", {i: (clock, by_reference, *batch) for i, batch in batches.items()}
            )
            waited, busiest = time.perf_counter() - begun, max(sum(d.seconds.values()) for d in call.values())
            seconds[:] = seconds[0] + waited, seconds[1] + max(waited - busiest, 0.0)
            if errors := [delivery.fault for delivery in call.values() if delivery.fault]:
                raise errors[0]
            calls.append(call)
            batches = {i: [d.now[i] for d in call.values() if i in d.now] for i in self._every}
            batches = {
                i: batch for i, batch in batches.items() if batch or (i in call and call[i].has_user_queue)
            }
        return calls

    def _answers(self, clock: Clock, calls: list[dict[int, Delivery]], seconds: list[float]) -> list[Message]:
        """The plain messages in the order of their senders, then the sums."""
        directory = self.directory
        envelopes = [
            envelope for call in calls for delivery in call.values() for envelope in delivery.answers
        ]
        answers = [
            directory.incoming(envelope.sender, COORDINATOR, decode(envelope.raw, directory.kinds))
            if envelope.sender in directory.links
            else decode(envelope.raw, USER_MESSAGES)
            for envelope in sorted(envelopes, key=lambda envelope: directory.rank[envelope.sender])
        ]
        begun = time.perf_counter()
        parts = self._merged({i: d.sums for call in calls for i, d in call.items() if d.sums is not None})
        seconds[:] = (spent + time.perf_counter() - begun for spent in seconds)
        self.accounts.coordinator_bytes += sum(
            len(raw) for sums in parts for its in sums.values() for raw, _ in its.values()
        )
        sums = climbed(decoded(parts, directory), self._every, directory, clock)
        return answers + [next(iter(sums[key].values())).changed(sender=key[1]) for key in sorted(sums)]

    def _merged(self, parts: dict[int, Any]) -> list[PartialSums]:
        """The hosts' sums, passed up a tree of hosts until one is left."""
        span, count = 1, len(self._every)
        while parts and count > _MOST_DIRECT and span < count:
            span *= _FAN_IN
            calls = {
                first: (range(first, first + span), span < count, *some)
                for first in range(0, count, span)
                if (some := [part for host, part in parts.items() if first <= host < first + span])
            }
            parts = self._hosts.call("merge", calls)
        return list(parts.values())

    def _record(self, clock: Clock, envelopes: list[Envelope]) -> None:
        if self._hosts.can_be_lost:
            self._log.append((clock, envelopes))
            self._log_bytes += sum(len(envelope.raw) for envelope in envelopes)

    def _start_log(self, snapshot: dict[str, bytes] | None) -> None:
        self._snapshot, self._snapshot_due = snapshot, time.monotonic() + _SNAPSHOT_SECONDS
        self._log: list[tuple[Clock, list[Envelope]]] = []
        self._log_bytes = 0

    def _restore(self) -> None:
        if snapshot := self._snapshot:
            host = self.directory.host
            self._hosts.call(
                "restore", {i: ({a: s for a, s in snapshot.items() if host[a] == i},) for i in self._every}
            )

    def _recovering(self, work: Callable[[], T]) -> T:
        counted = self.accounts.coordinator_bytes
        for attempt in range(_REPLACEMENTS):
            try:
                if attempt:
                    self._catch_up()
                    self.accounts.coordinator_bytes = counted
                return work()
            except HostLostError as error:
                reason = str(error)
                self._hosts.replace_lost(reason)
        raise ClusterError(f"an actor was lost {_REPLACEMENTS} times in a row ({reason}); is memory short?")

    def _catch_up(self) -> None:
        self._hosts.call("load", self._contents)
        self._restore()
        for clock, envelopes in self._log:
            try:
                self._exchange(clock, envelopes)
            except ProtocolError:
                continue  # it failed the first time too, and the protocol went on from there
