"""What the route choice commands return. Every figure and column is described in docs/route-choice.md."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import polars as pl

from distroute.arrays import Floats
from distroute.choice.inputs.model_file import write_model
from distroute.io.results import Result
from distroute.network.graph import Network


@dataclass(frozen=True, kw_only=True, eq=False)
class ChoiceResult(Result):
    link_flows: pl.DataFrame
    rounded_costs: int  # how many costs rounding raised, over all constraints
    network: Network = field(repr=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class ChoicePrediction(ChoiceResult):
    command: ClassVar[str] = "choice predict"
    headline: ClassVar[tuple[str, ...]] = (
        "demand",
        "value",
        "route_count",
        "expected_attributes",
        "log_likelihood",
    )

    method: str
    demand: float
    dropped_demand: float
    intrazonal_demand: float
    value: float  # V at the start, averaged over the demand
    log_z: float
    expected_attributes: dict[str, float]  # of one trip, averaged over the demand
    expected_log_likelihood: float | None
    pairs: pl.DataFrame
    route_count: int | None = None  # of a single pair, if finite
    routes: pl.DataFrame | None = None
    values: pl.DataFrame | None = None
    log_likelihood: float | None = None  # this and the next two when trips are the demand
    gradient: dict[str, float] | None = None
    n_trips: int | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class ChoiceSimulation(ChoiceResult):
    command: ClassVar[str] = "choice simulate"
    headline: ClassVar[tuple[str, ...]] = ("n_trips", "mean_attributes")

    n_trips: int
    dropped_demand: float
    mean_attributes: dict[str, float]
    trips: pl.DataFrame


@dataclass(frozen=True, kw_only=True, eq=False)
class ChoiceEstimate(ChoiceResult):
    command: ClassVar[str] = "choice estimate"
    headline: ClassVar[tuple[str, ...]] = (
        "n_trips",
        "log_likelihood",
        "estimates",
        "std_errors",
        "improvement",
    )

    method: str
    n_trips: int
    dropped_trips: int
    link_medians: dict[str, float]  # they show the units in which the coefficients hold
    log_likelihood: float
    mean_log_likelihood: float
    log_likelihood_at_start: float
    gradient: dict[str, float]
    estimates: dict[str, float]
    std_errors: dict[str, float]
    robust_std_errors: dict[str, float]
    aic: float
    bic: float
    iterations: int
    decrement: float
    unconstrained: dict[str, Any] | None
    improvement: float | None
    cross_validation: dict[str, float | None] | None
    coefficients: pl.DataFrame
    covariance: pl.DataFrame
    trip_likelihoods: pl.DataFrame
    history: pl.DataFrame
    splits: pl.DataFrame | None
    infeasible_trips: pl.DataFrame | None
    model: dict[str, Any] = field(repr=False)  # the fitted model, as settings of predict and simulate

    def write_files(self, folder: Path) -> None:
        write_model(self.model, folder)


@dataclass(frozen=True, kw_only=True, eq=False)
class ChoiceExperiment(Result):
    command: ClassVar[str] = "choice experiment"
    headline: ClassVar[tuple[str, ...]] = (
        "experiment",
        "fitted_trials",
        "skipped_trials",
        "test_improvement",
        "test_score",
    )

    experiment: str
    fitted_trials: int
    skipped_trials: int
    test_improvement: dict[str, float]  # mean per cent, by setting
    test_score: dict[str, float]  # mean log-likelihood of a held-out trip, by setting
    true_beta: dict[str, float]
    means: pl.DataFrame
    trials: pl.DataFrame
    example: tuple[Network, Floats] = field(repr=False)  # a network and its link flows, for the map
