"""A home for some parties and blocks of users, in the coordinator's process or on a Ray actor.

An exchange goes in hops. In each, a party handles what was sent to it in the hop before, in the order of
its senders, and then its users' answers. That order does not depend on where anyone lives.
"""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from actors import monitoring
from actors.batch_radio import BatchRadio, Heading
from actors.blocks import BLOCKS, BlockCall, BlockSum, HostedBlock
from actors.directory import Directory
from actors.fault_plan import FaultPlan
from actors.faults import calling_line, class_line, guarded
from actors.fields import restore_state, saved_state, seal
from actors.footprint import array_bytes
from actors.messages import Envelope, Message, SummedMessage, checked, decode, encode, role_of
from actors.party import COORDINATOR, USERS, GroupParty, Party
from actors.radio.counters import HopCounters, merge_counters
from actors.radio.hops import Clock
from actors.slot_answers import SlotAnswer
from actors.tree_sum import PartialSums, add, climbed, decoded, encoded
from actors.users import USER_MESSAGES, Offer, Response, UserBlock
from distroute.errors import ProtocolError
from distroute.executor import Stored
from distroute.negotiation.equilibrium.slot_blocks import SlotBlock
from distroute.negotiation.storage.timeline import Span, add_span
from distroute.wire import pack, unpack

MOST_HOPS = 1000  # of one exchange, and of a group's questions to its users within one hop
MOST_MESSAGES = 200_000  # that one host's parties send in one hop


class HostContents(NamedTuple):
    """What a host is loaded with."""

    host: int
    parties: Sequence[Party]
    users: Sequence[UserBlock]
    blocks: Sequence[HostedBlock] = ()


class Rules(NamedTuple):
    tracing: bool
    timeout: float | None  # for one call of an author's code
    batch_radio: bool  # whether the platform emulates the radio for whole messages between parties
    faults: FaultPlan


@dataclass
class Delivery:
    """What came of one call. On Ray, what is for other hosts is replaced by references to it."""

    later: dict[int, Any] = field(default_factory=dict)  # by host: envelopes for the next hop
    now: dict[int, Any] = field(default_factory=dict)  # by host: envelopes between groups and their users
    answers: list[Envelope] = field(default_factory=list)  # for the coordinator
    sums: Any = None  # `PartialSums` of envelopes, for the coordinator
    values: dict[str, Any] = field(default_factory=dict)  # of a `BlockCall` that is not summed, by address
    last_sent: tuple[str, str] | None = None  # a party that has sent for the next hop, and its line
    has_user_queue: bool = False  # envelopes between groups and users wait here
    fault: ProtocolError | None = None
    traced: list[tuple[tuple[int, int], Envelope]] = field(default_factory=list)  # each with its hop and step
    counters: list[HopCounters] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)  # by role
    spans: list[Span] = field(default_factory=list)  # under `profile`
    headings: list[Heading] = field(default_factory=list)  # under a radio, of the next hop's messages
    sent_bytes: int = 0  # to other hosts


