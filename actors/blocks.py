"""A block of pairs that lives on a host with its users, so that only link vectors travel in a survey."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from actors.messages import Message, SummedMessage
from actors.radio.hops import Clock
from actors.users import UserBlock, joined_answers
from distroute.arrays import Floats
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.equilibrium.survey import BlockSurvey, Question, block_survey

BLOCKS = "blocks"

Wording = Callable[[Floats, Floats], Message]  # the message that puts some offers and times to users


class BlockSum(SummedMessage):
    kind = "platform.BlockSum"
    values: Floats


class BlockCall(NamedTuple):
    """`operation(block, *common)` on every `HostedBlock`."""

    operation: Callable[..., Any]
    common: tuple[Any, ...] = ()
    own: Mapping[str, Any] | None = None  # by address: a first argument of the block's own
    is_summed: bool = False  # whether the values are added up, or all returned


class HostedBlock:
    """`shards` are its users, each with the rows of its pairs. A survey is `begin`, and then many `load`s."""

    def __init__(self, address: str, block: PairBlock, shards: Sequence[tuple[slice, UserBlock]]):
        self.address = address
        self.block = block
        self.shards = shards
        self._survey: BlockSurvey
        self._question: Question

    def links(self) -> np.ndarray:
        return self.block.links

    def begin(self, offer: Floats) -> None:
        scales = self.shards[0][1].shard.user_model.scales
        self._survey = block_survey(self.block, np.array(offer), np.array(scales))

    def pose(self, link_time: Floats) -> None:
        """Time the routes, for `put`."""
        self._question = self._survey.question(link_time)

    def put(self, wording: Wording, clock: Clock, to: Collection[str] | None = None) -> dict[str, Any]:
        """Put the last question to the shards, or `to` some, and return their answers by address."""
        offer, time = self._question
        return {
            users.address: users.answer(wording(offer[rows], time[:, rows]), clock)
            for rows, users in self.shards
            if to is None or users.address in to
        }

    def load(self, link_time: Floats, wording: Wording | None, clock: Clock) -> Floats:
        """By view, the link flows and then the surplus. Without a `wording` it sees what users really do."""
        self.pose(link_time)
        offer, time = self._question
        if wording is None:
            answers = [users.true_query(offer[rows], time[:, rows]) for rows, users in self.shards]
        else:
            answers = [(answer.sums, answer.surplus) for answer in self.put(wording, clock).values()]
        answer = joined_answers([rows for rows, _ in self.shards], answers)
        return np.column_stack(self._survey.take(self._question, answer))

    def load_typical(self, link_time: Floats) -> Floats:
        question = self._survey.question(link_time)
        answer = self._survey.typical_answer(question)
        return np.column_stack(self._survey.take(question, answer, is_typical=True))

    def apply(self, method: str, *arguments: Any) -> Any:
        """A method of `BlockResponse`, on the response to the last loading."""
        return getattr(self._survey.response, method)(*arguments)
