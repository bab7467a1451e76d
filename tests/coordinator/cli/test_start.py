"""What a command loads and compiles before it works."""

import os
import subprocess
import sys

import pytest

from coordinator.cli.display import live_progress
from coordinator.precompile import negotiate_on_two_roads
from tests.coordinator.cluster.hosts import ROOT, why_not


def test_compiling_is_announced_once_and_only_when_it_happens(capsys):
    from numba import njit

    one, two = njit(lambda: 1), njit(lambda: 2)
    for expected in (1, 0):
        with live_progress():
            assert one() + two() == 3
        assert capsys.readouterr().err.count("compiling kernels") == expected


def test_the_job_that_precompiles_gets_as_far_as_the_rounds():
    """Its failures are silent, and would only make first runs slow."""
    assert negotiate_on_two_roads() > 0


def test_an_assignment_and_its_report_load_no_library_that_they_do_not_use(tmp_path):
    unused = {"matplotlib", "ray", "networkx", "highspy", "openpyxl", "pooch", "rich"}
    unused |= {"scipy.special", "scipy.optimize"}
    program = f"""
import sys
from coordinator.cli.main import cli
cli(["assign", "examples/braess", "--out", {str(tmp_path)!r}], standalone_mode=False)
sys.exit(" ".join({unused} & set(sys.modules)) or None)"""
    outcome = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert outcome.returncode == 0 and (tmp_path / "report.html").exists(), outcome.stderr


@pytest.mark.skipif(bool(why_not()), reason="needs root on Linux")
def test_a_read_only_install_with_no_home_keeps_its_kernels_in_a_private_folder(tmp_path):
    program = """
import numba
import distroute.network.paths
print(numba.config.CACHE_DIR)"""
    read_only = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && cd "$0" && exec "$@"'
    command = ["unshare", "-m", "sh", "-c", read_only, ROOT, sys.executable, "-c", program]
    variables = {"PATH": os.environ["PATH"], "HOME": str(ROOT / "no-home"), "TMPDIR": str(tmp_path)}

    def cache():
        return subprocess.run(command, env=variables, stdout=subprocess.PIPE, text=True, check=True).stdout

    folder = tmp_path / f"distroute-kernels-{os.getuid()}"
    assert cache() == f"{folder}\n" and any(folder.iterdir())
    folder.chmod(0o777)  # anyone could have put code there
    assert cache().startswith(f"{tmp_path}/distroute-kernels-") and len(list(tmp_path.iterdir())) == 2
