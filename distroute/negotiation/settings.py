"""The `[negotiate]` table."""

import re
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, PrivateAttr, field_validator, model_validator

from distroute import limits
from distroute.assignment.settings import CapacityFactor, DemandFactor
from distroute.io.settings import ResumableSettings, Section
from distroute.negotiation.fault_settings import FaultSettings, with_simulated_time
from distroute.negotiation.peak.settings import PeakSettings

MINUTES_IN = {"seconds": 1 / 60, "minutes": 1.0, "hours": 60.0}

NonNegative = Annotated[float, Field(ge=0)]
ScaleFactor = Annotated[float, Field(ge=1e-3, le=1e3)]

_CELL_SETTINGS: tuple[str, ...] = (
    "range",
    "position",
    "fallback",
    "background_load",
    "answers",
    "signature_bytes",
)
_CELL_SETTINGS += ("mobility", "listen_seconds")
_ABSTRACT_SETTINGS = ("jitter", "duplication", "reordering")
CODE_SETTINGS = ("protocol", "behaviour")
OPTIONS_WITH_FLAGS = ("floor", "spread_remainder", "memory_limit")  # short for options.NAME


def is_registered_name(name: str) -> bool:
    """Whether this can only be the name of installed code, and not that of a file or of a class in memory."""
    return bool(re.fullmatch(r"[\w.-]+", name)) and not name.endswith(".py")


def _has_text(name: str) -> str:
    if not name.strip():
        raise ValueError("give a name, or FILE.py:CLASS")
    return name


class RadioSettings(Section):
    """The `[negotiate.radio]` table. Times are simulated seconds; the defaults are a perfect radio."""

    technology: Literal["abstract", "802.11p", "c-v2x", "cellular"] = Field(
        "abstract", description="All but `abstract` have range and airtime, and need coordinates."
    )
    range: float = Field(300.0, gt=0, le=1e6, description="How far an RSU's cell reaches, in meters.")
    position: Literal["route", "origin"] = Field(
        "route", description="Whether a user stands along its baseline route or in its origin's zone."
    )
    mobility: Literal["none", "route", "trace"] = Field(
        "none", description="Whether users stand, drive their baseline routes, or follow SUMO's fcd-output."
    )
    fcd: Path | None = Field(None, description="That file; by default the scenario's own, such as fcd.xml.")
    fcd_begin: float | None = Field(
        None, description="Its second at which the negotiation starts; by default its first with a vehicle."
    )
    listen_seconds: float = Field(
        0.0, ge=0, le=86_400, description="How long the operator gathers answers before the rounds."
    )
    fallback: Literal["cellular", "none"] = Field(
        "cellular", description="For users outside every cell; with `none` they do not take part."
    )
    background_load: float = Field(
        0.0, ge=0, lt=1, description="The share of an RSU's channel that other traffic keeps busy."
    )
    answers: Literal["always", "on-change"] = Field(
        "always", description="When users speak; `on-change` by default under a technology."
    )
    signature_bytes: int = Field(0, ge=0, le=10_000, description="What a signature adds to each frame.")
    selection_window: float = Field(
        0.1, ge=0.02, le=0.1, description="c-v2x: the seconds for which a frame may wait for its subframe."
    )
    loss: float = Field(
        0.0, ge=0, lt=1, description="Chance that a message is lost; under a technology, a frame."
    )
    latency: float = Field(0.005, ge=0, le=1e6, description="Least time that a message takes, in seconds.")
    jitter: float = Field(0.0, ge=0, le=1e6, description="Mean of an exponential delay on top, in seconds.")
    deadline: float = Field(
        0.1, ge=1e-6, description="Longest time that a round may take, in seconds; 20 under a technology."
    )
    duplication: float = Field(0.0, ge=0, le=1, description="Chance that a message arrives twice.")
    reordering: float = Field(0.0, ge=0, lt=1, description="Chance that it is overtaken by the next one.")
    leave: float = Field(0.0, ge=0, lt=1, description="Share of the users who leave during the run.")
    join: float = Field(0.0, ge=0, lt=1, description="Share of the users who join during the run.")
    churn_rounds: int = Field(
        30, ge=1, le=10**6, description="Users leave and join in this many first rounds."
    )
    silent_rsu: int | None = Field(None, ge=1, description="The RSU, counted from 1, that goes silent.")
    silent_from: int = Field(10, ge=1, description="Its first silent round.")
    silent_rounds: int = Field(30, ge=1, description="How long it stays silent.")

    @property
    def has_cells(self) -> bool:
        return self.technology != "abstract"

    @property
    def blind_loss(self) -> float:
        """The chance of loss on a hop that has no distance. Under a technology that is a wire."""
        return 0.0 if self.has_cells else self.loss

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_a_technology(cls, given: Any) -> Any:
        if not isinstance(given, dict) or given.get("technology", "abstract") == "abstract":
            return given
        mobility = {"mobility": "trace"} if given.get("fcd") else {}
        return {"deadline": 20.0, "answers": "on-change"} | mobility | given

    @model_validator(mode="after")
    def _technology_uses_all(self) -> Self:
        unused = _ABSTRACT_SETTINGS if self.has_cells else _CELL_SETTINGS
        if given := [name for name in unused if getattr(self, name) != type(self).model_fields[name].default]:
            mend = "the abstract radio" if self.has_cells else "a technology: 802.11p, c-v2x or cellular"
            raise ValueError(f"the {self.technology} radio has no use for {given[0]}; drop it, or use {mend}")
        if (
            self.technology != "c-v2x"
            and self.selection_window != type(self).model_fields["selection_window"].default
        ):
            raise ValueError(f"the {self.technology} radio has no selection_window; drop it, or use c-v2x")
        if self.mobility != "trace" and (self.fcd or self.fcd_begin is not None):
            raise ValueError("fcd and fcd_begin are for mobility = trace; set that, or drop them")
        return self


