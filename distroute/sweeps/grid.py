"""The points of a sweep, as settings of its command."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import product
from typing import Any, get_args, get_origin

from distroute.errors import InputError
from distroute.io.results import plain
from distroute.io.settings import Section, merged, section_of

MAX_POINTS = 10_000


@dataclass(frozen=True)
class Grid:
    """The values of each key. A key is a setting's name, with dots for the tables that it is in."""

    axes: dict[str, list[Any]]

    def points(self) -> list[dict[str, Any]]:
        """Every combination; the last key changes fastest."""
        return [dict(zip(self.axes, values, strict=True)) for values in product(*self.axes.values())]


def make_grid(schema: type[Section], vary: Mapping[str, Iterable[Any]], fixed: Mapping[str, Any]) -> Grid:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError("nothing to vary; give --vary KEY=V1,V2, or vary={key: values}")
    axes: dict[str, list[Any]] = {}
    for written, values in vary.items():
        key = _key(schema, written)
        if key in axes or _is_set(key, fixed):
            raise InputError(f"{key} is given twice; vary it once, and do not also fix it")
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"vary {written} = {values!r}: give a list of values")
        axes[key] = [value if isinstance(value, type) else plain(value) for value in values]
        if not axes[key]:
            raise InputError(f"vary {written}: there are no values; give at least one")
        axes[key] = list({repr(value): value for value in axes[key]}.values())
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(f"the grid has {count:,} points and the limit is {MAX_POINTS:,}; give fewer values")
    return Grid(axes)


def with_point(fixed: Mapping[str, Any], point: Mapping[str, Any]) -> dict[str, Any]:
    settings = dict(fixed)
    for key, value in point.items():
        for name in reversed(key.split(".")):
            value = {name: value}
        settings = merged(settings, value)
    return settings


def check_names(schema: type[Section], fixed: Mapping[str, Any]) -> None:
    """A misspelt fixed setting would fail every point."""
    for name in fixed:
        if name not in schema.model_fields:
            _key(schema, name)


def _key(schema: type[Section], written: str) -> str:
    """The dotted name of a setting, which may also be written as its flag."""
    known = dict(_settings(schema))
    by_flag = {name.replace(".", "_"): name for name in known} | dict(schema.aliases)
    if name := by_flag.get(written.replace("-", "_").replace(".", "_")):
        return name
    table, _, entry = written.partition(".")
    if entry and known.get(table.replace("-", "_")):
        return f"{table.replace('-', '_')}.{entry}"
    nearest = get_close_matches(written, known, n=1, cutoff=0)[0]
    raise InputError(f"{schema.table} has no setting {written!r} to sweep; did you mean {nearest!r}?")


def _settings(schema: type[Section], prefix: str = "") -> Iterable[tuple[str, bool]]:
    """Each setting that affects the answer, and whether it maps names of the user's choosing to values."""
    for name, field in schema.model_fields.items():
        if not field.exclude:
            yield prefix + name, _is_mapping(field.annotation)
            section = section_of(field.annotation)
            if section and section in (field.annotation, *get_args(field.annotation)):
                yield from _settings(section, f"{prefix}{name}.")


def _is_mapping(annotation: Any) -> bool:
    return get_origin(annotation) in (dict, Mapping) or any(map(_is_mapping, get_args(annotation)))


def _is_set(key: str, settings: Any) -> bool:
    for name in key.split("."):
        if not isinstance(settings, Mapping) or name not in settings:
            return False
        settings = settings[name]
    return True
