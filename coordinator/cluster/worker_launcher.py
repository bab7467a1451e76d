"""Starts a worker of our own node, in place of Ray's launcher, which imports Ray and then starts afresh.

Run by the raylet: `worker_launcher.py [PYTHON_FLAG...] WORKER_SCRIPT [ARGUMENT...]`.
"""

import gc
import runpy
import sys
from pathlib import Path


def main() -> None:
    # In place of this folder, whose modules are not for import by their bare names.
    sys.path[0] = str(Path(__file__).parents[2])
    from coordinator.cluster.ray_internals import rays_own_launcher

    del sys.path[0]
    arguments = sys.argv[1:]
    if launcher := rays_own_launcher(arguments):
        sys.argv[0] = launcher
    else:
        sys.argv = [word for word in arguments if not word.startswith("--language")]
        _load_libraries()
    runpy.run_path(sys.argv[0], run_name="__main__")


def _load_libraries() -> None:
    """Every job needs these, and the first workers wait anyway while the coordinator reads its scenario."""
    gc.disable()  # imports make many objects and no garbage
    import ray  # noqa: F401
    import scipy.sparse  # noqa: F401
    from numba.core.registry import cpu_target

    cpu_target.target_context.refresh()
    gc.freeze()
    gc.enable()


if __name__ == "__main__":
    main()
