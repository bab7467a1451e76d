"""Settings: a table of a TOML file, overridden by flags or keywords, checked by a schema."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from distroute import limits
from distroute.errors import InputError
from distroute.io.text_encoding import to_utf8
from distroute.io.unit_names import spelled_as

ConfigPath = str | PathLike[str] | None

TABLES = (
    "files",
    "negotiate",
    "assign",
    "price",
    "choice",
    "choice_experiment",
    "capacity",
    "capacity_build",
    "multimodal",
    "simulate",
)


class Section(BaseModel):
    """A TOML table. Each field is also a flag, and its description is the flag's help."""

    table: ClassVar[str]  # of a top-level table
    aliases: ClassVar[Mapping[str, str]] = {}  # other names of settings
    alternatives: ClassVar[tuple[str, ...]] = ()  # giving one of these sets aside the others in the file

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @classmethod
    def faults_in_file(cls, stored: Mapping[str, Any]) -> list[str]:
        """What is wrong with these values in a file, although a flag or a keyword may give them."""
        return []


class Settings(Section):
    """The settings of one command."""

    seed: int = Field(0, ge=0, lt=2**63, description="Seed of every random draw.")


class ResumableSettings(Settings):
    """Excluded fields say how a run is kept, not what it computes, so results do not record them."""

    checkpoint: Path | None = Field(
        None, exclude=True, description="Folder for checkpoints; by default OUT.checkpoint."
    )
    checkpoint_seconds: float = Field(30, ge=0, exclude=True, description="Time between checkpoints.")
    resume: bool = Field(False, exclude=True, description="Continue from the last checkpoint.")


S = TypeVar("S", bound=Section)


def load_settings(
    model: type[S],
    folder: Path | None,
    config: ConfigPath,
    given: Mapping[str, Any],
    defaults: Mapping[str, Any] | None = None,
) -> S:
    """`given` over the model's table in `config`, or else in the folder's `scenario.toml`.

    `defaults` replace some of the model's own.
    """
    path, tables = stored_settings(folder, config)
    if defaults and isinstance(own := tables.get(model.table, {}), dict):
        tables |= {model.table: merged(defaults, own)}
    # The file options are read for `check` too, which must get far enough to list every fault.
    if path and issubclass(model, Settings) and (faults := unknown_tables(path, tables)):
        raise InputError("\n".join(faults))
    return settings_from(model, path, tables, given)


def unknown_tables(path: Path, tables: Mapping[str, Any]) -> list[str]:
    return [
        f"{path.name}: {name!r} is no command's table; did you mean [{_nearest(name, TABLES)}]?"
        if isinstance(value, dict)
        else f"{path.name}: {name!r} is in no table; write its command's, such as [negotiate], above it"
        for name, value in tables.items()
        if name not in TABLES
    ]


def settings_from(
    model: type[S], path: Path | None, tables: Mapping[str, Any], given: Mapping[str, Any]
) -> S:
    stored = tables.get(model.table, {})
    if not isinstance(stored, dict):
        raise InputError(f"{path}: {model.table} must be a table; write [{model.table}] above its settings")
    if any(given.get(name) is not None for name in model.alternatives):
        stored = {name: value for name, value in stored.items() if name not in model.alternatives}
    if path and (
        faults := model.faults_in_file({name: stored[name] for name in stored.keys() - given.keys()})
    ):
        raise InputError("\n".join(f"{path.name}, [{model.table}]: {fault}" for fault in faults))
    try:
        return model.model_validate(_with_units_respelled(model, merged(stored, given)))
    except ValidationError as error:
        lines = []
        for fault in error.errors():
            from_file = path and fault["loc"] and fault["loc"][0] in stored and fault["loc"][0] not in given
            place = f"{path.name}, [{model.table}]" if path and from_file else f"{model.table} settings"
            lines.append(f"{place}: {_explain(model, fault)}")
        raise InputError("\n".join(lines)) from None


def _with_units_respelled(model: type[Section], values: Mapping[str, Any]) -> dict[str, Any]:
    """A setting whose name ends in `unit` takes every spelling, so `hour` and `hours` both do."""
    values = dict(values)
    for name, field in model.model_fields.items():
        if name.endswith("unit") and isinstance(values.get(name), str):
            values[name] = spelled_as(values[name], _choices(field.annotation))
        elif isinstance(values.get(name), Mapping) and (section := section_of(field.annotation)):
            values[name] = _with_units_respelled(section, values[name])
    return values


def _choices(annotation: Any) -> list[str]:
    if isinstance(annotation, str):
        return [annotation]
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def stored_settings(folder: Path | None, config: ConfigPath) -> tuple[Path | None, dict[str, Any]]:
    """The settings file in force, if there is one, and all its tables."""
    path = Path(config) if config is not None else folder and settings_file(folder)
    return (path, read_toml(path)) if path and (config or path.exists()) else (None, {})


def settings_file(folder: Path) -> Path:
    """The folder's `scenario.toml`, in whatever case its name was saved."""
    usual = folder / "scenario.toml"
    return (
        usual
        if usual.exists()
        else next((p for p in folder.glob("*") if p.name.lower() == usual.name), usual)
    )


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(limits.SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    limits.require_within(
        len(data), limits.SETTINGS_BYTES, "bytes", path.name, "check that it is the right file"
    )
    guesses: list[str] = []
    data = to_utf8(data, path.name, None, guesses.append)
    try:
        # Text copied from a web page has no-break spaces round its equals signs.
        stored = tomllib.loads(re.sub("\xa0(?=[ \xa0]*=)|(?<==)\xa0", " ", data.decode()))
        # Only a comment can be left to a guessed code page, since a value may be an id.
        if guesses and not repr(stored).isascii():
            raise InputError(f"{guesses[0].partition(': ')[0]}: not UTF-8; save the file as UTF-8")
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name}: not valid TOML: {error}") from None
    return stored


def merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """`over` on top of `base`, table within table. True switches a table on, so it keeps one."""
    result = dict(base)
    for key, value in over.items():
        if not isinstance(base.get(key), Mapping):
            result[key] = value
        elif value is not True:
            result[key] = merged(base[key], value) if isinstance(value, Mapping) else value
    return result


def section_of(annotation: Any) -> type[Section] | None:
    """The nested table that a field holds, alone, optionally or in a list."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(section_of, get_args(annotation))), None)


def _nearest(name: str, known: Iterable[str]) -> str:
    return get_close_matches(name, known, n=1, cutoff=0)[0]


def _explain(model: type[Section], fault: Any) -> str:
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        for part in fault["loc"][:-1]:
            if part in model.model_fields:
                model = section_of(model.model_fields[part].annotation) or model
        nearest = _nearest(str(fault["loc"][-1]), model.model_fields)
        return f"unknown setting {key!r}; did you mean {nearest!r}?"
    if fault["type"] == "missing":
        return f"{key} is required; set it"
    cause = fault["msg"].removeprefix("Value error, ")
    return f"{key} = {fault['input']!r}: {cause[0].lower()}{cause[1:]}" if key else cause
