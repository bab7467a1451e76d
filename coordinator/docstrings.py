"""What `help()` shows of a command beyond its own docstring: the shared arguments, and its settings."""

import inspect
import textwrap
from collections.abc import Callable, Iterator
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from distroute.io.settings import Section, section_of

SHARED_ARGUMENTS = {
    "scenario": "A folder of TNTP, GMNS or plain tables, `tntp:NAME`, or a `Scenario` of tables in memory.",
    "config": "A TOML file to read the settings from, in place of the folder's `scenario.toml`.",
    "workers": "How many Ray workers to use; 0 stays in this process. The answer is the same on any number.",
    "cluster": "The address of a running Ray cluster to join.",
    "progress": "Called now and then with the name of a stage, and its figures as keywords.",
}


@cache
def documented(function: Callable[..., Any], schema: type[Section] | None) -> Callable[..., Any]:
    """The same function, with the arguments that its docstring leaves out and the settings of `schema`."""
    text, parameters = inspect.getdoc(function) or "", inspect.signature(function).parameters
    shared = [f"{k}: {v}" for k, v in SHARED_ARGUMENTS.items() if k in parameters and f" {k}:" not in text]
    text += _section("Shared arguments", shared)
    if schema:
        entries = [entry for entry in _settings(schema) if entry.split()[0] not in parameters]
        text += _section(f"Settings (keyword arguments, which win over the [{schema.table}] table)", entries)
    function.__doc__ = text
    return function


def _section(title: str, entries: list[str]) -> str:
    lines = (
        textwrap.fill(entry, 100, initial_indent=" " * 4, subsequent_indent=" " * 8) for entry in entries
    )
    return "\n".join([f"\n\n{title}:", *lines]) if entries else ""


def _settings(schema: type[Section], prefix: str = "") -> Iterator[str]:
    for name, field in schema.model_fields.items():
        unset = field.is_required() or field.default is None or field.default_factory
        default = "" if unset else f", default {field.default!r}"
        meaning = field.description or "Its keys follow."
        yield f"{prefix}{name} ({_type_name(field.annotation)}{default}): {meaning}"
        if section := section_of(field.annotation):
            yield from _settings(section, f"{prefix}{name}.")


def _type_name(kind: Any) -> str:
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return _type_name(parts[0])
    if origin is Literal:
        return " | ".join(map(repr, parts))
    if origin in (Union, UnionType):
        return " | ".join(_type_name(part) for part in parts if part is not NoneType)
    if origin:
        return f"{origin.__name__}[{', '.join(map(_type_name, parts))}]"
    return "dict" if section_of(kind) else getattr(kind, "__name__", "...")
