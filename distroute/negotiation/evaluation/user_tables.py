"""The tables that have a row for each user, made part by part so that no process holds them whole."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from distroute.arrays import Floats, Ints, members, offsets, owners
from distroute.executor import Executor
from distroute.io.clock import DAY, clock_column
from distroute.io.network_frames import node_labels, route_labels
from distroute.io.tables.column_names import key
from distroute.io.tables.in_parts import write_in_parts
from distroute.negotiation.evaluation.audit import Offers, user_cells
from distroute.negotiation.evaluation.outcome import Outcome
from distroute.negotiation.evaluation.shard_sums import Conditions, choices
from distroute.negotiation.users.population import Runs, Users, cut_runs
from distroute.negotiation.users.shard import Shard, UserModel
from distroute.negotiation.users.slot_shard import SlotShard, shard_class

_PART_USERS = 2**18


class UserRange(NamedTuple):
    """Consecutive users, with all that their rows need. Route values cover the routes of their pairs."""

    take: Callable[[], Users]
    runs: Runs
    pair_start: Ints
    route_ids: pl.Series
    origins: pl.Series
    destinations: pl.Series
    fixed_utility: Floats
    free_flow_time: Floats
    conditions: Conditions
    user_model: UserModel
    personal: Offers | None
    group: pl.Series | None  # of each user, under `by`

    def cells(self, users: Users) -> Offers:
        """A cell for each user and route. In a peak it sums the slots, and has their mean incentive."""
        if self.personal:
            return self.personal
        widths = np.diff(self.pair_start)
        first_cell = offsets(widths[owners(users.start)])
        preference, incentive = np.empty((2, first_cell[-1]))
        for own, shard, conditions in self._shards(users):
            for batch in shard.batches(self.user_model.scales[0]):
                chosen, paid = choices(shard, batch, conditions)
                if peak := self.user_model.peak:
                    chosen, paid = (
                        its.reshape(len(its), -1, peak.slots).sum(axis=2) for its in (chosen, chosen * paid)
                    )
                    paid /= np.maximum(chosen, 1e-300)
                cells = first_cell[own[batch.users], None] + np.arange(chosen.shape[1])
                preference[cells] = chosen
                incentive[cells] = paid
        return Offers(preference, incentive)

    def _shards(self, users: Users) -> Iterator[tuple[Ints, Shard, Conditions]]:
        """The pairs with equally many routes: their users' places, those users, and what they meet."""
        widths = np.diff(self.pair_start)
        slots = self.user_model.peak.slots if self.user_model.peak else 1
        for width in np.unique(widths):
            pairs = np.flatnonzero(widths == width)
            places = members(self.pair_start * slots, pairs).reshape(len(pairs), -1)
            shard = shard_class(self.user_model)(
                runs=Runs(*(its[pairs] for its in self.runs)),
                load=users.loader(Runs(users.start[pairs], users.counts[pairs])),
                load_routes=partial(
                    copy, (self.fixed_utility[places // slots], self.free_flow_time[places // slots])
                ),
                membership=csr_array((0, len(pairs))),
                user_model=self.user_model,
            )
            yield members(users.start, pairs), shard, self.conditions.at(places)

    def offer_frame(self, users: Users) -> pl.DataFrame:
        pair = owners(users.start)
        cells = self.cells(users)
        user = np.repeat(np.arange(len(pair), dtype=np.uint32), np.diff(self.pair_start)[pair])
        ids = {
            "user_id": users.ids.gather(user),
            "route_id": self.route_ids.gather(members(self.pair_start, pair)),
        }
        return pl.DataFrame(ids | {"preference": cells.preference, "incentive": cells.incentive})

    def user_frame(self, users: Users) -> pl.DataFrame:
        pair = owners(users.start)
        ends = {"origin": self.origins.gather(pair), "destination": self.destinations.gather(pair)}
        some: dict[str, Any] = {"participates": users.participates} if self.user_model.segments > 1 else {}
        if (peak := self.user_model.peak) and users.arrival is not None:
            arrival = peak.on_this_day(users.arrival)
            some["arrival_time"] = clock_column(
                np.where(arrival < 0, arrival + DAY, arrival), with_seconds=True
            )
        frame = pl.DataFrame({"user_id": users.ids, **ends, "alpha": users.alpha, "beta": users.beta, **some})
        is_new = self.group is not None and key(self.group.name) not in map(key, frame.columns)
        return frame.with_columns(self.group) if is_new else frame

    def trip_times(self) -> Floats:
        users = self.take()
        if self.user_model.peak:
            times = np.empty(len(users))
            for own, shard, conditions in self._shards(users):
                assert isinstance(shard, SlotShard)
                times[own] = shard.trip_times(conditions.offer, conditions.time)
            return times
        pair = owners(users.start)
        spent = self.cells(users).preference * self.conditions.caused_time[members(self.pair_start, pair)]
        return np.add.reduceat(spent, offsets(np.diff(self.pair_start)[pair])[:-1])


@dataclass(frozen=True, eq=False)
class UserTables:
    outcome: Outcome
    under_offers: bool = True

    def of_baseline(self) -> Self:
        return type(self)(self.outcome, False)

    def offers(self) -> pl.DataFrame:
        return pl.concat(part.offer_frame(part.take()) for part in self._parts())

    def trip_times(self) -> Floats:
        return np.concatenate([part.trip_times() for part in self._parts()])

    def write(self, offers: Path, users: Path, executor: Executor) -> None:
        write_in_parts(_frames, self._parts(), (offers, users), executor)

    def _parts(self) -> Iterator[UserRange]:
        outcome = self.outcome
        problem = self.outcome.problem
        conditions, personal = (
            (outcome.after.conditions, outcome.personal)
            if self.under_offers
            else (outcome.before.conditions, None)
        )
        routes = problem.routes
        ids = route_labels(problem.routes)
        ends = [node_labels(problem.network, nodes) for nodes in (routes.origin, routes.destination)]
        free_flow = routes.along(problem.costs.time(0.0))
        for pairs, runs in cut_runs(problem.users.runs, _PART_USERS):
            start = routes.pair_start[pairs.start : pairs.stop + 1]
            own = slice(start[0], start[-1])
            cells = user_cells(problem, runs.numbers) if personal else slice(0)
            yield UserRange(
                problem.users.taker(runs),
                runs,
                start - start[0],
                ids[own],
                ends[0][pairs],
                ends[1][pairs],
                problem.fixed_utility[own],
                free_flow[own],
                Conditions(
                    *(values[own.start * problem.slots : own.stop * problem.slots] for values in conditions)
                ),
                outcome.user_model,
                personal and Offers(personal.preference[cells], personal.incentive[cells]),
                outcome.groups.labels(runs) if outcome.groups else None,
            )


def _frames(part: UserRange) -> list[pl.DataFrame]:
    users = part.take()
    return [part.offer_frame(users), part.user_frame(users)]
