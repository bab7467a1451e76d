"""The executor that runs each block as a Ray task."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError

from distroute.errors import ClusterError, DistrouteError

R = TypeVar("R")

_RETRIES = 5  # enough for lost workers and nodes, yet a block that crashes every worker ends the job
_AHEAD = 4  # blocks in flight a worker: a slow block idles no one, and few results wait in memory
_INLINE_BYTES = 100_000  # Ray stores a larger argument anew for every task
_POLL_SECONDS = 2.0
PATIENCE_SECONDS = 30.0  # for a cluster without a free CPU to gain one


def _run(function: Callable[..., R], block: Any, *common: Any) -> R:
    return function(block, *common)


class RayExecutor:
    """Uses `workers` of the cluster's CPUs. Ray runs a block again if its worker or node is lost."""

    def __init__(self, workers: int, **options: Any):
        cpus = [node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]]
        if np.count_nonzero(cpus) > 1:
            options["scheduling_strategy"] = "SPREAD"
        self._task = ray.remote(num_cpus=1, max_retries=_RETRIES, **options)(_run)
        self._workers = workers
        self._throttled = workers < sum(cpus)

    def share(self, value: Any) -> Any:
        return ray.put(value)

    def map(self, function: Callable[..., R], blocks: Iterable[Any], *common: Any) -> Iterator[R]:
        common = tuple(ray.put(item) if _is_large(item) else item for item in common)
        flying: deque[Any] = deque()
        try:
            for block in blocks:
                if self._throttled and len(flying) >= self._workers:
                    _wait(list(flying), len(flying) - self._workers + 1)
                flying.append(self._task.remote(function, block, *common))
                if len(flying) >= _AHEAD * self._workers:
                    yield _first(flying)
            while flying:
                yield _first(flying)
        finally:
            if flying and ray.is_initialized():
                for task in flying:
                    ray.cancel(task)


def _is_large(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.nbytes > _INLINE_BYTES


def _first(flying: deque[Any]) -> Any:
    try:
        try:
            value = ray.get(flying[0], timeout=_POLL_SECONDS)
        except GetTimeoutError:
            _wait([flying[0]], 1)
            value = ray.get(flying[0])
    except RayTaskError as error:
        if isinstance(error.cause, DistrouteError):
            raise error.cause from None
        if isinstance(error.cause, RayError):
            raise _lost(error.cause) from None
        raise
    except RayError as error:
        raise _lost(error) from None
    flying.popleft()
    return value


def _lost(error: Exception) -> ClusterError:
    cause = str(error).strip().partition("\n")[0]
    return ClusterError(
        f"a block of work was lost and could not be run again ({cause}); "
        "if memory ran out, give fewer --workers"
    )


def _wait(tasks: list[Any], count: int) -> None:
    """Wait until `count` of the tasks are done, but not for ever on a cluster that has lost every CPU."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while len(ray.wait(tasks, num_returns=count, timeout=_POLL_SECONDS, fetch_local=False)[0]) < count:
        if ray.cluster_resources().get("CPU", 0) >= 1:
            deadline = time.monotonic() + PATIENCE_SECONDS
        elif time.monotonic() > deadline:
            raise ClusterError("the cluster has lost all its CPUs; start a worker node, then run again")
