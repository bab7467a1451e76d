"""What a radio adds to the operator's search for an equilibrium."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from actors.radio.cell_link import LEAST_TOLERANCE
from distroute.arrays import Floats
from distroute.negotiation.equilibrium.solve import OfferEquilibrium
from distroute.negotiation.settings import RadioSettings

MOST_CORRECTIONS = 12  # solves that follow a first one, while users still correct their predictors
_MOST_REPEATS = 8  # of a poll, for those who have not been heard
_ROUNDING = 1e-6  # of the payments, from the encoding of a logit user's answer


def poll_users(
    put: Callable[[Sequence[int], bool], list[Any]], is_split: Sequence[bool], everyone: bool
) -> bool:
    """Poll, and repeat while that reaches someone new. Returns whether anyone corrected its predictor.

    `put` takes the shards to poll and whether to ask everyone. Shards that share a pair are polled together.
    """
    shards: Sequence[int] = range(len(is_split))
    corrected = False
    for repeat in range(1 + _MOST_REPEATS):
        answers = put(shards, everyone and not repeat)
        corrected |= any(answer.corrected for answer in answers)
        if not any(answer.awaited for answer in answers) or not any(answer.newly_heard for answer in answers):
            break
        shards = [
            shard for shard, answer in zip(shards, answers, strict=True) if answer.awaited or is_split[shard]
        ]
    return corrected


def surely_within_budget(
    offers: Floats,
    flow: Floats,
    solve: Callable[..., OfferEquilibrium],
    budget: float,
    radio: RadioSettings,
    is_logit: bool,
) -> OfferEquilibrium | None:
    """The offers scaled down until they fit the budget whatever the betas of those who were never heard.

    Each route is counted with the largest of its flows under their estimated, least and greatest betas.
    The result is None if the offers fit as they are.
    """
    allowance, margin, scaled = 1.0, _ROUNDING, False
    if radio.has_cells or radio.loss or radio.jitter:
        allowance += _ROUNDING if is_logit else 2 * LEAST_TOLERANCE
    while True:
        points = [solve(offers, start=flow, lean=lean) for lean in (0, -1, 1)]
        views, paid = len(flow), 0.0
        for blocks in zip(*(point.responses.blocks for point in points), strict=True):
            most = np.max([its.response.paid_flow[::views] for its in blocks], axis=0)
            paid += allowance * float(np.vdot(blocks[0].offer, most))
        if paid <= budget:
            return points[0] if scaled else None
        margin = min(4 * margin, 1.0)
        offers, flow, scaled = (1 - margin) * budget / paid * offers, points[0].flow, True
