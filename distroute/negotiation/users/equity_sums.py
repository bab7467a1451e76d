"""The users' sums as whole matrices and gradients, in money and time, for a protocol's author."""

from typing import NamedTuple, Self

import numpy as np

from distroute.arrays import Floats
from distroute.negotiation.users.responses import Sums


def shift_matrix(shift: Floats, routes: int) -> Floats:
    """The (pairs, routes, routes) derivatives of flow in utility, from the shift between each couple."""
    first, second = np.triu_indices(routes, 1)
    difference = np.eye(routes)[first] - np.eye(routes)[second]
    return np.einsum("wc,cp,cq->wpq", shift, difference, difference, optimize=True)


class EquitySums(NamedTuple):
    """Sums over each pair's users of their expected times T, from which inequity is made.

    A site group of n users has the inequity 2 (n sum T^2 - (sum T)^2). The derivatives of `squares` hold
    for pairs that head for a site. All are exact for logit users, and `total` for any.

    Attributes:
        total: The sum of T, by pair.
        squares: The sum of T^2, by pair.
        squares_by_offer: The (pairs, routes) derivatives of `squares` in each route's offer.
        squares_by_time: Those in each route's time.
    """

    total: Floats
    squares: Floats
    squares_by_offer: Floats
    squares_by_time: Floats

    @classmethod
    def of(cls, sums: Floats, time: Floats, scale: float) -> Self:
        """From one view's (segments, pairs, width) `Sums`, which were answered at these route times."""
        at = Sums.of_width(sums.shape[-1])
        participants = sums[0]
        everyone = sums.sum(axis=0)
        quickest = time.min(axis=1, keepdims=True)

        def times(shift: Floats) -> Floats:
            return np.einsum("wpq,wq->wp", shift_matrix(shift, at.routes), time)

        # With f a user's preferences: sum T f = (diag(flow) - S) t, where S = sum (diag f - f f').
        weighted = everyone[:, at.flow] * time - times(everyone[:, at.offer_shift])
        # The last columns hold sum (T - quickest) dT through f, in scaled time. Add quickest * sum dT.
        by_offer = participants[:, -2 * at.routes : -at.routes] / scale
        by_offer += quickest * scale * times(participants[:, at.offer_shift])
        by_time = everyone[:, -at.routes :] / scale - quickest * scale * times(everyone[:, at.time_shift])
        return cls(
            total=(everyone[:, at.flow] * time).sum(axis=1),
            squares=(weighted * time).sum(axis=1),
            squares_by_offer=2 * by_offer,
            squares_by_time=2 * (by_time + weighted),
        )
