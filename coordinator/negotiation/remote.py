"""Hosts on Ray actors, rebuilt when they are lost.

Parties are deterministic. A host's last snapshot and the parcels sent since then therefore bring a new
actor to the very state of the old one, and the run ends with the same answer.
"""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from actors.host import Delivery, Host
from actors.party import Parcels, Party
from distroute.errors import ClusterError

log = logging.getLogger("distroute")

_START_SECONDS = 180.0
_REPLACEMENTS = 5  # in a row, with no call answered between them
_SNAPSHOT_SECONDS = 20.0  # the most work that a replacement repeats
_LOG_BYTES = 64 * 2**20

# A host that reserved a core would keep tasks waiting; `Nodes` balances the cores instead.
_HostActor: Any = ray.remote(num_cpus=0, max_restarts=0)(Host)


class Nodes:
    """Spreads hosts over the nodes in proportion to their cores."""

    def __init__(self) -> None:
        self._load: Counter[str] = Counter()

    def choose(self, leaving: str | None) -> str:
        cores = {node["NodeID"]: node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]}
        if leaving:
            self._load[leaving] -= 1
        # A node that has just lost an actor may be cut off, though still listed.
        usable = [node for node in sorted(cores) if cores[node] and node != leaving]
        usable = usable or [node for node in cores if cores[node]]
        if not usable:
            raise ClusterError("the cluster has lost all its CPUs; start a worker node, then --resume")
        node = min(usable, key=lambda node: (self._load[node] + 0.5) / cores[node])
        self._load[node] += 1
        return node


class RemoteHost:
    def __init__(self, parties: Sequence[Party], tracing: bool, nodes: Nodes, options: dict[str, Any]):
        self._parties, self._tracing, self._nodes, self._options = ray.put(parties), tracing, nodes, options
        self.node: str | None = None
        self.replacements = 0
        self._remember(None)
        self._start()

    def send(self, parcels: Parcels) -> None:
        if self._log_bytes > _LOG_BYTES or time.monotonic() > self._snapshot_due:
            self.snapshot()
        self._parcels, self._reply = parcels, self.actor.deliver.remote(parcels)

    def receive(self) -> Delivery:
        delivery: Delivery = self._result(self._reply, "deliver", self._parcels)
        self._log.append(self._parcels)
        self._log_bytes += sum({id(raw): len(raw) for _, raw in self._parcels}.values())
        return delivery

    def snapshot(self) -> dict[str, bytes]:
        snapshot: dict[str, bytes] = self._result(self.actor.snapshot.remote(), "snapshot")
        self._remember(snapshot)
        return snapshot

    def restore(self, snapshot: dict[str, bytes]) -> None:
        self._result(self.actor.restore.remote(snapshot), "restore", snapshot)
        self._remember(snapshot)

    def footprint(self) -> Counter[str]:
        return self._result(self.actor.footprint.remote(), "footprint")

    def close(self) -> None:
        if ray.is_initialized():
            ray.kill(self.actor)

    def _remember(self, snapshot: dict[str, bytes] | None) -> None:
        self._snapshot, self._snapshot_due = snapshot, time.monotonic() + _SNAPSHOT_SECONDS
        self._log: list[Parcels] = []
        self._log_bytes = 0

    def _start(self) -> None:
        self.node = self._nodes.choose(leaving=self.node)
        # Under a soft affinity, hosts pile up on one node whenever tasks keep the cluster busy.
        where = NodeAffinitySchedulingStrategy(self.node, soft=False)
        actor_class = _HostActor.options(scheduling_strategy=where, **self._options)
        self.actor: Any = actor_class.remote(self._parties, self._tracing)
        self._starting: Any = self.actor.__ray_ready__.remote()
        self._catching_up = self.actor.catch_up.remote(self._snapshot, self._log)

    def _result(self, reply: Any, method: str, *arguments: Any) -> Any:
        for _ in range(_REPLACEMENTS):
            try:
                if self._starting:
                    ray.get(self._starting, timeout=_START_SECONDS)
                    ray.get(self._catching_up)
                    self._starting = None
                return ray.get(reply)
            except GetTimeoutError:
                raise ClusterError(
                    f"an actor did not start in {_START_SECONDS:.0f} s; check the nodes, or lower --workers"
                ) from None
            except RayError as error:
                if isinstance(error, RayTaskError) and not isinstance(error.cause, RayError):
                    raise
                reason = str(error).strip().partition("\n")[0]
                log.warning("warning: an actor was lost, and is being replaced (%s)", reason)
                self._replace()
                reply = getattr(self.actor, method).remote(*arguments)
        raise ClusterError(f"an actor was lost {_REPLACEMENTS} times in a row ({reason}); is memory short?")

    def _replace(self) -> None:
        self.close()
        self.replacements += 1
        self._start()
