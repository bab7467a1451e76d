"""The operator's daily question: given today's counts, which tolls go up tomorrow?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distroute.errors import InputError
from distroute.pricing.policy import Policy
from distroute.pricing.problem import checked_state

Counts = Sequence[int | str] | Sequence[Sequence[int | str]]


@dataclass(frozen=True)
class TollOption:
    tolls: list[float]  # what each route pays
    link_tolls: dict[str, float]  # empty unless links are tolled
    probability: float


@dataclass(frozen=True)
class Posting:
    """The tolls to post. Where the policy randomises, they were drawn from several `options`."""

    tolls: list[float]
    link_tolls: dict[str, float]
    options: list[TollOption]


def posting(policy: Policy, counts: Counts, seed: int | None = None) -> Posting:
    """`counts` is today's route counts or, for a policy with memory, those of each day, the latest first."""
    days, memory = _whole_numbers(counts), policy.space.memory
    if len(days) == 1 and len(days[0]) == memory * policy.space.route_count:
        days = np.reshape(days, (memory, -1)).tolist()
    if len(days) != memory:
        raise InputError(
            f"counts: this policy looks at the last {memory} day(s) and {len(days)} were given; "
            "give the counts of each, the latest first"
        )
    history = [checked_state(policy.space.pairs, day, "counts")[:, None] for day in days]
    _, action, probability = policy.options(history)
    actions = policy.actions
    options = [
        TollOption(
            actions.tolls[:, index].tolist(),
            dict(zip(actions.link_ids, actions.link_tolls[:, index].tolist(), strict=True)),
            float(probability[action == index].sum()),
        )
        for index in dict.fromkeys(action.tolist())
    ]
    chosen = options[np.random.default_rng(seed).choice(len(options), p=[o.probability for o in options])]
    return Posting(chosen.tolls, chosen.link_tolls, options)


def _whole_numbers(counts: Any) -> list[list[int]]:
    try:
        days = np.atleast_2d(np.array(counts, dtype=float))
        if days.ndim == 2 and (np.abs(days) < 1e15).all() and (days == days.round()).all():
            return days.astype(np.int64).tolist()
    except (ValueError, TypeError):
        pass
    raise InputError(f"counts {counts}: give whole numbers, one for each route, such as 20,10,20")
