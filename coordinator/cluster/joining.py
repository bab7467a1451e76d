"""Joining a running cluster. Ray answers most faults by waiting, so each is looked for first."""

import os
import platform
import re
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from coordinator.cluster import ray_internals
from coordinator.cluster.driver import ONE_THREAD, connected, credentials
from coordinator.cluster.embedded import supervised_node
from distroute.errors import ClusterError, InputError

_DEFAULT_PORT = 6379
_ANSWER_SECONDS = 4
_GIVE_TOKEN = "copy the head's ~/.ray/auth_token here, or set RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH"


@contextmanager
def joined_cluster(address: str) -> Iterator[None]:
    host, port = _parse(_running_cluster() if address == "auto" else address)
    head_ip, own_ip = _reach(host, port)
    address = f"[{head_ip}]:{port}" if ":" in head_ip else f"{head_ip}:{port}"
    _check_token_file()
    quick = {"RAY_py_gcs_connect_timeout_s": str(_ANSWER_SECONDS), "RAY_nums_py_gcs_reconnect_retry": "1"}
    mode = _auth_mode()
    with credentials(quick | mode), ExitStack() as stack:
        node_ip, folder = _local_node(_ask_head(address)), None
        if node_ip is None:
            # A driver reaches the cluster through a node on its own machine, so bring one with no CPUs.
            options = {"gcs_address": address, "node_ip_address": own_ip, "num_cpus": 0}
            _, node_ip, folder = stack.enter_context(supervised_node(options, _token_place() | mode))()
        variables = {
            name: os.environ.get(name, value) for name, value in ray_internals.JOINING_VARIABLES.items()
        }
        with connected(address, node_ip, folder, variables | mode, runtime_env={"env_vars": ONE_THREAD}):
            yield


def _running_cluster() -> str:
    if os.environ.get("RAY_ADDRESS", "auto") not in ("", "auto"):
        return os.environ["RAY_ADDRESS"]
    found = ray_internals.local_clusters()
    if len(found) != 1:
        seen = f"nodes of {' and '.join(found)} run" if found else "no Ray node runs"
        raise ClusterError(f"--cluster auto: {seen} on this machine; give the head's HOST:PORT")
    return found[0]


def _parse(address: str) -> tuple[str, int]:
    if "://" in address:
        raise InputError(
            f"--cluster {address}: give the head's HOST:PORT (port {_DEFAULT_PORT} by default); "
            "to go through the Jobs API, use `ray job submit -- distroute ...`"
        )
    try:
        parts = urlsplit(f"//{address}")
        if parts.hostname and parts.netloc == address:
            return parts.hostname, parts.port or _DEFAULT_PORT
    except ValueError:
        pass
    raise InputError(f"--cluster {address}: not an address; give the head's HOST:PORT, or auto")


def _reach(host: str, port: int) -> tuple[str, str]:
    """The head's IP address, and this machine's on the way to it."""
    try:
        with socket.create_connection((host, port), _ANSWER_SECONDS) as link:
            return link.getpeername()[0], link.getsockname()[0]
    except (OSError, UnicodeError) as error:
        raise ClusterError(
            f"no Ray head answers at {host}:{port} ({getattr(error, 'strerror', None) or error}); "
            "check the address, that the head runs, and any firewall between"
        ) from None


def _check_token_file() -> None:
    """Ray aborts the process if the file that it is told to read is missing or empty."""
    path = os.environ.get("RAY_AUTH_TOKEN_PATH")
    if path and not os.environ.get("RAY_AUTH_TOKEN"):
        try:
            cause = None if Path(path).read_bytes().strip() else "it is empty"
        except OSError as error:
            cause = error.strerror
        if cause:
            raise ClusterError(f"RAY_AUTH_TOKEN_PATH={path} holds no token ({cause}); {_GIVE_TOKEN}")


def _auth_mode() -> dict[str, str]:
    """Before 2.61, Ray presents a token only if it is told to."""
    has_token = os.environ.get("RAY_AUTH_TOKEN") or _token_place()
    return {"RAY_AUTH_MODE": "token"} if has_token and "RAY_AUTH_MODE" not in os.environ else {}


def _token_place() -> dict[str, str]:
    """Tell a node with a private home where the user's token is."""
    default = Path.home() / ".ray" / "auth_token"
    path = os.environ.get("RAY_AUTH_TOKEN_PATH") or (default.exists() and default)
    return {"RAY_AUTH_TOKEN_PATH": str(path)} if path else {}


def _ask_head(address: str) -> list[ray_internals.LiveNode]:
    """The live nodes, if the head accepts this process's token and versions."""
    import ray
    from ray.exceptions import AuthenticationError, RayError

    if ray_internals.lacks_token():
        raise ClusterError(f"the cluster at {address} needs a token; {_GIVE_TOKEN}")
    try:
        head = ray_internals.ask_head(address, _ANSWER_SECONDS)
    except AuthenticationError:
        raise ClusterError(
            f"the cluster at {address} refused this token; {_GIVE_TOKEN} "
            "(RAY_AUTH_MODE must also be the same on both sides)"
        ) from None
    except (RayError, OSError):
        raise ClusterError(
            f"{address} does not answer as a Ray head; give the port of `ray start --head`, "
            f"{_DEFAULT_PORT} by default"
        ) from None
    for name, theirs, ours in (
        ("Ray", head.ray_version, ray.__version__),
        ("Python", head.python_version, platform.python_version()),
    ):
        if theirs and theirs != ours:
            mend = _way_to_ray(theirs) if name == "Ray" else "install the same version on both"
            raise ClusterError(
                f"the cluster at {address} runs {name} {theirs} and this machine {name} {ours}; {mend}"
            )
    return head.nodes


def _way_to_ray(version: str) -> str:
    """Ray connects only to its own version."""
    oldest, newest = ray_internals.OLDEST, ray_internals.NEWEST
    if oldest <= tuple(map(int, re.findall(r"\d+", version)[:2])) <= newest:
        return f"run pip install 'ray=={version}' here"
    return "distroute works with Ray {}.{} to {}.{}, so install one of those on both".format(*oldest, *newest)


def _local_node(nodes: list[ray_internals.LiveNode]) -> str | None:
    """The address of a node on this machine; one in a container of this machine does not count."""
    for node in sorted(nodes, key=lambda node: not node.is_head):
        ip = node.ip
        if os.access(node.socket, os.W_OK):
            try:
                with socket.socket(socket.AF_INET6 if ":" in ip else socket.AF_INET) as probe:
                    probe.bind((ip, 0))
            except OSError:
                continue
            return ip
    return None
