"""The `[simulate]` table."""

from typing import ClassVar, Literal

from pydantic import Field

from distroute.io.settings import Settings


class SimulateSettings(Settings):
    table: ClassVar[str] = "simulate"

    seeds: int | None = Field(
        None, ge=1, le=1000, description="Pairs of runs; by default 5, or 3 in the microscopic model."
    )
    own_routes: bool = Field(True, description="Also run a SUMO scenario once with its cars' own routes.")
    meso: bool = Field(False, description="Run a SUMO scenario in the quicker, mesoscopic model.")
    period: float = Field(
        3600, ge=1, le=1e6, description="Seconds to which demand and capacity refer; not for a SUMO scenario."
    )
    time_unit: Literal["seconds", "minutes", "hours"] | None = Field(
        None, description="The network's time unit; by default the result's, or else minutes."
    )
    max_vehicles: int = Field(
        500_000, ge=1, le=20_000_000, description="Above this, a generated scenario is scaled down."
    )
    overtime: float = Field(
        21_600,
        ge=0,
        le=1e7,
        description="Seconds to run on after the last departure; if given, past any end.",
    )
