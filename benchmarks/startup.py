"""Whole commands, from the shell's prompt to the report: `python -m benchmarks.startup [PART...]`.

`commands` times each command cold, warm and without its report. `demo` clones this repository twice and
installs each clone, so it needs a package index and measures what is committed.
"""

import argparse
import os
import resource
import shlex
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.measure import DISTROUTE, LAST_RELEASE, header, row

ROOT = Path(__file__).parents[1]
REPEATS = 5
COMMANDS = (
    "--help",
    "check examples/braess",
    "assign examples/braess",
    "demo --workers 0",
    "compare examples/braess --users 600 --workers 0",
    "price examples/braess-pricing",
    "choice estimate examples/choice-deadline",
    "capacity solve examples/nguyen-dupuis",
    "multimodal examples/multimodal-city",
    "sweep assign examples/braess --vary toll_weight=0,1 --plot travel_time",
)


def timed(*command, cwd=ROOT, **variables):
    """Wall seconds, and processor seconds of the command and of the processes that it waited for."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    done = subprocess.run(command, cwd=cwd, env=os.environ | variables, capture_output=True, text=True)
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        raise SystemExit(f"{shlex.join(map(str, command))} failed:\n{done.stderr}")
    return np.array([wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime])


def warm(*command, repeats=3):
    """The median run, after one that compiles the kernels and the modules."""
    timed(*command, PYTHONDONTWRITEBYTECODE="")
    return np.median([timed(*command) for _ in range(repeats)], axis=0)


def commands(scratch, wrapper):
    header("command, in seconds: wall (processor)", "first run", "warm", "warm with --no-report")
    for number, line in enumerate(COMMANDS):
        out = [] if line == "--help" else ["--out", scratch / f"out{number}"]
        command = [*wrapper, DISTROUTE, *line.split(), *out]
        whole, bare = warm(*command), warm(*command, *["--no-report"] * bool(out))
        cold = timed(*command, NUMBA_CACHE_DIR=str(scratch / f"kernels{number}"))
        row(f"`{line}`", *(f"{wall:.1f} ({busy:.1f})" for wall, busy in (cold, whole, bare)))


def demo(scratch, wrapper):
    """The install is timed apart from the run, so that a wrapper may cut the run off from the network."""
    clones = {LAST_RELEASE: (scratch / "before", ".venv/minimal"), "HEAD": (scratch / "now", ".venv/minimal")}
    first, later, sizes = [], [[], []], []
    for revision, (clone, target) in clones.items():
        commit = subprocess.check_output(["git", "rev-parse", revision], cwd=ROOT, text=True).strip()
        timed("git", "clone", ROOT, clone)
        timed("git", "checkout", commit, cwd=clone)
        install = timed("make", target, cwd=clone, PIP_NO_CACHE_DIR="1")
        first.append((install, timed(*wrapper, "make", "demo", cwd=clone)))
        sizes.append(sum(path.lstat().st_size for path in (clone / ".venv").rglob("*")) / 1e6)
    for _ in range(REPEATS):  # in turns, so that a passing load falls on both
        for times, (clone, _) in zip(later, clones.values(), strict=True):
            times.append(timed(*wrapper, "make", "demo", cwd=clone))
    header("demo", LAST_RELEASE, "now", "share")
    for clock, unit in enumerate(("wall s", "processor s without Ray's workers")):
        figures = {
            "install": [install[clock] for install, _ in first],
            "first run": [run[clock] for _, run in first],
            "`make demo` on a fresh clone": [sum(parts)[clock] for parts in first],
            "warm": [statistics.median(run[clock] for run in times) for times in later],
        }
        for name, (before, now) in figures.items():
            row(f"{name}, {unit}", f"{before:.1f}", f"{now:.1f}", f"{now / before:.0%}")
    row("installed, MB", *(f"{size:.0f}" for size in sizes), f"{sizes[1] / sizes[0]:.0%}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (commands, demo)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="commands or demo; both by default")
    parser.add_argument("--wrapper", default="", help="a command to run distroute through")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.parts or parts:
            parts[name](Path(scratch), shlex.split(arguments.wrapper))
