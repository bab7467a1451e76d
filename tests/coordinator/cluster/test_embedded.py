"""Starting and stopping Ray. Each case is a process of its own, since this one may hold a session."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from coordinator.cluster import embedded
from distroute import ClusterError, InputError
from tests.coordinator.cluster.hosts import ROOT, kill_family, until


def python(code, folder, within=(), **variables):
    """Run with an empty home and without the settings of Ray that the test's own caller may have made."""
    (folder / "home").mkdir(exist_ok=True)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    environment |= {"HOME": str(folder / "home"), "PYTHONPATH": str(ROOT), **variables}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    command = [*within, sys.executable, "-P", "-c", code]
    return subprocess.Popen(command, env=environment, cwd=folder, text=True, start_new_session=True, **pipes)


def test_what_ray_would_be_started_with(monkeypatch):
    handed = {}

    class Recorder:
        def __init__(self, command, env, **options):
            bootstrap = (Path(env["HOME"]) / "ray_bootstrap_config.yaml").read_text()
            handed.update(env, options=json.loads(command[-1]), bootstrap=bootstrap)
            handed["mode"] = Path(env["HOME"]).stat().st_mode & 0o777
            raise InterruptedError

    monkeypatch.setattr(subprocess, "Popen", Recorder)
    contrary = {"RAY_USAGE_STATS_ENABLED": "1", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1", "HOME": "/home/a"}
    for name, value in (contrary | {"RAY_AUTH_MODE": "disabled", "RAY_ADDRESS": "localhost:1"}).items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InterruptedError), embedded.embedded_node(2):
        pass
    assert (handed["bootstrap"].strip(), handed["mode"]) == ("{}", 0o700)
    assert (handed["RAY_USAGE_STATS_ENABLED"], handed["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"]) == ("0", "0")
    assert (handed["RAY_AUTH_MODE"], len(handed["RAY_AUTH_TOKEN"])) == ("token", 64)
    assert handed["options"]["node_ip_address"] == "127.0.0.1"
    assert handed["options"]["_system_config"]["task_oom_retries"] >= 0, "by default there is no limit"
    assert handed["options"]["env_vars"] == {"HOME": "/home/a"}
    assert "RAY_ADDRESS" not in handed and not handed["PYTHONUSERBASE"].startswith(handed["HOME"])
    assert not Path(handed["HOME"]).exists()


def test_far_more_workers_than_cores_are_refused(monkeypatch):
    monkeypatch.setattr(embedded, "supervised_node", None)
    with pytest.raises(InputError, match="would swamp"), embedded.embedded_node(100_000):
        pass


def test_a_node_that_cannot_start_is_a_message():
    with (
        pytest.raises(ClusterError, match=r"did not start.*no_such_option.*--workers 0"),
        embedded.supervised_node({"num_cpus": 1, "no_such_option": 1}, {}) as started,
    ):
        started()


WORKING = """
import os, signal, sys, time
import ray  # a caller may have imported it before any setting was made
from coordinator.session import open_executor

def work(seconds):
    import coordinator.session
    time.sleep(seconds)

before = dict(os.environ), signal.getsignal(signal.SIGTERM)
with open_executor(1, None, worthwhile=True) as executor:
    list(executor.map(work, [0]))
    assert before == (dict(os.environ), signal.getsignal(signal.SIGTERM))
    print("working", flush=True)
    ending = input()
    assert ending != "error"
    list(executor.map(work, [0 if ending == "normal" else 600]))
assert before == (dict(os.environ), signal.getsignal(signal.SIGTERM))
"""


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("ending", ["normal", "error", "SIGINT", "SIGKILL"])
def test_ray_stays_on_loopback_and_leaves_nothing(tmp_path, ending):
    (tmp_path / "coordinator.py").write_text("raise SystemExit('a file of the user was imported')")
    driver = python(WORKING, tmp_path)
    try:
        assert driver.stdout.readline() == "working\n", driver.stderr.read()
        family = [psutil.Process(driver.pid), *psutil.Process(driver.pid).children(recursive=True)]
        commands = {member: " ".join(member.cmdline()) for member in family}
        folder = next(Path(line.split()[-1]) for line in commands.values() if "supervisor.py" in line)
        assert folder.stat().st_mode & 0o777 == 0o700
        assert not any("dashboard.py" in line for line in commands.values())
        ends = [end for member in family for link in member.net_connections() for end in link[3:5] if end]
        assert {end.ip.removeprefix("::ffff:") for end in ends} == {"127.0.0.1"}
        print(ending, file=driver.stdin, flush=True)
        if ending.startswith("SIG"):
            os.killpg(driver.pid, getattr(signal, ending))  # as a terminal does
        stdout, stderr = driver.communicate(timeout=60)
    finally:
        kill_family(driver)
    if ending == "SIGKILL":
        until(lambda: all(map(is_gone, family)))
    assert all(map(is_gone, family)) and not folder.exists()
    assert not list((tmp_path / "home").iterdir())
    assert (stdout, driver.returncode == 0) == ("", ending == "normal")
    assert ending != "normal" or stderr == ""


