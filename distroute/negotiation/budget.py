"""Scales offers down until their payments just fit a budget."""

import math
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_MARGIN = 1e-8  # so that payments stay within the budget however they are added up
_UNSPENT = 1e-4  # the share of the budget that scaling may leave
_MOST_TRIALS = 12  # after which any factor that fits is taken, since answers over a radio are noisy


def scaled_to_budget(
    whole: T, budget: float | None, *, payments: Callable[[T], float], scale: Callable[[float, T], T]
) -> T:
    """`whole`, or else the `scale(factor, last trial)` whose `payments` are just within the budget.

    Smaller offers also move fewer users onto the paid routes, so payments P fall faster than the factor f.
    The search is by secants of log P against log f, which is nearly a straight line.
    """
    if budget is None or payments(whole) <= budget * (1 - _MARGIN):
        return whole
    if budget == 0:
        return scale(0.0, whole)
    best: T | None = None
    fitting = 0.0  # the largest factor that is known to fit
    exceeding = factor = 1.0  # the smallest that is known not to
    trial = whole
    paid = payments(whole)
    elasticity = 1.0
    margin = 4 * _MARGIN
    trials = 0
    while best is None or (trials < _MOST_TRIALS and payments(best) < budget * (1 - _UNSPENT)):
        trials += 1
        # f' = f (B / P)^(1 / e), where e = d log P / d log f
        step = ((1 - margin) * budget / paid) ** (1 / elasticity) if paid > 0 else math.inf
        if best is not None and not fitting < factor * step < exceeding:
            step = (fitting + exceeding) / 2 / factor
        factor *= step
        trial = scale(factor, trial)
        paid_before = paid
        paid = payments(trial)
        if paid <= budget * (1 - _MARGIN):
            best = trial
            fitting = factor
        else:
            exceeding = factor
        if best is None:
            margin = min(4 * margin, 1.0)
            continue
        margin = _UNSPENT / 2
        if min(paid, paid_before) > 0 and step != 1:
            elasticity = max(math.log(paid / paid_before) / math.log(step), 0.5)
    return best
