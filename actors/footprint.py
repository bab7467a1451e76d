"""The bytes of the arrays that a party holds."""

from typing import Any

import numpy as np

from distroute.negotiation.equilibrium.blocks import RouteSource


def array_bytes(value: Any, seen: set[int]) -> int:
    if id(value) in seen or callable(value) or isinstance(value, RouteSource):
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    inside = value if isinstance(value, dict | list | tuple) else getattr(value, "__dict__", ())
    return sum(array_bytes(part, seen) for part in (inside.values() if isinstance(inside, dict) else inside))
