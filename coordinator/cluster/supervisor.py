"""The process that supervises a Ray node: it starts the node, and removes it when its standard input closes.

So the node has an environment of its own, and goes away even if the coordinator is killed outright.
Run as a script: `supervisor.py FOLDER [NODE_OPTIONS_AS_JSON]`.
"""

import ctypes
import gc
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import psutil

RAY_FOLDER = "ray"  # Ray opens its folder to every user, so that lies inside the private one
_PR_SET_CHILD_SUBREAPER = 36
_MOST_EARLY_WORKERS = 16
# A raylet insists on a dashboard agent, though ours has no metrics or jobs to serve. This one only waits.
_IDLE_AGENT = "import os, time\nraylet = os.getppid()\nwhile os.getppid() == raylet: time.sleep(1)"


def start_node(folder: str, options: dict[str, Any]) -> Any:
    """A node with only what tasks and actors need: no dashboard, autoscaler or log monitor."""
    from ray._private import node, services
    from ray._private.accelerators import get_all_accelerator_resource_names
    from ray._private.parameter import RayParams
    from ray._private.resource_isolation_config import ResourceIsolationConfig

    class LeanNode(node.Node):
        def start_api_server(self, **options: Any) -> None:
            """With the dashboard off, this process only gathers usage statistics and cloud metadata."""

    start_process = services.start_ray_process
    services.start_ray_process = lambda command, *rest, **named: start_process(_lean(command), *rest, **named)
    # Ray sleeps a whole second each time that a process of its own is not up yet.
    short_sleep = {"sleep": lambda seconds: time.sleep(min(seconds, 0.05))}
    node.time = SimpleNamespace(**vars(time) | short_sleep)  # type: ignore[assignment]
    # Ray asks a cloud's metadata service about some of the accelerators that it finds.
    accelerators = dict.fromkeys(get_all_accelerator_resource_names() - {"GPU"}, 0.0)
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
        setup_worker_path=str(Path(__file__).with_name("worker_launcher.py")),
        resource_isolation_config=ResourceIsolationConfig(enable_resource_isolation=False),
        **sockets,
        **options,
    )
    is_head = "gcs_address" not in options
    return LeanNode(parameters, head=is_head, shutdown_at_exit=False, spawn_reaper=sys.platform == "linux")


def _lean(command: list[str]) -> list[str]:
    """The raylet's command with an idle dashboard agent, and a limit on the workers that start early."""
    given = dict(word.partition("=")[::2] for word in command)
    if "--dashboard_agent_command" not in given:
        return command
    unused = ("--metrics-agent-port", "--metrics_export_port", "--dashboard_agent_listen_port")
    changes: dict[str, Any] = dict.fromkeys(unused, -1)
    changes["--dashboard_agent_command"] = subprocess.list2cmdline(
        [sys.executable, "-IS", "-c", _IDLE_AGENT, "agent"]
    )
    changes["--num_prestart_python_workers"] = min(
        int(given["--num_prestart_python_workers"]), _MOST_EARLY_WORKERS
    )
    kept = [word for word in command if word.partition("=")[0] not in changes]
    return kept + [f"{flag}={value}" for flag, value in changes.items()]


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
            gc.disable()  # this interpreter only imports Ray, starts the node and is replaced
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
