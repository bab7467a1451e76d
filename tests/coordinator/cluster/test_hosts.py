"""A head and two workers on hosts of their own, started by deploy/node.sh.

The tests share the cluster, and those that damage it come last.
"""

import json
import sys

import pytest

from tests.coordinator.cluster.hosts import ADDRESS, IPS, JOBS_API, Hosts, kill_family, why_not
from tests.coordinator.cluster.jobs import JOBS, answer, run_job, write_scenarios

pytestmark = pytest.mark.skipif(bool(why_not()), reason=str(why_not()))

WORKERS = ("first", "second")
COORDINATOR = (sys.executable, "-m", "tests.coordinator.cluster.coordinators")


@pytest.fixture(scope="module")
def hosts():
    hosts = Hosts()
    try:
        hosts.connect()
        write_scenarios(hosts.folder / "head")
        hosts.start_node("head", "--cpus", 1, "--jobs", "--patience", 10)
        hosts.wait_for_node("head")
        for name in WORKERS:
            hosts.start_node(name, "--cpus", 1)
        for name in WORKERS:
            hosts.wait_for_node(name)
        yield hosts
    finally:
        hosts.close()


@pytest.fixture(scope="module")
def alone(hosts):
    return {name: answer(run_job(name, hosts.folder / "head", workers=0)) for name in JOBS}


def printed(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def together(hosts, alone):
    return printed(hosts.run("head", *COORDINATOR, "every_model"))


def test_hosts_share_no_files_and_have_no_way_out(hosts):
    for name in WORKERS:
        assert hosts.run(name, "ls", hosts.folder / "head").stdout == ""
    for name in IPS:
        assert [route.split()[0] for route in hosts.run(name, "ip", "route").stdout.splitlines()] == [
            "10.77.0.0/24"
        ]


@pytest.mark.parametrize("job", JOBS)
def test_work_lands_on_every_node_and_the_answer_is_that_of_one_process(together, alone, job):
    assert together["answers"][job] == alone[job]
    assert together["nodes"][job] == [IPS[name] for name in ("head", *WORKERS)]


def test_too_few_cpus(together):
    assert "has 3 CPUs and the job needs 99" in together["too few"]
    assert "held by other jobs" in together["busy"]


def test_refusals_name_their_cause(hosts):
    said = printed(hosts.run("laptop", *COORDINATOR, "refusals"))
    assert "no Ray head answers at 10.77.0.1:6380" in said["closed port"]
    assert "refused this token" in said["wrong token"]
    assert "needs a token" in said["no token"]
    assert "absent holds no token" in said["no token file"]
    assert "this machine Ray 2.0.0" in said["ray"]
    assert "this machine Python 3.0.0" in said["python"]


def test_a_command_from_a_machine_that_is_no_node(hosts, alone):
    write_scenarios(hosts.folder / "laptop")
    words = ("assign", "grid", "--gap", 1e-9, "--cluster", IPS["head"], "--json")
    assert printed(hosts.run("laptop", "distroute", *words))["objective"] == alone["assign"]["objective"]


def test_a_command_submitted_as_a_ray_job(hosts, alone):
    out = hosts.folder / "head" / "submitted"
    submit = ("ray", "job", "submit", "--address", JOBS_API, "--working-dir", "grid", "--")
    done = hosts.run("head", *submit, "distroute", "assign", ".", "--gap", 1e-9, "--out", out)
    assert done.returncode == 0, done.stdout + done.stderr
    assert json.loads((out / "summary.json").read_text())["objective"] == alone["assign"]["objective"]
    joined = "import ray.util.state as s; print(*(bool(j.job_id) for j in s.list_jobs() if j.submission_id))"
    assert hosts.run("head", sys.executable, "-c", joined, RAY_ADDRESS=JOBS_API).stdout == "True\n"


def test_a_killed_node_and_a_cut_cable_change_no_answer(hosts, alone):
    coordinator = hosts.start("head", *COORDINATOR, "through_failures")
    for harm in (lambda: kill_family(hosts.nodes["first"]), lambda: hosts.plug("second", False)):
        assert coordinator.stdout.readline() == "paused\n", coordinator.stderr.read()
        harm()
        print(file=coordinator.stdin, flush=True)
    stdout, stderr = coordinator.communicate(timeout=240)
    assert coordinator.returncode == 0, stderr
    assert json.loads(stdout) == {name: alone[name] for name in ("negotiate", "region", "assign")}
    assert all(f"node {IPS[name]} was lost" in stderr for name in WORKERS), stderr
    assert stderr.count("an actor was lost") >= 2, stderr


def test_a_node_without_distroute_is_named(hosts):
    (hosts.folder / "first" / "distroute.py").write_text("raise ModuleNotFoundError('no distroute here')")
    hosts.start_node("first", "--cpus", 1, PYTHONPATH=str(hosts.folder / "first"))
    hosts.wait_for_node("first")
    done = hosts.run("head", "distroute", "assign", "grid", "--cluster", ADDRESS)
    assert done.returncode == 2
    assert f"error: node {IPS['first']} cannot import distroute" in done.stderr
