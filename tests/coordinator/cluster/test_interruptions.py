"""A real coordinator, stopped by a real signal or a real full disk, and then resumed."""

import json
import os
import random
import signal
import subprocess
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path
from unittest.mock import patch

import psutil
import pytest
from click.testing import CliRunner

from coordinator.checkpoints import FolderCheckpoints
from coordinator.cli.main import cli, main
from tests.coordinator.cluster.hosts import ROOT, why_not

PRICE = [
    *(
        "price",
        str(ROOT / "examples" / "braess-pricing"),
        "--travellers",
        "20",
        "--method",
        "value-iteration",
    ),
    *("--no-baselines", "--no-mixing", "--days", "0", "--checkpoint-seconds", "0", "--json"),
]


def after_checkpoint(number, action):
    write, numbers = FolderCheckpoints._write, count(1)

    def then_act(*arguments):
        write(*arguments)
        if next(numbers) == number:
            action()

    return patch.object(FolderCheckpoints, "_write", then_act)


def in_subprocess(function, *arguments, wrapper=()):
    code = f"from tests.coordinator.cluster.test_interruptions import *; {function.__name__}(*{arguments!r})"
    command = [*wrapper, sys.executable, "-c", code]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=200)


def signalled_run(words, number, name):
    def send():
        family = psutil.Process().children(recursive=True)
        print(*(child.pid for child in family if child.name() != "sh"), flush=True)  # not the crash monitor
        os.kill(os.getpid(), getattr(signal, name))

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job would ignore it
    with after_checkpoint(number, send), patch.object(sys, "argv", ["distroute", *words]):
        main()


@pytest.mark.parametrize(
    ("name", "workers", "code"), [("SIGKILL", 0, -9), ("SIGINT", 0, 130), ("SIGTERM", 1, 143)]
)
def test_a_stopped_pricing_run_resumes_to_the_same_answer(run, tmp_path, name, workers, code):
    whole = json.loads(run(*PRICE).stdout)
    words, number = [*PRICE, "--out", str(tmp_path / "out")], random.Random(name).randrange(3, 12)
    stopped = in_subprocess(signalled_run, [*words, "--workers", str(workers)], number, name)
    assert (stopped.returncode, "Traceback" in stopped.stderr) == (code, False), stopped.stderr
    assert "repeat the command with --resume" in stopped.stderr
    children = list(map(int, stopped.stdout.split()))
    assert bool(children) == bool(workers) and not any(map(psutil.pid_exists, children))
    assert [path.name for path in tmp_path.iterdir()] == ["out.checkpoint"]

    assert "another scenario" in run(*words, "--resume", "--theta", 0.2).stderr
    resumed = run(*words, "--resume")
    assert json.loads(resumed.stdout) == whole
    assert "sweep 1 " in run(*PRICE).stderr and "sweep 1 " not in resumed.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def run_on_a_disk_that_fills(disk):
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "none", disk], check=True)
    out, filler = Path(disk, "out"), Path(disk, "filler")

    def run(*more):
        return CliRunner().invoke(cli, [*PRICE, "--out", str(out), *more], catch_exceptions=False)

    def fill():
        with suppress(OSError):
            filler.write_bytes(bytes(2**23))

    def contents():
        return {path.name: path.read_bytes() for path in out.iterdir()}

    assert run().exit_code == 0
    earlier = contents()
    with after_checkpoint(4, fill):
        starved = run()
    assert starved.exit_code == 1 and "nothing was replaced" in starved.stderr
    assert "no checkpoint written (No space left on device)" in starved.stderr
    assert contents() == earlier
    filler.unlink()
    resumed = run("--resume")
    assert resumed.exit_code == 0 and "sweep 1 " not in resumed.stderr and "warning" not in resumed.stderr
    assert contents() == earlier


@pytest.mark.skipif(bool(why_not()), reason=str(why_not()))
def test_a_full_disk_loses_neither_the_checkpoint_nor_the_earlier_result(tmp_path):
    done = in_subprocess(run_on_a_disk_that_fills, str(tmp_path), wrapper=("unshare", "--mount"))
    assert done.returncode == 0, done.stderr
