"""What passes between the coordinator, the gateway of a block of OD groups, and those groups.

A round is `for_groups` at the gateway, `step` at the groups, the users' answers, `propose` at the groups
and `summed` at the gateway. What passes between gateway and groups has a row for each group, so that a
radio can lose or delay it. `GroupBlock` has these steps for routes, and `SlotGroupBlock` for a peak.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.solvers.link_admm.group_variables import Copies

Rows = dict[str, np.ndarray]  # each with a row for each group
Record = TypeVar("Record", bound=tuple[Floats, ...])

NO_MATRICES: Sequence[Any] = [np.zeros((2, 0), dtype=np.int32), np.zeros(0)] * 2  # of a `Proposal`
_BY_ROUTE = ("price", "time", "flow", "weight")
_IN_COLUMNS = ("slopes", "totals", "moments")


@dataclass(frozen=True, eq=False)
class Programme:
    """What groups know of the programme."""

    value_of_time: float
    scales: Floats  # the logit scale of each view
    budget_per_user: float | None
    is_matrix_free: bool = False  # whether the projection asks for products in place of matrices


class OpeningPoint(NamedTuple):
    """An equilibrium with its exact prices, from which the rounds begin. Link values are (views, links)."""

    time: Floats
    price: Floats
    curvature: Floats  # of the objective in each link's flow, as far as it is steep
    budget_price: float
    view_weight: Floats
    site_weight: Floats  # (views, site groups)
    site_mean: Floats
    sensitivity: Floats
    penalty_factor: float


class Consensus(NamedTuple):
    """What the coordinator sends the groups in a round."""

    time: Floats
    price: Floats
    curvature: Floats  # of the objective in each link's flow, as far as it is steep
    budget_price: float
    view_weight: Floats
    site_weight: Floats
    site_mean: Floats
    penalty_factor: float
    notable_change: float  # per user and round; above it, a group's oscillation matters
    refresh: bool  # whether penalties are set anew
    momentum: float


class Proposal(NamedTuple):
    """A block's proposals. Link values are (views, the block's links, then the site groups)."""

    flow: Floats
    pull: Floats
    curvature: Floats  # of the groups' terms in each link's time
    totals: Floats  # (views, 4): payments, multipliers times gaps, gaps, changes
    spending: Floats  # the payments at a budget price of 0, and their fall per unit of that price
    site_moments: Floats  # (views, site groups, 3): users, their time, its squares
    # Upper triangles of the projection's matrices, over the flattened link values; empty between refreshes.
    # A matrix-free projection gets their diagonals alone.
    flow_cells: Ints
    flow_values: Floats
    time_cells: Ints
    time_values: Floats


@dataclass(frozen=True, eq=False)
class Gateway:
    """A block's values have a row for each pair and view, and travel with a row for each group."""

    block: PairBlock
    programme: Programme

    @property
    def _views(self) -> int:
        return len(self.programme.scales)

    @property
    def _sizes(self) -> Floats:
        """The users of each row."""
        return np.repeat(self.block.sizes, self._views).astype(float)

    def _by_group(self, rows: Rows) -> Rows:
        return {name: values.reshape(len(self.block.pairs), -1) for name, values in rows.items()}

    def _by_row(self, by_group: Rows) -> Rows:
        count = len(self.block.pairs) * self._views
        shapes = dict.fromkeys(_BY_ROUTE, self.block.shape[1:]) | dict.fromkeys(_IN_COLUMNS, (-1,))
        return {
            name: values.reshape(count, *shapes.get(name.removesuffix("_multiplier"), ()))
            for name, values in by_group.items()
            if name != "ack"
        }

    def _proposed(self, proposed: Copies, multiplier: Copies, **others: Floats) -> Rows:
        """What each group tells the gateway."""
        multipliers = {f"{name}_multiplier": values for name, values in multiplier._asdict().items()}
        return self._by_group(proposed._asdict() | multipliers | others)

    def _proposal(
        self, rows: Rows, paid_slope: Floats, terms: Sequence[Floats], matrices: Sequence[Any]
    ) -> Proposal:
        """`terms` are its flow, pull and curvature. The rest follows from the `rows` that were proposed."""
        # agreed payments = proposed payments + paid_slope (multiplier - the budget's price)
        wanted = (rows["paid"] + paid_slope * rows["paid_multiplier"])[:: self._views].sum()
        flow, pull, curvature = terms
        return Proposal(
            flow,
            pull,
            curvature,
            np.einsum("wvc->vc", rows["totals"].reshape(-1, self._views, 4)),
            np.array([wanted, paid_slope.sum()]),
            self.block.rows_onto_sites(rows["moments"]),
            *matrices,
        )


def copied(record: Record) -> Record:
    return type(record)(*(values.copy() for values in record))


def copy_rows(values: Floats, new: Floats, rows: Flags) -> None:
    if rows.all():
        values[...] = new
    else:
        values[rows] = new[rows]


def add_momentum(agreed: Sequence[Floats], last: Sequence[Floats], momentum: float, rows: Flags) -> None:
    """These rows aim beyond what was agreed, by a share of its move since the `last` values."""
    for values, before in zip(agreed, last, strict=True):
        ahead = values + momentum * (values - before)
        copy_rows(before, values, rows)
        copy_rows(values, ahead, rows)
