"""The peak memory and the CPU time of this process and of those it started."""

import itertools
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import psutil

_SECONDS_BETWEEN_SAMPLES = 0.1  # a process that ends takes up to this much of its CPU time with it
_SAMPLES_FOR_ONE_OF_MEMORY = 5  # that one walks every page table, so more would slow the run


@dataclass
class Usage:
    """`own` is this process, and `all` includes those that it started."""

    own_bytes: int = 0
    all_bytes: int = 0
    own_cpu_seconds: float = 0.0
    all_cpu_seconds: float = 0.0


def _processes() -> list[psutil.Process]:
    own = psutil.Process()
    return [own, *own.children(recursive=True)]


def _cpu_seconds(processes: list[psutil.Process]) -> dict[psutil.Process, float]:
    seconds = {}
    for process in processes:
        with suppress(psutil.Error):
            times = process.cpu_times()
            seconds[process] = times.user + times.system
    return seconds


def _size(process: psutil.Process) -> int:
    """Shared pages are split among their users where the system tells how."""
    with suppress(psutil.Error):
        memory = process.memory_full_info()
        return int(getattr(memory, "pss", memory.rss))
    return 0


@contextmanager
def measured_usage() -> Iterator[Usage]:
    """The peak memory and the CPU seconds within the block, without those of the measuring."""
    usage = Usage()
    done = threading.Event()
    first = _cpu_seconds(_processes())
    last: dict[psutil.Process, float] = {}
    watching = 0.0

    def sample(*, with_memory: bool) -> None:
        processes = _processes()
        last.update(_cpu_seconds(processes))
        if with_memory:
            sizes = [_size(process) for process in processes]
            usage.own_bytes = max(usage.own_bytes, sizes[0])
            usage.all_bytes = max(usage.all_bytes, sum(sizes))

    def watch() -> None:
        nonlocal watching
        for number in itertools.count(1):
            if done.wait(_SECONDS_BETWEEN_SAMPLES):
                break
            sample(with_memory=number % _SAMPLES_FOR_ONE_OF_MEMORY == 0)
        watching = time.thread_time()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield usage
    finally:
        done.set()
        watcher.join()
        sample(with_memory=True)
        spent = {process: seconds - first.get(process, 0.0) for process, seconds in last.items()}
        usage.own_cpu_seconds = max(spent.pop(psutil.Process()) - watching, 0.0)
        usage.all_cpu_seconds = usage.own_cpu_seconds + sum(spent.values())
