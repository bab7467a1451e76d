"""Numba's `njit`, with a cache that is keyed on all of the source.

Numba's own key is a kernel's file alone, although the compiled code also holds the kernels and constants that
it takes from other files. After an upgrade it would go on running the old ones.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache

_PACKAGES = ("actors", "distroute")  # a kernel can import from no other


def njit(*, cache: bool = False, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(**options)(function)
        if cache:
            kernel._cache = _SourceCache(function)
        return kernel

    return decorate


@cache
def source_key() -> str:
    """By content, so that a copy of an install, or a checkout that is touched, keeps its kernels."""
    root = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for package in _PACKAGES:
        for folder, subfolders, names in os.walk(root / package):
            subfolders[:] = sorted(set(subfolders) - {"__pycache__"})
            for name in sorted(name for name in names if name.endswith(".py")):
                # An editor's lock file is a link that leads nowhere.
                with suppress(OSError), open(f"{folder}/{name}", "rb", buffering=0) as file:  # noqa: PTH123
                    digest.update(name.encode() + b"\0" + file.read() + b"\0")
    return digest.hexdigest()[:16]


class _NamedBySource(CompileResultCacheImpl):
    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        # In the name and not in Numba's stamp: it unpickles an index before it compares the stamp, which
        # fails if a class of some kernel's arguments has been renamed.
        return f"{super().get_filename_base(fullname, abiflags)}.{source_key()}"


class _SourceCache(FunctionCache):
    _impl_class = _NamedBySource

    def save_overload(self, sig: Any, data: Any) -> None:
        """Also remove the kernels of other source from the folder, which serves only this install."""
        super().save_overload(sig, data)
        for path in Path(self.cache_path).glob("*.nb[ic]"):
            if source_key() not in path.name:
                with suppress(OSError):
                    path.unlink()
