"""What `price` returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import polars as pl

from distroute.io.results import Result
from distroute.network.graph import Network
from distroute.pricing.mdp.policy import Counts, Policy, Posting, post_tolls
from distroute.pricing.policy_files import write_header
from distroute.pricing.settings import PriceSettings


@dataclass(frozen=True, kw_only=True, eq=False)
class PricingResult(Result):
    """A figure that does not apply to the run is None. `docs/pricing.md` defines each."""

    command: ClassVar[str] = "price"
    headline: ClassVar[tuple[str, ...]] = (
        "states",
        "cells",
        "optimal_tstt",
        "optimal_tstt_bounds",
        "lifted_tstt",
        "budget_tstt",
        "target_probability",
        "squared_deviation",
        "discounted_cost_from_target_state",
        "policy_tstt",
        "revenue",
        "given_tstt",
        "static_tstt",
        "best_static_tstt",
        "marginal_toll_tstt",
        "no_toll_tstt",
        "spectral_gap",
        "mixing_time",
    )

    states: int
    actions: int
    travellers: int
    vehicles_per_traveller: float | None = None
    iterations: int | None = None
    gain: float | None = None
    gain_bounds: list[float] | None = None
    optimal_tstt: float | None = None
    optimal_tstt_bounds: list[float] | None = None
    system_optimum_tstt: float

    scoring: str
    policy_tstt: float
    policy_tstt_bounds: list[float]
    revenue: float
    no_toll_tstt: float | None = None
    marginal_toll_tstt: float | None = None
    marginal_tolls: list[float] | None = None
    best_static_tstt: float | None = None
    best_static_tolls: list[float] | None = None
    best_static_proved: bool | None = None
    static_tstt: float | None = None
    given_tstt: float | None = None
    simulated_tstt: float | None = None
    simulated_tstt_interval: list[float] | None = None

    cells: int | None = None
    aggregate_gain: float | None = None
    aggregate_revenue: float | None = None
    lifted_tstt: float | None = None
    lifted_tstt_bounds: list[float] | None = None

    target_probability: float | None = None
    target_probability_no_toll_at_target: float | None = None
    squared_deviation: float | None = None
    discounted_cost_from_target_state: float | None = None
    discounted_cost_error: float | None = None

    budget_tstt: float | None = None
    budget_binds: bool | None = None
    budget_multiplier: float | None = None
    max_revenue: float | None = None
    best_deterministic_tstt: float | None = None
    randomised_states: int

    stationary: list[float] | None = None
    spectral_gap: float | None = None
    mixing_time: int | None = None
    tv_distance_from_day_1: list[float] | None = None
    tv_distance_proved: bool | None = None

    policy: pl.DataFrame
    scores: pl.DataFrame
    routes: pl.DataFrame
    distribution: pl.DataFrame | None = None
    days: pl.DataFrame | None = None
    sweeps: pl.DataFrame | None = None
    link_flows: pl.DataFrame | None = None

    settings: PriceSettings = field(repr=False)
    rule: Policy = field(repr=False)
    network: Network | None = field(default=None, repr=False)

    @property
    def summary(self) -> dict[str, Any]:
        """The mixing time also goes by a name that shows its threshold, such as `mixing_time_0.01`."""
        named = {f"mixing_time_{self.settings.mixing_threshold:g}": self.mixing_time}
        return super().summary | (named if self.mixing_time else {})

    def tolls(self, counts: Counts, *, seed: int | None = None) -> Posting:
        """Tomorrow's tolls, given today's route counts (under memory, each day's, the latest first)."""
        return post_tolls(self.rule, counts, seed)

    def write_files(self, folder: Path) -> None:
        write_header(self.rule, folder)
