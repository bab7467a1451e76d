"""Flags made from a settings schema."""

import tomllib
from collections.abc import Iterator, Mapping
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from distroute.errors import InputError
from distroute.io.settings import Section, merged, section_of

_NESTING = "__"


def setting_flags(schema: type[Section], path: tuple[str, ...] = ()) -> Iterator[click.Option]:
    """One flag a field: `--equity-weight`, and `--radio-loss` for `loss` in the table `radio`.

    A list is written `1,2,3`, a mapping as repeated `NAME=VALUE`, and anything deeper as inline TOML.
    A field may name another flag with `json_schema_extra={"flag": "site"}`, and with
    `{"switch": True}` a table also gets a flag that turns it on or off.
    """
    for name, field in schema.model_fields.items():
        kinds = _kinds(field.annotation)
        section = section_of(field.annotation)
        if section and section in kinds:
            if field.json_schema_extra == {"switch": True}:
                yield _flag((*path, name), field, [bool])
            yield from setting_flags(section, (*path, name))
        else:
            yield _flag((*path, name), field, kinds)


def given_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that were set, nested like the settings."""
    settings: dict[str, Any] = {}
    for name, value in values.items():
        if value is not None:
            settings = merged(settings, nested(name.split(_NESTING), value))
    return settings


def nested(path: list[str], value: Any) -> dict[str, Any]:
    return {path[0]: nested(path[1:], value) if path[1:] else value}


def _flag(path: tuple[str, ...], field: FieldInfo, kinds: list[Any]) -> click.Option:
    extra = field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}
    flag = "--" + str(extra.get("flag", "-".join(path))).replace("_", "-")
    name, text = _NESTING.join(path), field.description or ""
    if kinds == [bool]:
        return click.Option([f"{flag}/--no-{flag[2:]}", name], default=None, help=text)
    if isinstance(field.default, str | int | float):
        text += f"  [default: {field.default}]"
    is_mapping = any(get_origin(kind) in (dict, Mapping) for kind in kinds)
    choices = [str(c) for kind in kinds if get_origin(kind) is Literal for c in get_args(kind)]
    metavar = "|".join(choices) or ("NAME=VALUE" if is_mapping else "A,B" if _item(kinds) else "VALUE")

    def convert(ctx: click.Context, option: click.Parameter, value: Any) -> Any:
        if not value:
            return None
        return _mapping(flag, value, kinds) if is_mapping else _value(flag, value, kinds)

    return click.Option([flag, name], multiple=is_mapping, metavar=metavar, help=text, callback=convert)


def _kinds(annotation: Any) -> list[Any]:
    """The alternatives of a type, None aside."""
    if get_origin(annotation) is Annotated:
        return _kinds(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [kind for part in get_args(annotation) for kind in _kinds(part)]
    return [] if annotation is NoneType else [annotation]


def _item(kinds: list[Any]) -> list[Any]:
    """The alternatives for an item, if the type is a list."""
    return next((_kinds(get_args(kind)[0]) for kind in kinds if get_origin(kind) in (list, tuple)), [])


def _value(flag: str, text: str, kinds: list[Any]) -> Any:
    if text.startswith(("[", "{")) and str not in kinds:
        try:
            return tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{flag} {text}: not a TOML array or inline table: {error}") from None
    if _item(kinds) and ("," in text or len(kinds) == 1):
        return [_value(flag, word.strip(), _item(kinds)) for word in text.split(",")]
    if int in kinds and float not in kinds and "e" in text.lower():
        try:
            return float(text)  # so that a count may be written 1e6
        except ValueError:
            pass
    return text


def _mapping(flag: str, texts: tuple[str, ...], kinds: list[Any]) -> Any:
    inner = next(_kinds(get_args(kind)[1]) for kind in kinds if get_origin(kind) in (dict, Mapping))
    mapping: dict[str, Any] = {}
    for text in texts:
        if text.startswith("{"):
            mapping |= _value(flag, text, kinds)
            continue
        if "=" not in text and len(kinds) > 1:
            return _value(flag, text, kinds)
        for entry in [text] if _item(inner) or "{" in text or "[" in text else text.split(","):
            key, equals, value = entry.partition("=")
            if not equals:
                raise InputError(f"{flag} {text}: write it as NAME=VALUE")
            if key.strip() in mapping:
                raise InputError(f"{flag} {text}: {key.strip()!r} is given twice; give each name once")
            mapping[key.strip()] = _value(flag, value.strip(), inner)
    return mapping
