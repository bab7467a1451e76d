"""Failures of the machine, each as one `error:` line with the way to go on."""

import errno
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click

from distroute.errors import ClusterError, DistrouteError, ProtocolError

_LESS_MEMORY = "use a smaller problem, fewer --workers or a machine with more memory"
_DIED = "the run was killed, crashed or lost its Ray node, most often because memory ran out"
# Polars and other compiled libraries say so only in words, in a panic or in an error of any type.
_NO_MEMORY = re.compile(
    r"os error 12\)|Cannot allocate memory|OutOfMemory|MemoryError|[Oo]ut of memory|memory allocation"
    r"|bad_alloc|failed to map segment|[Aa]llocation error"
)
_NO_THREAD = re.compile(r"(spawn|start new|create)( \w+)? thread|code: 11, kind: WouldBlock|ThreadPoolBuild")
# Prints the last line that it was sent, once the sender is gone.
_MONITOR = """while read -r line; do last=$line; done; [ -z "$last" ] || printf '%s\\n' "$last" >&2"""


def explain(error: BaseException) -> DistrouteError | None:
    """The error to report in place of a traceback; None if this is a fault of the program."""
    cause = getattr(error, "cause", None) or error  # Ray wraps what a worker raised
    kind = type(cause).__name__
    if any(map(_is_want_of_memory, _chain(cause))):
        return DistrouteError(f"memory ran out; {_LESS_MEMORY}")
    if any(_NO_THREAD.search(str(link)) for link in _chain(cause)):
        return DistrouteError(f"memory ran out, or the system allows no more threads; {_LESS_MEMORY}")
    if kind == "OutOfDiskError" or (
        isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT)
    ):
        place = getattr(cause, "filename", None)
        return DistrouteError(f"the disk is full{f' at {place}' if place else ''}; free some space")
    if "ray" in sys.modules and isinstance(cause, sys.modules["ray"].exceptions.RayError):
        reason = str(cause).strip().partition("\n")[0]
        return ClusterError(f"Ray failed ({reason}); --workers 0 runs without it")
    return error if isinstance(error, DistrouteError) else None


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """The foreign errors behind this one. A reader blames its file for whatever goes wrong as it reads."""
    while error is not None and not isinstance(error, SystemExit | click.exceptions.Exit):  # already told
        if not isinstance(error, DistrouteError):
            yield error
        if isinstance(error, ProtocolError | ClusterError):  # which say more than their causes
            return
        error = error.__cause__ or error.__context__


def _is_want_of_memory(error: BaseException) -> bool:
    return (
        isinstance(error, MemoryError)
        or type(error).__name__ in ("OutOfMemoryError", "ObjectStoreFullError")
        or getattr(error, "errno", None) == errno.ENOMEM
        or bool(_NO_MEMORY.search(str(error)))
    )


def way_to_resume(ctx: click.Context) -> str:
    """The end of a message, if the run has left checkpoints."""
    folder = ctx.meta.get("checkpoint")
    there = folder and any(Path(folder).glob("**/checkpoint-*.msgpack"))
    return f"; to continue from {folder}, repeat the command with --resume" if there else ""


def expect_checkpoints(folder: Path | str | None) -> None:
    """Name the running command's checkpoints, so that a failure can point to them."""
    ctx = click.get_current_context()
    ctx.meta["checkpoint"] = folder
    if folder and isinstance(ctx.obj, CrashMonitor):
        ctx.obj.will_print(f"error: {_DIED}; repeat the command with --resume, or {_LESS_MEMORY}")


class CrashMonitor:
    """A tiny process that prints an `error:` line if this one ends with no chance to say why.

    That happens when the system ends it for want of memory, when Polars cannot allocate, and when Ray finds
    that its node is gone.
    """

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    @contextmanager
    def watching(self) -> Iterator[None]:
        with suppress(OSError):  # there is no `sh` on Windows
            self._process = subprocess.Popen(
                ["sh", "-c", _MONITOR],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )
        self.will_print(f"error: {_DIED}; run it again, or {_LESS_MEMORY}")
        try:
            yield
        finally:
            self.will_print("")
            if self._process:
                self._process.communicate()

    def will_print(self, line: str) -> None:
        if self._process and self._process.stdin:
            with suppress(OSError):
                self._process.stdin.write(os.fsencode(line) + b"\n")
