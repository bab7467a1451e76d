"""The ways in which files and settings spell a unit."""

from collections.abc import Iterable

_SPELLINGS = {
    "mile": "mile miles mi",
    "km": "km kilometer kilometers kilometre kilometres",
    "meter": "m meter meters metre metres",
    "foot": "foot feet ft",
    "degree": "degree degrees deg",
    "mph": "mph mi/h",
    "km/h": "km/h kmh kph kmph km/hr",
    "m/s": "m/s mps",
    "minute": "min mins minute minutes",
    "hour": "h hr hrs hour hours",
    "second": "s sec secs second seconds",
}


def unit_named(text: str | None) -> str | None:
    return next((unit for unit, words in _SPELLINGS.items() if (text or "").lower() in words.split()), None)


def spelled_as(text: str, choices: Iterable[str]) -> str:
    """The choice that names the same unit as `text`; or `text`, if none does."""
    unit = unit_named(text.strip())
    return next((choice for choice in choices if unit and unit_named(choice) == unit), text)
