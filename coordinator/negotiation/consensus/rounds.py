"""The coordinator's side of a round: send the consensus out, average what comes back, and project."""

from dataclasses import dataclass

import numpy as np

from actors.consensus_admm.messages import CopySums, FirstPreferences, Preferences
from actors.messages import Envelope, Shapes
from actors.party import Mail
from coordinator.negotiation.consensus.placement import Seat
from coordinator.negotiation.post import BreakdownError, Post
from distroute.arrays import Floats
from distroute.negotiation.consensus.cells import Cells, project_rows


@dataclass(frozen=True, eq=False)
class Reading:
    preference: Floats  # the new consensus, with a row for every user, there or not
    gap: float  # between the copies and the consensus that they were stepped from
    silence: int


class Rounds:
    def __init__(self, cells: Cells, floor: float, seats: dict[str, Seat], post: Post):
        self.cells, self.floor, self._seats, self.post = cells, floor, seats, post

    def open(self, attempt: int, preference: Floats, steepness: Floats, site_scales: Floats) -> None:
        mail: Mail = []
        for address, seat in self._seats.items():
            scales = np.zeros((seat.agents, 2)) if seat.sites is None else site_scales[seat.sites]
            mail.append((address, FirstPreferences(attempt, preference[seat.cells], steepness, scales)))
        self.post.exchange(0, mail, self._expected)

    def advance(
        self, round: int, preference: Floats, stiffness: float, sharpness: float, time_per_inequity: float
    ) -> Reading:
        mail: Mail = []
        for address, seat in self._seats.items():
            term = sharpness if seat.sites is None else time_per_inequity
            mail.append((address, Preferences(preference[seat.cells], stiffness, term)))
        answers: list[CopySums] = self.post.exchange(round, mail, self._expected)
        total, weight = np.zeros((2, len(preference)))
        for seat, answer in zip(self._seats.values(), answers, strict=True):
            total[seat.cells] += answer.total
            weight[seat.cells] += answer.weight
        # No one may have been heard yet on the preferences of a user who has just come.
        total, weight = np.where(weight > 0, total, preference), np.where(weight > 0, weight, 1.0)
        nearest = project_rows(self.cells.start, total / weight, weight, self.floor)
        if not np.allclose(self.cells.row_sums(nearest), 1, rtol=0, atol=1e-9):
            raise BreakdownError(f"the copies of round {round} are too far out to be projected")
        return Reading(nearest, sum(a.gap for a in answers), max(a.silence for a in answers))

    def _expected(self, envelope: Envelope) -> Shapes | None:
        seat, message = self._seats.get(envelope.sender), envelope.message
        if seat is None or not isinstance(message, CopySums) or (message.weight < 0).any():
            return None
        return {"total": seat.cells.shape, "weight": seat.cells.shape}
