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

ONE_THREAD = {
    f"{name}_THREADS": "1"
    for name in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM", "NUMBA_NUM", "POLARS_MAX")
}

# Ray reads these on import. With the first it would swap a loopback address for the outward one. With the
# second, under `uv run`, it would upload the working folder and build each worker an environment from it.
_SWITCHES = ("ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV")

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
        from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

    tokens = AuthenticationTokenLoader.instance()
    with environment(variables):
        Config.initialize("")
        tokens.reset_cache()
        tokens.has_token(ignore_auth_mode=True)
    try:
        yield
    finally:
        Config.initialize("")
        tokens.reset_cache()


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
    from ray._private import ray_constants, worker

    on_terminate = signal.getsignal(signal.SIGTERM)
    switches = {name: getattr(ray_constants, name) for name in _SWITCHES}
    # Any other kind of job puts the current folder first on the workers' path, where a user's
    # `actors.py` would hide ours. Ray puts each entry in front of the last.
    job = ray.job_config.JobConfig(_client_job=True, _py_driver_sys_path=list(reversed(search_path)))
    printer = worker.print_to_stdstream
    try:
        worker.print_to_stdstream = partial(_log_notices, node_ip)
        try:
            vars(ray_constants).update(dict.fromkeys(switches, False))
            with environment({**variables, "RAY_USAGE_STATS_ENABLED": "0"}):
                ray.init(
                    address,
                    job_config=job,
                    log_to_driver=False,
                    logging_level=logging.ERROR,
                    _node_ip_address=node_ip,
                    _temp_dir=folder and str(folder),
                    **options,
                )
        finally:
            vars(ray_constants).update(switches)
            if threading.current_thread() is threading.main_thread() and on_terminate is not None:
                signal.signal(signal.SIGTERM, on_terminate)
        yield
    finally:
        ray.shutdown()
        worker.print_to_stdstream = printer


def _log_notices(own_ip: str | None, data: Any, ignore_prefix: bool) -> None:
    """Ray would print these on standard output, which belongs to the job's summary."""
    for line in data["lines"]:
        log.debug("%s", line)
        lost = re.search(r"address: (\S+) .* has been marked dead", line)
        if lost and lost[1] != own_ip:  # without its own node the job ends
            log.warning("warning: node %s was lost; its work moves to the nodes that remain", lost[1])
