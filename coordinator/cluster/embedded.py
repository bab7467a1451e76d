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
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from coordinator.cluster.driver import ONE_THREAD, connected, credentials
from coordinator.cluster.ray_internals import OWN_NODE_CONFIG
from coordinator.cluster.supervisor import RAY_FOLDER
from coordinator.cores import usable_cores
from distroute.errors import ClusterError, InputError

LOOPBACK = "127.0.0.1"

_WORKERS_ALWAYS_ALLOWED = 16
_LONGEST_TEMP_FOLDER = 70  # bytes; the node's sockets go inside, and a socket's path may have only 103


@contextmanager
def embedded_node(workers: int | None) -> Iterator[AbstractContextManager[None]]:
    """Start a node in the background, and yield the connection to it, which waits for it when entered.

    By default there is a worker for each core that this process may use.
    """
    cores = usable_cores()
    if workers and workers > max(_WORKERS_ALWAYS_ALLOWED, 4 * cores):  # each is a process
        raise InputError(f"--workers {workers} would swamp the {cores} cores here; give {cores} or fewer")
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    options = {"num_cpus": workers or cores, "node_ip_address": LOOPBACK, "_system_config": OWN_NODE_CONFIG}
    with supervised_node(options, token | {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}) as started:
        yield _connection(started, token)


@contextmanager
def _connection(started: Callable[[], tuple[str, str, Path]], token: Mapping[str, str]) -> Iterator[None]:
    with (
        credentials(token),  # imports Ray while the node starts
        connected(*started(), token, search_path=[str(Path(entry).absolute()) for entry in sys.path]),
    ):
        yield


@contextmanager
def supervised_node(
    options: Mapping[str, Any], variables: Mapping[str, str]
) -> Iterator[Callable[[], tuple[str, str, Path]]]:
    """Start a node, and yield a function that waits for the cluster's address, the node's and its folder."""
    base = tempfile.gettempdir()
    too_long = os.name == "posix" and len(os.fsencode(base)) > _LONGEST_TEMP_FOLDER
    folder = Path(tempfile.mkdtemp(prefix="distroute-", dir="/tmp" if too_long else base))
    try:
        # Ray's own code is configured from a private home; workers keep the user's, for its caches.
        home = {"HOME": os.environ["HOME"]} if "HOME" in os.environ else {}
        script = Path(__file__).with_name("supervisor.py")
        with (folder / "supervisor.log").open("w+", errors="replace") as log:
            supervisor = subprocess.Popen(
                [sys.executable, "-P", script, folder, json.dumps({**options, "env_vars": home})],
                env=_private_environment(folder) | dict(variables),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                start_new_session=True,  # Ctrl-C is for the coordinator, which then stops the node in order
            )

            asked = False

            def started() -> tuple[str, str, Path]:
                nonlocal asked
                asked = True
                words = supervisor.stdout.readline().split() if supervisor.stdout else []
                if len(words) != 2:
                    supervisor.wait()
                    log.seek(0)
                    cause = log.read().strip().rpartition("\n")[2]
                    raise ClusterError(f"Ray did not start ({cause}); --workers 0 runs without it")
                return words[0], words[1], folder / RAY_FOLDER

            try:
                yield started
            finally:
                if not asked and os.name == "posix":  # do not wait for a start that no one needs
                    supervisor.terminate()
                with suppress(BrokenPipeError):
                    supervisor.communicate("\n")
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
