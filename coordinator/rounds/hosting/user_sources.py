"""Keeps a file of users out of the coordinator's process."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from coordinator.session import open_session
from distroute.arrays import Ints
from distroute.errors import DistrouteError
from distroute.io.network_reader import read_network
from distroute.io.scenario import Scenario
from distroute.negotiation.reading import ListedUsers, read_users
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.population import Loader, Population, Runs, UserData

_PIECE = 2**20  # users in one object of Ray's store


class StoredUsers(Population):
    """Listed users whose betas lie in Ray's object store, in pieces of consecutive users."""

    def __init__(
        self, start: Ints, pieces: Sequence[Any], participation: float, mean_beta: float, digest: str
    ):
        self.start = start
        self._pieces = pieces
        self._digest = digest
        self._participation = participation
        self._mean_beta = mean_beta

    @property
    def participation(self) -> float:
        return self._participation

    def mean_beta(self) -> float:
        return self._mean_beta

    def digest(self) -> str:
        return self._digest

    def loader(self, runs: Runs) -> Loader:
        first = runs.first[0] // _PIECE
        last = (runs.first[-1] + runs.counts[-1] - 1) // _PIECE
        return partial(
            _fetch, list(self._pieces[first : last + 1]), Runs(runs.first - first * _PIECE, runs.counts)
        )


def users_on_workers(
    source: Scenario, settings: NegotiateSettings, workers: int | None, cluster: str | None
) -> ListedUsers | None:
    """Read a file of users in a Ray task, unless their table is asked for. Ray must stay up afterwards."""
    if settings.user_tables != "none" or "users" in source.given or "users" not in source.table_kinds():
        return None
    with open_session(workers, cluster, worthwhile=True) as session:
        if not session.workers:
            return None
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        # Only this node is sure to have the file.
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        task: Any = partial(ray.remote, num_cpus=0, scheduling_strategy=here, **session.remote_options)
        outline, whole = task(num_returns=2, max_calls=1)(_read).remote(source.reopened({}), settings)
        if isinstance(found := ray.get(outline), DistrouteError):
            raise found
        listed, figures = found
        split = task()(_piece)
        pieces = [split.remote(whole, first) for first in range(0, len(listed.users), _PIECE)]
        return listed._replace(users=StoredUsers(listed.users.start, pieces, *figures))


def _read(source: Scenario, settings: NegotiateSettings) -> tuple[Any, Any]:
    try:
        network = read_network(source)
        known = list(source.notes)
        listed = read_users(source, network, settings)
    except DistrouteError as error:
        return error, None
    assert listed
    users = listed.users
    notes = (
        *listed.notes,
        *(note for note in source.notes if note not in known and note.startswith(listed.name)),
    )
    figures = users.participation, users.mean_beta(), users.digest()
    return (listed._replace(users=Population(users.start), notes=notes), figures), users.in_memory.data


def _piece(whole: UserData, first: int) -> UserData:
    return tuple(values[first : first + _PIECE] for values in whole)


def _fetch(pieces: list[Any], runs: Runs) -> UserData:
    import ray

    numbers = runs.numbers
    cuts = np.searchsorted(numbers, _PIECE * np.arange(1, len(pieces)))
    parts = [
        [values[own % _PIECE] for values in piece]
        for piece, own in zip(ray.get(pieces), np.split(numbers, cuts), strict=True)
    ]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
