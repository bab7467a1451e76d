"""Compiles a negotiation's kernels on a second core, while a first run compiles those that find its routes.

Left to the actors, each would compile the same kernels, and only once the routes were found.
"""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from coordinator.cores import usable_cores


@contextmanager
def precompilation(wanted: bool) -> Iterator[tuple[Callable[[], None], Callable[[], None]]]:
    """Yield a function that starts it if it is `wanted`, and one that waits for it. A failure is harmless."""
    processes: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        if wanted and usable_cores() > 1:
            command, silent = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
            processes.append(subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent))

    def wait() -> None:
        for process in processes:
            process.wait()

    try:
        yield start, wait
    finally:
        for process in processes:
            process.kill()
        wait()


def negotiate_on_two_roads() -> int:
    """The smallest job that calls the kernels, which Numba then keeps in its cache. Returns its rounds."""
    from coordinator.jobs.negotiate import negotiate
    from distroute.io.scenario import Scenario

    roads = ["near", "far"]
    links = {"link_id": roads, "from_node_id": ["a", "a"], "to_node_id": ["b", "b"]}
    scenario = Scenario(
        links=links | {"free_flow_time": [10, 15], "capacity": [10, 40]},
        routes={"route_id": roads, "origin": ["a", "a"], "destination": ["b", "b"], "link_ids": roads},
        demand={"origin": ["a"], "destination": ["b"], "volume": [30]},
    )
    return negotiate(scenario, value_of_time=5, max_rounds=2, workers=0).rounds


if __name__ == "__main__":
    negotiate_on_two_roads()
