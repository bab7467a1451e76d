"""Refuses a negotiation that will not fit in memory, before the work begins."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from coordinator.session import Session, open_session
from distroute.errors import InputError
from distroute.executor import Executor
from distroute.negotiation.problem import Problem
from distroute.negotiation.settings import NegotiateSettings
from distroute.network.demand import Demand
from distroute.network.graph import Network
from distroute.network.stored_routes import origin_cuts

# Bytes a user: its beta and flag; copies of them by segment; its noisy beta; what the radio keeps.
_OWN_BYTES = 10
_SEGMENT_BYTES = 8
_PRIVACY_BYTES = 8
_RADIO_BYTES_A_ROUTE = 70
# Measured on regions and grids. A route's and a link's are for each view.
_ENTRY_BYTES = 16  # a link of a route: in the store, in its block and in the result
_ROUTE_BYTES = 1200
_LINK_BYTES = 12_000
_PEAK_ENTRIES = 2  # what a link of an alternative takes, against one of a route
_ENTRIES_A_ROOT_OF_LINKS = 0.2  # a route's length grows as the network's width


@dataclass(frozen=True)
class RouteStore:
    """For `read_problem`: the workers, if there are so many origins and pairs that routes are kept in parts.

    The session around the job keeps them up. Before anything is sought, the routes' size is only foreseen.
    """

    settings: NegotiateSettings
    workers: int | None
    cluster: str | None
    is_wanted: bool = True

    def __call__(self, network: Network, demand: Demand) -> Executor | None:
        if len(origin_cuts(demand.origin, network.link_count)) == 1:
            return None
        pairs = len(demand.volume)
        routes = pairs * self.settings.routes
        entries = routes * _ENTRIES_A_ROOT_OF_LINKS * network.link_count**0.5
        with open_session(self.workers, self.cluster, worthwhile=True) as session:
            size = _Size(int(demand.total), pairs, network.link_count, routes, int(entries))
            size.require_room(self.settings, session, self.settings.participation)
            return session.executor if self.is_wanted else None


def require_memory(problem: Problem, settings: NegotiateSettings, session: Session) -> None:
    routes = problem.routes
    size = _Size(
        users=len(problem.users),
        pairs=routes.pair_count,
        links=routes.link_count,
        routes=routes.route_count * problem.slots,
        entries=routes.entries * (_PEAK_ENTRIES * problem.slots * settings.views if problem.peak else 1),
    )
    size.require_room(settings, session, problem.users.participation)


@dataclass(frozen=True)
class _Size:
    users: int
    pairs: int
    links: int
    routes: int
    entries: int

    def require_room(self, settings: NegotiateSettings, session: Session, participation: float) -> None:
        views = settings.views
        each = _OWN_BYTES + _SEGMENT_BYTES * (participation < 1)
        each += _PRIVACY_BYTES * (settings.privacy_epsilon is not None)
        each += int(_RADIO_BYTES_A_ROUTE * views * self.routes / self.pairs) * bool(settings.radio)
        network = _ENTRY_BYTES * self.entries + views * (
            _ROUTE_BYTES * self.routes + _LINK_BYTES * self.links
        )
        needed = network + each * self.users
        at_hand = _memory_at_hand(session)
        if needed <= at_hand:
            return
        amounts = f"need about {needed / 1e9:,.1f} GB, but {at_hand / 1e9:,.1f} GB is at hand"
        if network < 0.8 * at_hand:
            most = (0.9 * at_hand - network) / each
            raise InputError(
                f"{self.users:,} users {amounts}; give --users {most:.1e} or fewer, or a larger --cluster"
            )
        raise InputError(
            f"{self.pairs:,} pairs on {self.links:,} links {amounts}; give a larger --cluster, "
            "or fewer --routes, or sample fewer pairs with --users"
        )


def _memory_at_hand(session: Session) -> float:
    if session.workers:
        import ray

        if len(nodes := [node["Resources"] for node in ray.nodes() if node["Alive"]]) > 1:
            return sum(node.get("memory", np.inf) for node in nodes if node.get("CPU"))
    limits = [float(psutil.virtual_memory().available)]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(float(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
