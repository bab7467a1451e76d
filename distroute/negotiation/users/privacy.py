"""Local differential privacy for beta.

A user draws one noisy beta and answers every message with it. All that follows is post-processing, so the
whole transcript is epsilon-private in beta, however many rounds there are.
"""

import hashlib
from dataclasses import dataclass, field

import numpy as np

from distroute.arrays import Floats, Ints

_RESERVE = 0.05  # of a budget, for each doubling in the range of beta
_BLOCK = 256  # users whose draws come from one hash


@dataclass(frozen=True)
class Privacy:
    beta_range: tuple[float, float]
    epsilon: float
    secret: str = field(repr=False)  # stands for the randomness of the users' own devices


def window_share(epsilon: float) -> float:
    """The window's share of the range, as in the piecewise mechanism of Wang and others (ICDE 2019)."""
    return float(1 / (1 + np.exp(epsilon / 2)))


def spendable_share(beta_range: tuple[float, float], epsilon: float) -> float:
    """Of a budget. The operator holds the rest back, because noisy betas misjudge the payments.

    The error grows with the range over which an answer may stray, and with the share of the users whose
    answer says nothing, which is e^(-epsilon / 2).
    """
    doublings = np.log2(beta_range[1] / beta_range[0]) * min(np.exp((1 - epsilon) / 2), 1.0)
    return float((1 - _RESERVE) ** max(doublings, 1.0))


def noisy_betas(beta: Floats, numbers: Ints, privacy: Privacy) -> Floats:
    """Draws whose logarithm is uniform on the range, but e^epsilon times as likely in a window.

    The window is centred on the clipped true value, and moved inward where it would leave the range. So its
    width, and with it the density's two levels, are the same for everyone.
    """
    low, high = np.log(privacy.beta_range)
    if low == high:
        return np.full(len(beta), privacy.beta_range[0])
    width = window_share(privacy.epsilon)
    place = (np.log(np.clip(beta, *privacy.beta_range)) - low) / (high - low)
    coin, draw = _secret_draws(numbers, privacy).T
    in_window = coin * (1 + width * np.expm1(privacy.epsilon)) >= 1
    noisy = np.where(in_window, np.clip(place - width / 2, 0, 1 - width) + width * draw, draw)
    return np.exp(low + (high - low) * noisy)


def _secret_draws(numbers: Ints, privacy: Privacy) -> Floats:
    """(users, 2) draws from [0, 1), which depend on a user's number and not on where it lives.

    Outside its window a user's answer is its draw, and an ordinary generator's key can be worked out from
    one draw. So these come from a cryptographic hash. Epsilon and the range are part of the key, because
    two answers made from one draw give the true value away.
    """
    key = privacy.secret.encode() + np.array([privacy.epsilon, *privacy.beta_range], "<f8").tobytes()
    blocks, block = np.unique(numbers // _BLOCK, return_inverse=True)
    stream = b"".join(
        hashlib.shake_256(key + number.to_bytes(8)).digest(16 * _BLOCK) for number in blocks.tolist()
    )
    bits = np.frombuffer(stream, "<u8").reshape(-1, _BLOCK, 2)[block, numbers % _BLOCK]
    return (bits >> np.uint64(11)) * 2.0**-53
