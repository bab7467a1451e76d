"""How users answer offers and times. Logit is the default, and a subclass may do otherwise."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.negotiation.users.responses import Sums, logit_by_user
from distroute.numerics.draws import uniform_by_number

_STEP = 1e-6  # of the finite differences, in utility
_JUMP = 1e3  # a derivative of a share in utility that no smooth behaviour has


class Traits(NamedTuple):
    """What some users with equally many routes know of themselves."""

    number: Ints
    beta: Floats  # (users,)
    scale: float
    utility: Floats  # (users, routes)
    free_flow_time: Floats
    seed: int


class Behaviour:
    """How a batch of users with equally many routes answers offers and times.

    A subclass overrides `choose`, `answer` or both. Each takes (users, routes) arrays of money and of time,
    and returns each user's probability of each route. It must be smooth in both, and must keep no state: the
    platform makes an object for each batch, and calls it many times to find equilibria and derivatives.

    Attributes:
        beta: Each user's money per unit of time, as a (users, 1) column.
        number: Each user's place among all users, from 0, as a column.
        scale: The logit scale, in utility per unit of money.
        utility: The (users, routes) utility that depends on neither offers nor times.
        free_flow_time: The (users, routes) times on an empty network.
    """

    def __init__(self, traits: Traits):
        self._traits = traits
        self.beta = traits.beta[:, None]
        self.scale = traits.scale
        self.utility = traits.utility
        self.free_flow_time = traits.free_flow_time

    @cached_property
    def number(self) -> Ints:
        return self._traits.number[:, None]

    def choose(self, offer: Floats, time: Floats) -> Floats:
        """What the users do on the road."""
        return self.logit(offer - self.beta * time)

    def answer(self, offer: Floats, time: Floats) -> Floats:
        """What the users tell their group that they would do. By default it is the truth."""
        return self.choose(offer, time)

    def labels(self) -> np.ndarray:
        """A name for each user's kind, such as "liar". If it is overridden, the result has `label_gains`."""
        return np.full(len(self.beta), "all")

    def logit(self, worth: Floats) -> Floats:
        """The logit probabilities when each route is worth this much money, beside its `utility`."""
        return self.logit_and_logsum(worth)[0]

    def draw(self, name: str) -> Floats:
        """A (users, 1) column of draws from [0, 1), fixed by the seed, the user and the name."""
        return uniform_by_number(f"{self._traits.seed} behaviour {name}", self._traits.number)[:, None]

    def logit_and_logsum(self, worth: Floats) -> tuple[Floats, Floats]:
        """As `logit`, with each user's log-sum. A worth that is not a number is a ValueError."""
        utility = np.ascontiguousarray(self.scale * worth + self.utility)
        if np.isnan(utility.max(initial=0.0)):
            raise ValueError("a route's worth is not a number")
        return logit_by_user(utility)


Choice = Callable[[Floats, Floats], Floats]


def probabilities(choice: Choice, offer: Floats, time: Floats) -> Floats:
    """The checked answer of `choose` or `answer`."""
    shares = np.asarray(choice(offer.copy(), time.copy()), dtype=float)
    if shares.shape != offer.shape:
        cause = f"has the shape {shares.shape}, not (users, routes) = {offer.shape}"
    elif not ((shares >= 0).all() and np.allclose(shares.sum(axis=1), 1, rtol=0, atol=1e-9)):
        cause = "is not a probability for each route: each user's must be 0 or more and add up to 1"
    else:
        return shares
    raise BadChoiceError(choice, cause)


class BadChoiceError(ValueError):
    def __init__(self, choice: Choice, cause: str):
        owner = type(choice.__self__)  # type: ignore[attr-defined]
        own = choice if choice.__code__ is not Behaviour.answer.__code__ else owner.choose
        super().__init__(f"what {own.__name__} returns {cause}")
        self.origin = f"{own.__code__.co_filename}, line {own.__code__.co_firstlineno}"


def response_rows(choice: Choice, offer: Floats, time: Floats, scale: float, beta: Floats) -> Floats:
    """Each user's row of `Sums`, in units of utility, with the derivatives by finite differences."""
    shares = probabilities(choice, offer, time)
    at = Sums(offer.shape[1])
    unit = np.eye(at.routes)
    first, second = np.triu_indices(at.routes, 1)
    time_step = _STEP / np.maximum(beta, 1e-6 * beta.max(initial=0) + 1e-12)[:, None]
    # [q, user, p]: the change in the share of p for a unit of utility, or of scaled time, on q.
    by_offer = np.array([choice(offer + _STEP / scale * q, time.copy()) - shares for q in unit]) / _STEP
    by_time = (
        np.array([choice(offer.copy(), time + time_step / scale * q) - shares for q in unit]) / time_step
    )
    if np.abs(by_offer).max(initial=0) > _JUMP and not np.array_equal(
        shares, probabilities(choice, offer, time)
    ):
        raise BadChoiceError(choice, "differs from call to call; take random numbers from self.draw(name)")
    delay = scale * (time - time.min(axis=1, keepdims=True))
    trip = (shares * delay).sum(axis=1, keepdims=True)
    shifts = [np.maximum(d[first, :, second] + d[second, :, first], 0).T / 2 for d in (-by_offer, by_time)]
    return np.hstack([shares, *shifts, *(trip * (d * delay).sum(axis=2).T for d in (by_offer, by_time))])
