"""Hosts on Ray actors. What one sends another goes through the object store, past the coordinator."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from actors.host import Host
from coordinator.cluster.ray_internals import unmap_store_pages
from coordinator.cluster.tasks import RayStored
from coordinator.rounds.hosting.hosts import HostLostError
from distroute.errors import ClusterError, DistrouteError
from distroute.executor import Stored

log = logging.getLogger("distroute")

_START_SECONDS = 180.0


class RayHost(Host):
    def forwarded(self, payload: Any) -> Any:
        return ray.put(payload)

    def attempt(self, method: str, *arguments: Any) -> Any:
        """A user's error comes back as a value, since Ray would bury its message in a traceback."""
        try:
            return getattr(self, method)(*arguments)
        except DistrouteError as error:
            return error

    def attempt_and_keep(self, method: str, *arguments: Any) -> tuple[Any, DistrouteError | None]:
        value = self.attempt(method, *arguments)
        return (None, value) if isinstance(value, DistrouteError) else (value, None)


# A host that reserved a core would keep tasks waiting; `_choose_node` balances the cores instead.
_HostActor: Any = ray.remote(num_cpus=0, max_restarts=0)(RayHost)
_copy: Any = ray.remote(num_cpus=0, num_returns=2, max_retries=0)(lambda value: (value, None))


class RayHosts:
    can_be_lost = True

    def __init__(self, options: dict[str, Any]):
        self._options = options
        self.actors: list[Any] = []
        self.nodes: list[str] = []
        self.replacements = 0
        self._starting: set[int] = set()

    def grow(self, count: int) -> None:
        for index in range(len(self.actors), count):
            self.actors.append(None)
            self.nodes.append("")
            self._start(index)

    def share(self, value: Any) -> Any:
        return ray.put(value)

    def call(self, method: str, arguments: dict[int, tuple[Any, ...]]) -> dict[int, Any]:
        replies = [self.actors[index].attempt.remote(method, *its) for index, its in arguments.items()]
        return dict(zip(arguments, self._values(replies), strict=True))

    def keep(self, method: str, calls: Sequence[tuple[int, tuple[Any, ...]]]) -> list[Stored[Any]]:
        here = ray.get_runtime_context().get_node_id()
        kept = []
        replies = []
        for index, arguments in calls:
            value, reply = (
                self.actors[index].attempt_and_keep.options(num_returns=2).remote(method, *arguments)
            )
            replies.append(reply)
            if self.nodes[index] != here:
                # Ray cannot make an actor's value again, so it moves to the one node that a run cannot lose.
                where = NodeAffinitySchedulingStrategy(here, soft=False)
                value, reply = _copy.options(scheduling_strategy=where, **self._options).remote(value)
                replies.append(reply)
            kept.append(RayStored(value))
        self._values(replies)
        return list(kept)

    def replace_lost(self, reason: str) -> None:
        for index, reply in enumerate([actor.__ray_ready__.remote() for actor in self.actors]):
            try:
                ray.get(reply, timeout=_START_SECONDS)
            except RayError:
                log.warning("warning: an actor was lost, and is being replaced (%s)", reason)
                ray.kill(self.actors[index])
                self.replacements += 1
                self._start(index)

    def close(self) -> None:
        for actor in self.actors if ray.is_initialized() else ():
            if actor is not None:
                ray.kill(actor)

    def _values(self, replies: list[Any]) -> list[Any]:
        unmap_store_pages()
        try:
            self._await_start()
            values: list[Any] = ray.get(replies)
        except RayError as error:
            cause = error.cause if isinstance(error, RayTaskError) else error
            if not isinstance(cause, RayError):
                raise
            raise HostLostError(str(cause).strip().partition("\n")[0]) from None
        if errors := [value for value in values if isinstance(value, DistrouteError)]:
            raise errors[0]
        return values

    def _start(self, index: int) -> None:
        self.nodes[index] = self._choose_node(index)
        # Under a soft affinity, hosts pile up on one node whenever tasks keep the cluster busy.
        where = NodeAffinitySchedulingStrategy(self.nodes[index], soft=False)
        self.actors[index] = _HostActor.options(scheduling_strategy=where, **self._options).remote()
        self._starting.add(index)

    def _await_start(self) -> None:
        try:
            ray.get([self.actors[i].__ray_ready__.remote() for i in self._starting], timeout=_START_SECONDS)
        except GetTimeoutError:
            raise ClusterError(
                f"an actor did not start in {_START_SECONDS:.0f} s; check the nodes, or lower --workers"
            ) from None
        self._starting.clear()

    def _choose_node(self, index: int) -> str:
        """Spread hosts over the nodes in proportion to their cores."""
        cores = {node["NodeID"]: node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]}
        load = Counter(node for other, node in enumerate(self.nodes) if other != index)
        # A node that has just lost an actor may be cut off, though still listed.
        usable = [node for node in sorted(cores) if cores[node] and node != self.nodes[index]]
        usable = usable or [node for node in cores if cores[node]]
        if not usable:
            raise ClusterError("the cluster has lost all its CPUs; start a worker node, then --resume")
        return min(usable, key=lambda node: (load[node] + 0.5) / cores[node])
