"""Finds the class of a protocol or a behaviour: built in, registered by a package, in a file, or given."""

import hashlib
import inspect
import linecache
import sys
from importlib import metadata
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from coordinator.own_modules import importing_beside, is_loaded_from, modules_beside
from distroute.errors import InputError, ProtocolError
from distroute.io.settings import section_of
from distroute.negotiation.settings import NegotiateSettings, is_registered_name

BUILT_IN = {
    "protocol": {
        "link-admm": "actors.protocols.link_admm.protocol:LinkAdmm",
        "consensus-admm": "actors.protocols.consensus_admm.protocol:ConsensusAdmm",
    },
    "behaviour": {"logit": "distroute.negotiation.users.behaviour:Behaviour"},
}
_BASES = {"protocol": "actors.protocol:Protocol", "behaviour": BUILT_IN["behaviour"]["logit"]}
_LOADING_SECONDS = 300.0


def find_class(what: str, given: Any) -> Any:
    """`what` is "protocol" or "behaviour". `given` is a class, a registered name, or FILE.py:CLASS."""
    if isinstance(given, str) and given in BUILT_IN[what]:
        return resolve_name(BUILT_IN[what][given])
    if isinstance(given, str):
        found = _registered(what, given) if is_registered_name(given) else _from_file(what, given)
    else:
        found = given
    if not (isinstance(found, type) and issubclass(found, resolve_name(_BASES[what]))):
        raise InputError(f"{what} = {given!r}: not a subclass of distroute.{what.title()}; give such a class")
    if what == "protocol":
        _check_messages(found)
        _check_declarations(found)
    return found


def code_digest(kind: type) -> str:
    """Changes with the class's file and those beside it that it imports; in a notebook, with its source."""
    if is_built_in(kind):
        return ""
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    if file and Path(file).is_file():
        sources = [path.read_bytes() for path in (Path(file), *_beside(kind).values())]
        return hashlib.sha256(kind.__qualname__.encode() + b"".join(sources)).hexdigest()
    codes = [getattr(member, "__code__", None) for part in _classes(kind) for member in vars(part).values()]
    lines = [line for code in filter(None, codes) for line in linecache.getlines(code.co_filename)]
    return hashlib.sha256("".join([kind.__qualname__, *lines]).encode()).hexdigest()


def is_built_in(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("actors", "distroute")


def ship_code(*kinds: type) -> None:
    """Have Ray send these classes' code, so that workers need not have their files."""
    from ray import cloudpickle

    for part in {part for kind in kinds for part in _classes(kind)}:
        if getattr(module := sys.modules.get(part.__module__), "__file__", None):
            cloudpickle.register_pickle_by_value(module)
        for name, path in _beside(part).items():
            if is_loaded_from(name, path):
                cloudpickle.register_pickle_by_value(sys.modules[name])


def _beside(kind: type) -> dict[str, Path]:
    """The researcher's other files that the class's own imports. Beside a package are only libraries."""
    from actors.faults import is_library

    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    if not file:
        return {}
    found = modules_beside(Path(file), kind.__module__)
    if is_library(file):
        package = kind.__module__.partition(".")[0]
        return {name: path for name, path in found.items() if name.partition(".")[0] == package}
    return found


def _classes(kind: type) -> list[type]:
    """A user's classes that make up a protocol or a behaviour."""
    parts = [kind, getattr(kind, "group", None), getattr(kind, "rsu", None), *getattr(kind, "messages", ())]
    bases = (base for part in filter(inspect.isclass, parts) for base in part.__mro__)
    return [
        base for base in bases if not is_built_in(base) and base.__module__ not in sys.stdlib_module_names
    ]


def _registered(what: str, name: str) -> Any:
    from actors.faults import guarded

    entries = metadata.entry_points(group=f"distroute.{what}s")
    if name not in entries.names:
        known = ", ".join([*BUILT_IN[what], *sorted(entries.names)])
        raise InputError(f"{what} = {name!r}: no such {what}; give one of {known}, or FILE.py:CLASS")
    with guarded(f"the {what}'s module", 0, _LOADING_SECONDS):
        return entries[name].load()


def _from_file(what: str, given: str) -> Any:
    from actors.faults import guarded

    file, _, name = given.rpartition(":")
    path = Path(file).expanduser().absolute()
    if not (file.endswith(".py") and name.isidentifier()):
        raise InputError(f"{what} = {given!r}: write it as FILE.py:CLASS")
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"{what} = {given!r}: {file} cannot be read: {error.strerror}") from None
    beside = b"".join(other.read_bytes() for other in modules_beside(path).values())
    label = f"distroute_file_{hashlib.sha256(bytes(path) + source + beside).hexdigest()[:16]}"
    if label not in sys.modules:
        linecache.checkcache()
        sys.modules[label] = module = ModuleType(label)
        module.__file__ = str(path)
        try:
            with guarded(f"the {what}'s file", 0, _LOADING_SECONDS, str(path)), importing_beside(path):
                exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[label]
            raise
    if not hasattr(sys.modules[label], name):
        classes = [
            key
            for key, value in vars(sys.modules[label]).items()
            if getattr(value, "__module__", "") == label
        ]
        raise InputError(
            f"{what} = {given!r}: {file} has no {name}; it defines {', '.join(classes) or 'nothing'}"
        )
    found = getattr(sys.modules[label], name)
    if isinstance(found, type) and found.__module__ not in sys.modules:
        found.__module__ = label  # it is from a file beside, and counts as the named file's
    return found


def _check_messages(protocol: Any) -> None:
    base, messages = resolve_name("actors.messages:Message"), protocol.messages
    if not (
        isinstance(messages, list | tuple)
        and all(inspect.isclass(m) and issubclass(m, base) for m in messages)
    ):
        raise ProtocolError(
            f"{protocol.__name__}.messages must be a tuple of subclasses of distroute.Message"
        )
    kinds = [message.kind for message in messages]
    if twice := sorted({kind for kind in kinds if kinds.count(kind) > 1}):
        raise ProtocolError(f"{protocol.__name__}.messages has two of the kind {twice[0]!r}; rename one")


def _check_declarations(protocol: Any) -> None:
    """So that a misspelt name does not come to light only when the run has ended."""
    name = protocol.__name__
    options = protocol.Options
    if not (
        inspect.isclass(options) and issubclass(options, resolve_name("actors.capabilities:ProtocolOptions"))
    ):
        raise ProtocolError(f"{name}.Options must be a subclass of distroute.ProtocolOptions")
    for listed in ("summary_figures", "unsupported"):
        if isinstance(getattr(protocol, listed), str):
            raise ProtocolError(f"{name}.{listed} must be a tuple of names; add a comma")
    for figure in protocol.summary_figures:
        if figure not in protocol.state_fields and not hasattr(protocol, figure):
            raise ProtocolError(f"{name}.summary_figures has {figure!r}, which is no field or property of it")
    for key in (*protocol.unsupported, *protocol.default_settings):
        table, _, setting = key.rpartition(".")
        fields = NegotiateSettings.model_fields
        section = (table in fields and section_of(fields[table].annotation)) if table else NegotiateSettings
        if not section or setting not in section.model_fields:
            raise ProtocolError(f"{name} names the setting {key!r}, which negotiate does not have")
