"""A survey: the search for the equilibrium under one set of offers, as the blocks of pairs take part in it.

The solver sends link times, and each block times its routes, asks its users and keeps their response. All
that comes back is a sum over the blocks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from distroute.arrays import Floats
from distroute.negotiation.equilibrium.adjoint import BlockResponse, NetworkResponse
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.equilibrium.slot_blocks import SlotBlock
from distroute.negotiation.equilibrium.slot_survey import SlotSurvey
from distroute.negotiation.problem import Problem
from distroute.negotiation.users.responses import Sums, sum_responses
from distroute.negotiation.users.views import ResponseSums, as_rows, by_view, utility_terms

# A question is a block's (pairs, routes) offers and (views, pairs, routes) times. Its answer is the users'
# sums and their surplus by view; see `LogitUsers.query`.
Question = tuple[Floats, Floats]
Answer = tuple[Floats, Floats]
Query = Callable[[list[Floats], list[Floats]], list[Answer]]  # takes all blocks' offers, and their times


class Loaded(NamedTuple):
    """What all users do at some link times."""

    flow: Floats  # (views, links)
    surplus: Floats  # by view
    responses: NetworkResponse


class Survey(Protocol):
    offers: Floats  # by route

    def load(self, link_time: Floats) -> Loaded:
        """Ask the users at these (views, links) times."""

    def load_typical(self, link_time: Floats) -> Loaded:
        """As `load`, but each block answers for its users; see `BlockSurvey.typical_answer`."""


class BlockSurvey:
    """One block's part: `question`, then `take` with the users' answer, at each loading."""

    def __init__(self, block: PairBlock, offer: Floats, scales: Floats):
        self.block = block
        self._offer = offer
        self._scales = scales
        self.response: BlockResponse
        self._typical: tuple[Floats, Floats] | None = None

    def question(self, link_time: Floats) -> Question:
        return self._offer, by_view(self.block.rows_along_routes(link_time), len(self._scales))

    def take(self, question: Question, answer: Answer, *, is_typical: bool = False) -> tuple[Floats, Floats]:
        """Keep the response, and return its (views, links) flows and its surplus."""
        sums, surplus = answer
        if not is_typical and self._typical is None:
            self._typical = _typical_users(sums)
        response = ResponseSums.of(sums, self._scales)
        self.response = BlockResponse(self.block, self._offer, as_rows(question[1]), response)
        return self.response.flow(), surplus

    def typical_answer(self, question: Question) -> Answer:
        """As if all users of a pair and segment had the weight of time that their first answer showed."""
        assert self._typical
        size, beta = self._typical
        views, segments, pairs = size.shape
        routes = self._offer.shape[1]
        utility, time = utility_terms(*question, self._scales, self.block.fixed_utility)
        utility = utility[:, :segments].reshape(-1, routes)
        time = np.repeat(time, segments, axis=0).reshape(-1, routes)
        beta = beta.ravel()
        sums = sum_responses(np.arange(len(beta) + 1), beta, utility, time, np.zeros(len(beta), dtype=bool))
        surplus = size.ravel() * np.logaddexp.reduce(utility - beta[:, None] * time, axis=1) / beta
        sums = size[..., None] * sums.reshape(views, segments, pairs, -1)
        return sums, surplus.reshape(views, -1).sum(axis=1)


def _typical_users(sums: Floats) -> tuple[Floats, Floats]:
    """The (views, segments, pairs) numbers of users, and their weights of time."""
    at = Sums.of_width(sums.shape[-1])
    size, by_time, overlap = (
        sums[..., part].sum(axis=-1) for part in (at.flow, at.time_shift, at.offer_shift)
    )
    return size, np.maximum(by_time / np.maximum(overlap, 1e-300), 1e-6)


def block_survey(block: PairBlock, offer: Floats, scales: Floats) -> Any:
    """A `BlockSurvey`, or its like for a peak."""
    return (
        SlotSurvey(block, offer, scales)
        if isinstance(block, SlotBlock)
        else BlockSurvey(block, offer, scales)
    )


class LocalSurvey:
    """The blocks are in this process, and reach their users through `query`."""

    def __init__(self, problem: Problem, blocks: Sequence[PairBlock], offers: Floats, query: Query):
        self.offers = offers
        self._blocks = [block_survey(block, offers[block.routes], problem.view_scales) for block in blocks]
        self._query = query

    def load(self, link_time: Floats) -> Loaded:
        questions = [block.question(link_time) for block in self._blocks]
        answers = self._query([offer for offer, _ in questions], [time for _, time in questions])
        return self._taken(questions, answers, is_typical=False)

    def load_typical(self, link_time: Floats) -> Loaded:
        questions = [block.question(link_time) for block in self._blocks]
        answers = list(map(BlockSurvey.typical_answer, self._blocks, questions))
        return self._taken(questions, answers, is_typical=True)

    def _taken(self, questions: list[Question], answers: list[Answer], *, is_typical: bool) -> Loaded:
        taken = [
            block.take(question, answer, is_typical=is_typical)
            for block, question, answer in zip(self._blocks, questions, answers, strict=True)
        ]
        flow, surplus = (np.sum(parts, axis=0) for parts in zip(*taken, strict=True))
        return Loaded(flow, surplus, NetworkResponse(_LocalResponses([its.response for its in self._blocks])))


@dataclass(frozen=True, eq=False)
class _LocalResponses:
    blocks: Sequence[BlockResponse]

    def each(self, method: str, *arguments: Any) -> list[Floats]:
        return [getattr(block, method)(*arguments) for block in self.blocks]

    def total(self, method: str, *arguments: Any) -> Floats:
        first, *others = self.each(method, *arguments)
        return sum(others, first)
