"""What a radio adds to the operator's search for an equilibrium."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from actors.radio.cell_link import LEAST_TOLERANCE
from coordinator.rounds.hosting.placement import Placement
from distroute.arrays import Floats
from distroute.negotiation.equilibrium.solve import OfferEquilibrium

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
    placement: Placement,
    budget: float,
) -> OfferEquilibrium | None:
    """The offers scaled down until they fit the budget whatever the betas of those who were never heard.

    Each route is counted with the largest of its flows under their estimated, least and greatest betas.
    The result is None if the offers fit as they are.
    """
    radio = placement.settings.radio
    allowance = 1.0
    if radio and (radio.has_cells or radio.loss or radio.jitter):
        allowance += _ROUNDING if placement.user_model.is_logit else 2 * LEAST_TOLERANCE
    margin = _ROUNDING
    is_scaled = False
    while True:
        points = []
        paid_flows = []
        for lean in (0, -1, 1):
            points.append(solve(offers, start=flow, lean=lean))
            paid_flows.append(points[-1].responses.paid_route_flows())
        by_block = zip(placement.blocks, zip(*paid_flows, strict=True), strict=True)
        paid = allowance * sum(
            float(np.vdot(offers[block.routes], np.max(flows, axis=0))) for block, flows in by_block
        )
        if paid <= budget:
            return points[0] if is_scaled else None
        margin = min(4 * margin, 1.0)
        offers = (1 - margin) * budget / paid * offers
        flow = points[0].flow
        is_scaled = True
