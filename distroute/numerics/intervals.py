"""Confidence intervals for the mean of independent runs."""

import math

from distroute.arrays import Floats


def mean_and_interval(values: Floats) -> tuple[float, float, float]:
    """The mean, and Student's 95% interval for it; NaN for the interval of one value."""
    from scipy.special import stdtrit

    mean, count = float(values.mean()), len(values)
    half = stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan
    return mean, float(mean - half), float(mean + half)
