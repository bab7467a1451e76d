"""Settings of `assign`."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from distroute import limits
from distroute.io.settings import Section, Settings

DemandFactor = Annotated[
    float, Field(ge=1e-3, le=1e3, description="Multiplies the demand, but not the background flow.")
]
CapacityFactor = Annotated[float, Field(ge=1e-3, le=1e3, description="Multiplies every link's capacity.")]


class ClassSettings(Section):
    """One class of users. What it leaves unset follows the settings of all."""

    demand: str | None = Field(None, description="The table of its trips, such as 'trucks' for trucks.csv.")
    use: str | None = Field(None, description="The use whose links it may take; by default its own name.")
    share: float | None = Field(None, gt=0, le=1e9, description="Multiplies the trips read for it.")
    value_of_time: float | None = Field(
        None, ge=1e-12, description="Money per unit of time; its toll weight is 1 over this."
    )
    distance_weight: float | None = Field(None, ge=0, description="Time per unit of length.")


class AssignSettings(Settings):
    table: ClassVar[str] = "assign"

    model: Literal["ue", "so", "sue"] = Field(
        "ue", description="User equilibrium, system optimum, or logit (stochastic) user equilibrium."
    )
    gap: float | None = Field(
        None, ge=0, description="Relative gap at which to stop. Unset: 1e-10; for sue 1e-8, or 1e-3 by msa."
    )
    max_iterations: int = Field(5000, ge=0, description="Stop here, with exit code 4, if the gap is not met.")
    demand_factor: DemandFactor = 1.0
    capacity_factor: CapacityFactor = 1.0
    toll_weight: float = Field(0.0, ge=0, description="Time per unit of a link's toll.")
    distance_weight: float = Field(0.0, ge=0, description="Time per unit of a link's length.")
    classes: dict[str, ClassSettings] = Field(
        {},
        description="User classes, such as 'work={share=0.4, value_of_time=0.6}'.",
        json_schema_extra={"flag": "class"},
    )
    theta: float = Field(0.5, ge=1e-9, le=1e9, description="sue: logit scale, per unit of cost.")
    path_size: float = Field(
        0.0, ge=0, le=1e3, description="sue: weight of the path-size correction for overlap; 1 is usual."
    )
    method: Literal["newton", "msa"] = Field(
        "newton", description="sue: damped Newton steps, or the method of successive averages."
    )
    routes: int = Field(
        3, ge=1, le=limits.ROUTES_PER_PAIR, description="Routes a pair in a generated route set."
    )
    route_method: Literal["closed", "shortest", "penalty", "equilibrium"] = Field(
        description="How routes are generated without routes.csv. Unset: closed for sue, else shortest."
    )
    restrict_routes: bool = Field(False, description="ue, so: keep to the route set, as sue always does.")
    drop_unreachable: bool = Field(False, description="Leave out the demand that no route can serve.")
    select_links: tuple[str, ...] = Field((), description="Ids of the links whose trips are traced.")
    skims: Literal["zones", "demand", "none"] = Field(
        "zones", description="Skim between all zones, only the pairs with demand, or not at all."
    )

    @model_validator(mode="before")
    @classmethod
    def _default_route_method(cls, given: dict[str, Any]) -> dict[str, Any]:
        # Closed sets would undo the restriction that `restrict_routes` asks for.
        default = "closed" if given.get("model") == "sue" else "shortest"
        return given | {"route_method": given.get("route_method") or default}

    @model_validator(mode="after")
    def _check_classes(self) -> Self:
        if any(not name.strip() for name in self.classes):
            raise ValueError("a class has a blank name; name it")
        return self

    @property
    def target_gap(self) -> float:
        if self.gap is not None:
            return self.gap
        return 1e-10 if self.model != "sue" else 1e-8 if self.method == "newton" else 1e-3

    @property
    def uses_route_set(self) -> bool:
        return self.model == "sue" or self.restrict_routes
