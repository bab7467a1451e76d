"""One piece of work on a second core, while the caller goes on."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from threading import Event, Thread
from typing import Any, TypeVar

from distroute.progress import Progress

T = TypeVar("T")


@contextmanager
def background_thread(work: Callable[[Progress], T]) -> Iterator[Callable[[], T]]:
    """Yield a function that waits for the result. Leaving the block ends the work at its next report.

    The thread is a daemon, unlike a pool's, so that Ctrl-C does not wait for it.
    """
    result: Future[T] = Future()
    left = Event()

    def report(stage: str, **figures: Any) -> None:
        if left.is_set():
            raise CancelledError

    def run() -> None:
        try:
            result.set_result(work(report))
        except BaseException as error:
            result.set_exception(error)

    Thread(target=run, daemon=True).start()
    try:
        yield result.result
    finally:
        left.set()
