"""How a survey's blocks reach their users: from this process by messages, or on the hosts that they share.

Messages are the operator's way: they cross the radio, and users answer with what they choose to reveal.
Without an `Asking`, a survey is the experimenter's: it shows what the real users do, and nothing of it may
shape the offers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from actors.blocks import BlockCall, HostedBlock, Wording
from actors.users import EquilibriumQuery, Poll, UserBlock, joined_answers
from coordinator.rounds.hosting.placement import Placement
from coordinator.rounds.messaging.messenger import Messenger
from coordinator.rounds.radio.reception import Reception
from coordinator.rounds.radio.surveys import MOST_CORRECTIONS, poll_users
from distroute.arrays import Floats
from distroute.negotiation.equilibrium.adjoint import NetworkResponse
from distroute.negotiation.equilibrium.slot_solve import peak_equilibrium
from distroute.negotiation.equilibrium.solve import OfferEquilibrium, surveyed_equilibrium
from distroute.negotiation.equilibrium.survey import Answer, Loaded, LocalSurvey, Question, Survey


@dataclass(frozen=True, eq=False)
class Asking:
    """How the operator asks. `round` and `lean` are those of `EquilibriumQuery`."""

    round: int
    lean: int
    reception: Reception | None


def equilibrium_by_survey(
    placement: Placement, messenger: Messenger, offers: Floats, asking: Asking | None, **options: Any
) -> OfferEquilibrium:
    """Under a technology the solver works on the RSUs' predictors.

    So the users are polled before it, and after it until none of them corrects its predictor.
    """
    kind = HostedSurvey if placement.hosted_blocks else CentralSurvey
    survey = kind(placement, messenger, offers, asking)
    options["is_logit"] = placement.user_model.is_logit
    solve = peak_equilibrium if placement.problem.peak else surveyed_equilibrium
    point = solve(placement.problem, survey, **options)
    for _ in range(MOST_CORRECTIONS if survey.has_cells else 0):
        if not survey.poll(everyone=True):
            break
        options.update(start=point.flow, near=None)
        point = solve(placement.problem, survey, **options)
    return point


class UserSurvey(Survey):
    """What a survey asks of the shards of users, wherever its blocks are."""

    def __init__(self, placement: Placement, messenger: Messenger, offers: Floats, asking: Asking | None):
        self.offers = offers
        self._placement = placement
        self._messenger = messenger
        self._router = messenger.router
        self._asking = asking
        self._is_first = True
        radio = placement.settings.radio if asking else None
        self.has_cells = bool(radio and radio.has_cells)
        self._loading_changes_state = bool(radio) and not self.has_cells

    def poll(self, *, everyone: bool) -> bool:
        """At the last loading's times. Returns whether anyone corrected its predictor."""

        def put(numbers: Sequence[int], everyone: bool) -> list[Any]:
            return self._put(numbers, partial(Poll, everyone=everyone), changes_state=True)

        if self._asking and self._asking.reception:
            self._asking.reception.listen(put, self._router.accounts)
        return poll_users(put, self._placement.split_shards, everyone)

    def _wording(self) -> Wording | None:
        """Of the next loading, whose times the blocks must have."""
        if self._asking is None:
            return None
        is_first = self._is_first
        self._is_first = False
        if is_first and self.has_cells:
            self.poll(everyone=False)
        return partial(EquilibriumQuery, round=self._asking.round, is_first=is_first, lean=self._asking.lean)

    def _put(self, numbers: Sequence[int], wording: Wording, *, changes_state: bool) -> list[Any]:
        """Put the blocks' last questions to the shards with these numbers."""
        raise NotImplementedError


