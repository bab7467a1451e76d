"""The `[files]` table: what to assume where a scenario's files do not say."""

from typing import Any, ClassVar, Literal

from pydantic import Field, field_validator

from distroute.io.settings import Section

LengthUnit = Literal["mile", "km", "meter", "foot"]
SpeedUnit = Literal["mph", "km/h", "m/s"]


class FileSettings(Section):
    table: ClassVar[str] = "files"

    tables: dict[str, str] = Field({}, description="The file that holds a table, as demand=am_peak.csv.")
    encoding: str | None = Field(None, description="Code page of files that are not Unicode, as cp1251.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    sheet: str | None = Field(None, description="The sheet to read in a workbook that has several.")
    matrix: str | None = Field(None, description="The OMX matrix that holds the demand.")
    lookup: str | None = Field(None, description="The OMX lookup that holds the zone ids.")
    length_unit: LengthUnit | None = Field(None, description="Unit of link lengths.")
    speed_unit: SpeedUnit | None = Field(None, description="Unit of GMNS speeds.")
    crs: str | None = Field(None, description="Reference system of the coordinates, as EPSG:3735.")
    capacity_per_lane: bool | None = Field(None, description="Whether TNTP or GMNS capacity is one lane's.")
    lane_capacity: float | None = Field(None, gt=0, description="Capacity of a lane, where a link has none.")
    free_speed: float | None = Field(None, gt=0, description="Speed, where a link has none.")
    use: str = Field("auto", description="Keep the GMNS links that allow this use; 'any' keeps every link.")
    demand_ids: Literal["zones", "nodes"] | None = Field(None, description="What GMNS demand names.")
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


def named_demands(settings: Any) -> list[str]:
    """The tables that a settings file names with `demand = "..."`, as user classes do."""
    if isinstance(settings, dict):
        own = [settings["demand"]] if isinstance(settings.get("demand"), str) else []
        return own + named_demands([value for name, value in settings.items() if name != "files"])
    return [name for item in settings for name in named_demands(item)] if isinstance(settings, list) else []


def setting(text: str) -> str:
    """How a message names the way out of an ambiguity."""
    return f"set {text} under [files] in scenario.toml"
