"""A protocol: its messages, its parties, and the coordinator's step."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple
from typing import Protocol as Interface

import numpy as np

from actors import monitoring
from actors.capabilities import Capabilities
from actors.fields import Stateful, provided
from actors.messages import Message
from actors.party import GROUPS, Party
from actors.radio.hops import Clock
from distroute.arrays import Floats, Ints
from distroute.errors import ProtocolError
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.equilibrium.objective import inequity_of
from distroute.negotiation.equilibrium.solve import Baseline, OfferEquilibrium
from distroute.negotiation.evaluation.audit import Offers
from distroute.negotiation.evaluation.personal import response_to_personal
from distroute.negotiation.problem import Costs, Objective, Problem
from distroute.negotiation.radio.availability import is_rsu_silent, rounds_per_exchange
from distroute.negotiation.radio.rsu_links import neighbouring_rsus
from distroute.negotiation.settings import NegotiateSettings

_ROUNDS_IN_TOLERANCE = 10  # for which the residual must stay below the tolerance


class RoundReport(NamedTuple):
    """A round's row of `rounds.csv`, which `Protocol.step` may return.

    Attributes:
        objective: The round's estimate of J.
        residual: The parties' disagreement per user, which is compared with `tolerance`.
        columns: Further figures of the round, by the names of their columns.
    """

    objective: float
    residual: float
    columns: Mapping[str, float] = {}


@dataclass(frozen=True, eq=False)
class PersonalOffers:
    """What a protocol with `personal_offers` ends with: each user's own offers and preferences.

    Attributes:
        offers: A `preference` and an `incentive` for each user and route, user after user.
        score: The figure by which starts are compared; the lowest is kept.
        figures: Further figures of the summary, by name.
    """

    offers: Offers
    score: float
    figures: dict[str, Any] = field(default_factory=dict)


class Messenger(Interface):
    @property
    def now(self) -> float: ...
    @property
    def clock(self) -> Clock: ...
    def send(self, to: str, message: Message) -> None: ...
    def exchange(self) -> list[Message]: ...


@dataclass(frozen=True, eq=False)
class Setup:
    """What a protocol's `__init__` is given, and hands on to that of `Protocol`."""

    problem: Problem
    settings: NegotiateSettings
    blocks: Sequence[PairBlock]
    link_rsu: Ints
    baseline: Baseline
    one_agent_a_party: bool
    messenger: Messenger
    equilibrium: Callable[[Floats, Floats | None, int | None], OfferEquilibrium]


