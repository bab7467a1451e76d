"""What a command says when the machine fails it."""

import errno
import subprocess
import sys
import time

import polars as pl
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


@pytest.mark.parametrize(
    "failure",
    [
        pl.exceptions.PanicException(
            "OS can't spawn worker thread: Resource temporarily unavailable (os error 11)"
        ),
        pl.exceptions.ComputeError("Cannot allocate memory (os error 12)"),
        OSError("Cannot allocate memory (os error 12)"),
    ],
    ids=lambda failure: type(failure).__name__,
)
@pytest.mark.parametrize("place", ["polars.read_csv", "polars.DataFrame.write_csv"])
def test_want_of_memory_in_polars_is_one_line_that_blames_no_file(failure, place, run, tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise failure

    monkeypatch.setattr(place, fail)
    outcome = run("convert", ROOT / "examples" / "braess", "--out", tmp_path / "out")
    (line,) = errors(outcome.stderr)
    assert outcome.exit_code == 1 and line.startswith("error: memory ran out")


def test_a_fault_of_the_program_keeps_its_traceback():
    assert explain(KeyError("x")) is None and explain(OSError(errno.EIO, "I/O")) is None
    assert explain(pl.exceptions.PanicException("index out of bounds")) is None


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


def test_sigterm_ends_a_run_that_waits_for_its_actors():
    program = """
import os, time, click, coordinator.cli.main as m
from coordinator.session import open_session

class Slow:
    def answer(self, coordinator):
        os.kill(coordinator, 15)
        time.sleep(600)

def work():
    with open_session(1, None, worthwhile=True):
        import ray
        actor = ray.remote(Slow).remote()
        ray.get(actor.answer.remote(os.getpid()))

m.LazyGroup.get_command = lambda *arguments: click.Command("work", callback=work)
m.main()"""
    process = subprocess.Popen([sys.executable, "-c", program, "work"], stderr=subprocess.PIPE, text=True)
    try:
        assert (process.communicate(timeout=90)[1], process.returncode) == ("interrupted\n", 143)
    finally:
        kill_family(process)


def test_an_interruption_that_comes_during_a_kernel_is_still_an_interruption():
    program = """
import signal, click, numba, numpy as np, coordinator.cli.main as m

@numba.njit
def kernel(count):
    return np.zeros(1), sum([np.sin(k) for k in range(count)])

def work():
    kernel(1)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.02)
    while True:
        kernel(10**7)

m.LazyGroup.get_command = lambda *arguments: click.Command("work", callback=work)
m.main()"""
    outcome = subprocess.run([sys.executable, "-c", program, "work"], capture_output=True, text=True)
    assert (outcome.returncode, outcome.stderr) == (130, "interrupted\n")


@pytest.mark.parametrize(
    ("words", "limit", "table"),
    [
        (["negotiate", ROOT / "examples" / "braess", "--users", 60], "--max-rounds", "rounds.csv"),
        ([*PRICE, "--method", "value-iteration"], "--max-iterations", "policy.csv"),
    ],
)
def test_a_run_that_reached_its_limit_resumes_with_a_higher_one(words, limit, table, run, tmp_path):
    words = [*words, "--workers", 0, "--no-report", "--out"]
    assert run(*words, tmp_path / "cut", limit, 3).exit_code == 4
    resumed = run(*words, tmp_path / "cut", "--resume")
    assert resumed.exit_code == run(*words, tmp_path / "whole").exit_code == 0
    assert "no checkpoint" not in resumed.stderr and not (tmp_path / "cut.checkpoint").exists()
    assert (tmp_path / "cut" / table).read_bytes() == (tmp_path / "whole" / table).read_bytes()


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
