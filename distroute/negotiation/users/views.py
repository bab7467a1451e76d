"""From money and time to the users' utilities, and from the users' sums back again.

A view is one guess of the logit scale: the stated one, then one for each factor of `hedge`. Segment 0 is
the users who take part, and segment 1, if there is one, those who are offered nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from distroute.arrays import Flags, Floats, Ints, offsets
from distroute.negotiation.users.responses import Sums, sum_responses, sum_responses_and_surplus, time_moments


def utility_terms(
    offer: Floats, time: Floats, scales: Floats, fixed_utility: Floats
) -> tuple[Floats, Floats]:
    """What the logit kernel takes in place of offers and times.

    `offer` is (pairs, routes) and `time` is (views, pairs, routes). The result is the utility apart from
    time, (views, 2 segments, pairs, routes), and the scaled times.
    """
    scale = scales[:, None, None]
    utility = np.empty((len(scales), 2, *offer.shape))
    utility[:, 0] = scale * offer + fixed_utility
    utility[:, 1] = fixed_utility
    return utility, scale * time


@dataclass(frozen=True, eq=False)
class LogitUsers:
    """The users of a block of pairs, segment by segment."""

    segments: tuple[tuple[Ints, Floats], ...]  # where each pair's users start, and their betas
    scales: Floats
    fixed_utility: Floats  # (pairs, routes)
    at_site: Flags

    @staticmethod
    def split(start: Ints, beta: Floats, kept: list[Flags]) -> tuple[tuple[Ints, Floats], ...]:
        """One segment for each selection of the users, of whom pair w has `start[w]:start[w + 1]`."""
        return tuple((start, beta) if some.all() else (offsets(some)[start], beta[some]) for some in kept)

    def respond(self, offer: Floats, time: Floats) -> Floats:
        """The sums, (views, segments, pairs, `Sums.width`), in units of utility."""
        utility, time = utility_terms(offer, time, self.scales, self.fixed_utility)
        return np.array(
            [
                [sum_responses(*users, own[s], scaled, self.at_site) for s, users in enumerate(self.segments)]
                for own, scaled in zip(utility, time, strict=True)
            ]
        )

    def query(self, offer: Floats, time: Floats) -> tuple[Floats, Floats]:
        """The sums, and each view's surplus in units of scaled time."""
        utility, time = utility_terms(offer, time, self.scales, self.fixed_utility)
        answers = [
            [
                sum_responses_and_surplus(*users, own[s], scaled, self.at_site)
                for s, users in enumerate(self.segments)
            ]
            for own, scaled in zip(utility, time, strict=True)
        ]
        sums = np.array([[sums for sums, _ in view] for view in answers])
        return sums, np.array([sum(surplus for _, surplus in view) for view in answers])


class ResponseSums(NamedTuple):
    """A block's sums in money and time, with a row for each pair and view: pair w has rows w * views + v."""

    sums: Floats  # of all users, as `Sums`, but `offer_shift` stays the plain sum of f_p f_q
    paid_flow: Floats  # the participants' flow
    offer_shift: Floats
    paid_time_shift: Floats  # the participants' part of `time_shift`

    @classmethod
    def of(cls, sums: Floats, scales: Floats) -> Self:
        """From the users' (views, segments, pairs, width) sums."""
        at = Sums.of_width(sums.shape[-1])
        scale = scales[:, None, None]
        paid = sums[:, 0]
        total = sums.sum(axis=1)
        squares = slice(at.time_shift.stop, at.time_shift.stop + at.routes)
        if sums.shape[1] > 1:
            total[..., squares] = paid[..., squares]
        if (scales != 1).any():
            total[..., at.time_shift] *= scale
            total[..., squares.start :] /= scale
        parts = total, paid[..., at.flow], scale * paid[..., at.offer_shift], scale * paid[..., at.time_shift]
        return cls(*map(as_rows, parts))

    @property
    def at(self) -> Sums:
        return Sums(self.paid_flow.shape[1])

    @property
    def flow(self) -> Floats:
        return self.sums[:, self.at.flow]

    @property
    def overlap(self) -> Floats:
        return self.sums[:, self.at.offer_shift]

    @property
    def time_shift(self) -> Floats:
        return self.sums[:, self.at.time_shift]

    def moments(self, time: Floats) -> Floats:
        """By row: the number of users, the sum of their expected times, and the sum of the squares."""
        return time_moments(self.sums, time)


def as_rows(values: Floats) -> Floats:
    """From (views, pairs, ...) to a row for each pair and view."""
    return np.ascontiguousarray(values.swapaxes(0, 1)).reshape(
        len(values) * values.shape[1], *values.shape[2:]
    )


def by_view(rows: Floats, views: int) -> Floats:
    """The reverse of `as_rows`."""
    return np.ascontiguousarray(rows.reshape(len(rows) // views, views, *rows.shape[1:]).swapaxes(0, 1))