class Protocol(Capabilities, Stateful):
    """A way for parties to arrive at offers. The object itself is the coordinator.

    A subclass names its `messages` and the classes of its `group` and `rsu` parties, and overrides `step`
    if the coordinator takes part. Its state is its annotated fields, as a party's is. The platform does the
    rest: placement, the round loop, the radio, checkpoints, the closing of route sets, and evaluation.
    `Capabilities` lists what else it may declare.

    Attributes:
        messages: The `Message` classes that its parties and its coordinator send.
        group: A subclass of `GroupParty`. There is one for each block of pairs.
        rsu: A subclass of `RsuParty`, if RSUs take part. There is one for each RSU that has a used link.
        options: The values of its own `Options`.
        problem: The network, its `costs`, the `routes`, and the number of `users` in each pair.
        settings: The run's settings.
        baseline: The equilibrium without offers, with its (views, links) `flow` and `time`.
        start: The number of the start, from 1.
        round: The rounds since the route sets last grew. It is 0 in `open`.
        now: The simulated seconds since the run began. They pass only under a radio.
    """

    messages: ClassVar[Sequence[type[Message]]] = ()
    group: ClassVar[Any] = None
    rsu: ClassVar[Any] = None
    _set_by_platform = ("start", "round")

    _rounds_within: int = 0  # the tolerance, in a row
    link_time: Floats  # a guess of the times under its offers, by link or by view and link

    def __init__(self, setup: Setup):
        self.problem = setup.problem
        self.settings = setup.settings
        self.baseline = setup.baseline
        self.blocks = setup.blocks
        self.link_rsu = np.repeat(setup.link_rsu, setup.problem.peak.cells if setup.problem.peak else 1)
        self._platform = setup
        self.one_agent_a_party = setup.one_agent_a_party
        self.start = self.round = 0

    @provided
    def options(self) -> Any:
        return self.settings.checked_options

    @provided
    def now(self) -> float:
        return float(self._platform.messenger.now)

    def parties(self) -> list[Party]:
        """Make the parties: by default a `group` for each block of pairs, and an `rsu` for each RSU."""
        if self.group is None:
            raise TypeError(f"{type(self).__name__} names no `group` class, and so cannot make offers")
        parties: list[Party] = [self.group(n, self.settings, block) for n, block in enumerate(self.blocks, 1)]
        if self.rsu:
            links = self.links_by_rsu()
            costs = self.problem.link_model
            cells = costs.size // self.problem.network.link_count
            beside = neighbouring_rsus(
                self.problem.network, {unit: own[::cells] // cells for unit, own in links.items()}
            )
            parties += [
                self.rsu(
                    unit + 1, self.settings, own, costs.take(own), [f"rsus/{u + 1}" for u in beside[unit]]
                )
                for unit, own in links.items()
            ]
        return parties

    def open(self, offers: Floats) -> None:
        """Begin a start from these offers, by route. By default each party's `open` is called."""
        point = self.equilibrium(offers, self.baseline.time)
        none = np.zeros(0)
        flow = point.flow[0]
        self.link_time = point.time[0]
        route_flows = point.responses.route_flows()
        for number, (block, route_flow) in enumerate(zip(self.blocks, route_flows, strict=True), 1):
            opening = monitoring.Opening(flow, self.link_time, offers[block.routes], route_flow)
            self.send(f"{GROUPS}/{number}", opening)
        if self.rsu:
            self.send("rsus", monitoring.Opening(flow, self.link_time, none, none))
        self.exchange()

    def step(self) -> RoundReport | None:
        """Run one round: `send` what the coordinator has to say, `exchange`, and act on the answers.

        By default it says nothing. If it returns no report, the platform measures the round itself.
        """
        self.exchange()
        return None

    def end_round(self, report: RoundReport) -> None:
        """Act between a round and the question whether to stop, outside the round's accounts."""

    def has_converged(self, report: RoundReport) -> bool:
        """Whether to stop. By default the residual must have been below `tolerance` for ten rounds."""
        settings = self.settings
        needed = _ROUNDS_IN_TOLERANCE * rounds_per_exchange(settings.radio)
        # An RSU that is off the air holds the others still, which is no agreement.
        is_silent = is_rsu_silent(settings.radio, self._platform.messenger.clock.elapsed)
        is_within = report.residual < settings.tolerance and not is_silent
        self._rounds_within = self._rounds_within + 1 if is_within else 0
        return self.round > settings.steady_round and self._rounds_within >= needed

    def offers(self) -> Floats | PersonalOffers:
        """The offers that the start ends with, by route. By default each group's `offer`."""
        self.send(GROUPS, monitoring.FinalOffersRequest())
        offers = self.problem.no_offers()
        for block, answer in zip(self.blocks, self.exchange(), strict=True):
            offers[block.routes] = answer.offer
        return offers

    def round_offers(self) -> Floats | Offers | None:
        """For `true_objective`: the offers that this round would end with, or None for the groups' `offer`.

        Override it if you override `offers`. It must send nothing and change nothing.
        """
        return None

    def recover(self, error: ProtocolError) -> bool:
        """A message was not finite. Return True to go on, or False to end the start as `stalled`."""
        raise error

    def send(self, to: str, message: Message) -> None:
        """Send to an address or a role, at the next `exchange`. `PerLink` arrays cover the whole network."""
        self._platform.messenger.send(to, message)

    def exchange(self) -> list[Any]:
        """Deliver what has been sent, and all that it sets off, until no party has more to say.

        The first exchange of a round also calls each party's `start_round`. It returns the messages for
        the coordinator, hop by hop: the plain ones in the order of their senders, then the summed by kind.
        """
        return self._platform.messenger.exchange()

    def equilibrium(
        self, offers: Floats, near: Floats | None = None, round: int | None = None
    ) -> OfferEquilibrium:
        """The equilibrium under offers by route, found by asking the users.

        `near` is a guess of its link times. Where users come and go, it is that of those who are present
        in `round`, by default of those who stay.
        """
        return self._platform.equilibrium(offers, near, round)

    def response_to(self, incentive: Floats) -> Offers:
        """For `personal_offers`: the equilibrium under an incentive for each user and route, as `Offers`."""
        return response_to_personal(self.problem, incentive)

    def links_by_rsu(self) -> dict[int, Ints]:
        """The links that routes use, by the number from 0 of the RSU that covers them."""
        used = np.unique(np.concatenate([block.links for block in self.blocks]))
        return {int(unit): used[self.link_rsu[used] == unit] for unit in np.unique(self.link_rsu[used])}

    def measure(self) -> RoundReport:
        """The round's report, from the groups' last offers and the flows that their users answered."""
        self.send(GROUPS, monitoring.ProgressRequest(self.link_time))
        (report,) = self.exchange()
        problem = self.problem
        self.link_time = self.problem.link_model.time(report.flow)
        inequity = inequity_of(report.site_moments, problem.site_weights)
        objective = Objective(self.baseline.view_costs[0], problem.value_of_time, problem.equity_weight)
        costs = Costs(float(report.flow @ self.link_time) + report.beyond_travel, report.paid, inequity)
        return RoundReport(objective(costs), report.change / len(problem.users))
