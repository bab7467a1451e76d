"""Settings of `multimodal`."""

import math
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from distroute import limits
from distroute.io.settings import Settings

DEFAULT_MAX_LINKS = 6

_METHODS_OF = {
    "empty_weight": ("optimise", "milp"),
    "boarding_fare_bounds": ("optimise", "milp"),
    "fleet": ("optimise", "milp"),
    "epsilon": ("milp",),
    "band": ("milp",),
    "log_pieces": ("milp",),
    "window": ("milp",),
    "gap": ("milp",),
    "time_limit": ("milp",),
}


class MultimodalSettings(Settings):
    table: ClassVar[str] = "multimodal"
    alternatives: ClassVar[tuple[str, ...]] = ("routes", "max_links")

    method: Literal["equilibrium", "optimise", "milp"] = Field(
        "equilibrium", description="Logit equilibrium, the operator's best plan, or the threshold MILP."
    )
    beta_time: float = Field(1.0, ge=0, le=1e6, description="Disutility of a minute.")
    beta_fare: float = Field(1.0, ge=0, le=1e6, description="Disutility of a unit of fare.")
    max_links: int | None = Field(
        None,
        ge=1,
        le=limits.LINKS,
        description="Use every loop-free route of at most this many links. "
        f"Unset: routes.csv, or else {DEFAULT_MAX_LINKS}.",
    )
    routes: int | None = Field(
        None,
        ge=1,
        le=limits.ROUTES_PER_PAIR,
        description="Generate this many routes a pair, in place of max_links.",
    )
    route_method: Literal["shortest", "penalty", "equilibrium"] = Field(
        "shortest", description="How routes are generated, when `routes` is set."
    )
    max_routes: int = Field(
        2_000_000, ge=1, le=limits.ROUTES, description="Refuse to enumerate more routes than this."
    )
    time_step: float | None = Field(
        None,
        gt=0,
        description="Interpolate road times between multiples of this flow. "
        "Unset: exact times, or for milp a quarter of the window.",
    )
    tolerance: float = Field(1e-10, gt=0, description="Error in link times at which the equilibrium stops.")
    max_iterations: int = Field(500, ge=1, description="Most steps of the equilibrium, and of each start.")
    empty_weight: float | None = Field(
        None,
        ge=0,
        le=1e6,
        description="Weight of an empty vehicle's minute against a rider's. Unset: 1, but 0 for the "
        "published milp, which has no fares or fleet to choose.",
    )
    boarding_fare_bounds: tuple[float, float] | None = Field(
        None, description="Let the fare of each boarding link vary between these."
    )
    fleet: float | None = Field(None, gt=0, description="Most vehicles in use.")
    starts: int = Field(8, ge=1, le=100_000, description="Starting points of the optimiser.")
    epsilon: float = Field(0.01, ge=1e-6, lt=1, description="milp: least share of a route in use.")
    band: float = Field(
        0.3, ge=0, le=20, description="milp: how far above log(epsilon) a route may still be dropped."
    )
    log_pieces: int = Field(64, ge=1, le=10_000, description="milp: pieces of the logarithm.")
    window: float | None = Field(
        None,
        gt=0,
        description="milp: how far a road's flow may move from the smooth answer, before any widening. "
        "Unset: 3 epsilon times the largest road flow or demand.",
    )
    gap: float = Field(1e-6, ge=0, description="milp: relative gap at which HiGHS stops.")
    time_limit: float = Field(60.0, gt=0, description="milp: seconds for HiGHS, over all windows.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.boarding_fare_bounds and self.boarding_fare_bounds[0] > self.boarding_fare_bounds[1]:
            raise ValueError(f"boarding_fare_bounds = {list(self.boarding_fare_bounds)}: put the lower first")
        if self.method == "milp" and self.epsilon * math.exp(self.band) >= 1:
            raise ValueError(f"band = {self.band:g} would let every route be dropped; lower it or epsilon")
        if self.method == "milp" and self.empty_weight not in (None, 0, 1):
            raise ValueError(f"empty_weight = {self.empty_weight:g}: the milp is linear only at 0 or 1")
        return self

    def unused(self) -> list[str]:
        """The settings that differ from their defaults, and that this method does not read."""
        defaults = type(self).model_fields
        return [
            name
            for name, methods in _METHODS_OF.items()
            if self.method not in methods and getattr(self, name) != defaults[name].default
        ]
