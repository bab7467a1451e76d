"""Turns a mistake in a protocol or a behaviour into an error that names its party and line."""

import signal
import sys
import sysconfig
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from actors.messages import NotFiniteError
from distroute.errors import DistrouteError, ProtocolError, interruptions_unwrapped

_PLATFORM = tuple(str(Path(__file__).parents[1] / name) for name in ("actors", "coordinator", "distroute"))
_LIBRARIES = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")), "<")


class DivergenceError(ProtocolError):
    """A protocol's numbers are no longer finite."""


class _TimeIsUp(BaseException):
    """Not an Exception, so that the code that it interrupts does not catch it."""


def calling_line(depth: int) -> str:
    """The file and line of the caller's caller, or of one `depth` further up."""
    frame = sys._getframe(depth + 1)
    return f"{frame.f_code.co_filename}, line {frame.f_lineno}"


def class_line(party: object) -> str:
    """Where to look when no line of the party's own is at fault."""
    methods = [vars(type(party)).get(name) for name in ("receive", "start_round", "open")]
    code = next(filter(None, (getattr(method, "__code__", None) for method in methods)), None)
    return f"{code.co_filename}, line {code.co_firstlineno}" if code else type(party).__name__


def fault(party: str, round: int, origin: str, cause: str) -> ProtocolError:
    return ProtocolError(f"{origin or 'the protocol'}, in {party} at round {round}: {cause}")


@contextmanager
def guarded(party: str, round: int, seconds: float | None, origin: str = "") -> Iterator[None]:
    """Run an author's code for at most `seconds`. `origin` is named if none of its lines is at fault."""
    try:
        with _time_limit(seconds), interruptions_unwrapped():
            yield
    except (DistrouteError, MemoryError):
        raise
    except _TimeIsUp as error:
        cause = f"it has not returned after {seconds:g} s; end its loop, or raise party_timeout"
        raise fault(party, round, _authors_line(error, origin), cause) from None
    except (Exception, SystemExit) as error:
        line = _authors_line(error, getattr(error, "origin", origin))
        found = fault(party, round, line, f"{type(error).__name__}: {error}")
        raise (DivergenceError(str(found)) if isinstance(error, NotFiniteError) else found) from error


def _authors_line(error: BaseException, otherwise: str) -> str:
    """The innermost line outside the platform and the libraries, or else the first outside the platform."""
    frames = traceback.extract_tb(error.__traceback__)
    outside = [frame for frame in frames if not frame.filename.startswith(_PLATFORM)]
    outside = [frame for frame in outside if not frame.filename.endswith("contextlib.py")]
    own = [frame for frame in outside if not is_library(frame.filename)]
    if otherwise and not own:
        return otherwise
    frame = (own[-1:] or outside[:1] or frames[-1:])[0]
    return f"{frame.filename}, line {frame.lineno}"


def is_library(file: str) -> bool:
    """An environment may take packages from the folders of others."""
    if file in ("<string>", "<stdin>"):
        return False
    return file.startswith(_LIBRARIES) or bool({"site-packages", "dist-packages"} & set(Path(file).parts))


@contextmanager
def _time_limit(seconds: float | None) -> Iterator[None]:
    """A limit inside another, or None inside one, stops the outer clock. Only a main thread has alarms."""
    if not hasattr(signal, "setitimer") or threading.current_thread() is not threading.main_thread():
        yield
        return
    if seconds is None and signal.getsignal(signal.SIGALRM) is not _interrupt:
        yield
        return
    handler = signal.signal(signal.SIGALRM, _interrupt)
    left = signal.setitimer(signal.ITIMER_REAL, seconds or 0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, *left)
        signal.signal(signal.SIGALRM, handler or signal.SIG_DFL)


def _interrupt(*_: Any) -> None:
    raise _TimeIsUp


def untimed() -> Any:
    """Stop the clock of `guarded` while the platform works for the author's code."""
    return _time_limit(None)
