"""The result of a negotiation."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import polars as pl

from distroute.arrays import Floats
from distroute.assignment.fit import FIGURES, ResultWithFit
from distroute.errors import DistrouteError
from distroute.executor import Executor
from distroute.io.provenance import Provenance
from distroute.negotiation.evaluation.outcome import Outcome
from distroute.negotiation.evaluation.route_tables import RouteTables
from distroute.negotiation.evaluation.user_tables import UserTables
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.cells import Coverage
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.storage.scenario import write_scenario
from distroute.negotiation.storage.timeline import Timeline
from distroute.negotiation.storage.trace import Trace

_OFFER_TYPES = {"user_id": "String", "route_id": "String", "preference": "Float64", "incentive": "Float64"}
_PROTOCOL_FIELDS = (
    *("published_objective", "baseline_published_objective", "unsettled_objective"),
    *("pooled_users", "envy_payments", "spread_payments", "local_copies"),
)


@dataclass(frozen=True, kw_only=True, eq=False)
class NegotiationResult(ResultWithFit):
    command: ClassVar[str] = "negotiate"
    headline: ClassVar[tuple[str, ...]] = (
        "share_saved_net",
        "share_saved_net_unasked",
        "share_saved",
        "share_saved_by_relief",
        "baseline_excess_time",
        "objective",
        "baseline_objective",
        "hedged_objective",
        "published_objective",
        "travel_time",
        "schedule_delay",
        "incentive_cost",
        "inequity",
        "max_envy",
        "pooled_users",
        "rounds",
        "simulated_seconds",
        "airtime_seconds",
        "share_in_range",
        "max_busy_ratio",
        "offer_step_share_kept",
        *FIGURES,
        "users",
        "demand_read",
        "demand_used",
        "demand_intrazonal",
    )

    share_saved: float
    share_saved_net: float  # the headline: net of the payments, at the value of time
    share_saved_net_open: float  # the same once travellers may take any quicker route
    share_saved_by_relief: float  # the part of `share_saved` that quicker roads give
    baseline_excess_time: float  # a traveller's mean time above its pair's quickest route
    share_with_a_quicker_route: float
    cost_per_hour_saved: float | None
    windfall_share: float | None  # of the payments: those for what travellers did anyway
    share_worse_off: float
    objective: float
    baseline_objective: float
    travel_time: float
    baseline_travel_time: float
    incentive_cost: float
    inequity: float
    baseline_inequity: float
    least_incentive: float
    max_logit_error: float
    max_envy: float
    rounds: int  # of the start that was kept
    residual: float | None
    best_start: int
    users: int
    pairs: int
    demand_read: float
    demand_used: float
    demand_intrazonal: float
    route_set_gap: float  # the share of the best routes' time that routes outside the sets would save
    traffic_by_party: dict[str, dict[str, float]]
    bytes_per_user: float
    exchanges: int  # between the coordinator and the hosts, in rounds and in surveys
    wire_bytes: int  # of all batches that went into or out of a host
    coordinator_bytes_per_round: float  # all that it sent or received, in surveys too
    refused_messages: dict[str, int]
    seconds: float  # from the parties' placement to the end of the evaluation
    seconds_per_round: dict[str, float]  # the total, and the parts that add up to it
    work_seconds_per_round: dict[str, float]  # of each role, summed over all actors
    party_bytes: dict[str, int]
    hedged_objective: float | None = None  # the mean of J over the views of `hedge`
    offer_step_share_kept: float | None = None  # of the net saving, if `offer_step` changed the offers
    given_offers: str | None = None  # the name of their table, if they were not negotiated
    # In a peak only:
    schedule_delay: float | None = None  # what arriving early or late costs, in travel time
    baseline_schedule_delay: float | None = None
    whole_cost: float | None = None  # with the travellers' tastes; only its change has a meaning
    baseline_whole_cost: float | None = None
    mean_delay: float | None = None  # a traveller's time above that of its route when empty
    baseline_mean_delay: float | None = None
    share_in_first_slot: float | None = None  # with or without the offers, whichever is more
    share_in_last_slot: float | None = None
    departure_fit: float | None = None  # the overlap of the baseline's departures with a SUMO scenario's own
    departure_shift_minutes: float | None = None  # by which the baseline's are later, in the mean
    link_slots: pl.DataFrame | None = None
    share_saved_net_unasked: float | None = None  # of offers made from the operator's prior alone
    # Under a radio only:
    simulated_seconds: float | None = None  # to agreement, from the first survey to the last
    survey_seconds: float | None = None  # the part of that which is not the rounds' own
    # Under faults only:
    slow_groups: int | None = None
    slow_rsus: list[int] | None = None
    lying_rsus: list[int] | None = None
    # Under a technology only:
    airtime_seconds: float | None = None  # of all frames in the RSUs' cells
    fallback_airtime_seconds: float | None = None
    share_in_range: float | None = None
    max_busy_ratio: float | None = None
    frames_per_user: float | None = None  # that a participant in range sent
    share_heard: float | None = None  # of the participants who have a choice of routes
    handovers: int | None = None  # how often a vehicle came into, or left, the cell of an RSU
    cells: pl.DataFrame | None = None
    coverage: Coverage | None = field(default=None, repr=False)
    personal_offers: bool | None = None  # None where a pair's users share their offers
    # Where a protocol reports them, as consensus-admm does:
    published_objective: float | None = None
    baseline_published_objective: float | None = None
    unsettled_objective: float | None = None  # with the cheapest personal offers, envied or not
    pooled_users: int | None = None
    envy_payments: float | None = None
    spread_payments: float | None = None
    local_copies: int | None = None

    link_flows: pl.DataFrame
    site_groups: pl.DataFrame
    groups: pl.DataFrame | None = None  # under `by`
    label_gains: pl.DataFrame | None = None  # where the behaviour labels its users
    history: pl.DataFrame = field(repr=False)  # saved as rounds.csv, since `rounds` is the count
    traffic: pl.DataFrame

    own_figures: dict[str, Any] = field(default_factory=dict, repr=False)  # the protocol's further figures
    falls_back_to_zero: bool = field(default=False, repr=False)  # whether the protocol does
    settings: NegotiateSettings = field(repr=False)
    outcome: Outcome = field(repr=False)
    provenance: Provenance = field(repr=False)
    trace: Trace | None = field(default=None, repr=False)
    timeline: Timeline | None = field(default=None, repr=False)
    open_executor: Callable[[], AbstractContextManager[Executor]] = field(repr=False)  # for writing

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("own_figures", ()):
            raise AttributeError(f"a negotiation's result has no {name!r}")
        return self.own_figures[name]

    def _saved(self) -> Iterator[tuple[str, Any]]:
        yield from super()._saved()
        yield from self.own_figures.items()

    @classmethod
    def with_protocol_figures(cls, figures: Mapping[str, Any]) -> dict[str, Any]:
        """The fields for a protocol's figures. One that has the name of the platform's gets a prefix."""
        taken = {*dir(cls), *(item.name for item in fields(cls)), "format_version", "package_version"}
        own = {
            f"protocol_{name}" if name in taken else name: value
            for name, value in figures.items()
            if name not in _PROTOCOL_FIELDS and value is not None
        }
        return {name: figures.get(name) for name in _PROTOCOL_FIELDS} | {"own_figures": own}

    @property
    def problem(self) -> Problem:
        """As it ended: on the closed route sets, and of the users who stayed."""
        return self.outcome.problem

    @property
    def pair_offers(self) -> pl.DataFrame | None:
        """A row for each route, where offers are shared. It is made on first use, as `route_flows` is."""
        return self._route_frames.get("pair_offers")

    @property
    def route_flows(self) -> pl.DataFrame:
        return self._route_frames["route_flows"]

    @cached_property
    def offers(self) -> pl.DataFrame:
        """A row for each user and route. It is made on first use."""
        return self._user_tables.offers()

    @cached_property
    def trip_times(self) -> Floats:
        """Each user's expected time, in the order of `offers`."""
        return self._user_tables.trip_times()

    @cached_property
    def baseline_trip_times(self) -> Floats:
        """As `trip_times`, without offers."""
        return self._user_tables.of_baseline().trip_times()

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        by_user = {} if self.settings.user_tables == "none" else {"offers": self.offers}
        return by_user | self._route_frames | self.whole_tables

    @property
    def whole_tables(self) -> dict[str, pl.DataFrame]:
        return super().tables | {"rounds": self.history}

    @property
    def streamed_tables(self) -> dict[str, dict[str, str]]:
        by_user = {} if self.settings.user_tables == "none" else {"offers": _OFFER_TYPES}
        return by_user | RouteTables(self.outcome).types

    def write_tables(self, folder: Path, table_format: str) -> None:
        super().write_tables(folder, table_format)
        (folder / "scenario").mkdir()
        with self.open_executor() as executor:
            RouteTables(self.outcome).write(folder, table_format, executor)
            if (own := self.settings.user_tables) != "none":
                offers = folder / f"offers.{'parquet' if own == 'parquet' else table_format}"
                self._user_tables.write(offers, folder / "scenario" / f"users.{own}", executor)

    def write_files(self, folder: Path) -> None:
        write_scenario(
            folder / "scenario",
            self.problem,
            self.settings,
            self.provenance,
            self.coverage,
            self.simulated_seconds or 0.0,
        )
        if self.trace:
            self.trace.write(folder)
        if self.timeline:
            self.timeline.write(folder)

    def _absent(self) -> list[str]:
        return super()._absent() + ["pair_offers"] * bool(self.outcome.personal)

    @cached_property
    def _route_frames(self) -> dict[str, pl.DataFrame]:
        return RouteTables(self.outcome).frames()

    @property
    def _user_tables(self) -> UserTables:
        if not self.problem.users.is_at_hand:
            raise DistrouteError(
                "these users' data stayed on the workers; negotiate with user_tables to have them"
            )
        return UserTables(self.outcome)
