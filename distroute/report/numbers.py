"""Figures as a report shows them."""

import math
from typing import Any


def number(value: Any) -> str:
    """A figure for reading: four significant digits, but whole numbers in full."""
    if isinstance(value, float):
        if 1000 <= abs(value) < 1e13:
            return f"{value:,.0f}"
        return "" if math.isnan(value) else f"{value:.4g}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)
