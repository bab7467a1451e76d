"""Coordinators that the tests run on a host: `python -m tests.coordinator.cluster.coordinators NAME`.

Each reads the scenarios in its current folder, and prints what it found as a line of JSON.
"""

import json
import os
import platform
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import patch

import ray
from ray.util.state import list_actors, list_tasks

import distroute
from coordinator.cluster import readiness
from tests.coordinator.cluster.hosts import ADDRESS, IPS, JOBS_API, until
from tests.coordinator.cluster.jobs import JOBS, answer, run_job


def every_model():
    """Each job's answer, and the nodes on which Ray says that its blocks or its parties ran."""
    answers, spans = {}, {}
    with distroute.session(cluster=ADDRESS):
        for name in JOBS:
            start = time.time()
            answers[name] = answer(run_job(name, Path(), cluster=ADDRESS))
            spans[name] = start * 1000, time.time() * 1000
        ips = {node["NodeID"]: node["NodeManagerAddress"] for node in ray.nodes()}
        time.sleep(2.5)  # workers report their tasks once a second
        tasks = list_tasks(JOBS_API, limit=10_000, detail=True, filters=[("state", "=", "FINISHED")])
        hosts = list_actors(JOBS_API, filters=[("class_name", "=", "RayHost")])
        shortages = _shortages()
    nodes = {name: set() for name in JOBS} | {"negotiate": {ips[actor.node_id] for actor in hosts}}
    for task in tasks:
        for name, (start, end) in spans.items():
            if task.name == "_run" and name != "negotiate" and start <= task.creation_time_ms <= end:
                nodes[name].add(ips[task.node_id])
    return {"answers": answers, "nodes": {name: sorted(on) for name, on in nodes.items()}, **shortages}


def _shortages():
    with patch.object(readiness, "_CPU_SECONDS", 0.5):
        too_few = _refusal(workers=99)
        other_job = ray.util.placement_group([{"CPU": 1}] * 3)
        assert other_job.wait(60)
        until(lambda: not ray.available_resources().get("CPU"))
        return {"too few": too_few, "busy": _refusal()}


def _refusal(cluster=ADDRESS, workers=None):
    try:
        with distroute.session(workers, cluster):
            return "joined"
    except distroute.ClusterError as error:
        return str(error)


def refusals():
    changes = {
        "wrong token": patch.dict(os.environ, RAY_AUTH_TOKEN="wrong"),
        "no token": patch.dict(os.environ, RAY_AUTH_TOKEN=""),
        "no token file": patch.dict(os.environ, RAY_AUTH_TOKEN="", RAY_AUTH_TOKEN_PATH="absent"),
        "ray": patch.object(ray, "__version__", "2.0.0"),
        "python": patch.object(platform, "python_version", lambda: "3.0.0"),
    }
    found = {"closed port": _refusal(f"{IPS['head']}:6380")}
    for name, change in changes.items():
        with change:
            found[name] = _refusal()
    return found


def through_failures():
    """Three jobs side by side, which all pause twice for the test to do harm.

    The region first pauses while its route sets are being closed, so parts of its routes are lost.
    """
    pauses = {
        "negotiate": [("negotiating", "round", 3), ("negotiating", "round", 7)],
        "region": [("closing the route sets", "step", 2), ("negotiating", "round", 5)],
        "assign": [("assigning", "iteration", 3), ("assigning", "iteration", 7)],
    }
    pause = threading.Barrier(3, action=lambda: (print("paused", flush=True), input()), timeout=200)

    def run(name):
        def progress(stage, **figures):
            if pauses[name] and pauses[name][0] in [(stage, *figure) for figure in figures.items()]:
                del pauses[name][0]
                pause.wait()

        return run_job(name, Path(), cluster=ADDRESS, progress=progress)

    with distroute.session(cluster=ADDRESS), ThreadPoolExecutor() as threads:
        return dict(zip(pauses, map(answer, threads.map(run, pauses)), strict=True))


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
