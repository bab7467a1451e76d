"""The `[files]` table: what to assume where a scenario's files do not say."""

from typing import Any, ClassVar, Literal

from pydantic import Field, SerializerFunctionWrapHandler, field_validator, model_serializer

from distroute.io.settings import Section

LengthUnit = Literal["mile", "km", "meter", "foot"]
SpeedUnit = Literal["mph", "km/h", "m/s"]
DialectName = Literal[
    "plain",
    "gmns",
    "gmns-plus",
    "path4gmns",
    "osm2gmns-0",
    "osm2gmns-1",
    "osmnx",
    "aequilibrae",
    "aequilibrae-gmns",
    "matsim",
    "visum",
]
# A stored sweep knows its scenario by a dump of these settings, so the later ones appear only when set.
_LATER = ("period_minutes", "dialect", "columns", "ignore", "time_unit", "coordinate_unit", "closed_zones")


class FileSettings(Section):
    table: ClassVar[str] = "files"

    tables: dict[str, str] = Field({}, description="The file that holds a table, as demand=am_peak.csv.")
    dialect: DialectName | None = Field(None, description="Whose conventions the links follow.")
    columns: dict[str, str] = Field({}, description="The column that holds a figure, as capacity=CAP_AM.")
    ignore: list[str] = Field([], description="Columns and files that may go unused without a warning.")
    encoding: str | None = Field(None, description="Code page of files that are not Unicode, as cp1251.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    sheet: str | None = Field(None, description="The sheet to read in a workbook that has several.")
    matrix: str | None = Field(
        None, description="The OMX matrix, or attribute of tazRelation, with the trips."
    )
    lookup: str | None = Field(None, description="The OMX lookup that holds the zone ids.")
    length_unit: LengthUnit | None = Field(None, description="Unit of link lengths.")
    speed_unit: SpeedUnit | None = Field(None, description="Unit of speeds.")
    time_unit: Literal["minute", "hour", "second"] | None = Field(None, description="Unit of link times.")
    period_minutes: float | None = Field(
        None, gt=0, description="Length of the period of the demand and the counts; an hour by default."
    )
    crs: str | None = Field(None, description="Reference system of the coordinates, as EPSG:3735.")
    coordinate_unit: Literal["degree", "meter", "km", "foot"] | None = Field(
        None, description="Unit of the coordinates, where no crs says."
    )
    capacity_per_lane: bool | None = Field(None, description="Whether capacity is one lane's.")
    lane_capacity: float | None = Field(None, gt=0, description="Capacity of a lane, where a link has none.")
    free_speed: float | None = Field(None, gt=0, description="Speed, where a link has none.")
    use: str = Field(
        "auto", description="Keep the links that allow one of these uses; 'any' keeps every link."
    )
    demand_ids: Literal["zones", "nodes"] | None = Field(None, description="What GMNS demand names.")
    closed_zones: bool | None = Field(None, description="Whether routes are barred from crossing zones.")
    infinite_time: float | None = Field(
        None, ge=0, description="Time for TNTP links whose time is inf; by default they are closed."
    )

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            b"\n\n\n\n".decode(name or "utf-8", "replace")
        except (LookupError, ValueError):
            raise ValueError("not a known encoding; give one such as cp1252, cp1251, gbk or cp932") from None
        return name

    @model_serializer(mode="wrap")
    def _without_unset(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {
            name: v for name, v in dump(self).items() if name not in _LATER or name in self.model_fields_set
        }


def named_demands(settings: Any) -> list[str]:
    """The tables that a settings file names with `demand = "..."`, as user classes do."""
    if isinstance(settings, dict):
        own = [settings["demand"]] if isinstance(settings.get("demand"), str) else []
        return own + named_demands([value for name, value in settings.items() if name != "files"])
    return [name for item in settings for name in named_demands(item)] if isinstance(settings, list) else []


def setting(text: str) -> str:
    """How a message names the way out of an ambiguity."""
    return f"set {text} under [files] in scenario.toml"
