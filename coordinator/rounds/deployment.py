"""A negotiation's problem on its hosts: it keeps them loaded as the route sets and the parties change."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import chain, zip_longest
from typing import Any

from actors import monitoring
from actors.blocks import BlockCall, BlockSum, HostedBlock
from actors.fault_plan import FaultPlan
from actors.faults import untimed
from actors.host import Rules
from actors.messages import Message
from actors.party import Party
from actors.protocol import Protocol
from actors.radio.hops import Clock
from actors.users import UserBlock
from coordinator.cores import usable_cores
from coordinator.rounds.hosting.hosts import Hosts, LocalHosts
from coordinator.rounds.hosting.placement import Placement
from coordinator.rounds.messaging.accounts import Accounts
from coordinator.rounds.messaging.messenger import Messenger
from coordinator.rounds.messaging.router import Router
from coordinator.rounds.radio.reception import Reception
from coordinator.rounds.surveys import Asking, equilibrium_by_survey
from coordinator.session import Session
from distroute.arrays import Flags, Floats, Ints
from distroute.executor import IN_PROCESS, Executor, Threads
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.equilibrium.solve import OfferEquilibrium
from distroute.negotiation.problem import Problem
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.behaviour import Behaviour
from distroute.negotiation.users.privacy import Privacy
from distroute.negotiation.users.shard import UserModel

_WORTH_THREADS = 500_000  # links along all routes
_WAVE = 8  # shards that a host works on between the coordinator's sums of large answers
# The error in utility of the operator's equilibria on a large problem. The evaluation's are exact.
_OPERATORS_PRECISION = 1e-4


@contextmanager
def open_hosts(session: Session) -> Iterator[Hosts]:
    if not session.workers:
        yield LocalHosts()
        return
    from coordinator.rounds.hosting.ray_hosts import RayHosts

    with closing(RayHosts(session.remote_options)) as hosts:
        yield hosts


class Deployment:
    """`timeout` limits each call of an author's code."""

    def __init__(
        self,
        router: Router,
        workers: int,
        behaviour: type[Behaviour],
        link_rsu: Ints,
        timeout: float | None,
        privacy: Privacy | None = None,
    ):
        self.router = router
        self.messenger = Messenger(router, self._with_vehicles)
        self.link_rsu = link_rsu
        self.timeout = timeout
        self.placement: Placement
        self._workers = workers
        self._behaviour = behaviour
        self._privacy = privacy
        self._reception: Reception | None = None  # under a radio, for as long as the parties negotiate
        self._is_loaded = False
        cores = min(workers, usable_cores())
        self._pool: Executor = Threads(cores) if cores > 1 else IN_PROCESS

    @property
    def problem(self) -> Problem:
        return self.placement.problem

    @property
    def settings(self) -> NegotiateSettings:
        return self.placement.settings

    @property
    def reception(self) -> Reception | None:
        return self._reception

    @property
    def threads(self) -> Executor:
        """For the searches of routes that are not in parts. The workers wait, so it has their cores."""
        return self._pool if self.problem.routes.entries > _WORTH_THREADS else IN_PROCESS

    def use(self, problem: Problem, settings: NegotiateSettings) -> None:
        """Take up a problem. It goes to the hosts when they are first asked."""
        self._keep_what_was_heard()
        user_model = UserModel(
            scales=problem.view_scales,
            segments=1 if problem.users.participation == 1 and problem.uptake.of_participants == 1 else 2,
            uptake=problem.uptake,
            seed=settings.seed,
            behaviour=self._behaviour,
            privacy=self._privacy,
            peak=problem.peak,
        )
        self.placement = Placement.of(problem, settings, user_model, self.link_rsu)
        self._is_loaded = False

    def keep_users(self, kept: Flags, settings: NegotiateSettings) -> None:
        """Go on with only these users."""
        self.use(self.problem if kept.all() else self.problem.among(kept), settings)
        if self._reception:
            self._reception = self._reception.among(kept, self.problem)

    def load(self, parties: Sequence[Party] = (), protocol: type[Protocol] = Protocol) -> None:
        """Put the users and any hosted blocks on the hosts, with these parties."""
        self._keep_what_was_heard()
        placement = self.placement
        if self._reception:
            users = self._reception.user_blocks(placement.shards, placement.blocks, parties)
        else:
            users = [placed.users.fresh() for placed in placement.shards]
        faults = FaultPlan.draw(parties, self.settings)
        faults.equip(parties)
        messages: list[type[Message]] = [BlockSum, *monitoring.MESSAGES, *protocol.messages]
        contents, directory = placement.on_hosts(parties, users, messages, self._workers)
        rules = Rules(
            tracing=self.settings.trace,
            timeout=self.timeout,
            batch_radio=not protocol.emulates_radio,
            faults=faults,
        )
        self.router.load(contents, directory, rules)
        self._is_loaded = True

    def blocks_with_links(self) -> Sequence[PairBlock]:
        """The blocks, such that a party can be made of each without its routes coming to this process."""
        if self.placement.hosted_blocks:
            self._require_loaded()
            by_block = self.router.ask_blocks(BlockCall(HostedBlock.links))
            for block, links in zip(self.placement.blocks, by_block, strict=True):
                block.know_links(links)
        return self.placement.blocks

    @contextmanager
    def lent(self) -> Iterator["Deployment"]:
        """Another deployment on the same hosts, with logit users and outside this one's accounts."""
        accounts = self.router.accounts
        self.router.accounts = Accounts(False)
        try:
            yield Deployment(self.router, self._workers, Behaviour, self.link_rsu, None)
        finally:
            self.router.accounts = accounts
            self._is_loaded = False

    def begin_radio(self, reception: Reception) -> None:
        self._reception = reception

    def end_radio(self, *, has_polled: bool) -> Reception | None:
        """The evaluation is outside the radio. `has_polled` is false if users had channels of their own."""
        self._keep_what_was_heard()
        reception = self._reception
        self._reception = None
        if reception and not has_polled:
            reception.share_heard = None
        return reception

    def equilibrium(
        self,
        offers: Floats,
        near: Floats | None = None,
        round: int | None = None,
        lean: int = 0,
        **options: Any,
    ) -> OfferEquilibrium:
        """The equilibrium as the operator finds it, by messages. `options` are those of the solver."""
        # A budget is a guarantee, so payments under one must be known exactly.
        if self.problem.is_large and self.problem.budget is None:
            options.setdefault("precision", _OPERATORS_PRECISION)
        asking = Asking(self.settings.steady_round if round is None else round, lean, self._reception)
        return self._surveyed(offers, asking, near=near, **options)

    def true_equilibrium(self, offers: Floats, **options: Any) -> OfferEquilibrium:
        """The equilibrium of the real users."""
        return self._surveyed(offers, None, **options)

    def visit(
        self, function: Callable[..., Any], arguments: Callable[[int], tuple[Any, ...]]
    ) -> Iterator[tuple[int, Any]]:
        """Each shard's number and its `function(shard, *arguments(number))`, in any order."""
        self._require_loaded()
        addresses = [placed.users.address for placed in self.placement.shards]
        by_host: dict[int, list[int]] = {}
        for number, address in enumerate(addresses):
            by_host.setdefault(self.router.directory.host[address], []).append(number)
        turns = [number for number in chain(*zip_longest(*by_host.values())) if number is not None]
        for first in range(0, len(turns), _WAVE * len(by_host)):
            wave = turns[first : first + _WAVE * len(by_host)]
            calls = {addresses[number]: (function, *arguments(number)) for number in wave}
            yield from zip(wave, self.router.visit(UserBlock.apply, calls), strict=True)

    def _surveyed(self, offers: Floats, asking: Asking | None, **options: Any) -> OfferEquilibrium:
        with untimed():
            self._require_loaded()
            return equilibrium_by_survey(self.placement, self.messenger, offers, asking, **options)

    def _with_vehicles(self, clock: Clock) -> Clock:
        return self._reception.follow(clock, self.router) if self._reception else clock

    def _keep_what_was_heard(self) -> None:
        if self._reception:
            self._reception.collect(self.router)

    def _require_loaded(self) -> None:
        if not self._is_loaded:
            self.load()
