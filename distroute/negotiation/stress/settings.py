"""Settings of `stress`, and the wording of its cases."""

import re
from typing import Any, ClassVar, NamedTuple

from pydantic import Field, field_validator

from distroute.io.settings import Settings

DEFAULT_CASES = (
    "scale x0.5",
    "scale x2",
    "scale x4",
    "demand x0.9",
    "demand x1.1",
    "participation x0.5",
    "incident",
)
PEAK_CASES = (*DEFAULT_CASES, "nesting x0.5", "nesting x2", "shift -10", "shift +10")
OF_A_PEAK = ("nesting", "early", "late", "shift")
_FACTOR_OF = ("scale", "demand", "participation", "beta", "capacity", "nesting", "early", "late")
_SHIFT = re.compile(r"shift\s*(?P<minutes>[-+]?\d+(?:\.\d+)?)(?:\s*min(?:utes?)?)?")
_MOST_SHIFT = 180  # minutes
_CHANGE = re.compile(
    r"(?P<kind>[a-z]+)(?:\s+(?P<link>.+?))??(?:\s*[x*]\s*(?P<factor>[-+]?[\d.]+(?:e[-+]?\d+)?))?"
)
_INCIDENT_FACTOR = 0.5


class Change(NamedTuple):
    kind: str
    factor: float  # of a shift, its minutes
    link: str | None  # of an incident; None for the link with most delay


def changes_of(case: str) -> list[Change]:
    """The changes that a case such as `scale x2 + incident 17 x0.3` names. Raises `ValueError`."""
    changes = []
    for part in re.split(r"\s\+\s", case):
        if shift := _SHIFT.fullmatch(part.strip()):
            if abs(minutes := float(shift["minutes"])) > _MOST_SHIFT:
                raise ValueError(f"{part.strip()!r}: give a shift of at most {_MOST_SHIFT} minutes")
            changes.append(Change("shift", minutes, None))
            continue
        words = _CHANGE.fullmatch(part.strip())
        kind, link, text = words.groups() if words else ("", None, None)
        if kind != "incident" and (kind not in _FACTOR_OF or link or not text):
            raise ValueError(
                f"{part.strip()!r} is no case; write one of {', '.join(_FACTOR_OF)} and a factor, as "
                "'demand x1.2', or 'incident', or 'incident LINK x0.3', or 'shift' and minutes, as "
                "'shift -10'; join several with ' + '"
            )
        factor, least = float(text or _INCIDENT_FACTOR), 0 if kind == "participation" else 0.001
        if not least <= factor <= 1000:
            raise ValueError(f"{part.strip()!r}: give a factor from {least} to 1000")
        changes.append(Change(kind, factor, link))
    return changes


class StressSettings(Settings):
    table: ClassVar[str] = "stress"

    seed: int = Field(0, exclude=True, description="Unused: nothing is drawn.")
    cases: tuple[str, ...] = Field(
        DEFAULT_CASES,
        min_length=1,
        max_length=1000,
        description="What to change, as 'scale x2', 'demand x1.2 + incident' or 'incident LINK x0.3'. "
        "A peak adds cases of nesting and shift to the default.",
    )

    @field_validator("cases", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        return [given] if isinstance(given, str) else given

    @field_validator("cases")
    @classmethod
    def _are_understood(cls, cases: tuple[str, ...]) -> tuple[str, ...]:
        for case in cases:
            changes_of(case)
        return tuple(dict.fromkeys(case.strip() for case in cases))
