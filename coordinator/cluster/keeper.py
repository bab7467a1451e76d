"""The process that owns a Ray node: it starts the node, and removes it when its standard input closes.

So the node has an environment of its own, and goes away even if the coordinator is killed outright.
Run as a script: `keeper.py FOLDER [NODE_OPTIONS_AS_JSON]`.
"""

import ctypes
import json
import os
import shutil
import signal
import sys
from contextlib import suppress
from typing import Any

import psutil

RAY_FOLDER = "ray"  # Ray opens its folder to every user, so that lies inside the private one
_PR_SET_CHILD_SUBREAPER = 36


def start_node(folder: str, options: dict[str, Any]) -> Any:
    """A node with only what tasks and actors need: no dashboard, autoscaler or log monitor."""
    from ray._private import utils
    from ray._private.accelerators import get_all_accelerator_resource_names
    from ray._private.node import Node
    from ray._private.parameter import RayParams
    from ray._private.resource_isolation_config import ResourceIsolationConfig

    class LeanNode(Node):
        def start_api_server(self, **options: Any) -> None:
            """With the dashboard off, this process only gathers usage statistics and cloud metadata."""

    # Start the node's agent as a plain install of Ray does, without its web servers.
    utils.get_dashboard_dependency_error = ImportError
    # Ray asks a cloud's metadata service about some of the accelerators that it finds.
    accelerators = dict.fromkeys(get_all_accelerator_resource_names() - {"GPU"}, 0.0)
    if options["num_cpus"] is None:  # Ray knows a container's quota, but not the affinity mask
        options["num_cpus"] = max(1, min(int(utils.get_num_cpus()), _allowed_cores()))
    sockets: dict[str, Any] = {}
    if os.name == "posix":  # Ray's own choice of paths is too long for most temporary folders
        sockets = {"raylet_socket_name": f"{folder}/raylet", "plasma_store_socket_name": f"{folder}/store"}
    parameters = RayParams(
        temp_dir=folder,
        num_gpus=0,
        resources=accelerators,
        include_dashboard=False,
        include_log_monitor=False,  # type: ignore[arg-type]
        no_monitor=True,
        resource_isolation_config=ResourceIsolationConfig(enable_resource_isolation=False),
        **sockets,
        **options,
    )
    is_head = "gcs_address" not in options
    return LeanNode(parameters, head=is_head, shutdown_at_exit=False, spawn_reaper=sys.platform == "linux")


def _allowed_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def remove_node(folder: str) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    while family := psutil.Process().children(recursive=True):
        for process in family:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(family, timeout=0.05)
    shutil.rmtree(folder, ignore_errors=True)


def main(folder: str, options: str | None = None) -> None:
    try:
        signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(1))
        if options:
            if sys.platform == "linux":  # adopt orphaned workers, so that none escapes
                ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
            # Ray's processes inherit standard output, so the answer goes on a copy of it.
            with os.fdopen(os.dup(1), "w") as answer:
                os.dup2(2, 1)
                node = start_node(f"{folder}{os.sep}{RAY_FOLDER}", json.loads(options))
                print(node.gcs_address, node.node_ip_address, file=answer)
            if os.name == "posix":  # wait in a fresh interpreter, without the memory that importing Ray took
                os.execv(sys.executable, [sys.executable, "-P", __file__, folder])
        sys.stdin.read(1)
    except Exception as error:
        sys.excepthook(type(error), error, error.__traceback__)
    finally:
        remove_node(folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
