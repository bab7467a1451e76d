"""A place for compiled kernels where Numba finds none, as in a read-only install with no writable home."""

import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path


def ensure_kernel_cache() -> None:
    """Set `NUMBA_CACHE_DIR` only if Numba would otherwise refuse to define the kernels."""
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    places = (
        os.environ.get("NUMBA_CACHE_DIR"),
        Path(__file__).with_name("__pycache__"),
        Path(home_cache, "numba"),
    )
    if any(place and _can_write(Path(place)) for place in places):
        return
    for base in (tempfile.gettempdir, lambda: "/dev/shm"):  # a read-only container has only the latter
        with suppress(OSError):
            folder = os.environ["NUMBA_CACHE_DIR"] = _private_folder(Path(base()))
            if "numba" in sys.modules:
                sys.modules["numba"].config.CACHE_DIR = folder
            return


def _can_write(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    return os.access(nearest, os.W_OK | os.X_OK) and nearest.is_dir()


def _private_folder(base: Path) -> str:
    """The same one each time, so that kernels compile once. They are code, so no one else may write there."""
    if hasattr(os, "getuid"):
        folder = base / f"distroute-kernels-{os.getuid()}"
        with suppress(FileExistsError):
            folder.mkdir(mode=0o700)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077 and folder.is_dir():
            return str(folder)
    return tempfile.mkdtemp(prefix="distroute-kernels-", dir=base)
