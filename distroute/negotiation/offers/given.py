"""An agency's own offers, from a table of routes or of links."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats, Ints, members, owners
from distroute.assignment.route_sets import route_set_gap
from distroute.errors import InputError
from distroute.io.clock import clock_text, read_clock
from distroute.io.network_frames import route_labels
from distroute.io.network_reader import read_link_sequences
from distroute.io.scenario import Scenario
from distroute.io.tables import Table, locate, memory_table, read_table
from distroute.negotiation.problem import Problem

_MOST = 1e9
_MOST_DRAWN = 0.02  # of the travellers


@dataclass(frozen=True, eq=False)
class GivenOffers:
    name: str  # of the table
    amounts: Floats  # (links or routes, slots); there is one slot, except in a peak
    is_by_link: bool

    def on(self, problem: Problem) -> Floats:
        """The offer on each route. Amounts by route fit only the routes that they were read for."""
        if not self.is_by_link:
            return self.amounts.ravel()
        return np.column_stack([problem.routes.along(amounts) for amounts in self.amounts.T.copy()]).ravel()

    def warnings(self, problem: Problem, link_time: Floats) -> list[str]:
        """If rewards on links would draw travellers onto routes that their sets lack."""
        if not (self.is_by_link and self.amounts.any() and (beta := problem.users.mean_beta())):
            return []
        users = problem.users.counts.astype(float)
        cost = np.maximum(link_time - self.amounts.max(axis=1) / beta, 0.0)
        drawn = route_set_gap(problem.network, problem.routes, users, cost).missed_share
        if (drawn := drawn * problem.users.participation) <= _MOST_DRAWN:
            return []
        return [
            f"With the rewards counted, {drawn:.0%} of the travellers would prefer a route outside their "
            "set, so the offers may draw more traffic and cost more. Raise routes and max_detour to take "
            "such routes in."
        ]


def offers_table(offers: Any, scenario: Scenario) -> Table:
    """From a file, or from anything that a `Scenario` takes as a table."""
    if not isinstance(offers, str | PathLike):
        table = memory_table(offers, "the offers table", "offers", scenario.reading)
    elif (path := Path(offers)).is_file():
        beside = scenario.files.files if scenario.files else []
        scenario.reading.opened.update(file for file in beside if file.resolve() == path.resolve())
        table = read_table(path, "offers", scenario.reading)
    else:
        cause = "a folder; give its pair_offers.csv" if path.is_dir() else "no such file"
        raise InputError(f"{path}: {cause}")
    if table.has("user_id"):
        raise InputError(
            f"{table.name}: has a row for each user, but evaluate takes offers that a pair's users share; "
            "give the result's pair_offers.csv"
        )
    if table.has("route_id") == table.has("link_id"):
        raise InputError(
            f"{table.name}: must have either the columns route_id and incentive, or link_id and incentive; "
            f"it has {', '.join(table.columns)}"
        )
    if table.has("offer") and table.has("baseline_flow"):
        raise InputError(
            f"{table.name}: its `incentive` is a mean over all who take a route; "
            "give the result's pair_offers.csv"
        )
    if table.has("route_id") and scenario.optional("routes") is None:
        raise InputError(
            f"{table.name}: names routes by route_id, but {scenario.name} has no routes.csv; give the folder "
            "scenario/ of the result that these routes are from, or list rewards by link_id"
        )
    table.mark_harmless("a figure of an earlier result", "flow", "paid_flow", "payments")
    return table


def read_offers(table: Table, scenario: Scenario, problem: Problem) -> GivenOffers:
    """What the table does not list, or leaves blank, is offered nothing."""
    table.text("incentive")  # a missing column is an error, although a blank cell is none
    amount = table.numbers("incentive", default=0.0)
    table.reject(amount < 0, "incentive", "is below 0, but no one is charged; give a reward")
    table.reject(amount > _MOST, "incentive", f"is above {_MOST:g}; check its unit")
    is_by_link = table.has("link_id")
    if is_by_link:
        place = table.positions("link_id", problem.network.link_ids, "link")
    else:
        place = _routes(table, scenario, problem)
    column = "link_id" if is_by_link else "route_id"
    slot = _slots(table, problem)
    is_repeated = ~pl.Series(place * problem.slots + slot.min(axis=1)).is_first_distinct().to_numpy() & (
        place >= 0
    )
    table.reject(is_repeated, column, "has more than one row; give it one amount")
    amounts = np.zeros(
        (problem.network.link_count if is_by_link else problem.routes.route_count, problem.slots)
    )
    amounts[place[place >= 0, None], slot[place >= 0]] = amount[place >= 0, None]
    given = GivenOffers(table.name, amounts, is_by_link)
    if problem.peak and not np.array_equal(problem.allowed(given.on(problem)), given.on(problem)):
        raise InputError(
            f"{table.name}: the offers depend on more than peak.offers = {problem.peak.offers!r} allows; "
            "give --peak-offers both"
        )
    return given


def _slots(table: Table, problem: Problem) -> Ints:
    """For each row, the slot of its `departure`, or without that column all slots."""
    if not table.has("departure"):
        return np.broadcast_to(np.arange(problem.slots), (len(table), problem.slots))
    if not (peak := problem.peak):
        raise InputError(f"{table.name}: has offers by departure, which only a peak has; give --peak")
    place = peak.since_first_slot(read_clock(table, "departure")) / peak.slot
    slot = np.rint(place).astype(np.int64)
    first, last = (clock_text(peak.cell_starts[end]) for end in (0, peak.slots - 1))
    table.reject(
        (np.abs(place - slot) > 1e-6) | (slot < 0) | (slot >= peak.slots),
        "departure",
        f"is not the start of a slot; they start every {peak.slot_minutes:g} minutes from {first} to {last}",
    )
    return slot[:, None]


def _routes(table: Table, scenario: Scenario, problem: Problem) -> Ints:
    """The route of each row, or -1 for a listed route that no user can take."""
    labels = table.labels("route_id")
    listed = scenario.table("routes")
    is_unknown = locate(labels, listed.labels("route_id").to_list()) < 0
    table.reject(
        is_unknown, "route_id", f"is not a route of {listed.name}; correct it, or add the route there"
    )
    routes = problem.routes
    route = locate(labels, route_labels(routes).to_list())
    table = table.take(route >= 0)
    known = route[route >= 0]

    # Route ids are only numbers, so those of another result would pass for this one's.
    other = f"is not that of this route_id in {listed.name}; give the scenario/ of the offers' own result"
    for column, nodes in (("origin", routes.origin), ("destination", routes.destination)):
        if table.has(column):
            stated = table.text(column)
            differs = locate(stated.fill_null(""), problem.network.node_ids) != nodes[routes.pair[known]]
            table.reject(differs & stated.is_not_null().to_numpy(), column, other)
    if table.has("link_ids"):
        is_stated = table.text("link_ids").is_not_null().to_numpy()
        table = table.take(is_stated)
        known = known[is_stated]
        start, links = read_link_sequences(table, problem.network)
        table.reject(np.diff(start) != np.diff(routes.route_start)[known], "link_ids", other)
        differs = links != routes.links[members(routes.route_start, known)]
        table.reject(np.bincount(owners(start), differs, len(table)) > 0, "link_ids", other)
    return route
