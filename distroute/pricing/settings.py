"""The `[price]` table."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from distroute.io.settings import ResumableSettings, Section

_MOST_TRAVELLERS = 10**9
_ONE_A_RUN = {"deltas": "delta", "revenue_targets": "min_revenue"}


def _with_travellers(values: Any) -> Any:
    """`n` is another name for `travellers`. The later one wins, as a flag wins over the file."""
    if not isinstance(values, dict):
        return values
    return {"travellers" if k == "n" else k: v for k, v in values.items() if (k, v is None) != ("n", True)}


class Group(Section):
    """One origin-destination pair."""

    travellers: int | None = Field(None, ge=1, le=_MOST_TRAVELLERS, description="Its travellers; or `n`.")
    routes: list[NonNegativeInt] | None = Field(
        None, min_length=1, description="Its inline routes, by position from 0."
    )
    origin: str | None = Field(None, description="Its origin node, in a corridor.")
    destination: str | None = Field(None, description="Its destination node, in a corridor.")

    @model_validator(mode="before")
    @classmethod
    def _rename(cls, values: Any) -> Any:
        return _with_travellers(values)


class PriceSettings(ResumableSettings):
    table: ClassVar[str] = "price"
    aliases: ClassVar[Mapping[str, str]] = {"n": "travellers"}
    alternatives: ClassVar[tuple[str, ...]] = ("theta", "probit_sigma")

    travellers: int | None = Field(
        None, ge=1, le=_MOST_TRAVELLERS, description="Number of travellers; in a corridor, its demand."
    )
    n: int | None = Field(None, exclude=True, description="Another name for travellers.")
    links: dict[str, list[float]] | None = Field(
        None, description="Inline links: each name with its time's coefficients, from the constant up."
    )
    routes: PositiveInt | list[list[str]] = Field(
        3, description="Inline routes as lists of link names, or how many to generate for a corridor."
    )
    groups: list[Group] | None = Field(None, min_length=1, description="Several origin-destination pairs.")
    origin: str | None = Field(None, description="Origin node of the corridor.")
    destination: str | None = Field(None, description="Destination node of the corridor.")
    route_method: Literal["shortest", "penalty", "equilibrium"] = Field(
        "shortest", description="How a corridor's routes are generated."
    )
    vehicles_per_traveller: float | None = Field(
        None, gt=0, description="Flow of one traveller in a corridor; by default demand over travellers."
    )
    background_gap: float = Field(1e-6, gt=0, description="Relative gap of the other traffic's equilibrium.")

    theta: float | None = Field(None, ge=0, le=1e30, description="Logit sensitivity, per unit of time.")
    probit_sigma: float | None = Field(
        None, gt=1e-30, description="Probit noise of a route, in place of theta."
    )
    memory_weights: list[Annotated[float, Field(ge=0, le=1e6)]] = Field(
        [1.0], min_length=1, max_length=24, description="Weights of the days remembered, the latest first."
    )

    toll_levels: list[float] | None = Field(
        None, min_length=1, description="Tolls that may be posted, in time units; negative for rewards."
    )
    tolled_links: list[str] | None = Field(None, min_length=1, description="Toll these links, not routes.")
    objective: Literal["tstt", "target", "reliability"] = Field("tstt", description="What to optimise.")
    target_state: list[NonNegativeInt] | list[list[NonNegativeInt]] | None = Field(
        None, description="Route counts to aim for, or a list of such states."
    )
    no_toll_at_target: bool = Field(False, description="Allow no toll after a day in a target state.")
    discount: float | None = Field(None, ge=0, lt=1, description="Minimise cost discounted by this a day.")
    min_revenue: float | None = Field(None, description="Floor on average daily revenue; 0 breaks even.")
    delta: int | None = Field(None, ge=1, le=10**5, description="Aggregate: intervals for each route.")

    method: Literal["policy-iteration", "value-iteration"] = Field("policy-iteration", description="Solver.")
    damping: float = Field(0.5, gt=0, le=1, description="Step of value iteration; 1 is undamped.")
    tolerance: float = Field(1e-7, gt=0, lt=1, description="Greatest relative width of the gain's bounds.")
    max_iterations: int = Field(5000, ge=1, description="Most sweeps of one solve.")
    max_minutes: float = Field(20, gt=0, description="Refuse a model estimated to take one core longer.")

    static_tolls: list[float] | None = Field(None, description="Score these fixed tolls, one a route.")
    policy: Path | None = Field(None, description="Score this policy: a result folder or a table.")
    baselines: bool = Field(True, description="Score no tolls, marginal-cost tolls and the best static ones.")
    scoring: Literal["auto", "exact", "simulation"] = Field(
        "auto", description="Score on the exact chain or by simulation; auto is exact where that fits."
    )
    state_order: list[list[NonNegativeInt]] | None = Field(
        None, description="States whose long-run probabilities the summary lists, as `stationary`."
    )
    mixing: bool = Field(True, description="Find the spectral gap and the mixing time.")
    mixing_threshold: float = Field(0.01, ge=1e-8, lt=1, description="Distance that counts as mixed.")
    mixing_days: int = Field(100, ge=1, le=10**5, description="Most days for which the distance is traced.")
    days: int = Field(1000, ge=0, le=10**6, description="Days of each simulated run; 0 for no simulation.")
    runs: int = Field(32, ge=2, le=10**4, description="Independent simulated runs.")
    start_state: list[NonNegativeInt] | None = Field(
        None, description="Route counts from which runs start; by default random."
    )

    @model_validator(mode="before")
    @classmethod
    def _rename(cls, values: Any) -> Any:
        for many, one in _ONE_A_RUN.items():
            if isinstance(values, dict) and many in values:
                raise ValueError(f"a run takes one of {many}: set {one}, or vary it with `distroute sweep`")
        return _with_travellers(values)

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        optimises = self.toll_levels is not None
        faults = {
            "set theta for logit choice or probit_sigma for probit choice, and not both": (
                (self.theta is None) == (self.probit_sigma is None)
            ),
            "set toll_levels to find a policy, or static_tolls or policy to score one": (
                not optimises and self.static_tolls is None and self.policy is None
            ),
            "objective 'target' and no_toll_at_target need a target_state; set it": (
                (self.objective == "target" or self.no_toll_at_target) and not self.target_state
            ),
            "discount cannot be combined with min_revenue, which is a long-run average; drop one": (
                self.discount is not None and self.min_revenue is not None
            ),
            "groups give their own travellers, origin and destination; remove those outside groups": (
                self.groups is not None and (self.travellers, self.origin, self.destination) != (None,) * 3
            ),
            "memory_weights are all 0; give some day a weight": not any(self.memory_weights),
            "damping belongs to method 'value-iteration'; set that, or remove damping": (
                self.damping != 0.5 and self.method != "value-iteration"
            ),
            "scoring by simulation needs days above 0": self.scoring == "simulation" and not self.days,
        }
        for name in ("tolled_links", "discount", "min_revenue", "delta", "no_toll_at_target"):
            unused = not optimises and getattr(self, name) is not type(self).model_fields[name].default
            faults[f"{name} shapes the search for a policy; set toll_levels too, or remove it"] = unused
        if any(faults.values()):
            raise ValueError(next(message for message, found in faults.items() if found))
        return self
