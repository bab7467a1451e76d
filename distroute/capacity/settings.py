"""Settings of `capacity solve`, `capacity fit` and `capacity build`."""

from typing import ClassVar, Literal

from pydantic import Field

from distroute import limits
from distroute.io.settings import Settings

DEFAULT_RHO = 1.5


class CapacitySettings(Settings):
    """`solve` and `fit` share a table, so that a fitted model is solved as it was fitted."""

    table: ClassVar[str] = "capacity"
    alternatives: ClassVar[tuple[str, ...]] = ("paths_file", "routes", "rho")

    alpha: float = Field(1.0, gt=0, le=1e9, description="Logit scale, per unit of link cost.")
    rho: float | None = Field(
        None,
        ge=1,
        le=1e9,
        description="Use every loop-free route that costs at most this times its pair's cheapest. "
        f"Unset: routes.csv, or else {DEFAULT_RHO}.",
    )
    routes: int | None = Field(
        None,
        ge=1,
        le=limits.ROUTES_PER_PAIR,
        description="Generate this many routes a pair, in place of rho.",
    )
    route_method: Literal["shortest", "penalty", "equilibrium"] = Field(
        "shortest", description="How routes are generated, when `routes` is set."
    )
    paths_file: str | None = Field(None, description="Read the routes from this file, in place of rho.")
    first_paths: int | None = Field(None, ge=1, description="Keep only the first rows of the routes file.")
    max_routes: int = Field(
        2_000_000, ge=1, le=limits.ROUTES, description="Refuse to enumerate more routes than this."
    )
    interactions_file: str | None = Field(
        None, description="Read the interactions from this file, in place of the scenario's."
    )
    interaction_scale: float = Field(
        1.0, ge=-1e9, le=1e9, description="Multiplies the interactions read; 0 gives fixed capacities."
    )
    method: Literal["newton", "frank-wolfe"] = Field(
        "newton", description="solve: Newton on the dual, or the source's Frank-Wolfe for comparison."
    )
    tolerance: float = Field(1e-10, gt=0, description="KKT residual at which Newton stops.")
    max_iterations: int = Field(1000, ge=1, description="Most steps of Newton or Frank-Wolfe.")
    beta: float = Field(
        1.0, ge=0, le=1e12, description="fit: weight of the squared errors in log route flows."
    )
    gamma: float = Field(1.0, ge=0, le=1e12, description="fit: weight of the squared errors in capacities.")
    max_patterns: int = Field(
        256, ge=1, description="fit: most binding patterns that branch and bound solves."
    )


class BuildSettings(Settings):
    table: ClassVar[str] = "capacity_build"

    hours: float | None = Field(
        None, gt=0, description="Hours that the records cover. Unset: the clock hours with a pick-up, or 1."
    )
    demand_scale: float = Field(1.0, gt=0, description="Travellers for each recorded trip.")
    coordinate_unit: Literal["km", "meter", "mile", "foot", "degrees"] = Field(
        "km", description="Unit of the zones' coordinates."
    )
    walk_speed: float = Field(5.0, gt=0, description="In km/h, where neighbours.csv gives no walk_time.")
    ride_speed: float | None = Field(
        None, gt=0, description="In km/h, where no time is given or recorded. Unset: as recorded, or 20."
    )
    access_cost: float = Field(3.0, ge=0, description="Minutes to get a ride: the wait and any base fare.")
    egress_cost: float = Field(0.5, ge=0, description="Minutes to leave a ride.")
    fare_per_km: float = Field(0.0, ge=0, description="Fare for each kilometre ridden.")
    value_of_time: float = Field(0.5, gt=0, description="Money a minute; turns the fare into minutes.")
    pickup_effect: float = Field(0.5, ge=0, description="Capacity that a pick-up takes from its zone.")
    dropoff_effect: float = Field(0.5, ge=0, description="Capacity that a drop-off gives its zone.")
    spillover: float = Field(
        0.25, ge=0, description="Capacity that a drop-off gives all neighbours together."
    )
    supply: float = Field(
        1.0, ge=0, description="Capacity over recorded pick-ups, where zones.csv gives no capacity."
    )
