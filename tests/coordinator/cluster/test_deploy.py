"""What can be told of the deployment files and of addresses without a cluster."""

import os
import re
import shutil
import socket
import subprocess
import tomllib

import pytest
import yaml

from coordinator.cluster import readiness
from coordinator.cluster.joining import _auth_mode, _way_to_ray, joined_cluster
from coordinator.cluster.ray_internals import NEWEST, OLDEST
from distroute import ClusterError, InputError
from tests.coordinator.cluster.hosts import ROOT, why_not

DEPLOY = ROOT / "deploy"


@pytest.fixture
def script(tmp_path):
    """Runs node.sh with a stand-in for `ray` that records what it is handed."""
    (tmp_path / "ray").write_text('#!/bin/sh\necho "$@"\nenv\ncat "$HOME/ray_bootstrap_config.yaml"\n')
    (tmp_path / "ray").chmod(0o755)
    variables = {"HOME": str(tmp_path), "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    variables |= {"DISTROUTE_NODE_DIR": str(tmp_path / "node"), "RAY_AUTH_MODE": "disabled"}
    return lambda *words, within=(): subprocess.run(
        [*within, DEPLOY / "node.sh", *words], env=variables, capture_output=True, text=True
    )


def test_the_script_needs_a_token_and_a_private_address(script, tmp_path):
    assert "no token" in script("head", "10.0.0.1").stderr
    token = tmp_path / ".ray" / "auth_token"
    assert script("token").stdout == f"{token}\n"
    first = token.read_text()
    script("token")
    assert (len(first), token.read_text(), token.stat().st_mode & 0o777) == (64, first, 0o600)
    for address in ("203.0.113.5", "172.32.0.1", "0.0.0.0", "10.example.org"):
        assert "not a private" in script("head", address).stderr
    assert script("worker", "10.0.0.2").returncode == script("head", "10.0.0.1", "--cpu").returncode == 2

    handed = script("head", "192.168.1.5", "--jobs").stdout
    assert "--node-ip-address 192.168.1.5" in handed and "--dashboard-host 127.0.0.1" in handed
    needed = {"RAY_AUTH_MODE=token", f"RAY_AUTH_TOKEN_PATH={token}", "RAY_USAGE_STATS_ENABLED=0", "{}"}
    assert needed <= set(handed.splitlines())
    assert not (tmp_path / "ray_bootstrap_config.yaml").exists()


@pytest.mark.skipif(bool(why_not()), reason="needs root on Linux")
def test_the_script_offers_the_cores_that_it_may_use(script):
    def offered(*options, within=()):
        return script("head", "10.0.0.1", *options, within=within).stdout.split("--num-cpus ")[1].split()[0]

    script("token")
    quota = 'mount -t tmpfs none /sys/fs/cgroup && echo "$0" >/sys/fs/cgroup/cpu.max && exec "$@"'
    assert offered(within=("taskset", "-c", str(min(os.sched_getaffinity(0))))) == "1"
    assert offered(within=("unshare", "-m", "sh", "-c", quota, "150000 100000")) == "1"
    assert offered(within=("unshare", "-m", "sh", "-c", quota, "max 100000")) == str(
        len(os.sched_getaffinity(0))
    )
    assert offered("--cpus", "0") == "0"


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="shellcheck is not installed")
def test_the_script_passes_shellcheck():
    subprocess.run(["shellcheck", DEPLOY / "node.sh", DEPLOY / "slurm.sbatch"], check=True)


def test_the_batch_script_needs_slurm_and_on_one_node_only_runs_the_command(tmp_path):
    for name, text in {"scontrol": 'echo "$3"', "distroute": 'printf "%s|" "$@"; exit 4'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)

    def run(*words, **variables):
        variables["PATH"] = f"{tmp_path}:{os.environ['PATH']}"
        return subprocess.run(
            [DEPLOY / "slurm.sbatch", *words], env=variables, capture_output=True, text=True
        )

    assert "submit it with sbatch" in run("demo").stderr
    assert "give a command" in run(SLURM_JOB_ID="1").stderr
    done = run("negotiate", "my city", SLURM_JOB_ID="1", SLURM_JOB_NODELIST="only")
    assert (done.returncode, done.stdout) == (4, "negotiate|my city|")


def test_a_token_is_presented_unless_the_user_turned_that_off(monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "mine")
    monkeypatch.delenv("RAY_AUTH_MODE", raising=False)
    assert _auth_mode() == {"RAY_AUTH_MODE": "token"}
    monkeypatch.setenv("RAY_AUTH_MODE", "disabled")
    assert _auth_mode() == {}


def test_compose_publishes_nothing_and_needs_a_token():
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    for service in compose["services"].values():
        assert not {"ports", "network_mode"} & service.keys()
        assert all(compose["networks"][name]["internal"] for name in service["networks"])
        assert service["environment"]["RAY_AUTH_TOKEN"].startswith("${RAY_AUTH_TOKEN:?")


def test_the_ray_job_fits_this_release(run):
    job, *others = yaml.safe_load_all((DEPLOY / "rayjob.yaml").read_text())
    cluster = job["spec"]["rayClusterSpec"]
    assert tuple(map(int, cluster["rayVersion"].split(".")[:2])) == NEWEST
    assert (cluster["authOptions"]["mode"], cluster["headGroupSpec"]["serviceType"]) == ("token", "ClusterIP")
    (policy,) = (other["spec"] for other in others if other["kind"] == "NetworkPolicy")
    operator = policy["ingress"][1]["from"][0]["podSelector"]["matchLabels"]
    assert operator == {"app.kubernetes.io/component": "kuberay-operator"}
    assert run(*job["spec"]["entrypoint"].split()[1:], "--help").exit_code == 0


def test_three_releases_of_ray_may_be_installed_and_a_refusal_says_which():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    releases = f">={OLDEST[0]}.{OLDEST[1]},<{NEWEST[0]}.{NEWEST[1] + 1}"
    assert f"ray{releases}" in project["dependencies"] and NEWEST[1] - OLDEST[1] >= 2
    assert project["optional-dependencies"]["cluster"] == [f"ray[default]{releases}"]
    assert "pip install 'ray==2.60.1'" in _way_to_ray("2.60.1")
    assert "works with Ray" in _way_to_ray("2.9.3") and "works with Ray" in _way_to_ray("3.0.0.dev0")


def test_one_module_imports_rays_internals():
    private = re.compile(r"\bray\.(_[a-z]|experimental)|from ray import _")
    sources = [path for package in ("actors", "coordinator") for path in (ROOT / package).rglob("*.py")]
    assert [path.name for path in sources if private.search(path.read_text())] == ["ray_internals.py"]


@pytest.mark.parametrize("address", ["ray://localhost:10001", "localhost:port", "localhost:6379/x", ":6379"])
def test_what_is_no_address(address):
    with pytest.raises(InputError, match="HOST:PORT"), joined_cluster(address):
        pass


def test_a_port_where_nothing_listens():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(ClusterError, match=f"no Ray head answers at {address}"), joined_cluster(address):
            pass


def test_a_node_with_another_distroute_is_refused_and_other_libraries_are_noted(caplog):
    ours = readiness._describer()()
    for change, message in [({"distroute": "9.9"}, "has distroute 9.9"), ({"source": ""}, "other source")]:
        with pytest.raises(ClusterError, match=message):
            readiness._compare("10.0.0.2", ours, ours | change)
    readiness._compare("10.0.0.2", ours, ours | {"numpy": "1.0"})
    assert "node 10.0.0.2 has numpy 1.0" in caplog.text
