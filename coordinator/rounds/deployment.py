"""A problem's users and parties on their hosts, and the coordinator's two ways to reach them.

Messages are the operator's way: they cross the radio, and users answer with what they choose to reveal.
Visits are the experimenter's: they show what the real users do, and nothing of them may shape the offers.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from actors import monitoring
from actors.directory import Directory
from actors.faults import calling_line, untimed
from actors.host import MOST_HOPS, HostContents, Rules
from actors.messages import Envelope, Message, checked, encode
from actors.party import COORDINATOR, GroupParty, Party
from actors.protocol import Protocol
from actors.radio.hops import Clock
from actors.users import EquilibriumQuery, Poll, UserBlock, added_by_row
from coordinator.cores import usable_cores
from coordinator.rounds.hosting.hosts import Hosts, LocalHosts
from coordinator.rounds.hosting.placement import SHARD_USERS, assign_hosts, is_one_agent_a_party, place_users
from coordinator.rounds.messaging.router import Router
from coordinator.rounds.radio.reception import Reception
from coordinator.rounds.radio.surveys import MOST_CORRECTIONS, poll_users
from coordinator.session import Session
from distroute.arrays import Floats, Ints
from distroute.executor import IN_PROCESS, Executor, Threads
from distroute.negotiation.equilibrium.blocks import pair_block, pair_blocks
from distroute.negotiation.equilibrium.solve import OfferEquilibrium, solve_equilibrium
from distroute.negotiation.problem import Problem
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.behaviour import Behaviour
from distroute.negotiation.users.privacy import Privacy
from distroute.negotiation.users.shard import UserModel

_WORTH_THREADS = 500_000  # links along all routes
_WAVE = 8  # shards that a host works on between the coordinator's sums of large answers


@contextmanager
def open_hosts(session: Session) -> Iterator[Hosts]:
    if not session.workers:
        yield LocalHosts()
        return
    from coordinator.rounds.hosting.ray_hosts import RayHosts

    with closing(RayHosts(session.remote_options)) as hosts:
        yield hosts


class Deployment:
    def __init__(
        self,
        router: Router,
        workers: int,
        behaviour: type[Behaviour],
        link_rsu: Ints,
        timeout: float | None,
        privacy: Privacy | None = None,
    ):
        self._privacy = privacy
        self.router, self.link_rsu, self.timeout = router, link_rsu, timeout
        self._workers, self._behaviour, self._outbox = workers, behaviour, list[Envelope]()
        self.clock, cores = Clock(), min(workers, usable_cores())
        # While the coordinator works on all routes the workers wait, so it takes as many cores as they have.
        self._pool: Executor = Threads(cores) if cores > 1 else IN_PROCESS
        self.reception: Reception | None = None  # under a radio, for as long as the parties negotiate
        self.party_bytes: dict[str, int] = {}  # by role, at the end of the last rounds

    def use(self, problem: Problem, settings: NegotiateSettings) -> None:
        """Take up a problem. Its users go to the hosts when they are first asked."""
        self._keep_what_was_heard()
        self.problem, self.settings, self._is_loaded = problem, settings, False
        self.one_agent_a_party = singly = is_one_agent_a_party(problem, settings, self.link_rsu)
        pairs = np.arange(problem.routes.pair_count)
        self.threads = self._pool if len(problem.routes.links) > _WORTH_THREADS else IN_PROCESS
        self.blocks = (
            [pair_block(problem, pair) for pair in pairs[:, None]]
            if singly
            else pair_blocks(problem, self.threads)
        )
        segments = 1 if problem.users.participation == 1 else 2
        self.user_model = UserModel(
            problem.view_scales, segments, settings.seed, self._behaviour, self._privacy
        )
        self.shards = place_users(
            problem, self.blocks, settings, self.user_model, 1 if singly else SHARD_USERS
        )

    def load(self, parties: Sequence[Party] = (), protocol: type[Protocol] = Protocol) -> None:
        """Put the users on the hosts, with these parties."""
        self._keep_what_was_heard()
        blocks = (
            self.reception.user_blocks(self.shards, self.blocks, parties)
            if self.reception
            else [placed.users.fresh() for placed in self.shards]
        )
        style = "singly" if self.one_agent_a_party else self.settings.placement
        host = assign_hosts(parties, self.shards, self.blocks, self._workers, style)
        groups = {party.address for party in parties if isinstance(party, GroupParty)}
        users: dict[str, dict[str, slice]] = {}
        for placed in self.shards:
            if (group := f"groups/{placed.block + 1}") in groups:
                users.setdefault(group, {})[placed.users.address] = placed.rows
        kinds = {kind.kind: kind for kind in (*monitoring.MESSAGES, *protocol.messages)}
        links = {party.address: party.links for party in parties}
        contents = [
            HostContents(
                index,
                [party for party in parties if host[party.address] == index],
                [block for block in blocks if host[block.address] == index],
            )
            for index in range(max(host.values()) + 1)
        ]
        rules = Rules(self.settings.trace, self.timeout, not protocol.emulates_radio)
        self.router.load(
            contents, Directory(links, self.problem.network.link_count, host, users, kinds), rules
        )
        self._is_loaded = True

    def end_radio(self, *, has_polled: bool) -> Reception | None:
        """The evaluation is outside the radio. `has_polled` is false if users had channels of their own."""
        self._keep_what_was_heard()
        reception, self.reception = self.reception, None
        if reception and not has_polled:
            reception.share_heard = None
        return reception

    def begin_round(
        self, start: int, round: int, elapsed: int, residual: float, *, is_opening: bool = False
    ) -> None:
        self.clock = Clock(
            start, round, elapsed, self.clock.serial, starts_round=not is_opening, residual=residual
        )
        self._outbox = []

    def send(self, to: str, message: Message) -> None:
        directory, clock = self.router.directory, self.clock
        directory.receivers(COORDINATOR, to, message)
        raw = encode(checked(message, directory.link_count), COORDINATOR, clock.elapsed, clock.serial + 1)
        self._outbox.append(Envelope(COORDINATOR, to, message.kind, raw, calling_line(2)))

    def exchange(self) -> list[Message]:
        clock, envelopes, self._outbox = self._tick(), self._outbox, []
        if clock.exchange >= MOST_HOPS:
            raise RuntimeError(
                f"the round never ends: the coordinator has begun {MOST_HOPS:,} exchanges in it"
            )
        self.clock = clock._replace(exchange=clock.exchange + 1, starts_round=False)
        with untimed():
            return self.router.exchange(clock, envelopes)

    def equilibrium(
        self,
        offers: Floats,
        near: Floats | None = None,
        round: int | None = None,
        lean: int = 0,
        **options: Any,
    ) -> OfferEquilibrium:
        """The equilibrium as the operator finds it, by messages. `options` are those of the solver.

        `lean` is that of `EquilibriumQuery`. Under a technology the solver works on the RSUs' predictors, so
        the users are polled before it, and after it until none of them corrects its predictor.
        """
        radio, last = self.settings.radio, list[tuple[Floats, Floats]]()
        present = self.settings.steady_round if round is None else round
        has_cells = bool(radio and radio.has_cells)

        def poll(everyone: bool) -> bool:
            def put(numbers: Sequence[int], everyone: bool) -> list[Any]:
                return self._put({number: Poll(*last[number], everyone) for number in numbers}, True)

            sizes = [
                (placed.users.shard.runs.counts, self.blocks[placed.block].sizes[placed.rows])
                for placed in self.shards
            ]
            with untimed():
                if self.reception:
                    self.reception.listen(put, self.router.accounts)
                return poll_users(put, [bool((own < whole).any()) for own, whole in sizes], everyone)

        def ask(questions: list[tuple[Floats, Floats]]) -> list[tuple[Floats, Floats]]:
            is_first, last[:] = not last, questions
            if is_first and has_cells:
                poll(everyone=False)
            queries = {n: EquilibriumQuery(*its, present, is_first, lean) for n, its in enumerate(questions)}
            return [(its.sums, its.surplus) for its in self._put(queries, bool(radio) and not has_cells)]

        point = self._solve(offers, ask, near=near, **options)
        for _ in range(MOST_CORRECTIONS * has_cells):
            if not poll(everyone=True):
                break
            point = self._solve(offers, ask, **options | {"start": point.flow})
        return point

    def true_equilibrium(self, offers: Floats, **options: Any) -> OfferEquilibrium:
        """The equilibrium of the real users."""

        def ask(questions: list[tuple[Floats, Floats]]) -> list[tuple[Floats, Floats]]:
            addresses = (placed.users.address for placed in self.shards)
            return self.router.visit(UserBlock.true_query, dict(zip(addresses, questions, strict=True)))

        return self._solve(offers, ask, **options)

    def visit(
        self, function: Callable[..., Any], arguments: Callable[[int], tuple[Any, ...]]
    ) -> Iterator[tuple[int, Any]]:
        """Each shard's number and its `function(shard, *arguments(number))`, in any order."""
        self._require_users()
        by_host: dict[int, list[int]] = {}
        for number, placed in enumerate(self.shards):
            by_host.setdefault(self.router.directory.host[placed.users.address], []).append(number)
        turns = [number for number in chain(*zip_longest(*by_host.values())) if number is not None]
        for first in range(0, len(turns), _WAVE * len(by_host)):
            wave = turns[first : first + _WAVE * len(by_host)]
            calls = {self.shards[number].users.address: (function, *arguments(number)) for number in wave}
            yield from zip(wave, self.router.visit(UserBlock.apply, calls), strict=True)

    def _solve(
        self, offers: Floats, ask: Callable[..., list[tuple[Floats, Floats]]], **options: Any
    ) -> OfferEquilibrium:
        def query(offers: list[Floats], times: list[Floats]) -> list[tuple[Floats, Floats]]:
            answers = ask(
                [
                    (offers[placed.block][placed.rows], times[placed.block][:, placed.rows])
                    for placed in self.shards
                ]
            )
            parts: list[list[Any]] = [[] for _ in self.blocks]
            for placed, answer in zip(self.shards, answers, strict=True):
                parts[placed.block].append((placed.rows, *answer))
            return [
                (added_by_row([p[:2] for p in its]), np.sum([p[2] for p in its], axis=0)) for its in parts
            ]

        with untimed():
            self._require_users()
            return solve_equilibrium(
                self.problem,
                self.blocks,
                offers,
                query,
                is_logit=self.user_model.is_logit,
                threads=self.threads,
                **options,
            )

    def _put(self, messages: Mapping[int, Message], changes_state: bool) -> list[Any]:
        """Put a message to each of some shards, and return their answers in the same order."""
        clock, envelopes = self._tick()._replace(starts_round=False), []
        for number, message in messages.items():
            raw = encode(checked(message, 0), COORDINATOR, clock.elapsed, clock.serial)
            envelopes.append(Envelope(COORDINATOR, self.shards[number].users.address, message.kind, raw))
        answers = self.router.exchange(clock, envelopes, changes_state=changes_state)
        by_sender = {answer.sender: answer for answer in answers}
        return [by_sender[envelope.receiver] for envelope in envelopes]

    def _keep_what_was_heard(self) -> None:
        if self.reception:
            self.reception.collect(self.router)

    def _require_users(self) -> None:
        if not self._is_loaded:
            self.load()

    def _tick(self) -> Clock:
        accounts = self.router.accounts
        load = accounts.cells.load if accounts.cells else b""
        self.clock = self.clock._replace(serial=self.clock.serial + 1, load=load, now=accounts.now)
        return self.reception.follow(self.clock, self.router) if self.reception else self.clock
