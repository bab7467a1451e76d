"""Local differential privacy for beta.

A user draws one noisy beta and answers every message with it. All that follows is post-processing, so the
whole transcript is epsilon-private in beta, however many rounds there are.
"""

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.numerics.draws import uniform_by_number

# The share of a budget that the operator holds back, since noisy betas misjudge the payments a little.
BUDGET_RESERVE = 0.05


def window_share(epsilon: float) -> float:
    """The window's share of the range, as in the piecewise mechanism of Wang and others (ICDE 2019)."""
    return float(1 / (1 + np.exp(epsilon / 2)))


def noisy_betas(
    beta: Floats, numbers: Ints, limits: tuple[float, float], epsilon: float, seed: int
) -> Floats:
    """Draws whose logarithm is uniform on the range, but e^epsilon times as likely in a window.

    The window is centred on the clipped true value, and moved inward where it would leave the range. So its
    width, and with it the density's two levels, are the same for everyone.
    """
    low, high = np.log(limits)
    if low == high:
        return np.full(len(beta), limits[0])
    width = window_share(epsilon)
    place = (np.log(np.clip(beta, *limits)) - low) / (high - low)
    coin, draw = (uniform_by_number(f"{seed} privacy {name}", numbers) for name in ("coin", "place"))
    in_window = coin * (1 + width * np.expm1(epsilon)) >= 1
    noisy = np.where(in_window, np.clip(place - width / 2, 0, 1 - width) + width * draw, draw)
    return np.exp(low + (high - low) * noisy)
