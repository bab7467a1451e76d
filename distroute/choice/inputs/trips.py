"""Observed trips and listed routes: read as link or node sequences, then checked against a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from urllib.parse import unquote

import numpy as np
import polars as pl

from distroute.arrays import Flags, Floats, Ints, offsets, owners
from distroute.choice.problem import Journeys, RecursiveLogit
from distroute.errors import InputError, NoSolutionError
from distroute.io.tables import Table
from distroute.network.demand import pair_keys
from distroute.network.graph import Network

_SHOWN = 5


@dataclass(frozen=True, eq=False)
class Trips:
    ids: pl.Series
    start: Ints  # (trips + 1,)
    links: Ints  # -1 where two nodes of a sequence have no link between them
    budgets: Floats  # (trips, resources)


@dataclass(frozen=True, eq=False)
class CheckedTrips:
    trips: Trips
    feasible: Flags  # (trips,)
    journeys: Journeys  # of the feasible trips
    reasons: dict[int, str]  # of the others

    @property
    def faults(self) -> pl.DataFrame:
        ids = self.trips.ids.filter(pl.Series(~self.feasible))
        reasons = pl.Series([self.reasons[trip] for trip in sorted(self.reasons)], dtype=pl.String)
        return pl.DataFrame({"trip_id": ids, "reason": reasons})

    def require_feasible(self, *, drop: bool) -> list[str]:
        """Raise unless the trips that the model rules out may be dropped; return the warning if they are."""
        if not self.reasons:
            return []
        faults, count = self.faults, f"{len(self.reasons):,} of {len(self.feasible):,} trips"
        if drop and self.feasible.any():
            return [f"{count} are infeasible and were left out"]
        lines = [f"  trip {trip}: {reason}" for trip, reason in faults.head(_SHOWN).iter_rows()]
        if len(faults) > _SHOWN:
            lines.append(f"  and {len(faults) - _SHOWN:,} more, which --json lists")
        mend = "Mend the trips, loosen the model" + (
            ", or give --drop-infeasible" * bool(self.feasible.any())
        )
        raise NoSolutionError(
            "\n".join([f"infeasible_trips: {count} have probability 0 in this model:", *lines, mend]),
            "infeasible_trips",
            {"infeasible_trip_ids": faults["trip_id"].to_list(), "reasons": faults["reason"].to_list()},
        )


def read_budgets(table: Table | None, model: RecursiveLogit, count: int) -> Floats:
    """(rows, resources): each constraint's number, or its column of the table."""
    budgets = np.zeros((count, len(model.resources)))
    for j, resource in enumerate(model.resources):
        budget = resource.constraint.budget
        if not isinstance(budget, str):
            budgets[:, j] = budget
        elif table is None:
            raise InputError(f"constraints: the budget {budget!r} names a column; give a number here")
        else:
            budgets[:, j] = table.numbers(budget, minimum=0)
    return budgets


def read_trips(table: Table, network: Network, model: RecursiveLogit, key: str = "trip_id") -> Trips:
    """One row a link or node (`link_id`, `node_id`), or one row a trip (`link_ids`, `node_ids`)."""
    column = next((c for c in ("link_id", "link_ids", "node_id", "node_ids") if table.has(c)), None)
    if column is None or not len(table):
        raise InputError(f"{table.name}: needs rows with {key} and link_id, link_ids, node_id or node_ids")
    if column.endswith("s"):
        table, column = _one_row_each(table, key, column), column[:-1]
    labels = table.labels(key)
    ids = labels.unique(maintain_order=True)
    trip = labels.replace_strict(ids, np.arange(len(ids))).to_numpy()
    order, start = np.argsort(trip, kind="stable"), offsets(np.bincount(trip))
    budgets = read_budgets(table, model, len(table))
    own = budgets[order[start[:-1]]]
    for j, resource in enumerate(model.resources):
        changes = budgets[:, j] != own[trip, j]
        table.reject(
            changes, str(resource.constraint.budget), "changes within a trip; give each trip one budget"
        )
    if column == "link_id":
        return Trips(ids, start, table.positions(column, network.link_ids, "link")[order], own)
    table.reject(np.diff(start)[trip] < 2, key, "has one node; a trip needs two or more")
    return Trips(ids, start - np.arange(len(start)), _links_between(table, network, order, start), own)


