"""After an upgrade, no kernel of the old source runs."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
INNER = """
from typing import NamedTuple
from distroute.compiler import njit

class {name}(NamedTuple):
    value: int

@njit(cache=True)
def inner(record):
    return record.value + {step}

RECORD = {name}(1)
"""
OUTER = """
from distroute.compiler import njit
from distroute.inner import inner

@njit(cache=True)
def outer(record):
    return 10 * inner(record)
"""
PROGRAM = """
from distroute.inner import RECORD
from distroute.outer import outer
print(outer(RECORD), "loaded" if outer.stats.cache_hits else "compiled")
"""


def test_a_change_in_another_file_compiles_a_kernel_anew(tmp_path):
    package = tmp_path / "distroute"
    package.mkdir()
    shutil.copy(ROOT / "distroute" / "compiler.py", package)
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(OUTER)

    def run(name, step):
        (package / "inner.py").write_text(INNER.format(name=name, step=step))
        variables = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        command = [sys.executable, "-B", "-c", PROGRAM]
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        return done.stdout.strip() or done.stderr

    assert run("Record", 1) == "20 compiled"
    assert run("Record", 2) == "30 compiled"
    assert run("Renamed", 2) == "30 compiled"
    assert run("Renamed", 2) == "30 loaded"
    assert len(list(package.glob("__pycache__/outer.*.nbi"))) == 1, "the old kernels are removed"


def test_no_kernel_uses_numbas_own_cache():
    sources = [
        path for name in ("actors", "coordinator", "distroute") for path in (ROOT / name).rglob("*.py")
    ]
    direct = re.compile(r"numba\.\w*(jit|vectorize)|from numba import .*(jit|vectorize)")
    assert [path.name for path in sources if direct.search(path.read_text())] == ["compiler.py"]
