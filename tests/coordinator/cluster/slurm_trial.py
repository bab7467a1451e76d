"""deploy/slurm.sbatch under a real Slurm, whose two nodes are network namespaces of this machine.

It takes minutes, and needs root and Debian's slurmctld, slurmd, slurm-client and munge. So it is run only by
name: `pytest tests/coordinator/cluster/slurm_trial.py`.
"""

import json
import os
from pathlib import Path

import psutil
import pytest

from tests.coordinator.cluster.hosts import IPS, ROOT, Hosts, until

NODES = ("first", "second")
NEGOTIATE = ("negotiate", ROOT / "examples" / "rivertown", "--no-report", "--json")
CONFIGURATION = """
ClusterName=trial
SlurmctldHost={controller}({address})
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmctldPidFile={folder}/controller.pid
SlurmctldLogFile={folder}/controller.log
SlurmdSpoolDir={folder}/spool-%n
SlurmdPidFile={folder}/%n.pid
SlurmdLogFile={folder}/%n.log
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
ReturnToService=2
{nodes}
PartitionName=all Nodes=ALL Default=YES State=UP
"""


class Slurm:
    def __init__(self, hosts):
        self.hosts = hosts
        self.folder = hosts.folder / "laptop"
        self.variables = {"SLURM_CONF": str(self.folder / "slurm.conf")}

    def start(self):
        nodes = "\n".join(f"NodeName={name} NodeAddr={IPS[name]} CPUs=2" for name in NODES)
        text = CONFIGURATION.format(
            controller=os.uname().nodename, address=IPS["laptop"], folder=self.folder, nodes=nodes
        )
        (self.folder / "slurm.conf").write_text(text)
        (self.folder / "munge.key").write_bytes(os.urandom(128))
        kinds = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
        files = [f"--{option}={self.folder}/munge.{suffix}" for option, suffix in kinds.items()]
        self._daemon("laptop", "munged", "--foreground", "--force", *files)
        until((self.folder / "munge.socket").exists)
        self._daemon("laptop", "slurmctld", "-D")
        for name in NODES:
            self._daemon(name, "slurmd", "-D", "-N", name)
        until(lambda: self.run("sinfo", "--noheader", "--format=%t %D").stdout.split() == ["idle", "2"])

    def run(self, *command, **variables):
        return self.hosts.run("laptop", *command, **self.variables, **variables)

    def submit(self, name, options, *words, **variables):
        """The sbatch that waits for the job, whose output goes to NAME.out and NAME.err."""
        streams = (f"--output={name}.out", f"--error={name}.err", f"--job-name={name}")
        command = ("sbatch", "--wait", *streams, *options.split(), ROOT / "deploy" / "slurm.sbatch", *words)
        return self.hosts.start("laptop", *command, **self.variables, **variables)

    def text(self, name):
        return (self.folder / name).read_text()

    def remains(self):
        """The processes that the jobs left."""
        found = []
        for process in psutil.process_iter(["environ", "name"]):
            variables = process.info["environ"] or {}
            if "SLURM_JOB_ID" in variables and variables.get("SLURM_SUBMIT_DIR") == str(self.folder):
                found.append(process)
        return found

    def _daemon(self, host, *command):
        with (self.folder / f"{host}-{command[0]}.txt").open("w") as log:
            self.hosts.start(host, *command, stdout=log, stderr=log, **self.variables)


@pytest.fixture(scope="module")
def slurm():
    hosts = Hosts()
    try:
        hosts.connect()
        slurm = Slurm(hosts)
        slurm.start()
        yield slurm
    finally:
        hosts.close()


@pytest.mark.parametrize("nodes", [1, 2])
def test_a_job_gives_the_answer_of_one_process(slurm, nodes):
    job = slurm.submit(f"whole{nodes}", f"--nodes={nodes} --cpus-per-task=1", *NEGOTIATE)
    assert job.wait(600) == 0, slurm.text(f"whole{nodes}.err")
    assert ("Ray runs on first second" in slurm.text(f"whole{nodes}.err")) == (nodes == 2)
    alone = json.loads(slurm.run("distroute", *NEGOTIATE, "--workers", 0).stdout)
    assert json.loads(slurm.text(f"whole{nodes}.out"))["objective"] == alone["objective"]
    until(lambda: not slurm.remains())


def test_a_node_that_cannot_start_ends_the_job_with_its_words(slurm):
    job = slurm.submit("refused", "--nodes=2", *NEGOTIATE, DISTROUTE_NODE_OPTIONS="--patience never")
    assert job.wait(300) == 2 and "--patience never: give a whole number" in slurm.text("refused.err")


def test_a_cancelled_job_leaves_only_its_checkpoint_and_the_next_resumes(slurm):
    endless = (*NEGOTIATE, "--tolerance", "1e-300", "--checkpoint-seconds", 0, "--out", "offers", "--resume")
    job = slurm.submit("cancelled", "--nodes=2", *endless, "--starts", 1000, DISTROUTE_INTERFACE="eth0")
    until(lambda: list(slurm.folder.glob("offers.checkpoint/*.msgpack")) or job.poll() is not None, 600)
    folders = {(process.info["environ"]).get("DISTROUTE_NODE_DIR") for process in slurm.remains()} - {None}
    assert len(folders) == 2, slurm.text("cancelled.err")
    slurm.run("scancel", "--name=cancelled")
    job.wait(300)
    until(lambda: not slurm.remains())
    assert not any(Path(folder).exists() for folder in folders)
    assert "--resume" in slurm.text("cancelled.err") and "Traceback" not in slurm.text("cancelled.err")

    job = slurm.submit("resumed", "--nodes=2", *endless, "--starts", 1, "--max-rounds", 20)
    assert job.wait(600) == 4, slurm.text("resumed.err")  # the exit code of a run that reached its limit
    assert "holds no checkpoint" not in slurm.text("resumed.err")
