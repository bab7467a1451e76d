"""What a command says when the machine fails it."""

import errno
import subprocess
import sys
import time

import psutil
import pytest

from coordinator.cli.failures import explain
from distroute import Result
from tests.coordinator.cluster.hosts import BIN, ROOT, kill_family

PRICE = ["price", ROOT / "examples" / "braess-pricing", "--travellers", "8", "--no-baselines", "--days", "0"]


def errors(text):
    assert "Traceback" not in text
    return [line for line in text.splitlines() if line.startswith("error:")]


@pytest.mark.parametrize(
    ("failure", "cause"),
    [(MemoryError(), "memory ran out"), (OSError(errno.ENOSPC, "No space"), "the disk is full")],
)
def test_want_of_memory_or_disk_is_one_line_with_the_way_to_resume(
    failure, cause, run, tmp_path, monkeypatch
):
    def fail(*arguments):
        raise failure

    words = [*PRICE, "--method", "value-iteration", "--checkpoint-seconds", 0, "--out", tmp_path / "out"]
    with monkeypatch.context() as patch:
        patch.setattr(Result, "write_report", fail)
        outcome = run(*words)
    (line,) = errors(outcome.stderr)
    assert (outcome.exit_code, outcome.stdout) == (1, "") and cause in line and line.endswith("--resume")
    assert run(*words, "--resume").exit_code == 0


def test_a_fault_of_the_program_keeps_its_traceback():
    assert explain(KeyError("x")) is None and explain(OSError(errno.EIO, "I/O")) is None


def test_a_process_that_aborts_still_gets_its_line():
    """Polars aborts when it cannot allocate, and the system kills outright."""
    program = (
        "import os, coordinator.cli.main as m; m.cli = lambda **options: os.kill(os.getpid(), 9); m.main()"
    )
    (line,) = errors(subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr)
    assert "memory ran out" in line
    assert subprocess.run([BIN / "distroute", "--version"], capture_output=True).stderr == b""


def test_sigterm_inside_a_party_is_not_blamed_on_the_party():
    program = """
import signal, click, coordinator.cli.main as m
from actors.faults import guarded

def work():
    with guarded("a party", 1, 60, ""):
        signal.raise_signal(signal.SIGTERM)

m.LazyGroup.get_command = lambda *arguments: click.Command("work", callback=work)
m.main()"""
    outcome = subprocess.run([sys.executable, "-c", program, "work"], capture_output=True, text=True)
    assert (outcome.returncode, outcome.stderr) == (143, "interrupted\n")


def test_a_dead_ray_agent_is_one_line_with_the_way_to_resume(tmp_path):
    endless = ["--tolerance", "1e-300", "--starts", "1000", "--checkpoint-seconds", "0", "--workers", "1"]
    words = [
        BIN / "distroute",
        "negotiate",
        ROOT / "examples" / "braess",
        *endless,
        "--out",
        tmp_path / "out",
    ]
    process = subprocess.Popen(words, stderr=subprocess.PIPE, text=True)
    try:
        while process.poll() is None and not list(tmp_path.glob("*/checkpoint-*.msgpack")):
            time.sleep(0.05)
        family = psutil.Process(process.pid).children(recursive=True)
        next(member for member in family if member.cmdline()[0].startswith("ray::RuntimeEnvAgent")).kill()
        stderr = process.communicate(timeout=90)[1]
    finally:
        kill_family(process)
    (line,) = errors(stderr)
    assert process.returncode in (1, 2) and "--resume" in line, stderr
    assert stderr.endswith(f"{line}\n") and "nodes that remain" not in stderr, stderr
