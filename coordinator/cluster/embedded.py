"""Ray on this machine alone: on loopback, behind a token, with nothing sent outward or left behind."""

import json
import os
import secrets
import shutil
import site
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from coordinator.cluster.driver import ONE_THREAD, connected, credentials
from coordinator.cluster.keeper import RAY_FOLDER
from distroute.errors import ClusterError, InputError

LOOPBACK = "127.0.0.1"

_WORKERS_ALWAYS_ALLOWED = 16
_LONGEST_TEMP_FOLDER = 70  # bytes; the node's sockets go inside, and a socket's path may have only 103

# Nothing reads an embedded node's metrics or events, and each task would pay for them.
_QUIET = {
    "enable_metrics_collection": False,
    "task_events_report_interval_ms": 0,
    "enable_timeline": False,
    "event_stats": False,
}
# A city's round of replies tops Ray's 100 kB, and the way through the object store doubles a call's time.
_INLINE = {"max_direct_call_object_size": 2**20}


@contextmanager
def embedded_ray(workers: int | None) -> Iterator[None]:
    """By default there is a worker for each core that this process may use."""
    cores = os.cpu_count() or 1
    if workers and workers > max(_WORKERS_ALWAYS_ALLOWED, 4 * cores):  # each is a process, started at once
        raise InputError(
            f"--workers {workers} would swamp this machine's {cores} cores; give {cores} or fewer"
        )
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    options = {"num_cpus": workers, "node_ip_address": LOOPBACK, "_system_config": _QUIET | _INLINE}
    alone = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    with (
        kept_node(options, token | alone) as started,
        credentials(token),  # imports Ray while the node starts
        connected(*started(), token, search_path=[str(Path(entry).absolute()) for entry in sys.path]),
    ):
        yield


@contextmanager
def kept_node(
    options: Mapping[str, Any], variables: Mapping[str, str]
) -> Iterator[Callable[[], tuple[str, str, Path]]]:
    """Start a node, and yield a function that waits for the cluster's address, the node's and its folder."""
    base = tempfile.gettempdir()
    too_long = os.name == "posix" and len(os.fsencode(base)) > _LONGEST_TEMP_FOLDER
    folder = Path(tempfile.mkdtemp(prefix="distroute-", dir="/tmp" if too_long else base))
    try:
        # Ray's own code is configured from a private home; workers keep the user's, for its caches.
        home = {"HOME": os.environ["HOME"]} if "HOME" in os.environ else {}
        script = Path(__file__).with_name("keeper.py")
        with (folder / "keeper.log").open("w+", errors="replace") as log:
            keeper = subprocess.Popen(
                [sys.executable, "-P", script, folder, json.dumps({**options, "env_vars": home})],
                env=_private_environment(folder) | dict(variables),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                start_new_session=True,  # Ctrl-C is for the coordinator, which then stops the node in order
            )

            def started() -> tuple[str, str, Path]:
                words = keeper.stdout.readline().split() if keeper.stdout else []
                if len(words) != 2:
                    keeper.wait()
                    log.seek(0)
                    cause = log.read().strip().rpartition("\n")[2]
                    raise ClusterError(f"Ray did not start ({cause}); --workers 0 runs without it")
                return words[0], words[1], folder / RAY_FOLDER

            try:
                yield started
            finally:
                with suppress(BrokenPipeError):
                    keeper.communicate("\n")
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _private_environment(home: Path) -> dict[str, str]:
    # Without this file Ray asks the cloud metadata addresses where it runs, even with statistics off.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    inherited = {name: value for name, value in os.environ.items() if not _steers_ray(name)}
    return inherited | {
        **ONE_THREAD,
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_USAGE_STATS_ENABLED": "0",
    }


def _steers_ray(name: str) -> bool:
    """Whether a variable meant for another cluster would point this node at it."""
    return name.startswith(("RAY_ADDRESS", "RAY_REDIS_", "RAY_JOB_CONFIG", "RAY_GCS_SERVER_PORT"))
