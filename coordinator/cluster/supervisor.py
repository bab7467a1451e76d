"""The process that supervises a Ray node: it starts the node, and removes it when its standard input closes.

So the node has an environment of its own, and goes away even if the coordinator is killed outright.
Run as a script: `supervisor.py FOLDER [NODE_OPTIONS_AS_JSON]`.
"""

import ctypes
import gc
import json
import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

import psutil

RAY_FOLDER = "ray"  # Ray opens its folder to every user, so that lies inside the private one
_PR_SET_CHILD_SUBREAPER = 36


def remove_node(folder: str) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    while family := psutil.Process().children(recursive=True):
        for process in family:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(family, timeout=0.05)
    shutil.rmtree(folder, ignore_errors=True)


def main(folder: str, options: str | None = None) -> None:
    try:
        signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(1))
        if options:
            gc.disable()  # this interpreter only imports Ray, starts the node and is replaced
            if sys.platform == "linux":  # adopt orphaned workers, so that none escapes
                ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
            # Ray's processes inherit standard output, so the answer goes on a copy of it.
            with os.fdopen(os.dup(1), "w") as answer:
                os.dup2(2, 1)
                sys.path.insert(0, str(Path(__file__).parents[2]))  # the coordinator's own copy of the code
                from coordinator.cluster.ray_internals import start_node

                node = start_node(f"{folder}{os.sep}{RAY_FOLDER}", json.loads(options))
                print(node.gcs_address, node.node_ip_address, file=answer)
            if os.name == "posix":  # wait in a fresh interpreter, without the memory that importing Ray took
                os.execv(sys.executable, [sys.executable, "-P", __file__, folder])
        sys.stdin.read(1)
    except Exception as error:
        sys.excepthook(type(error), error, error.__traceback__)
    finally:
        remove_node(folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
