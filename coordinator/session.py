"""Where a job runs: in this process, on a Ray of its own, or on a cluster.

A process has one connection to Ray, so the jobs that run at one time share it, and the last to end closes it.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Integral
from typing import Any

from threadpoolctl import ThreadpoolController

from coordinator.cluster.driver import ONE_THREAD
from coordinator.cores import usable_cores
from distroute.errors import ClusterError, InputError
from distroute.executor import IN_PROCESS, Executor


@dataclass(frozen=True)
class Session:
    """One job's share of Ray."""

    workers: int  # the slots that the job may use; 0 is this process
    executor: Executor
    remote_options: dict[str, Any] = field(default_factory=dict)  # for `.options()` of the job's actors


class _Connection:
    """Opens at the first `connect`, and closes when the last `held` block ends."""

    def __init__(self) -> None:
        self.cluster: str | None = None
        self._stack: ExitStack | None = None
        self._launched: tuple[ExitStack, AbstractContextManager[None]] | None = None  # not yet connected to
        self._holders = 0
        self._lock = threading.RLock()

    @property
    def is_open(self) -> bool:
        return self._stack is not None

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._stack and not self._holders:
                    stack, self._stack, self.cluster = self._stack, None, None
                    stack.close()

    def launch(self, workers: int | None) -> None:
        """Start a node of our own in the background, for the next `connect`."""
        from coordinator.cluster.embedded import embedded_node

        with self._lock:
            if not (self._stack or self._launched or _ray_is_running()):
                stack = ExitStack()
                self._launched = stack, stack.enter_context(embedded_node(workers))

    def cancel_launch(self) -> None:
        with self._lock:
            if self._launched:
                (stack, _), self._launched = self._launched, None
                stack.close()

    def connect(self, workers: int | None, cluster: str | None) -> dict[str, Any]:
        """Return the options that tasks and actors need."""
        from coordinator.cluster.joining import joined_cluster

        with self._lock:
            if self._stack:
                if cluster not in (None, self.cluster):
                    raise ClusterError(f"cannot join {cluster} inside another session; end that one first")
            elif _ray_is_running():
                _check_callers_cluster(cluster)
                return {"runtime_env": {"env_vars": ONE_THREAD}}
            else:
                with ExitStack() as stack:
                    if cluster:
                        stack.enter_context(joined_cluster(cluster))
                        from coordinator.cluster.readiness import check_nodes

                        check_nodes()
                    else:
                        self.launch(workers)
                        assert self._launched
                        (node, connection), self._launched = self._launched, None
                        stack.enter_context(node)
                        stack.enter_context(connection)
                    self._stack, self.cluster = stack.pop_all(), cluster
            return {}


_connection = _Connection()
_defaults: ContextVar[tuple[int | None, str | None]] = ContextVar("defaults", default=(None, None))


@contextmanager
def session(workers: int | None = None, cluster: str | None = None) -> Iterator[None]:
    """Start Ray, or join a cluster, once for all the jobs inside a `with` block.

    If the caller has initialised Ray already, that Ray is used and left running.

    Args:
        workers: How many cores the jobs may use. By default it is all that this process may use, by its CPU
            affinity and cgroup, or all of the cluster's. With 0 the jobs stay in this process.
        cluster: `HOST:PORT` of a running cluster's head, or `auto`. Without it Ray starts on this machine.

    Yields:
        Nothing; the jobs find the session by themselves. A Ray that it started stops when the block ends.

    Raises:
        InputError: `workers` is negative or far above the cores, or is 0 beside a cluster.
        ClusterError: Ray does not start, or the cluster cannot be joined or has too few CPUs.
    """
    with lazy_session(workers, cluster), open_session(workers, cluster, worthwhile=True):
        yield


@contextmanager
def lazy_session(workers: int | None, cluster: str | None) -> Iterator[None]:
    """A session that starts Ray only when a job inside first needs it."""
    before = _defaults.get()
    _defaults.set(_resolve(workers, cluster))
    try:
        with _connection.held():
            yield
    finally:
        _defaults.set(before)


@contextmanager
def launched_early(workers: int | None, cluster: str | None, *, worthwhile: bool) -> Iterator[None]:
    """If the job inside will start Ray on this machine, let that go on while it loads and reads."""
    workers, cluster = _resolve(workers, cluster)
    try:
        if not cluster and (workers or (workers is None and worthwhile)):
            _connection.launch(workers)
        yield
    finally:
        _connection.cancel_launch()


@contextmanager
def open_session(workers: int | None, cluster: str | None, *, worthwhile: bool) -> Iterator[Session]:
    """Given neither workers nor a cluster, a job uses Ray only if that is `worthwhile`."""
    chosen = workers is not None
    workers, cluster = _resolve(workers, cluster)
    # One BLAS thread here as on the workers, so that sums come out the same in both.
    with _thread_pools(len(sys.modules)).limit(limits=1):
        if workers == 0 or not (chosen or cluster or worthwhile):
            yield Session(0, IN_PROCESS)
            return
        with _connection.held():
            options = _connection.connect(_defaults.get()[0] or workers, cluster)
            from coordinator.cluster.tasks import RayExecutor

            slots = _slots(workers, cluster)
            yield Session(slots, RayExecutor(slots, **options), options)


@contextmanager
def open_executor(workers: int | None, cluster: str | None, *, worthwhile: bool) -> Iterator[Executor]:
    with open_session(workers, cluster, worthwhile=worthwhile) as opened:
        yield opened.executor


def local_cores(workers: int | None) -> int:
    """How many of this machine's cores a job may keep busy."""
    workers, cores = _resolve(workers, None)[0], usable_cores()
    return cores if workers is None else min(max(workers, 1), cores)


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, and only an import can add one."""
    return ThreadpoolController()


def _resolve(workers: int | None, cluster: str | None) -> tuple[int | None, str | None]:
    """What a job asks for, completed from the session or the Ray job around it."""
    if workers is not None and (not isinstance(workers, Integral) or workers < 0):
        raise InputError(f"workers = {workers!r}: give a whole number, 0 or more")
    if workers == 0 and cluster:
        raise InputError("--workers 0 stays in this process and --cluster leaves it; give one of them")
    if workers == 0:
        return 0, None
    outer_workers, outer_cluster = _defaults.get()
    if workers is None and not cluster:
        workers = outer_workers
    cluster = cluster or outer_cluster
    if not cluster and workers != 0 and "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ:
        cluster = "auto"
    return None if workers is None else int(workers), cluster


def _slots(workers: int | None, cluster: str | None) -> int:
    import ray

    from coordinator.cluster.readiness import usable_cpus

    own = _connection.is_open and not _connection.cluster
    cpus = int(ray.cluster_resources()["CPU"]) if own else usable_cpus(workers if cluster and workers else 1)
    return min(workers or cpus, cpus)


def _ray_is_running() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def _check_callers_cluster(cluster: str | None) -> None:
    address = sys.modules["ray"].get_runtime_context().gcs_address
    if cluster not in (None, "auto", address):
        raise ClusterError(f"cannot join {cluster}: this process is connected to {address}; drop `cluster`")
