"""The peak memory of this process and of those it started."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import psutil

_SECONDS_BETWEEN_SAMPLES = 0.5  # a sample walks every page table, so more would slow the run


@dataclass
class Peak:
    own_bytes: int = 0
    all_bytes: int = 0

    def sample(self) -> None:
        own = psutil.Process()
        sizes = [_size(process) for process in (own, *own.children(recursive=True))]
        self.own_bytes, self.all_bytes = max(self.own_bytes, sizes[0]), max(self.all_bytes, sum(sizes))


def _size(process: psutil.Process) -> int:
    """Shared pages are split among their users where the system tells how."""
    with suppress(psutil.Error):
        memory = process.memory_full_info()
        return int(getattr(memory, "pss", memory.rss))
    return 0


@contextmanager
def peak_memory() -> Iterator[Peak]:
    peak, done = Peak(), threading.Event()

    def watch() -> None:
        while not done.wait(_SECONDS_BETWEEN_SAMPLES):
            peak.sample()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()
        peak.sample()