NO_MEMORY = """
import os, time, distroute
from contextlib import ExitStack
from coordinator.cluster import embedded, readiness
from coordinator.session import open_executor

with ExitStack() as stack:
    # Ray's monitor then takes the memory for full, and kills every task.
    full = {"RAY_memory_usage_threshold": "0.0001", "RAY_memory_monitor_refresh_ms": "100"}
    os.environ.update(full, RAY_task_oom_retry_delay_base_ms="1", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
    readiness.check_nodes = lambda: None
    options = {"num_cpus": 1, "node_ip_address": "127.0.0.1"}
    cluster = stack.enter_context(embedded.supervised_node(options, {}))()[0]
    try:
        list(stack.enter_context(open_executor(1, cluster, worthwhile=True)).map(time.sleep, [600]))
    except distroute.ClusterError as error:
        print(error)
"""


def test_a_task_that_ray_kills_for_memory_is_given_up(tmp_path):
    driver = python(NO_MEMORY, tmp_path, RAY_AUTH_TOKEN="a token")
    try:
        stdout, stderr = driver.communicate(timeout=120)
    finally:
        kill_family(driver)
    assert "low on memory" in stdout and "fewer --workers" in stdout, stderr


UNDER_UV = """
import os, ray, distroute
from coordinator.session import open_executor

with distroute.session(workers=1), open_executor(1, None, worthwhile=True) as executor:
    print(*executor.map(abs, [-7]), dict(ray.get_runtime_context().runtime_env))
    print(ray.get(ray.remote(runtime_env={"env_vars": {"MINE": "set"}})(lambda: os.environ["MINE"]).remote()))
"""


def test_under_uv_run_workers_use_this_environment_unless_a_task_names_its_own(tmp_path):
    (tmp_path / "run").write_text('"$@"; exit')  # Ray looks for an ancestor whose command begins `uv run`
    driver = python(UNDER_UV, tmp_path, within=("bash", "-c", 'exec -a uv bash run "$@"', "bash"))
    try:
        stdout, stderr = driver.communicate(timeout=100)
    finally:
        kill_family(driver)
    assert stdout.split() == ["7", "{}", "set"], stderr


AUTOSCALED = """
import threading, time, ray
from coordinator.cluster import driver, embedded, readiness

readiness._CPU_SECONDS, done = 0.1, threading.Event()
readiness.check_nodes = lambda: None
options = {"node_ip_address": "127.0.0.1"}
alone = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}

def autoscale(address):
    while not (groups := list(ray.util.placement_group_table().values())):
        time.sleep(0.05)
    cpus = int(sum(bundle["CPU"] for bundle in groups[0]["bundles"].values()))
    with embedded.supervised_node(options | {"gcs_address": address, "num_cpus": cpus}, alone) as started:
        started()
        done.wait()

with embedded.supervised_node(options | {"num_cpus": 0}, alone | {"RAY_NODE_TYPE_NAME": "head"}) as started:
    with driver.connected(*(head := started()), {}):
        threading.Thread(target=autoscale, args=head[:1], daemon=True).start()
        readiness._wait_for_cpus(2)
        print(readiness._cpus(), *(group["state"] for group in ray.util.placement_group_table().values()))
        done.set()
"""


def test_an_autoscaling_cluster_is_asked_for_workers_and_waited_for(tmp_path):
    driver = python(AUTOSCALED, tmp_path, RAY_AUTH_MODE="disabled")
    try:
        stdout, stderr = driver.communicate(timeout=100)
    finally:
        kill_family(driver)
    assert stdout.split() == ["2", "REMOVED"], stderr
    assert "has 0 CPUs and the job needs 2; asked Ray for more" in stderr


CALLERS_RAY = """
import os, ray, distroute
from coordinator.cluster import driver, embedded
from coordinator.session import open_executor

with distroute.session(workers=1):  # its token must not outlive it
    pass
os.environ.update(RAY_AUTH_TOKEN="the caller's own", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
options = {"num_cpus": 1, "node_ip_address": "127.0.0.1"}
with (
    embedded.supervised_node(options, {"OMP_NUM_THREADS": "7"}) as started,
    driver.connected(*started(), {}),
):
    with open_executor(2, None, worthwhile=True) as executor:
        print(*executor.map(os.getenv, ["OMP_NUM_THREADS"]))
    print(ray.is_initialized())
"""


def test_a_callers_own_ray_is_used_and_left_running(tmp_path):
    driver = python(CALLERS_RAY, tmp_path)
    try:
        stdout, stderr = driver.communicate(timeout=200)
    finally:
        kill_family(driver)
    assert stdout.split() == ["1", "True"], stderr