def listed_routes(routes: Sequence[Sequence[str]], network: Network, model: RecursiveLogit) -> Trips:
    for route in routes:
        unknown = [link for link in route if link not in network.link_index]
        if unknown or not route:
            cause = f"{unknown[0]!r} is not a link of the network" if unknown else "a route has no links"
            raise InputError(f"routes: {cause}")
    links = np.array([network.link_index[link] for route in routes for link in route], dtype=np.int64)
    ids = pl.int_range(1, len(routes) + 1, eager=True).cast(pl.String)
    return Trips(ids, offsets([len(r) for r in routes]), links, read_budgets(None, model, len(routes)))


def _one_row_each(table: Table, key: str, column: str) -> Table:
    table.labels(key, unique=True)
    words = table.labels(column).str.extract_all(r"\S+")
    row = owners(offsets(words.list.len().to_numpy()))
    flat = words.explode()
    if flat.str.contains("%", literal=True).any():
        flat = pl.Series([unquote(word) for word in flat])
    frame = table.frame[row].with_columns(flat.alias(column[:-1]))
    return replace(table, frame=frame, rows=row + 2 if table.rows is None else table.rows[row])


def _links_between(table: Table, network: Network, order: Ints, start: Ints) -> Ints:
    nodes = table.positions("node_id", network.node_ids, "node")[order]
    arrivals = np.delete(np.arange(len(nodes)), start[:-1])
    keys, wanted = pair_keys(network.tail, network.head), pair_keys(nodes[arrivals - 1], nodes[arrivals])
    by_key = np.argsort(keys)
    low, high = (np.searchsorted(keys[by_key], wanted, side=side) for side in ("left", "right"))
    parallel = np.isin(np.arange(len(nodes)), order[arrivals[high - low > 1]])
    table.reject(parallel, "node_id", "is joined to the node before by parallel links; give trips as links")
    return np.where(high > low, np.append(by_key, -1)[low], -1)


def check_trips(trips: Trips, network: Network, model: RecursiveLogit) -> CheckedTrips:
    """Follow each trip through the model, and keep the first reason why it cannot be made."""
    start, links, trip = trips.start, trips.links, owners(trips.start)
    first, last = start[:-1], start[1:] - 1
    before = np.roll(links, 1)
    before[first] = network.link_count + network.tail[links[first]]
    is_move = np.ones(len(links), dtype=bool)
    is_move[first] = not model.given
    move = model.moves.find(before, links)
    place, destination = (links if model.given else before)[first], network.head[links[last]]
    reasons: dict[int, str] = {}

    def rule_out(steps: Ints, cause: str) -> None:
        for step in steps[np.unique(trip[steps], return_index=True)[1]].tolist():
            where = f"link {network.link_ids[links[step]]!r}" if links[step] >= 0 else "a node"
            reasons.setdefault(int(trip[step]), f"{where} (step {step - first[trip[step]] + 1}) {cause}")

    rule_out(np.flatnonzero(links < 0), "has no link from the node before it")
    blocked = np.flatnonzero(is_move & (move < 0))
    blocked = blocked[before[blocked] < network.link_count]
    apart = network.head[before[blocked]] != network.tail[links[blocked]]
    rule_out(blocked[apart], "does not start where the link before it ends")
    rule_out(blocked[~apart], "follows a turn that turns.csv does not list, or crosses a closed zone")
    if model.absorb:
        early = np.setdiff1d(np.flatnonzero(network.head[links] == destination[trip]), last)
        rule_out(early, "reaches the destination before the trip ends, which needs destination = pass")

    steps = np.flatnonzero(is_move)
    path_start = start - np.arange(len(start)) * model.given
    journeys = replace(
        model.journeys(place, destination, trips.budgets), path_start=path_start, path=move[steps]
    )
    for j, resource in enumerate(model.resources):
        left, full = journeys.left[:, j].copy(), journeys.full[:, j].copy()
        breach = resource.breaches(path_start, journeys.path, links[steps], left, full)
        rounding = f", with costs rounded up to steps of {resource.constraint.step:g}" * bool(
            resource.rounded
        )
        cause = f"breaks the budget on {resource.constraint.cost}{rounding}"
        rule_out(first[left < 0], cause)
        rule_out(steps[breach[breach >= 0]], cause)
    feasible = ~np.isin(np.arange(len(first)), list(reasons))
    return CheckedTrips(trips, feasible, journeys.take(np.flatnonzero(feasible)), reasons)