class CentralSurvey(UserSurvey):
    """Of a small problem, whose products with the routes are quicker here than a call to the hosts."""

    def __init__(self, placement: Placement, messenger: Messenger, offers: Floats, asking: Asking | None):
        super().__init__(placement, messenger, offers, asking)
        self._blocks = LocalSurvey(placement.problem, placement.blocks, offers, self._query)
        self._questions: list[Question] = []  # by shard

    def load(self, link_time: Floats) -> Loaded:
        return self._blocks.load(link_time)

    def load_typical(self, link_time: Floats) -> Loaded:
        return self._blocks.load_typical(link_time)

    def _query(self, offers: list[Floats], times: list[Floats]) -> list[Answer]:
        shards = self._placement.shards
        self._questions = [
            (offers[placed.block][placed.rows], times[placed.block][:, placed.rows]) for placed in shards
        ]
        if wording := self._wording():
            replies = self._put(range(len(shards)), wording, changes_state=self._loading_changes_state)
            answers = [(reply.sums, reply.surplus) for reply in replies]
        else:
            calls = {placed.users.address: its for placed, its in zip(shards, self._questions, strict=True)}
            answers = self._router.visit(UserBlock.true_query, calls)
        return [
            joined_answers(
                [shards[number].rows for number in numbers], [answers[number] for number in numbers]
            )
            for numbers in self._placement.shards_by_block
        ]

    def _put(self, numbers: Sequence[int], wording: Wording, *, changes_state: bool) -> list[Any]:
        shards = self._placement.shards
        messages = {shards[number].users.address: wording(*self._questions[number]) for number in numbers}
        return self._messenger.put(messages, changes_state=changes_state)


class HostedSurvey(UserSurvey):
    """Of a large problem. After the offers, only link vectors go to the blocks and come back."""

    def __init__(self, placement: Placement, messenger: Messenger, offers: Floats, asking: Asking | None):
        super().__init__(placement, messenger, offers, asking)
        own = {address: offers[block.routes] for address, block in placement.hosted_blocks.items()}
        self._router.begin_survey(BlockCall(HostedBlock.begin, own=own))

    def load(self, link_time: Floats) -> Loaded:
        if self._is_first and self.has_cells:
            self._router.move_blocks(BlockCall(HostedBlock.pose, (link_time,)))
        wording = self._wording()
        clock = self._messenger.survey_clock() if wording else self._messenger.clock
        call = BlockCall(HostedBlock.load, (link_time, wording, clock), is_summed=True)
        return self._loaded(self._router.move_blocks(call, clock, changes_users=self._loading_changes_state))

    def load_typical(self, link_time: Floats) -> Loaded:
        call = BlockCall(HostedBlock.load_typical, (link_time,), is_summed=True)
        return self._loaded(self._router.move_blocks(call))

    def _loaded(self, sums: Floats) -> Loaded:
        responses = _HostedResponses(self._messenger, self._router.block_moves)
        return Loaded(np.ascontiguousarray(sums[:, :-1]), sums[:, -1], NetworkResponse(responses))

    def _put(self, numbers: Sequence[int], wording: Wording, *, changes_state: bool) -> list[Any]:
        addresses = [self._placement.shards[number].users.address for number in numbers]
        clock = self._messenger.survey_clock()
        call = BlockCall(HostedBlock.put, (wording, clock, frozenset(addresses)))
        by_block = self._router.move_blocks(call, clock, changes_users=changes_state, is_loading=False)
        answers = {address: answer for block in by_block for address, answer in block.items()}
        return [answers[address] for address in addresses]


@dataclass(frozen=True, eq=False)
class _HostedResponses:
    messenger: Messenger
    loading: int  # the router's `block_moves` when the blocks were loaded

    def total(self, method: str, *arguments: Any) -> Floats:
        return np.asarray(self._ask(BlockCall(HostedBlock.apply, (method, *arguments), is_summed=True)))

    def each(self, method: str, *arguments: Any) -> list[Floats]:
        return list(self._ask(BlockCall(HostedBlock.apply, (method, *arguments))))

    def _ask(self, call: BlockCall) -> Any:
        router = self.messenger.router
        if router.block_moves != self.loading:
            raise RuntimeError(
                "the blocks keep only the responses at the last equilibrium; solve this one again"
            )
        return router.ask_blocks(call)
