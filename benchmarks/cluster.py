"""What Ray costs a job, and how soon a cluster that cannot run it says so. All on this machine."""

import os
import platform
import secrets
import socket
import time
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import psutil

import distroute
from benchmarks.measure import best_time, header, row
from coordinator.cluster.embedded import LOOPBACK, supervised_node
from coordinator.session import open_executor

MAPS = 200


def embedded() -> None:
    start = time.perf_counter()
    with open_executor(2, None, worthwhile=True) as executor:
        list(executor.map(abs, range(2)))
        row("start Ray with two workers and run a first block", "", f"{time.perf_counter() - start:.1f} s")
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        megabytes = sum(member.memory_full_info().pss for member in family) / 1e6
        row("memory of the coordinator and that Ray, idle", "", f"{megabytes:.0f} MB")
        flows = np.ones(3000)
        seconds, _ = best_time(lambda: [list(executor.map(np.add, range(16), flows)) for _ in range(MAPS)])
        row("one map over 16 quick blocks, with 24 kB each way", "", f"{seconds / MAPS * 1000:.1f} ms")
        start = time.perf_counter()
    stopped, left = time.perf_counter() - start, len(psutil.Process().children(recursive=True))
    row("stop Ray", "no process left", f"{stopped:.1f} s, {left} left")


def refusal(what, address, change=None, workers=None) -> None:
    start = time.perf_counter()
    try:
        with change or nullcontext(), distroute.session(workers, address):
            measured = "NOT REFUSED"
    except distroute.ClusterError:
        measured = f"{time.perf_counter() - start:.1f} s"
    row(f"error for {what}", "within seconds", measured)


def refusals() -> None:
    alone = {"RAY_AUTH_TOKEN": secrets.token_hex(16), "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    with (
        patch.dict(os.environ, alone),
        supervised_node({"num_cpus": 1, "node_ip_address": LOOPBACK}, {}) as started,
        socket.socket() as closed,
    ):
        address = started()[0]
        closed.bind((LOOPBACK, 0))
        refusal("an unreachable head", f"{LOOPBACK}:{closed.getsockname()[1]}")
        refusal("a wrong token", address, patch.dict(os.environ, RAY_AUTH_TOKEN="wrong"))
        refusal("another Python", address, patch.object(platform, "python_version", lambda: "3.0.0"))
        refusal("another distroute on a node", address, patch("distroute.version.__version__", "0"))
        refusal("too few CPUs", address, workers=8)


if __name__ == "__main__":
    header()
    embedded()
    refusals()
