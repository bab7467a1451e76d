"""Clocks, a memory gauge and the table that every benchmark prints."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import psutil
from threadpoolctl import threadpool_limits

T = TypeVar("T")

DATA = Path(os.environ.get("DISTROUTE_DATA", Path(__file__).parents[2] / "shared")).resolve()
DISTROUTE = str(Path(sys.executable).with_name("distroute"))


def best_time(function: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The least wall time of some calls on one BLAS thread, and the last call's value."""
    times = []
    with threadpool_limits(1):
        for _ in range(repeats):
            start = time.perf_counter()
            value = function()
            times.append(time.perf_counter() - start)
    return min(times), value


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float  # the peak proportional set size, summed over the process and all it started
    exit_code: int
    coordinator_gigabytes: float  # the peak resident size of the command's own process


def run_process(*command: Any) -> Run:
    """Run a command to its end, from a cold start, with its standard output discarded."""
    start, peak, own = time.perf_counter(), 0, 0
    with psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_full_info().pss for member in family))
                own = max(own, process.memory_info().rss)
            with suppress(psutil.TimeoutExpired):
                process.wait(0.5)
    return Run(time.perf_counter() - start, peak / 1e9, process.returncode, own / 1e9)


def row(*cells: object) -> None:
    """Print a Markdown row; by default its cells are what was measured, the target and the figure."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names: str) -> None:
    names = names or ("what", "target", "measured")
    print()
    row(*names)
    row(*["---"] * len(names))
