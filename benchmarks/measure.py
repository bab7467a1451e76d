"""Clocks, a memory gauge and the table that every benchmark prints."""

import os
import subprocess
import sys
import time
from collections import Counter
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
LAST_RELEASE = "c6baa0b"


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
    cpu_seconds: Counter[str]  # of the `coordinator`, the `actors`, and all `others`, such as tasks and Ray


def run_process(*command: Any) -> Run:
    """Run a command to its end, from a cold start, with its standard output discarded."""
    start = time.perf_counter()
    peak = own = 0
    cpu: dict[int, float] = {}
    kind: dict[int, str] = {}
    next_gauge = start
    with psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error, OSError, StopIteration):
                status = Path(f"/proc/{process.pid}/status").read_text().splitlines()
                own = 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
                family = [process, *process.children(recursive=True)]
                for member in family:
                    cpu[member.pid] = sum(member.cpu_times()[:2])
                    if "RayHost" in "".join(member.cmdline()[:1]):
                        kind[member.pid] = "actors"
                # Reading the proportional size takes a core from the command, so it is kept to a hundredth.
                if (now := time.perf_counter()) >= next_gauge:
                    peak = max(peak, sum(member.memory_full_info().pss for member in family))
                    next_gauge = now + min(100 * (time.perf_counter() - now), max(0.5, (now - start) / 20))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.5)
    seconds: Any = Counter(coordinator=cpu.pop(process.pid, 0.0))
    for pid, spent in cpu.items():
        seconds[kind.get(pid, "others")] += spent
    return Run(time.perf_counter() - start, peak / 1e9, process.returncode, own / 1e9, seconds)


def release_command(commit: str, scratch: Path) -> tuple[Any, ...]:
    """The command of an earlier release, with this environment's libraries."""
    if not (folder := scratch / commit).exists():
        folder.mkdir()
        archive = subprocess.run(["git", "archive", commit], capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return (
        "env",
        f"PYTHONPATH={folder}",
        sys.executable,
        "-P",
        "-c",
        "from coordinator.cli.main import main; main()",
    )


def row(*cells: object) -> None:
    """Print a Markdown row; by default its cells are what was measured, the target and the figure."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names: str) -> None:
    names = names or ("what", "target", "measured")
    print()
    row(*names)
    row(*["---"] * len(names))
