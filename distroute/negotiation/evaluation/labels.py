"""What the offers bring to each kind of user that a behaviour labels."""

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.negotiation.users.behaviour import Behaviour

_MOST_LABELS = 1000
_MEANS = ("gain", "incentive", "time", "baseline_time")

LabelSums = list[tuple[str, Floats]]  # labels, each with a number of users and their sums of `_MEANS`


def has_labels(behaviour: Behaviour) -> bool:
    return type(behaviour).labels is not Behaviour.labels


def label_sums(behaviour: Behaviour, by_user: Sequence[Floats]) -> LabelSums:
    """`by_user` has each of `_MEANS` for the behaviour's users."""
    names, label = np.unique(_checked_labels(behaviour), return_inverse=True)
    if len(names) > _MOST_LABELS:
        raise ValueError(f"labels() gives over {_MOST_LABELS:,} labels; give one for each kind of user")
    totals = np.column_stack([np.bincount(label), *(np.bincount(label, values) for values in by_user)])
    return list(zip(names.tolist(), totals, strict=True))


def label_table(parts: Iterable[tuple[str, Floats]]) -> pl.DataFrame:
    sums: dict[str, Floats] = {}
    for name, total in parts:
        sums[name] = sums.get(name, 0) + total
    rows = [(name, int(total[0]), *(total[1:] / total[0])) for name, total in sorted(sums.items())]
    schema = {"label": pl.String, "users": pl.Int64} | dict.fromkeys(_MEANS, pl.Float64)
    return pl.DataFrame(rows, schema, orient="row")


def _checked_labels(behaviour: Behaviour) -> np.ndarray:
    labels = np.asarray(behaviour.labels())
    users = len(behaviour.beta)
    if labels.shape not in ((users,), (users, 1)):
        raise ValueError(
            f"what labels returns has the shape {labels.shape}, and not one for each of {users} users"
        )
    return labels.ravel().astype(str)
