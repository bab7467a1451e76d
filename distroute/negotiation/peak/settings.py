"""The `[negotiate.peak]` table."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator

from distroute.io.clock import CLOCK_MEND, DAY, clock_minutes, clock_text
from distroute.io.settings import Section
from distroute.negotiation.peak.schedule import Peak

MOST_SLOTS = 1440


def _as_clock(given: Any) -> str:
    if math.isnan(minutes := clock_minutes(str(given))):
        raise ValueError(f"not a clock time; {CLOCK_MEND}")
    return clock_text(minutes)


Clock = Annotated[str, BeforeValidator(_as_clock)]


class PeakSettings(Section):
    """The `[negotiate.peak]` table. The demand is then that of the whole peak, and capacities are hourly."""

    arrivals: tuple[Clock, Clock, Clock] = Field(
        ("07:00", "08:00", "09:00"),
        description="The first, most common and last preferred arrival of sampled users; 07:00,08:00,09:00.",
    )
    slot: float = Field(10.0, ge=0.25, le=120, description="The length of a departure slot, in minutes.")
    first_slot: Clock | None = Field(
        None, description="When the first slot starts; by default early enough for the first arrival."
    )
    slots: int | None = Field(
        None,
        ge=1,
        le=MOST_SLOTS,
        description="Departure slots; by default to 30 minutes after the last arrival.",
    )
    early: float = Field(0.55, ge=0, lt=1, description="The cost of a minute early, in minutes of travel.")
    late: float = Field(2.2, ge=0, le=100, description="The cost of a minute late, in minutes of travel.")
    nesting: float = Field(
        0.2,
        ge=0.01,
        le=1,
        description="How sharply travellers choose a slot, as a share of that for a route.",
    )
    offers: Literal["both", "routes", "times"] = Field(
        "both", description="What an offer may depend on: the route, the slot, or both."
    )
    demand_hedge: tuple[Annotated[float, Field(ge=0.1, le=10)], ...] = Field(
        (), max_length=16, description="Factors on the demand that the offers must also suit, as 0.9,1.1."
    )

    @property
    def arrival_minutes(self) -> tuple[float, float, float]:
        """`arrivals` in minutes after midnight. They go on past 24:00 where the peak does."""
        return _rising(self.arrivals)

    def with_slots_of(self, peak: Peak) -> Self:
        """With the slots as they were chosen, which a result stores."""
        return self.model_copy(update={"first_slot": clock_text(peak.first_slot), "slots": peak.slots})

    @field_validator("arrivals")
    @classmethod
    def _arrivals_rise(cls, arrivals: tuple[str, str, str]) -> tuple[str, str, str]:
        first, _, last = _rising(arrivals)
        if last - first > DAY * 3 / 4:
            raise ValueError("give the first, the most common and the last in that order, within 18 hours")
        return arrivals

    @field_validator("slot")
    @classmethod
    def _slot_is_whole_seconds(cls, slot: float) -> float:
        if abs(60 * slot - round(60 * slot)) > 1e-6:
            raise ValueError("a slot must last a whole number of seconds")
        return slot

    @field_validator("demand_hedge", mode="before")
    @classmethod
    def _hedge_is_a_list(cls, given: Any) -> Any:
        return () if given is None else (given,) if isinstance(given, int | float | str) else given

    @field_validator("demand_hedge")
    @classmethod
    def _hedge_factors_differ(cls, factors: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(dict.fromkeys(factor for factor in factors if factor != 1))


def _rising(clocks: tuple[str, str, str]) -> tuple[float, float, float]:
    first, mode, last = map(clock_minutes, clocks)
    mode = first + (mode - first) % DAY
    return first, mode, mode + (last - mode) % DAY
