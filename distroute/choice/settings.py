"""The `[choice]` table, which predict, simulate and estimate share, and the experiments' settings."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from distroute.io.settings import ResumableSettings, Section, Settings

SCALE_PREFIX = "omega."


class Constraint(Section):
    cost: str = Field(description="The link or turn attribute that is tallied.")
    budget: float | str = Field(description="The most that the tally may reach, or a column of budgets.")
    step: float = Field(1.0, gt=0, description="Costs are rounded up, and budgets down, to this unit.")
    reset_nodes: tuple[str, ...] = Field((), description="Nodes at which the tally returns to 0.")
    floor_at_zero: bool = Field(True, description="Whether negative costs stop at a tally of 0.")

    @field_validator("budget")
    @classmethod
    def _number_or_column(cls, budget: float | str) -> float | str:
        try:
            number = float(budget)
        except ValueError:
            return budget
        if not 0 <= number < float("inf"):
            raise ValueError("must be a finite number, 0 or more, or the name of a column")
        return number


class ChoiceSettings(ResumableSettings):
    table: ClassVar[str] = "choice"

    beta: dict[str, float] = Field({}, description="Utility coefficients by attribute; estimate starts here.")
    omega: dict[str, float] = Field({}, description="Scale coefficients by link attribute: the nested model.")
    mu: float = Field(1.0, gt=0, description="Scale of the random terms.")
    destination: Literal["absorb", "pass"] = Field(
        "absorb", description="Whether a trip ends on first arrival, or may go on and come back."
    )
    first_link: Literal["chosen", "given"] = Field(
        "chosen", description="Whether a trip starts at a node, or on a link that adds no utility."
    )
    constraints: tuple[Constraint, ...] = Field(
        (), description="Budgets, such as '{cost=\"time\", budget=30, step=0.5}'; several go in [ ]."
    )
    model: Path | None = Field(None, description="An estimation's result folder, to take the model from.")

    origin_node: str | None = Field(None, description="Origin of a single pair, in place of demand.csv.")
    origin_link: str | None = Field(None, description="First link of a single pair, if first_link is given.")
    destination_node: str | None = Field(None, description="Destination of a single pair.")
    routes: Annotated[int, Field(ge=0, le=10_000)] | tuple[tuple[str, ...], ...] = Field(
        10, description="predict: how many likeliest routes to list a pair, or routes such as [[1,2],[3]]."
    )
    details: bool | None = Field(
        None, description="predict: add routes, route counts, values and attributes by pair; on if small."
    )
    trips: int | None = Field(
        None, ge=1, description="simulate: trips to draw; by default the demand, or 1000 for a single pair."
    )

    free: tuple[str, ...] | None = Field(
        None, description="estimate: coefficients to fit (omega.NAME for scale); all by default, [] for none."
    )
    drop_infeasible: bool = Field(False, description="Leave out, and count, infeasible trips or pairs.")
    compare: bool = Field(True, description="estimate: also fit the model without its constraints.")
    cross_validate: bool = Field(False, description="estimate: score on held-out trips as well.")
    splits: int = Field(30, ge=1, le=10_000, description="estimate: random splits of the cross-validation.")
    holdout: float = Field(0.2, gt=0, lt=1, description="estimate: share of the trips that a split scores.")
    tolerance: float = Field(1e-9, gt=0, description="estimate: stop when g'H^-1 g is below this.")
    max_iterations: int = Field(300, ge=0, description="estimate: most steps of one fit.")
    memory_limit: float = Field(2.0, gt=0, description="Gigabytes that one worker may spend on states.")

    @field_validator("constraints", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, Mapping | Constraint) else value

    @field_validator("routes", mode="before")
    @classmethod
    def _links_of_records(cls, value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return value
        return [route.get("links") if isinstance(route, Mapping) else route for route in value]

    @model_validator(mode="after")
    def _whole_pair(self) -> Self:
        origins = (self.origin_node is not None) + (self.origin_link is not None)
        if origins != (self.destination_node is not None):
            raise ValueError("a single pair needs destination_node and one of origin_node and origin_link")
        return self

    @property
    def coefficients(self) -> dict[str, float]:
        return self.beta | {SCALE_PREFIX + name: value for name, value in self.omega.items()}


class ExperimentSettings(Settings):
    table: ClassVar[str] = "choice_experiment"

    sizes: tuple[Annotated[int, Field(ge=4, le=500)], ...] = Field(
        (20, 30, 40, 50), min_length=1, description="deadline, recharge: nodes of the random graphs."
    )
    graphs: int = Field(5, ge=1, le=1000, description="deadline, recharge: graphs of each size.")
    trials: int = Field(10, ge=1, le=1000, description="Samples drawn for each setting.")
    fit_trips: int = Field(3000, ge=10, le=10**6, description="Trips that a trial fits.")
    test_trips: int = Field(1000, ge=1, le=10**6, description="Further trips that a trial scores.")
    deadlines: tuple[Annotated[float, Field(gt=0, le=10)], ...] = Field(
        (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9),
        min_length=1,
        description="deadline: budgets, as shares of the longest route's time.",
    )
    capacity: float = Field(1.0, gt=0, le=100, description="recharge: the battery; the square's side is 1.")
    link_budgets: tuple[Annotated[int, Field(ge=2, le=1000)], ...] = Field(
        (10, 15, 20, 25), min_length=1, description="sioux-falls: most nodes on a route."
    )
