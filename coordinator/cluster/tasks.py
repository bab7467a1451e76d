"""The executor that runs blocks as Ray tasks."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from operator import length_hint
from typing import Any, NamedTuple, TypeVar

import numpy as np
import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError

from coordinator.cluster.ray_internals import unmap_store_pages
from coordinator.cluster.readiness import patience
from distroute.errors import ClusterError, DistrouteError

R = TypeVar("R")
T = TypeVar("T")

_RETRIES = 5  # enough for lost workers and nodes, yet a block that crashes every worker ends the job
_AHEAD = 4  # tasks in flight a worker: a slow one idles no worker, and few results wait in memory
_TASK_SECONDS = 0.1  # a task costs a few milliseconds, so quicker blocks travel together
_LARGEST_BATCH = 64
_INLINE_BYTES = 100_000  # Ray stores a larger argument anew for every task
_POLL_SECONDS = 2.0
PATIENCE_SECONDS = 30.0  # for a cluster that has lost all its CPUs to gain one


class _Batch(NamedTuple):
    values: list[Any]
    error: DistrouteError | None  # raised by the block after the last value
    seconds: float


def _run(function: Callable[..., Any], count: int, *arguments: Any) -> _Batch:
    """The first `count` arguments are blocks and the rest are common; Ray resolves only top-level handles."""
    start, values = time.perf_counter(), []
    try:
        for block in arguments[:count]:
            values.append(function(block, *arguments[count:]))
    except DistrouteError as error:
        return _Batch(values, error, 0.0)
    return _Batch(values, None, time.perf_counter() - start)


def _run_and_keep(function: Callable[..., Any], block: Any, *common: Any) -> tuple[Any, _Batch]:
    batch = _run(function, 1, block, *common)
    kept, value = batch.values[0] if batch.values else (None, None)
    return kept, batch._replace(values=[value])


class RayStored(NamedTuple):
    """A task's value in the object store. If its node is lost, Ray runs the tasks that led to it again."""

    reference: Any

    def get(self) -> Any:
        return ray.get(self.reference)


class RayExecutor:
    """Uses `workers` of the cluster's CPUs. Ray runs a task again if its worker or node is lost."""

    def __init__(self, workers: int, **options: Any):
        cpus = [node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]]
        if np.count_nonzero(cpus) > 1:
            options["scheduling_strategy"] = "SPREAD"
        self._task = ray.remote(num_cpus=1, max_retries=_RETRIES, **options)(_run)
        self._keeping = ray.remote(num_cpus=1, max_retries=_RETRIES, num_returns=2, **options)(_run_and_keep)
        self._workers = workers
        self._throttled = workers < sum(cpus)
        self._block_seconds: dict[str, float] = {}  # by function, as last measured

    def share(self, value: Any) -> Any:
        return ray.put(value)

    def map(self, function: Callable[..., R], blocks: Iterable[Any], *common: Any) -> Iterator[R]:
        name = getattr(getattr(function, "func", function), "__qualname__", "")
        common = tuple(ray.put(item) if _is_large(item) else item for item in common)
        count, remaining = length_hint(blocks), iter(blocks)
        in_flight: deque[Any] = deque()
        # If the caller stops early, the few tasks in flight run out: cancelling a task just as Ray
        # dispatches it can abort this whole process.
        while blocks := list(islice(remaining, self._batch_size(name, count))):
            if self._throttled and len(in_flight) >= self._workers:
                _wait(list(in_flight), len(in_flight) - self._workers + 1)
            in_flight.append(self._task.remote(function, len(blocks), *blocks, *common))
            if len(in_flight) >= _AHEAD * self._workers:
                yield from self._collect(name, in_flight)
        while in_flight:
            yield from self._collect(name, in_flight)

    def store(
        self, function: Callable[..., tuple[T, R]], blocks: Iterable[Any], *common: Any
    ) -> Iterator[tuple[RayStored, R]]:
        common = tuple(ray.put(item) if _is_large(item) else item for item in common)
        handles: list[RayStored] = []
        replies: list[Any] = []
        for block in blocks:
            if self._throttled and len(replies) >= self._workers:
                _wait(replies, len(replies) - self._workers + 1)
            kept, reply = self._keeping.remote(function, block, *common)
            handles.append(RayStored(kept))
            replies.append(reply)
        for handle, reply in zip(handles, replies, strict=True):
            batch = _get(reply)
            if batch.error:
                raise batch.error
            yield handle, batch.values[0]

    def _batch_size(self, name: str, count: int) -> int:
        """Blocks a task, so that every worker gets the same number of tasks. It never affects a result."""
        if not count or name not in self._block_seconds:
            return 1
        turns = math.ceil(count * self._block_seconds[name] / (self._workers * _TASK_SECONDS))
        return min(math.ceil(count / (self._workers * max(turns, 1))), _LARGEST_BATCH)

    def _collect(self, name: str, in_flight: deque[Any]) -> Iterator[Any]:
        batch = _get(in_flight[0])
        in_flight.popleft()
        yield from batch.values
        if batch.error:
            raise batch.error
        self._block_seconds[name] = batch.seconds / len(batch.values)


def _is_large(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.nbytes > _INLINE_BYTES


def _get(task: Any) -> _Batch:
    unmap_store_pages()
    try:
        try:
            return ray.get(task, timeout=_POLL_SECONDS)
        except GetTimeoutError:
            _wait([task], 1)
            return ray.get(task)
    except RayError as error:
        cause = error.cause if isinstance(error, RayTaskError) else error
        if not isinstance(cause, RayError):
            raise
        reason = str(cause).strip().partition("\n")[0]
        raise ClusterError(
            f"a block of work was lost and could not be run again ({reason}); "
            "if memory ran out, give fewer --workers"
        ) from None


def _wait(tasks: list[Any], count: int) -> None:
    """Wait until `count` of the tasks are done, but not for ever on a cluster that has lost every CPU."""
    last_seen = time.monotonic()
    while len(ray.wait(tasks, num_returns=count, timeout=_POLL_SECONDS)[0]) < count:
        if ray.cluster_resources().get("CPU", 0) >= 1:
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > patience(PATIENCE_SECONDS):
            raise ClusterError("the cluster has lost all its CPUs; start a worker node, then run again")
