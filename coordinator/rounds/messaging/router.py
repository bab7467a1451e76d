"""Runs the exchanges between the coordinator and the hosts, and repeats them if a host is lost.

Parties are deterministic. The last snapshot and the coordinator's messages since then therefore bring all
hosts back to the very same state, and the run ends with the same answer.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from actors.batch_radio import Heading, hop_seconds
from actors.blocks import BlockCall
from actors.directory import Directory
from actors.faults import fault
from actors.host import MOST_HOPS, Delivery, HostContents, Rules
from actors.messages import Envelope, Message, decode
from actors.party import COORDINATOR
from actors.radio.counters import waited_seconds
from actors.radio.hops import Clock
from actors.tree_sum import PartialSums, climbed, decoded
from actors.users import USER_MESSAGES
from coordinator.rounds.hosting.hosts import HostLostError, Hosts
from coordinator.rounds.messaging.accounts import Accounts
from distroute.checkpoint import Streamed
from distroute.errors import ClusterError, ProtocolError
from distroute.executor import Held, Stored

T = TypeVar("T")

_FAN_IN = 8  # hosts whose sums one host adds up
_MOST_DIRECT = 2  # hosts whose sums the coordinator adds up itself, which saves a call
_REPLACEMENTS = 5  # in a row, with nothing finished between them
_SNAPSHOT_SECONDS = 20.0  # about the most work that a recovery repeats
_SNAPSHOT_SHARE = 0.02  # of the time, where a snapshot takes long
_LOG_BYTES = 64 * 2**20


class Router:
    def __init__(self, hosts: Hosts, accounts: Accounts):
        self._hosts = hosts
        self.accounts = accounts
        self.block_moves = 0  # how often the hosted blocks' responses have been replaced

    def load(self, contents: Sequence[HostContents], directory: Directory, rules: Rules) -> None:
        """Replace all parties."""
        self.directory = directory
        self._every = range(len(contents))
        self._rules = rules
        if any(its.parties for its in contents):
            self.accounts.faults = rules.faults
        self._hosts.grow(len(contents))
        share = self._hosts.share
        common = share(directory), rules
        self._contents = {its.host: (share(its), *common) for its in contents}
        self._snapshot_parts = list(_snapshot_parts(contents))
        self._start_log({})
        self._survey: list[Callable[[], Any]] = []  # what the blocks have done since, with no lasting effect
        self.block_moves += 1
        self._recovering(lambda: self._hosts.call("load", self._contents))

    def exchange(
        self, clock: Clock, envelopes: list[Envelope], *, changes_state: bool = True
    ) -> list[Message]:
        """Deliver the envelopes and all that they set off, and return what was sent to the coordinator."""
        self._snapshot_if_due()
        try:
            answers, deliveries = self._recovering(lambda: self._exchange(clock, envelopes))
        except ProtocolError:
            self._record(clock, envelopes)
            raise
        if changes_state:
            self._record(clock, envelopes)
        self.accounts.record(clock, envelopes, deliveries)
        if self.accounts.trace:
            self.accounts.trace.add_messages(self._in_order(envelopes, deliveries))
        return answers

    def begin_survey(self, call: BlockCall) -> None:
        """As `move_blocks`, for the call with which the hosted blocks forget their last survey."""
        self._survey = []
        self._snapshot_if_due()
        self.move_blocks(call)

    def move_blocks(
        self,
        call: BlockCall,
        clock: Clock | None = None,
        *,
        changes_users: bool = False,
        is_loading: bool = True,
    ) -> Any:
        """As `ask_blocks`, for a call that a recovery must repeat."""
        answer = self.ask_blocks(call, clock)
        self.block_moves += is_loading
        if self._hosts.can_be_lost:
            self._survey.append(partial(self._operate, call))
        if changes_users:
            self._log += self._survey
            self._log_bytes += 8 * self.directory.link_count * len(self._survey)
            self._survey = []
        return answer

    def ask_blocks(self, call: BlockCall, clock: Clock | None = None) -> Any:
        """The sum of the hosted blocks' values, or each one's. `clock` dates what their users are asked."""
        answer, deliveries = self._recovering(lambda: self._operate(call))
        self.accounts.coordinator_bytes += _array_bytes(
            [call.common, call.own, None if call.is_summed else answer]
        )
        self.accounts.record(clock or Clock(), [], deliveries)
        return answer

    def visit(self, function: Callable[..., T], arguments: dict[str, tuple[Any, ...]]) -> list[T]:
        """`function(block, *its arguments)` for some blocks of users or parties, made where they live.

        This is the experimenter's view: it is outside the radio, the accounts and the trace.
        """
        by_host: dict[int, dict[str, tuple[Any, ...]]] = {}
        for address, its in arguments.items():
            by_host.setdefault(self.directory.host[address], {})[address] = its
        calls = {host: (function, its) for host, its in by_host.items()}
        found = self._recovering(lambda: self._hosts.call("visit", calls))
        return [found[self.directory.host[address]][address] for address in arguments]

    def states(self) -> Streamed:
        """The states of all parties and users, by address, in parts that are fetched as they are used."""

        def fetched(host: int, addresses: list[str]) -> dict[str, bytes]:
            return dict(self._recovering(lambda: self._hosts.call("snapshot", {host: (addresses,)}))[host])

        return Streamed(len(self._snapshot_parts), (fetched(*part) for part in self._snapshot_parts))

    def restore(self, states: Sequence[dict[str, bytes]]) -> None:
        """The parties may be spread over other hosts than when these `states` were taken."""
        by_host: dict[int, list[Stored[dict[str, bytes]]]] = {}
        for address, state in (item for part in states for item in part.items()):
            by_host.setdefault(self.directory.host[address], []).append(Held({address: state}))
        self._start_log(by_host)
        self._recovering(self._restore)

    def footprint(self) -> Counter[str]:
        parts = self._recovering(lambda: self._hosts.call("footprint", dict.fromkeys(self._every, ())))
        return sum(parts.values(), Counter())

    def _exchange(self, clock: Clock, envelopes: list[Envelope]) -> tuple[list[Message], list[Delivery]]:
        """The answers, and every host's deliveries."""
        answers: list[Message] = []
        deliveries: list[Delivery] = []
        batches = self._batches(envelopes)
        headings = [
            (COORDINATOR, address, envelope.kind)
            for envelope in envelopes
            for address in self.directory.roles.get(envelope.receiver, [envelope.receiver])
            if address in self.directory.links
        ]
        for hop in range(MOST_HOPS):
            now = clock._replace(hop=hop, starts_round=clock.starts_round and not hop)
            now = self._at_the_barrier(now, headings, deliveries)
            calls = self._hop(now, batches)
            made = [delivery for call in calls for delivery in call.values()]
            deliveries += made
            answers += self._answers(now, calls)
            senders = [delivery.last_sent for delivery in made if delivery.last_sent]
            if not senders:
                return answers, deliveries
            batches = {host: [d.later[host] for d in made if host in d.later] for host in self._every}
            headings = [heading for delivery in made for heading in delivery.headings]
        cause = f"the round never ends: messages are still being sent after {MOST_HOPS:,} hops"
        party, origin = max(senders, key=lambda sender: self.directory.rank[sender[0]])
        raise fault(party, clock.elapsed, origin, cause)

    def _operate(self, call: BlockCall) -> tuple[Any, list[Delivery]]:
        by_reference = len(self._every) > _MOST_DIRECT
        shared = self._hosts.share(call) if by_reference and call.own is None else None
        calls = {host: (shared or self._share_of(call, host), by_reference) for host in self._every}
        made = self._timed_call("operate", calls)
        deliveries = list(made.values())
        if call.is_summed:
            (total,) = self._answers(Clock(), [made])
            return vars(total)["values"], deliveries
        values = {address: value for delivery in deliveries for address, value in delivery.values.items()}
        return (
            [values[address] for address in sorted(values, key=self.directory.rank.__getitem__)],
            deliveries,
        )

    def _share_of(self, call: BlockCall, host: int) -> BlockCall:
        if call.own is None:
            return call
        return call._replace(own={a: its for a, its in call.own.items() if self.directory.host[a] == host})

    def _timed_call(self, method: str, arguments: dict[int, tuple[Any, ...]]) -> dict[int, Delivery]:
        begun = time.perf_counter()
        made: dict[int, Delivery] = self._hosts.call(method, arguments)
        self.accounts.timings.book_call(method, begun, made)
        return made

    def _at_the_barrier(self, clock: Clock, headings: list[Heading], earlier: list[Delivery]) -> Clock:
        """With the simulated seconds of the exchange's earlier hops, and of these messages' own."""
        if not (self._rules.batch_radio and self._rules.faults.settings.radio):
            return clock
        counters = [counted for delivery in earlier for counted in delivery.counters]
        return clock._replace(
            waited=waited_seconds(counters, is_survey=False) + waited_seconds(counters, is_survey=True),
            hop_seconds=hop_seconds(self._rules.faults, clock, headings),
        )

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

    def _hop(self, clock: Clock, batches: dict[int, list[Any]]) -> list[dict[int, Delivery]]:
        """One call to every host, and more while groups wait for users who live elsewhere."""
        calls: list[dict[int, Delivery]] = []
        by_reference = len(self._every) > _MOST_DIRECT
        while batches:
            arguments = {index: (clock, by_reference, *batch) for index, batch in batches.items()}
            call = self._timed_call("deliver", arguments)
            if errors := [delivery.fault for delivery in call.values() if delivery.fault]:
                raise errors[0]
            calls.append(call)
            batches = {i: [d.now[i] for d in call.values() if i in d.now] for i in self._every}
            batches = {
                i: batch for i, batch in batches.items() if batch or (i in call and call[i].has_user_queue)
            }
        return calls

    def _answers(self, clock: Clock, calls: list[dict[int, Delivery]]) -> list[Message]:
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
        if parts and len(self._every) > _MOST_DIRECT:
            self.accounts.timings.book_call("merge", begun, {})
        self.accounts.coordinator_bytes += sum(
            len(raw) for sums in parts for its in sums.values() for raw, _ in its.values()
        )
        sums = climbed(decoded(parts, directory), self._every, directory, clock)
        return answers + [next(iter(sums[key].values())).changed(sender=key[1]) for key in sorted(sums)]

    def _merged(self, parts: dict[int, Any]) -> list[PartialSums]:
        """The hosts' sums, passed up a tree of hosts until one is left."""
        span = 1
        count = len(self._every)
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
            self._log.append(partial(self._exchange, clock, envelopes))
            self._log_bytes += sum(len(envelope.raw) for envelope in envelopes)

    def _snapshot_if_due(self) -> None:
        begun = time.monotonic()
        if not self._log or (self._log_bytes <= _LOG_BYTES and begun <= self._snapshot_due):
            return
        calls = [(host, (addresses,)) for host, addresses in self._snapshot_parts]
        by_host: dict[int, list[Stored[dict[str, bytes]]]] = {}
        for (host, _), part in zip(
            calls, self._recovering(lambda: self._hosts.keep("snapshot", calls)), strict=True
        ):
            by_host.setdefault(host, []).append(part)
        self._start_log(by_host, (time.monotonic() - begun) / _SNAPSHOT_SHARE)

    def _start_log(self, snapshot: dict[int, list[Stored[dict[str, bytes]]]], seconds: float = 0.0) -> None:
        self._snapshot = snapshot
        self._snapshot_due = time.monotonic() + max(_SNAPSHOT_SECONDS, seconds)
        self._log: list[Callable[[], Any]] = []
        self._log_bytes = 0

    def _restore(self) -> None:
        if self._snapshot:
            self._hosts.call("restore", {host: (parts,) for host, parts in self._snapshot.items()})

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
        for repeat in (*self._log, *self._survey):
            try:
                repeat()
            except ProtocolError:
                continue  # it failed the first time too, and the protocol went on from there


def _snapshot_parts(contents: Sequence[HostContents]) -> Iterator[tuple[int, list[str]]]:
    """A host's residents together, unless the problem is large enough for it to host blocks of pairs."""
    is_large = any(host.blocks for host in contents)
    for host in contents:
        users = [block.address for block in host.users]
        parties = [party.address for party in host.parties]
        parts = [users, *([party] for party in parties)] if is_large else [users + parties]
        yield from ((host.host, addresses) for addresses in parts)


def _array_bytes(value: Any) -> int:
    if isinstance(value, dict | list | tuple):
        return sum(map(_array_bytes, value.values() if isinstance(value, dict) else value))
    return int(getattr(value, "nbytes", 0))