class NegotiateSettings(ResumableSettings):
    table: ClassVar[str] = "negotiate"
    alternatives: ClassVar[tuple[str, ...]] = ("logit_scale", "time_sensitivity")

    value_of_time: float = Field(gt=0, description="Lambda: money per unit of time; 0.5 a minute by default.")
    equity_weight: float = Field(0.1, ge=0, description="Kappa: the weight of inequity in the objective.")
    beta_range: tuple[NonNegative, NonNegative] = Field(
        description="Sampled users' money per unit of time; 0.12 to 0.24 a minute by default."
    )
    alpha_range: tuple[NonNegative, NonNegative] = Field((0, 10), description="Sampled users' taste.")
    time_unit: Literal["seconds", "minutes", "hours"] = Field(
        "minutes", description="The network's time unit, unless its files say; it converts the defaults."
    )
    users: int | None = Field(
        None, ge=1, le=limits.SAMPLED_USERS, description="Users to sample; by default the interzonal demand."
    )
    demand_factor: DemandFactor = 1.0
    capacity_factor: CapacityFactor = 1.0
    drop_unreachable: bool = Field(False, description="Leave out the demand that no route can serve.")
    routes: int = Field(3, ge=1, le=100, description="Routes to generate for each pair.")
    route_method: Literal["closed", "shortest", "penalty", "equilibrium"] = Field(
        "closed",
        description="How routes are generated; `closed` adds any that travellers would find quicker.",
    )
    max_detour: Annotated[float, Field(ge=1)] | None = Field(
        1.2,
        description="Closed sets drop a route slower than this times its pair's quickest, plus "
        "detour_allowance; `none` keeps all.",
    )
    detour_allowance: NonNegative = Field(description="Time allowed beyond max_detour; a minute by default.")
    sites: dict[str, Annotated[list[str], Field(min_length=1)]] | None = Field(
        None,
        description="A site group and its nodes, as jobs=8,11; repeat for more. Replaces sites.csv.",
        json_schema_extra={"flag": "site"},
    )
    time_sensitivity: float | None = Field(
        None,
        gt=0,
        description="Utility per unit of time in the middle of beta_range: how sharply travellers choose; "
        "0.5 a minute by default.",
    )
    logit_scale: float | None = Field(
        None,
        ge=1e-6,
        le=1e6,
        description="Utility per unit of money, in place of time_sensitivity; 1 for listed users.",
    )
    participation: float = Field(
        1.0, ge=0, le=1, description="Share of the users who take part; the others are offered nothing."
    )
    path_size: float = Field(
        0.0, ge=0, le=100, description="Weight of the correction for overlapping routes."
    )
    budget: float | None = Field(None, ge=0, description="The most that the expected payments may be.")
    offer_step: float | None = Field(
        None, ge=1e-6, le=1e6, description="Every offer is a multiple of this amount, such as 0.25."
    )
    by: str | None = Field(
        None, min_length=1, description="A column of the users or the demand; groups.csv sums up by it."
    )
    hedge: tuple[ScaleFactor, ...] = Field(
        (), max_length=16, description="Factors on logit_scale that the offers must also suit, as 0.5,2,4."
    )
    choice_model: Path | None = Field(
        None, description="A result of `choice estimate`, which gives logit_scale and the routes' utility."
    )
    currency: str | None = Field(None, min_length=1, max_length=20, description="A label for money, as EUR.")
    protocol: Literal["link-admm", "consensus-admm"] | Annotated[str, AfterValidator(_has_text)] = Field(
        "link-admm", description="How parties negotiate. Also a registered name, or FILE.py:CLASS."
    )
    options: dict[str, Any] = Field(
        {},
        description="One of the protocol's own settings, as step=0.1; repeat for more.",
        json_schema_extra={"flag": "option"},
    )
    behaviour: Literal["logit"] | Annotated[str, AfterValidator(_has_text)] = Field(
        "logit", description="How users answer and choose. Also a registered name, or FILE.py:CLASS."
    )
    party_timeout: float = Field(
        30,
        gt=0,
        le=1e6,
        exclude=True,
        description="Seconds that one call of your own protocol or behaviour may take.",
    )
    privacy_epsilon: float | None = Field(
        None, gt=0, le=100, description="Each user answers with one noisy beta, which is this private."
    )
    privacy_seed: int | None = Field(
        None,
        ge=0,
        lt=2**256,
        exclude=True,
        repr=False,
        description="Fixes the privacy noise, to repeat a run. Whoever knows it can subtract the noise.",
    )
    unasked: bool | None = Field(
        None,
        description="Also try offers made without asking anyone; by default under a technology or privacy.",
    )
    user_tables: Literal["csv", "parquet", "none"] | None = Field(
        None,
        description="Format of the tables with a row for each user; csv up to 100 million users, else none.",
    )
    placement: Literal["packed", "separate"] = Field("packed", description="How parties share Ray actors.")
    max_actors: int = Field(
        16, ge=3, le=100, description="Under `separate`, each agent gets an actor if this many suffice."
    )
    rsus: int | None = Field(None, ge=1, description="Number of roadside units; by default one to 20 links.")
    tolerance: float = Field(1e-4, gt=0, description="The residual, per user, at which parties agree.")
    max_rounds: int = Field(2000, ge=1, description="Most rounds in a start.")
    starts: int = Field(1, ge=1, description="Starts to try; the best is kept. Some equity problems get 4.")
    trace: bool = Field(False, description="Keep every message, in trace.msgpack.")
    floor: float | None = Field(
        None, ge=1e-6, lt=0.5, description="consensus-admm: the least preference; 0.001 by default."
    )
    spread_remainder: bool = Field(
        False, description="consensus-admm: share out what envy payments leave of the published bound."
    )
    memory_limit: float | None = Field(
        None, gt=0, exclude=True, description="consensus-admm: gigabytes for all local copies; 4 by default."
    )
    true_objective: bool = Field(
        False, description="Add to rounds.csv the J that each round's offers really reach; it takes longer."
    )
    profile: bool = Field(False, description="Keep a timeline of the run for Perfetto, in profile.json.")
    quorum: float = Field(
        1.0, gt=0, le=1, description="A hop ends once this share of its messages is in; the rest come late."
    )
    radio: RadioSettings | None = None
    faults: FaultSettings | None = None
    peak: PeakSettings | None = Field(
        None,
        description="Offers on departure times as well as routes, on links that queue.",
        json_schema_extra={"switch": True},
        exclude_if=lambda peak: peak is None,
    )

    _checked_options: SimpleNamespace = PrivateAttr(default_factory=SimpleNamespace)

    @property
    def checked_options(self) -> Any:
        """All the protocol's options as attributes, in their declared types."""
        return self._checked_options

    def with_checked_options(self, options: Section) -> Self:
        copy = self.model_copy()
        copy._checked_options = SimpleNamespace(**dict(options))
        return copy

    @property
    def views(self) -> int:
        """The worlds that the offers must suit: the stated one, and one for each factor of a hedge."""
        return 1 + len(self.hedge) + (len(self.peak.demand_hedge) if self.peak else 0)

    @property
    def minute(self) -> float:
        """In the network's time unit."""
        return 1 / MINUTES_IN[self.time_unit]

    @property
    def least_loss(self) -> float:
        """The money that a traveller must lose to count as worse off: a hundredth of a minute's worth."""
        return 0.01 * self.minute * self.value_of_time

    @property
    def steady_round(self) -> int:
        """From this round on the users stay the same, and so does the yardstick of J."""
        return self.radio.churn_rounds if self.radio and (self.radio.join or self.radio.leave) else 0

    @classmethod
    def faults_in_file(cls, stored: Mapping[str, Any]) -> list[str]:
        named = {name: stored[name] for name in CODE_SETTINGS if isinstance(stored.get(name), str)}
        return [
            f"{name} = {value!r}: a settings file never causes code to run, so it may hold only a registered "
            f"name; if you trust this code, give it as --{name}"
            for name, value in named.items()
            if not is_registered_name(value)
        ]

    @field_validator(*CODE_SETTINGS, mode="before")
    @classmethod
    def _class_by_name(cls, given: Any) -> Any:
        return f"<class {given.__qualname__}>" if isinstance(given, type) else given

    @model_validator(mode="after")
    def _users_can_stay_put(self) -> Self:
        if self.privacy_epsilon is not None and not self.beta_range[0]:
            raise ValueError("privacy_epsilon draws on the logarithm of beta; give a beta_range above 0")
        if self.user_tables == "none" and self.radio and self.radio.leave:
            raise ValueError("with radio.leave only user_tables can say who has stayed; drop `none`")
        return self

    @model_validator(mode="before")
    @classmethod
    def _defaults_in_the_time_unit(cls, given: dict[str, Any]) -> dict[str, Any]:
        minutes = MINUTES_IN.get(str(given.get("time_unit")), 1.0)
        defaults = {"value_of_time": 0.5 * minutes, "beta_range": (0.12 * minutes, 0.24 * minutes)}
        defaults["detour_allowance"] = 1 / minutes
        return given | {name: value for name, value in defaults.items() if given.get(name) is None}

    @field_validator("peak", mode="before")
    @classmethod
    def _peak_is_a_switch(cls, given: Any) -> Any:
        return {} if given is True else None if given is False else given

    @model_validator(mode="after")
    def _peak_has_all(self) -> Self:
        if self.peak and self.privacy_epsilon is not None:
            raise ValueError(
                "peak cannot be combined with privacy_epsilon, whose noise would not hide a user's preferred "
                "arrival; drop one of them"
            )
        if self.peak and self.behaviour != "logit":
            raise ValueError(
                "peak cannot be combined with a behaviour, which chooses among routes only; drop one"
            )
        if self.peak and not self.beta_range[0]:
            raise ValueError("peak counts a traveller's whole cost in time; give a beta_range above 0")
        return self

    @field_validator("max_detour", mode="before")
    @classmethod
    def _no_bound(cls, given: Any) -> Any:
        return None if str(given).lower() in ("none", "off", "inf") else given

    @model_validator(mode="before")
    @classmethod
    def _slow_parties_need_a_clock(cls, given: dict[str, Any]) -> dict[str, Any]:
        return with_simulated_time(given, RadioSettings)

    @model_validator(mode="after")
    def _a_quorum_takes_time(self) -> Self:
        if self.quorum < 1 and self.radio and not (self.radio.latency or self.radio.jitter):
            raise ValueError("with a quorum and no radio.latency no time would pass; give a latency")
        return self

    @field_validator("hedge", mode="before")
    @classmethod
    def _hedge_is_a_list(cls, given: Any) -> Any:
        return () if given is None else (given,) if isinstance(given, int | float | str) else given

    @field_validator("hedge")
    @classmethod
    def _hedge_factors_differ(cls, factors: tuple[float, ...]) -> tuple[float, ...]:
        """Factor 1 is always one of the views, so naming it or repeating another adds no view."""
        return tuple(dict.fromkeys(factor for factor in factors if factor != 1))

    @model_validator(mode="after")
    def _sites_are_named(self) -> Self:
        if any(not name.strip() for name in self.sites or {}):
            raise ValueError("a site group has no name; write it as jobs=8,11")
        return self

    @model_validator(mode="after")
    def _ranges_rise(self) -> Self:
        for name, (low, high) in {"beta_range": self.beta_range, "alpha_range": self.alpha_range}.items():
            if low > high:
                raise ValueError(f"{name} runs from {low:g} down to {high:g}; give the lower end first")
        return self
