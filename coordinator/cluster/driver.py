"""This process's connection to Ray, made without lasting changes to its environment or signal handlers."""

import logging
import os
import re
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from coordinator.cluster import ray_internals

ONE_THREAD = {
    f"{name}_THREADS": "1"
    for name in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM", "NUMBA_NUM", "POLARS_MAX")
}

log = logging.getLogger("distroute")


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set variables for a while, and undo what Ray sets meanwhile too."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update({name: value for name, value in before.items() if os.environ.get(name) != value})


@contextmanager
def credentials(variables: Mapping[str, str]) -> Iterator[None]:
    """Have Ray, which reads its token only once, use these variables now and the user's own afterwards."""
    with environment({}):
        import ray  # noqa: F401

    with environment(variables):
        ray_internals.reread_settings()
        ray_internals.load_token()
    try:
        yield
    finally:
        ray_internals.reread_settings()


@contextmanager
def connected(
    address: str,
    node_ip: str | None,
    folder: Path | None,
    variables: Mapping[str, str],
    search_path: Sequence[str] = (),
    **options: Any,
) -> Iterator[None]:
    """Be a driver of the cluster at `address`, through a node on this machine.

    Workers import from `search_path` first.
    """
    import ray

    on_terminate = signal.getsignal(signal.SIGTERM)
    with ray_internals.notices_sent_to(partial(_log_notice, node_ip)):
        try:
            try:
                with environment({**variables, "RAY_USAGE_STATS_ENABLED": "0"}):
                    ray_internals.init(address, node_ip, folder, search_path, **options)
            finally:
                if threading.current_thread() is threading.main_thread() and on_terminate is not None:
                    signal.signal(signal.SIGTERM, on_terminate)
            yield
        finally:
            ray.shutdown()


def _log_notice(own_ip: str | None, line: str) -> None:
    log.debug("%s", line)
    lost = re.search(r"address: (\S+) .* has been marked dead", line)
    if lost and lost[1] != own_ip:  # without its own node the job ends
        log.warning("warning: node %s was lost; its work moves to the nodes that remain", lost[1])
