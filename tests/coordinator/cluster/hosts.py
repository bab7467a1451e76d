"""Hosts as network namespaces, joined only to each other and with no route out."""

import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[3]
BIN = Path(sys.executable).parent
NAMES = ("head", "first", "second", "laptop")
IPS = {name: f"10.77.0.{number}" for number, name in enumerate(NAMES, 1)}
ADDRESS = f"{IPS['head']}:6379"
JOBS_API = "http://127.0.0.1:8265"  # on the head


def why_not():
    """What keeps this machine from making hosts, if anything."""
    if sys.platform != "linux" or os.geteuid():
        return "network namespaces need root on Linux"
    for tool in ("unshare", "nsenter", "ip"):
        if not shutil.which(tool):
            return f"network namespaces need `{tool}`"
    if subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        return "this container may not make namespaces"
    return None


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def kill_family(process):
    """Kill a process that a test started, and all that it started, as a power cut would."""
    if process.poll() is not None:
        return
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        family = [parent, *parent.children(recursive=True)]
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for member in family:
                with suppress(psutil.NoSuchProcess):
                    member.send_signal(number)
    process.wait()


class Hosts:
    """Each host has a folder of its own, which is its home and where its commands run.

    The head's folder, with the scenarios, is hidden from the other hosts.
    """

    def __init__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="hosts-", dir="/tmp"))
        self.token = secrets.token_hex(16)
        self.nodes = {}
        self._started = []
        self._holders = {}

    def connect(self):
        for name in (*NAMES, "switch"):
            (self.folder / name).mkdir()
            hide = "true" if name == "head" else f"mount -t tmpfs none {self.folder / 'head'}"
            command = [
                "unshare",
                "--net",
                "--mount",
                "sh",
                "-c",
                f"{hide} && ip link set lo up && echo && exec cat",
            ]
            self._holders[name] = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            assert self._holders[name].stdout.readline()
        self.ip("switch", "link add bridge0 up type bridge")
        for name in NAMES:
            peer = f"peer name eth0 netns {self._holders[name].pid}"
            self.ip("switch", f"link add {name} up master bridge0 type veth {peer}")
            self.ip(name, f"address add {IPS[name]}/24 dev eth0")
            self.ip(name, "link set eth0 up")

    def close(self):
        for process in self._started:
            kill_family(process)
        for holder in self._holders.values():
            holder.communicate()
        shutil.rmtree(self.folder, ignore_errors=True)

    def ip(self, host, words):
        subprocess.run([*self._enter(host), "ip", *words.split()], check=True)

    def plug(self, host, plugged):
        """Unplugged, a host's packets vanish without an error on either side."""
        self.ip("switch", f"link set {host} {'master bridge0' if plugged else 'nomaster'}")

    def start(self, host, *command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **variables):
        environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
        environment |= {
            "HOME": str(self.folder / host),
            "PATH": f"{BIN}:{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT),
            "RAY_AUTH_TOKEN": self.token,
            "RAY_USAGE_STATS_ENABLED": "0",
        }
        process = subprocess.Popen(
            [*self._enter(host), *map(str, command)],
            env=environment | variables,
            stdin=subprocess.PIPE,
            stdout=stdout,
            stderr=stderr,
            text=True,
        )
        self._started.append(process)
        return process

    def run(self, host, *command, **variables):
        process = self.start(host, *command, **variables)
        stdout, stderr = process.communicate(timeout=240)
        return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)

    def start_node(self, host, *options, **variables):
        """Start a node with the script that users run."""
        role = ["head", IPS[host]] if host == "head" else ["worker", IPS[host], IPS["head"]]
        folder = tempfile.mkdtemp(prefix="", dir=self.folder)
        variables |= {"DISTROUTE_NODE_DIR": folder, "PYTHONUNBUFFERED": "1"}
        with self._log(host).open("w") as log:
            script = ROOT / "deploy" / "node.sh"
            self.nodes[host] = self.start(host, script, *role, *options, stdout=log, stderr=log, **variables)

    def wait_for_node(self, host):
        until(lambda: "runtime started" in self._log(host).read_text() or self.nodes[host].poll() is not None)
        assert self.nodes[host].poll() is None, self._log(host).read_text()

    def _log(self, host):
        return self.folder / f"{host}.log"

    def _enter(self, host):
        return [
            "nsenter",
            f"--target={self._holders[host].pid}",
            "--net",
            "--mount",
            f"--wd={self.folder / host}",
        ]
