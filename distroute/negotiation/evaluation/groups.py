"""Who gains: the users in groups, by a column of their table or of the demand."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from distroute import limits
from distroute.arrays import Flags, Floats, Ints
from distroute.errors import InputError
from distroute.io.diagnostics import listing
from distroute.io.network_reader import read_pairs, read_volume
from distroute.io.scenario import Scenario
from distroute.io.tables import Table
from distroute.negotiation.problem import Problem
from distroute.negotiation.users.population import Population, Runs
from distroute.network.demand import pair_keys

_MOST_GROUPS = 100_000


class Members(NamedTuple):
    """The group of each of some users."""

    group: Ints
    group_count: int

    def sums(self, paid: Floats, time_saved: Floats, is_worse_off: Flags) -> Floats:
        """(4, groups): the users, and the sums of the three arguments, which have a value for each user."""
        by_user = (np.ones(len(paid)), paid, time_saved, is_worse_off)
        return np.array([np.bincount(self.group, values, self.group_count) for values in by_user])


@dataclass(frozen=True, eq=False)
class UserGroups:
    """Parties never see this; it serves the evaluation alone."""

    column: str
    names: pl.Series  # null for the users whose cell is blank
    group_of: Callable[[Ints], Ints]  # by the users' numbers
    users: Population

    def members(self, runs: Runs) -> Members:
        return Members(self.group_of(runs.numbers), len(self.names))

    def labels(self, runs: Runs) -> pl.Series:
        return self.names.gather(self.group_of(runs.numbers)).alias(self.column)

    def among(self, users: Population) -> Self:
        """The groups of the users who have stayed."""
        if len(users) == len(self.users):
            return self
        return replace(self, group_of=self.group_of(_rows_of(users.ids, self.users.ids)).take, users=users)

    def table(self, sums: Floats, minute: float) -> pl.DataFrame:
        """From the total of `Members.sums`. `minute` is in the network's unit of time."""
        users, paid, time_saved, worse_off = sums[:, sums[0] > 0]
        return pl.DataFrame(
            {
                "group": self.names.filter(sums[0] > 0),
                "users": users.astype(np.int64),
                "share_of_users": users / users.sum(),
                "payments": paid,
                "share_of_payments": paid / (paid.sum() or 1.0),
                "minutes_saved": time_saved / minute,
                "minutes_saved_per_user": time_saved / minute / users,
                "share_worse_off": worse_off / users,
            }
        )


def read_groups(scenario: Scenario, problem: Problem, column: str, seed: int) -> UserGroups:
    users = scenario.optional("users")
    if users is not None and users.has(column):
        names, group = _named(users, column)
        rows = _rows_of(problem.users.ids, users.labels("user_id"))
        return UserGroups(column, names, group[rows].take, problem.users)
    demand = scenario.optional("demand")
    if demand is not None and demand.has(column):
        return _groups_of_demand(demand, problem, column, seed)
    tables = [
        f"{table.name} has {listing(table.columns, 30)}" for table in (users, demand) if table is not None
    ]
    raise InputError(
        f"by = {column!r}: there is no such column of the users or the demand; {'; '.join(tables)}"
    )


def _groups_of_demand(demand: Table, problem: Problem, column: str, seed: int) -> UserGroups:
    """A pair's users are shared among its rows in proportion to their trips, to the nearest user."""
    volume = read_volume(demand)
    demand = demand.take(volume > 0)
    volume = volume[volume > 0]
    names, group = _named(demand, column)
    routes = problem.routes
    keys = pair_keys(routes.origin, routes.destination)
    row_keys = pair_keys(*read_pairs(demand, problem.network))
    if not (has_rows := np.isin(keys, row_keys)).all():
        pair = int(has_rows.argmin())
        ends = [problem.network.node_ids[nodes[pair]] for nodes in (routes.origin, routes.destination)]
        raise InputError(
            f"by = {column!r}: {demand.name} has no trips from {ends[0]!r} to {ends[1]!r}, where listed "
            "users travel; give the table of users that column"
        )
    order = np.argsort(row_keys, kind="stable")
    first_row, end_row = (np.searchsorted(row_keys[order], keys, side) for side in ("left", "right"))
    shift = np.random.default_rng([seed, 5]).uniform(0.001, 0.999, len(keys))
    reached = np.concatenate([[0.0], np.cumsum(volume[order])])
    group_of = partial(_group_by_rank, problem.users.start, shift, reached, first_row, end_row, group[order])
    return UserGroups(column, names, group_of, problem.users)


def _group_by_rank(
    start: Ints, shift: Floats, reached: Floats, first_row: Ints, end_row: Ints, group: Ints, numbers: Ints
) -> Ints:
    """User k of a pair's n takes the trip that lies (k + shift) / n of the way through the pair's rows."""
    pair = np.searchsorted(start, numbers, side="right") - 1
    share = (numbers - start[pair] + shift[pair]) / np.diff(start)[pair]
    low = reached[first_row[pair]]
    row = np.searchsorted(reached, low + share * (reached[end_row[pair]] - low), side="right") - 1
    return group[np.clip(row, first_row[pair], end_row[pair] - 1)]


def _named(table: Table, column: str) -> tuple[pl.Series, Ints]:
    """The column's values in order, the numbers before the words, and each row's place among them."""
    cells = table.text(column).alias("group")
    as_number = pl.col("group").cast(pl.Float64, strict=False)
    names = cells.unique().to_frame().sort(as_number, "group", nulls_last=True)["group"]
    limits.require_within(len(names), _MOST_GROUPS, "groups", table.name, "give --by a coarser column")
    return names, _rows_of(cells.fill_null(""), names.fill_null(""))


def _rows_of(labels: pl.Series, known: pl.Series) -> Ints:
    return labels.replace_strict(known, np.arange(len(known))).to_numpy()
