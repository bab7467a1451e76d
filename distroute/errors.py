"""The failures that a user can act on, each with its exit code."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class DistrouteError(Exception):
    """Reported as a message, without a traceback."""

    exit_code = 1


class InputError(DistrouteError, ValueError):
    """A file or setting is wrong. The message names the place, the value and the mend."""

    exit_code = 2


class ProtocolError(InputError):
    """A protocol or a behaviour has a mistake. The message names the file, the line and the party."""


class NoSolutionError(DistrouteError):
    """The input is well formed, but the model has no answer.

    Attributes:
        status: The cause in a word, such as `infeasible`.
        details: Its evidence, as plain data.
    """

    exit_code = 3

    def __init__(self, message: str, status: str = "infeasible", details: dict[str, Any] | None = None):
        super().__init__(message)
        self.status = status
        self.details = details or {}


class ClusterError(DistrouteError):
    """The cluster cannot be joined or cannot run the job."""

    exit_code = 2


@contextmanager
def interruptions_unwrapped() -> Iterator[None]:
    """Numba turns a Ctrl-C, or any signal's exception, into a SystemError if it comes as a kernel returns."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if cause is None or isinstance(cause, Exception):
            raise
        raise cause from None
