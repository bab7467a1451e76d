"""Checks that a cluster can run a job: the same distroute on every node, and CPUs to run it on."""

import logging
import os
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util import placement_group, remove_placement_group
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from coordinator.cluster.ray_internals import autoscales
from distroute.errors import ClusterError, InputError

_LIBRARIES = ("numpy", "scipy", "numba", "highspy")
_NODE_SECONDS = 45  # a busy node has to start a worker first
_CPU_SECONDS = 8  # workers that start along with the job need a moment to join
_AUTOSCALER_SECONDS = 900  # a new machine has to boot and to fetch its image

log = logging.getLogger("distroute")


def check_nodes() -> None:
    describe = _describer()
    ours = describe()
    task = ray.remote(num_cpus=0)(describe)
    unanswered = {
        node: task.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False)).remote()
        for node in _live_nodes()
    }
    deadline = time.monotonic() + _NODE_SECONDS
    while unanswered:
        ready, _ = ray.wait(list(unanswered.values()), num_returns=len(unanswered), timeout=1)
        live = _live_nodes()
        for node in list(unanswered):
            if node not in live:
                del unanswered[node]
            elif unanswered[node] in ready and not _failed(unanswered[node]):
                _compare(live[node], ours, ray.get(unanswered.pop(node)))
            elif time.monotonic() > deadline:
                raise ClusterError(
                    f"node {live[node]} ran no task in {_NODE_SECONDS} s; check that the nodes and this "
                    "machine can reach each other on every port, and the node's logs"
                )
        time.sleep(0.05 if unanswered else 0)


def _live_nodes() -> dict[str, str]:
    return {node["NodeID"]: node["NodeManagerAddress"] for node in ray.nodes() if node["Alive"]}


def _failed(task: Any) -> bool:
    """A failed node may be one that the cluster is about to give up on, which is no fault."""
    try:
        ray.get(task)
    except RayError:
        return True
    return False


def _describer() -> Callable[[], dict[str, str]]:
    libraries = _LIBRARIES

    # A nested function travels as code, so it runs on a node that has no distroute.
    def describe() -> dict[str, str]:
        import hashlib
        from pathlib import Path

        try:
            import distroute.version as own

            found = {"distroute": own.__version__} | {name: version(name) for name in libraries}
        except (ImportError, AttributeError) as error:
            return {"missing": str(error)}
        root, digest = Path(own.__file__).parents[1], hashlib.sha256()
        for package in ("actors", "coordinator", "distroute"):
            for path in sorted((root / package).rglob("*.py")):
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
        return found | {"source": digest.hexdigest()}

    return describe


def _compare(node: str, ours: dict[str, str], theirs: dict[str, str]) -> None:
    mend = f"install this machine's distroute {ours['distroute']} there and restart the node"
    if "missing" in theirs:
        raise ClusterError(f"node {node} cannot import distroute ({theirs['missing']}); {mend}")
    if theirs["distroute"] != ours["distroute"]:
        raise ClusterError(f"node {node} has distroute {theirs['distroute']}; {mend}")
    if theirs["source"] != ours["source"]:
        raise ClusterError(f"node {node} has other source code under the same version number; {mend}")
    for name in _LIBRARIES:
        if theirs[name] != ours[name]:
            log.warning(
                "warning: node %s has %s %s and this machine %s, so answers may differ in the last digits",
                *(node, name, theirs[name], ours[name]),
            )


def usable_cpus(needed: int) -> int:
    """The cluster's CPUs, once it has at least `needed` and one of them can be had."""
    if _cpus() < needed:
        _wait_for_cpus(needed)
        check_nodes()
    cpus = _cpus()
    if ray.available_resources().get("CPU", 0) < 1:
        trial = ray.remote(num_cpus=1)(lambda: None).remote()
        if not ray.wait([trial], timeout=_CPU_SECONDS)[0]:
            raise ClusterError(
                f"all {cpus} CPUs of the cluster are held by other jobs; wait, or start more worker nodes"
            )
    return cpus


def patience(seconds: float) -> float:
    """How long to wait for nodes: `seconds`, unless the user chose a time or an autoscaler may bring some."""
    given = os.environ.get("DISTROUTE_WAIT_SECONDS")
    if given and not given.isdecimal():
        raise InputError(f"DISTROUTE_WAIT_SECONDS={given}: give a whole number of seconds")
    return int(given) if given else _AUTOSCALER_SECONDS if autoscales() else seconds


def _cpus() -> int:
    return int(ray.cluster_resources().get("CPU", 0))


def _wait_for_cpus(needed: int) -> None:
    """A placement group that waits is a request to the autoscaler, and one that ends with this job."""
    start, announced = time.monotonic(), False
    request = placement_group([{"CPU": 1}] * needed)
    try:
        while (cpus := _cpus()) < needed:
            waited, limit = time.monotonic() - start, patience(_CPU_SECONDS)
            lack = f"the cluster has {cpus} CPUs and the job needs {needed}"
            if waited > limit:
                fewer = f", or give --workers {cpus}" if cpus else ""
                raise ClusterError(f"{lack}; start more worker nodes{fewer}")
            if limit > _CPU_SECONDS and not announced:
                log.warning("%s; asked Ray for more, and waiting up to %d s", lack, limit)
                announced = True
            time.sleep(0.2)
    finally:
        remove_placement_group(request)
