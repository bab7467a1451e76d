"""Declared fields, and their values as the plain data that `distroute.wire` packs.

Messages and the state of parties are both declared as annotated fields, so no author writes code to send
or to save them.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, ClassVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from scipy.sparse import csr_array, issparse

_ITEMS = "items of a mapping"  # msgpack reads back only text keys


def declared_fields(owner: type) -> dict[str, Any]:
    """The annotations of a class and its bases, without class variables."""
    names = [name for base in reversed(owner.__mro__) for name in vars(base).get("__annotations__", ())]
    hints = dict.fromkeys(names, Any)
    with suppress(NameError):  # an annotation in quotes that names something later in the file
        hints = get_type_hints(owner, include_extras=True)
    return {name: hint for name, hint in hints.items() if ClassVar not in (hint, get_origin(hint))}


_record_fields: Any = cache(declared_fields)


def to_plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | int | float | str | bytes | NoneType):
        return value
    if issparse(value):
        matrix = csr_array(value)
        return [matrix.data, matrix.indices, matrix.indptr, matrix.shape]
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, dict):
        if all(isinstance(key, str) for key in value):
            return {key: to_plain(item) for key, item in value.items()}
        return {_ITEMS: to_plain(list(value.items()))}
    if is_dataclass(value):
        return {name: to_plain(getattr(value, name)) for name in _record_fields(type(value))}
    raise TypeError(
        f"a {type(value).__name__} can be neither sent nor saved; use numbers, text, arrays, "
        "and lists, dictionaries or dataclasses of them"
    )


def from_plain(plain: Any, kind: Any) -> Any:
    """The reverse of `to_plain`, for a field whose annotation is `kind`."""
    origin = get_origin(kind) or kind
    parts = get_args(kind)
    if not isinstance(plain, list | dict):
        return plain
    if origin in (Union, UnionType):
        kinds = [part for part in parts if part is not NoneType]
        names = set(plain) if isinstance(plain, dict) else None
        alike = [part for part in kinds if is_dataclass(part) and set(_record_fields(part)) == names]
        return from_plain(plain, (alike or kinds)[0])
    if origin is csr_array:
        return csr_array((plain[0], plain[1], plain[2]), shape=tuple(plain[3]))
    if is_dataclass(origin) or hasattr(origin, "_fields"):
        hints = _record_fields(origin)
        values = plain if isinstance(plain, dict) else dict(zip(hints, plain, strict=True))
        return origin(**{name: from_plain(value, hints[name]) for name, value in values.items()})
    if isinstance(plain, dict):
        items = plain.get(_ITEMS, plain.items())
        hint = parts[1] if parts else Any
        return {tuple(key) if isinstance(key, list) else key: from_plain(item, hint) for key, item in items}
    each = (
        parts if len(parts) == len(plain) and ... not in parts else [parts[0] if parts else Any] * len(plain)
    )
    items = [from_plain(item, hint) for item, hint in zip(plain, each, strict=True)]
    return tuple(items) if origin is tuple else items


class provided:
    """A property that the platform provides, and that an author's field of the same name overrides."""

    def __init__(self, read: Callable[[Any], Any]):
        self._read = read
        self.__doc__ = read.__doc__

    def __get__(self, owner: Any, kind: type) -> Any:
        return self if owner is None else self._read(owner)


class Stateful:
    """An object whose annotated fields are all that changes in it.

    Once it is `seal`ed, setting any other attribute is an error, since a resumed run would lose it.
    """

    state_fields: ClassVar[dict[str, Any]] = {}
    _sealed: ClassVar[bool] = False
    _set_by_platform: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        cls.state_fields = declared_fields(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._sealed and name not in self.state_fields and name not in self._set_by_platform:
            raise AttributeError(
                f"{name!r} is not a declared field, so a checkpoint would lose it; "
                f"write `{name}: {type(value).__name__}` in the class {type(self).__name__}"
            )
        super().__setattr__(name, value)


def seal(owner: Stateful) -> None:
    """Give the object its own copy of each default, and refuse undeclared attributes from now on."""
    for name in owner.state_fields:
        is_provided = isinstance(getattr(type(owner), name, None), provided)
        if name not in vars(owner) and not is_provided and hasattr(owner, name):
            setattr(owner, name, deepcopy(getattr(owner, name)))
    vars(owner)["_sealed"] = True


def saved_state(owner: Stateful) -> dict[str, Any]:
    state = {}
    for name in (name for name in owner.state_fields if name in vars(owner)):
        try:
            state[name] = to_plain(vars(owner)[name])
        except TypeError as error:
            raise TypeError(f"{type(owner).__name__}.{name}: {error}") from None
    return state


def restore_state(owner: Stateful, state: dict[str, Any]) -> None:
    for name, plain in state.items():
        setattr(owner, name, from_plain(plain, owner.state_fields[name]))