class Host:
    def load(self, contents: HostContents, directory: Directory, rules: Rules) -> None:
        self._index = contents.host
        self._directory = directory
        self._rules = rules
        self._parties = {party.address: party for party in contents.parties}
        self._users = {block.address: block for block in contents.users}
        self._blocks = {block.address: block for block in contents.blocks}
        self._radios = {
            address: BatchRadio(party, directory, rules.faults)
            for address, party in self._parties.items()
            if rules.batch_radio
        }
        self._clock = Clock()
        for party in contents.parties:
            seal(party)
        for hosted in contents.blocks:
            hosted.links()  # now, where a lost part of the routes cannot be taken for a party's fault

    def deliver(self, clock: Clock, forward_sums: bool, *batches: list[Envelope]) -> Delivery:
        """Begin the hop `clock.hop`; or, if it has begun, carry on between groups and their users."""
        envelopes = [envelope for batch in batches for envelope in batch]
        self._delivery = delivery = Delivery()
        if clock.serial != self._clock.serial:
            self._next_hop: list[Envelope] = []
            self._user_queue: deque[Envelope] = deque()
            self._questions: dict[str, deque[dict[str, Response]]] = {}
            self._summed: PartialSums = {}
        begins = clock != self._clock
        self._clock = clock
        try:
            if begins:
                self._begin_hop(envelopes)
            else:
                self._user_queue.extend(envelopes)
                self._deliver_user_queue(len(self._user_queue))
            if not any(self._questions.values()) and self._summed:
                delivery.sums = self._own_sums(self._summed, forward_sums)
                self._summed = {}
        except ProtocolError as error:
            delivery.fault = error
        for by_host in (delivery.later, delivery.now):
            by_host.update({host: self.forwarded(batch) for host, batch in by_host.items()})
        delivery.has_user_queue = bool(self._user_queue)
        delivery.counters = merge_counters(delivery.counters)
        return delivery

    def operate(self, call: BlockCall, forward_sums: bool) -> Delivery:
        """Make the call on the blocks of pairs that live here."""
        self._delivery = delivery = Delivery()
        leaves = {}
        for address, hosted in self._blocks.items():
            own = () if call.own is None else (call.own[address],)
            with self._timed(BLOCKS), self._guarded(hosted.shards[0][1]):
                value = call.operation(hosted, *own, *call.common)
            for _, users in hosted.shards:
                self._collect(users.take_counters())
            if call.is_summed:
                leaves[self._directory.leaf[address], 1] = BlockSum(value).changed(_origin=(address, ""))
            else:
                delivery.values[address] = value
        if leaves:
            delivery.sums = self._own_sums({(BlockSum.kind, BLOCKS): leaves}, forward_sums)
        delivery.counters = merge_counters(delivery.counters)
        return delivery

    def merge(self, hosts: range, forward: bool, *parts: PartialSums) -> Any:
        """One level of the tree: the sums of some hosts, added up as far as they go."""
        sums = encoded(self._climbed(decoded(parts, self._directory), hosts))
        return self.forwarded(sums) if forward else sums

    def forwarded(self, payload: Any) -> Any:
        """What the coordinator is handed in place of something that is meant for another host."""
        return payload

    def visit(self, function: Callable[..., Any], arguments: dict[str, tuple[Any, ...]]) -> dict[str, Any]:
        """Call `function(block, *its arguments)` on users or parties. It must change nothing."""
        found = {}
        for address, its in arguments.items():
            if address in self._parties:
                found[address] = function(self._parties[address], *its)
                continue
            with self._guarded(self._users[address]):
                found[address] = function(self._users[address], *its)
        return found

    def snapshot(self, addresses: Sequence[str]) -> dict[str, bytes]:
        """The states of some parties and blocks of users."""
        return {address: pack(self._state(address)) for address in addresses}

    def restore(self, snapshots: Sequence[Stored[dict[str, bytes]]]) -> None:
        for snapshot in snapshots:
            for address, raw in snapshot.get().items():
                self._restore(address, unpack(raw))

    def footprint(self) -> Counter[str]:
        """The bytes of the arrays that are held here, by role."""
        size: Counter[str] = Counter()
        for address, resident in (self._parties | self._users).items():
            size[role_of(address)] += array_bytes(resident, set())
        return size

    def _state(self, address: str) -> dict[str, Any]:
        if address in self._users:
            return self._users[address].state()
        party = self._parties[address]
        with guarded(address, self._clock.elapsed, None, class_line(party)):
            return {
                "fields": saved_state(party),
                "channels": {name: channel.state() for name, channel in party.channels.items()},
                "radio": self._radios[address].state() if self._radios else {},
            }

    def _restore(self, address: str, state: dict[str, Any]) -> None:
        if address in self._users:
            self._users[address].restore(state)
            return
        party = self._parties[address]
        restore_state(party, state["fields"])
        for name, channel in party.channels.items():
            channel.restore(state["channels"][name])
        if self._radios:
            self._radios[address].restore(state["radio"])

    def _own_sums(self, summed: PartialSums, forward: bool) -> Any:
        sums = encoded(self._climbed(summed, range(self._index, self._index + 1)))
        return self.forwarded(sums) if forward else sums

    def _begin_hop(self, envelopes: list[Envelope]) -> None:
        directory = self._directory
        clock = self._clock
        inboxes: dict[str, list[Envelope]] = {}
        for envelope in sorted(
            self._next_hop + envelopes, key=lambda envelope: directory.rank[envelope.sender]
        ):
            for address in directory.roles.get(envelope.receiver, [envelope.receiver]):
                inboxes.setdefault(address, []).append(envelope)
        self._next_hop = []
        self._sent = 0
        self._asked = Counter[str]()
        for address in self._users:
            for envelope in inboxes.get(address, ()):
                self._ask(envelope)
        for address, party in self._parties.items():
            if clock.starts_round:
                with self._running(party):
                    party.start_round()
            for message in self._opened(party, inboxes.get(address, ())):
                with self._running(party):
                    if isinstance(message, monitoring.MESSAGES):
                        monitoring.answer(party, message)
                    else:
                        party.receive(message)
            # Seeing one block through before the next keeps its arrays in the cache.
            while directory.users_are_local and self._user_queue:
                self._deliver_user_queue(1)

    def _opened(self, party: Party, inbox: Sequence[Envelope]) -> list[Message]:
        """The messages as the party gets them: over the radio, on its own links, and summed."""
        messages: dict[Any, Message] = {}
        for number, envelope in enumerate(inbox):
            message = self._carried(party, envelope._replace(receiver=party.address))
            if not isinstance(message, SummedMessage):
                messages[number] = message
                continue
            key = envelope.kind, role_of(envelope.sender)
            message.sender = key[1]
            messages[key] = add(messages[key], message, self._clock) if key in messages else message
        return list(messages.values())

    def _carried(self, party: Party, envelope: Envelope) -> Message:
        message = decode(self._over_the_radio(party, envelope).raw, self._directory.kinds)
        vars(message)["_origin"] = envelope.sender, envelope.origin
        return self._directory.incoming(envelope.sender, envelope.receiver, message)

    def _over_the_radio(self, party: Party, envelope: Envelope) -> Envelope:
        if not self._radios:
            return envelope
        envelope, counted = self._radios[party.address].carry(envelope, self._clock)
        self._delivery.counters += [counted] if counted else []
        return envelope

    def _send(self, party: Party, to: str, message: Message) -> None:
        directory = self._directory
        clock = self._clock
        origin = calling_line(2)
        if to == USERS and USERS not in directory.roles:
            self._put_to_users(party, message)
            return
        receivers = directory.receivers(party.address, to, message)
        message = checked(message, len(party.links))
        message = self._rules.faults.as_sent(party, message)
        for receiver in receivers:
            self._sent += 1
            if self._sent > MOST_MESSAGES:
                raise RuntimeError(f"the round never ends: over {MOST_MESSAGES:,} messages in one hop")
            body = directory.outgoing(party.address, receiver, message)
            raw = encode(body, party.address, clock.elapsed, clock.serial)
            envelope = self._traced(Envelope(party.address, receiver, message.kind, raw, origin))
            if self._radios:
                envelope = self._radios[party.address].sized(envelope)
            if receiver != COORDINATOR:
                if self._radios and party.settings.radio:
                    self._delivery.headings.append((party.address, receiver, message.kind))
                self._delivery.last_sent = party.address, origin
                self._route(envelope, self._next_hop, self._delivery.later)
            elif isinstance(message, SummedMessage):
                leaves = self._summed.setdefault((message.kind, party.role), {})
                leaf = directory.leaf[party.address], 1
                part = self._carried(party, envelope)
                leaves[leaf] = add(leaves[leaf], part, clock) if leaf in leaves else part
            else:
                self._delivery.answers.append(self._over_the_radio(party, envelope))

    def _put_to_users(self, group: Party, offer: Message) -> None:
        if not isinstance(group, GroupParty) or not isinstance(offer, Offer):
            raise TypeError("only a group can send to users, and only a distroute.Offer")
        self._asked[group.address] += 1
        if self._asked[group.address] > MOST_HOPS:
            raise RuntimeError(f"the round never ends: the group has asked its users {MOST_HOPS:,} times")
        offer = checked(offer, 0).fitted(
            group.block.routes.shape, group.settings.views, is_peak=bool(group.settings.peak)
        )
        self._questions.setdefault(group.address, deque()).append({})
        for address, rows in self._directory.users[group.address].items():
            self._enqueue(group.address, address, offer.rows(rows))

    def _enqueue(self, sender: str, receiver: str, message: Message) -> None:
        raw = encode(message, sender, self._clock.elapsed, self._clock.serial)
        envelope = self._traced(Envelope(sender, receiver, message.kind, raw))
        if receiver == COORDINATOR:
            self._delivery.answers.append(envelope)
        else:
            self._route(envelope, self._user_queue, self._delivery.now)

    def _deliver_user_queue(self, count: int) -> None:
        for envelope in [self._user_queue.popleft() for _ in range(count)]:
            if envelope.receiver in self._users:
                self._ask(envelope)
                continue
            group = self._parties[envelope.receiver]
            questions = self._questions[envelope.receiver]
            blocks = self._directory.users[group.address]
            response = decode(envelope.raw, USER_MESSAGES)
            assert isinstance(group, GroupParty) and isinstance(response, Response)
            next(answers for answers in questions if envelope.sender not in answers)[envelope.sender] = (
                response
            )
            if len(questions[0]) == len(blocks):
                answers = questions.popleft()
                response = Response.joined([(rows, answers[address]) for address, rows in blocks.items()])
                if isinstance(group.block, SlotBlock):
                    response = SlotAnswer.of(response, group.block.peak)
                    group._slot_totals = response.totals
                response.logit_scale = group.settings.logit_scale or 1.0
                with self._running(group):
                    group.flow = response.flow
                    if response.sums.shape[1] > 1:
                        group._paid_flow = response.paid_flow.copy()
                    group.receive(response)

    def _ask(self, envelope: Envelope) -> None:
        block = self._users[envelope.receiver]
        with self._timed(USERS), self._guarded(block):
            answer = checked(block.answer(decode(envelope.raw, USER_MESSAGES), self._clock), 0)
        self._enqueue(block.address, envelope.sender, answer)
        self._collect(block.take_counters())

    def _route(self, envelope: Envelope, here: Any, elsewhere: dict[int, list[Envelope]]) -> None:
        host = self._directory.host[envelope.receiver]
        (here if host == self._index else elsewhere.setdefault(host, [])).append(envelope)
        self._delivery.sent_bytes += 0 if host == self._index else len(envelope.raw)

    def _traced(self, envelope: Envelope) -> Envelope:
        if self._rules.tracing:
            step = (
                1
                if envelope.sender in self._users
                else 0
                if envelope.receiver in self._directory.blocks
                else 2
            )
            self._delivery.traced.append(((self._clock.hop, step), envelope))
        return envelope

    @contextmanager
    def _running(self, party: Party) -> Iterator[None]:
        clock = self._clock
        vars(party).update(start=clock.start, round=clock.round, elapsed=clock.elapsed)
        vars(party).update(_clock=clock, _dispatch=self._send)
        for channel in party.channels.values():
            channel.clock = clock
        if isinstance(party, GroupParty):
            party.follow()
        with (
            self._timed(party.role),
            guarded(party.address, clock.elapsed, self._rules.timeout, class_line(party)),
        ):
            yield
        self._collect([counted for channel in party.channels.values() for counted in channel.take_counters()])

    def _guarded(self, block: UserBlock) -> Any:
        timeout = None if block.shard.user_model.is_logit else self._rules.timeout
        return guarded(block.address, self._clock.elapsed, timeout)

    @contextmanager
    def _timed(self, role: str) -> Iterator[None]:
        begun = time.perf_counter()
        yield
        spent = time.perf_counter() - begun
        delivery = self._delivery
        delivery.seconds[role] = delivery.seconds.get(role, 0.0) + spent
        if self._rules.faults.settings.profile:
            add_span(delivery.spans, role, spent)

    def _collect(self, counters: list[HopCounters]) -> None:
        for counted in counters:
            counted.by_agent = counted.by_agent if self._rules.tracing else None
        self._delivery.counters += counters

    def _climbed(self, sums: PartialSums, hosts: range) -> PartialSums:
        return climbed(sums, hosts, self._directory, self._clock)
