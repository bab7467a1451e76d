"""How the graph kernels are compiled.

They allocate nothing: callers hand in their work arrays. That lets Numba drop reference counting, which
would otherwise cost more than the short loops themselves. Node and link numbers are unsigned, so
indexing skips the test for negative positions.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from distroute.compiler import njit

Index = np.uint32
NONE = 2**32 - 1  # no link, or no node

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    return njit(cache=True, nogil=True, **_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. Without a Python entry it compiles faster."""
    return njit(**_INNER_OPTIONS)(function)
