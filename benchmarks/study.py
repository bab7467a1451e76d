"""Runs the sweep of docs/study.md, and copies its pictures there: `python -m benchmarks.study [FOLDER]`."""

import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import DISTROUTE
from manual.examples import ROOT, read_blocks

PICTURES = {
    "study-rounds.png": "true_objective_by_rounds.png",
    "study-bytes.png": "true_objective_by_bytes.png",
    "study-seconds.png": "true_objective_by_seconds.png",
    "study-saving.png": "share_saved_net.png",
}


def run_study(folder):
    blocks = read_blocks(ROOT / "docs" / "study.md")
    settings = next(block for block in blocks if block.file)
    (folder / settings.file).write_text(settings.code, encoding="utf-8")
    shutil.copytree(ROOT / "examples" / "protocols", folder / "examples" / "protocols", dirs_exist_ok=True)
    (command,) = next(block for block in blocks if block.code.startswith("distroute sweep")).commands
    subprocess.run([DISTROUTE, *shlex.split(command)[1:]], cwd=folder, check=True)
    for name, source in PICTURES.items():
        shutil.copyfile(folder / "study" / "pictures" / source, ROOT / "docs" / "pictures" / name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run_study(Path(sys.argv[1] if sys.argv[1:] else scratch))
