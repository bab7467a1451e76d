"""All that distroute uses of Ray beyond its public interface, which is what to check against a new release.

Ray is imported inside the functions, since a node starts in the background before the coordinator needs it.
"""

import ctypes
import json
import logging
import mmap
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

# The first and the last minor release with which this module has been tried. pyproject.toml names the same.
OLDEST = (2, 58)
NEWEST = (2, 61)

# A task that Ray kills for want of memory does not use up its `max_retries`, and by default never gives up.
# The process that submits the task reads this setting.
_MEMORY_RETRIES = 3
_MOST_SHARED_KILOBYTES = 40_000  # of the store, in a coordinator

OWN_NODE_CONFIG = {
    "task_oom_retries": _MEMORY_RETRIES,
    # Nothing reads the node's metrics or events, and each task would pay for them.
    "enable_metrics_collection": False,
    "task_events_report_interval_ms": 0,
    "enable_timeline": False,
    "event_stats": False,
    # A city's round of replies tops Ray's 100 kB, and the way through the object store doubles a call's time.
    "max_direct_call_object_size": 2**20,
    # One node loses no object. To make them again, Ray would keep every task's arguments in the coordinator.
    "lineage_pinning_enabled": False,
    # Workers start while the coordinator reads.
    "enable_worker_prestart": True,
    "prestart_worker_first_driver": False,
}
JOINING_VARIABLES = {
    "RAY_task_oom_retries": str(_MEMORY_RETRIES),
    # Inside a Ray job, our thread counts win over the job's instead of clashing with them.
    "RAY_OVERRIDE_JOB_RUNTIME_ENV": "1",
    # Only a ping ends a call to a node that was cut off. Any cluster allows one a minute, and one that
    # deploy/node.sh started overrides this with less; Ray's default would stall a job for seven minutes.
    "RAY_grpc_client_keepalive_time_ms": "60000",
    "RAY_grpc_client_keepalive_timeout_ms": "30000",
}

# Ray reads these on import. With the first it would swap a loopback address for the outward one. With the
# second, under `uv run`, it would upload the working folder and build each worker an environment from it.
_SWITCHES = ("ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV")
_MOST_EARLY_WORKERS = 16
# A raylet insists on a dashboard agent, though ours has no metrics or jobs to serve. This one only waits.
_IDLE_AGENT = "import os, time\nraylet = os.getppid()\nwhile os.getppid() == raylet: time.sleep(1)"


class LiveNode(NamedTuple):
    ip: str
    socket: str  # the path of its raylet's
    is_head: bool


class Head(NamedTuple):
    ray_version: str | None
    python_version: str | None
    nodes: list[LiveNode]


def reread_settings() -> None:
    """Ray reads its settings and its token from the environment only once."""
    from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()


def load_token() -> None:
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    AuthenticationTokenLoader.instance().has_token(ignore_auth_mode=True)


def lacks_token() -> bool:
    from ray._private.authentication.authentication_token_setup import ensure_token_if_auth_enabled
    from ray.exceptions import AuthenticationError

    try:
        ensure_token_if_auth_enabled(create_token_if_missing=False)
    except AuthenticationError:
        return True
    return False


def init(address: str, node_ip: str | None, folder: Path | None, path: Sequence[str], **options: Any) -> None:
    """`ray.init` through the node at `node_ip`, for workers that import from `path` first."""
    import ray
    from ray._private import ray_constants

    # Any other kind of job puts the current folder first on the workers' path, where a user's
    # `actors.py` would hide ours. Ray puts each entry in front of the last.
    job = ray.job_config.JobConfig(_client_job=True, _py_driver_sys_path=list(reversed(path)))
    switches = {name: getattr(ray_constants, name) for name in _SWITCHES}
    try:
        vars(ray_constants).update(dict.fromkeys(switches, False))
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


@contextmanager
def notices_sent_to(receive: Callable[[str], None]) -> Iterator[None]:
    """Ray would print these lines on standard output, which belongs to the job's summary."""
    from ray._private import worker

    def forward(data: Any, ignore_prefix: bool) -> None:
        for line in data["lines"]:
            receive(line)

    printer = worker.print_to_stdstream
    worker.print_to_stdstream = forward
    try:
        yield
    finally:
        worker.print_to_stdstream = printer


def local_clusters() -> list[str]:
    """The heads' addresses of the nodes that run on this machine."""
    from ray._private.services import find_gcs_addresses

    find_gcs_addresses.cache_clear()  # type: ignore[attr-defined]
    return sorted(find_gcs_addresses())


def ask_head(address: str, seconds: float) -> Head:
    """Without joining its cluster. Raises Ray's own errors."""
    from ray._common.usage.usage_lib import get_cluster_metadata
    from ray._raylet import GcsClient  # type: ignore[attr-defined]

    client = GcsClient(address=address)
    versions = get_cluster_metadata(client) or {}
    nodes = [
        LiveNode(node.node_manager_address, node.raylet_socket_name, node.is_head_node)
        for node in client.get_all_node_info(timeout=seconds).values()
        if node.state == node.ALIVE
    ]
    return Head(versions.get("ray_version"), versions.get("python_version"), nodes)


def autoscales() -> bool:
    """Whether the nodes have types. A cluster started by hand has none, or one made up for each node."""
    from ray._private.ray_constants import DEBUG_AUTOSCALING_STATUS
    from ray.experimental.internal_kv import internal_kv_get_gcs_client

    gcs = internal_kv_get_gcs_client()
    if any(node.node_type_name for node in gcs.get_all_node_info().values()):
        return True
    status = json.loads(gcs.internal_kv_get(DEBUG_AUTOSCALING_STATUS.encode(), None) or "{}")  # version 1
    types = status.get("autoscaler_report", {}).get("active_nodes", ())
    return any(not re.fullmatch("node_[0-9a-f]+", name) for name in types)


def rays_own_launcher(arguments: list[str]) -> str | None:
    """Its path, if a worker's arguments have Python flags or a runtime environment, which only it applies."""
    has_environment = any(word.startswith("--serialized-runtime-env-con") for word in arguments)
    if not (arguments[0].startswith("-") or has_environment):
        return None
    ray = find_spec("ray")
    assert ray and ray.origin
    return str(Path(ray.origin).parent / "_private" / "workers" / "setup_worker.py")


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


def unmap_store_pages() -> None:
    """Let go of the pages of Ray's store that this process has touched, if they are many.

    They stay mapped after their objects are freed, and count toward its resident size, by which Linux chooses
    what to kill. The mapping is shared, so nothing in it is lost, and a page that is needed comes back.
    """
    with suppress(OSError):  # only Linux has these files
        shared = re.search(r"RssShmem:\s*(\d+)", Path("/proc/self/status").read_text())
        if not shared or int(shared[1]) < _MOST_SHARED_KILOBYTES:
            return
        for mapping in re.finditer(r"^(\w+)-(\w+) rw-s .*/plasma", Path("/proc/self/maps").read_text(), re.M):
            first, end = (int(address, 16) for address in mapping.groups())
            ctypes.CDLL(None).madvise(
                ctypes.c_void_p(first), ctypes.c_size_t(end - first), mmap.MADV_DONTNEED
            )
