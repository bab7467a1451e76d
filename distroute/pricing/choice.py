"""Route shares from route costs. Routes run along the first axis."""

import numpy as np
from scipy.special import ndtr

from distroute.arrays import Floats

_REACH = 8.0  # standard deviations


def logit(cost: Floats, theta: float) -> Floats:
    weight = cost.min(axis=0) - cost
    weight *= theta
    np.exp(np.maximum(weight, -600.0, out=weight), out=weight)  # the floor avoids subnormal numbers
    weight /= weight.sum(axis=0)
    return weight


def probit(cost: Floats, sigma: float) -> Floats:
    """The chance that each route is the cheapest, under independent normal noise."""
    excess = np.minimum((cost - cost.min(axis=0)) / sigma, 25.0)
    if len(cost) == 2:
        return ndtr((excess[::-1] - excess) / np.sqrt(2))
    # Integrate over the least noisy cost. On so smooth an integrand the trapezoid rule is good to 1e-11.
    weight = np.zeros_like(excess)
    for least in np.arange(-_REACH, _REACH, 0.8 / np.sqrt(len(cost))):
        margin = excess - least
        dearer = ndtr(margin)
        weight += np.exp(-0.5 * margin**2) / dearer * dearer.prod(axis=0)
    return weight / weight.sum(axis=0)
