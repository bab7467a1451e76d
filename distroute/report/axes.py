"""A chart's axis: its range, its ticks and their labels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distroute.arrays import Floats

_LONGEST_NAME = 32
_CLOCK_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 180, 360)  # minutes
_MARGIN = 0.04  # of the data's range, on each side


@dataclass(frozen=True)
class Axis:
    """`categories` name the positions 0, 1, ...; on a vertical axis the first is on top."""

    label: str = ""
    log: bool = False
    percent: bool = False
    integer: bool = False
    limits: tuple[float | None, float | None] = (None, None)  # None fits that end to the data
    categories: Sequence[str] = ()
    clock: bool = False  # the values are minutes after midnight


class Scale:
    """An axis fitted to the values that it must show. `room` adds that share of the range at the top."""

    def __init__(self, axis: Axis, values: Floats, room: float = 0.0):
        self.axis = axis
        if len(axis.categories):
            self.low, self.high = -0.6, len(axis.categories) - 0.4
            return
        shown = self._straight(values)
        shown = shown[np.isfinite(shown)]
        low, high = (float(shown.min()), float(shown.max())) if len(shown) else (0.0, 1.0)
        given = [math.nan if end is None else float(self._straight(np.array(end))) for end in axis.limits]
        low, high = (
            end if math.isfinite(end) else found for end, found in zip(given, (low, high), strict=True)
        )
        if high - low <= 1e-12 * max(abs(low), abs(high)):  # one value: give it some surroundings
            half = 0.5 if axis.log or not low else 0.05 * abs(low)
            low, high = (low if math.isfinite(given[0]) else low - half), low + half
        span = high - low
        self.low = low if math.isfinite(given[0]) else low - _MARGIN * span
        self.high = high if high == given[1] else high + (_MARGIN + room) * span

    def share(self, values: Floats) -> Floats:
        """How far along the axis each value lies; NaN where it cannot be shown."""
        shares = (self._straight(values) - self.low) / (self.high - self.low)
        return np.where(np.isfinite(shares), shares.clip(-1e4, 1e4), np.nan)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Round values, as their share of the axis and their label."""
        axis = self.axis
        if len(axis.categories):
            values = np.arange(len(axis.categories), dtype=float)
            labels = [shortened(str(name)) for name in axis.categories]
        elif axis.clock:
            step = next((step for step in _CLOCK_STEPS if step * most >= self.high - self.low), 720)
            values = step * np.arange(math.floor(self.low / step), self.high / step + 1)
            labels = [f"{value // 60 % 24:02.0f}:{value % 60:02.0f}" for value in values]
        elif axis.log and self.high - self.low > 1:
            stride = math.ceil((self.high - self.low) / most)
            powers = np.arange(math.floor(self.low / stride) * stride, self.high, stride)
            values = np.outer(10.0**powers, [1, 2, 5] if self.high - self.low < most / 3 else [1]).ravel()
            labels = [f"{value:,.0f}" if 1 <= value < 1e6 else _short(value) for value in values]
        else:
            low, high = (10**self.low, 10**self.high) if axis.log else (self.low, self.high)
            values, labels = _even_ticks(low, high, most, axis)
        pairs = zip(self.share(values).tolist(), labels, strict=True)
        return [(share, label) for share, label in pairs if -1e-9 <= share <= 1 + 1e-9]

    def _straight(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.log10(values) if self.axis.log else values


def shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"


def _even_ticks(low: float, high: float, most: int, axis: Axis) -> tuple[Floats, list[str]]:
    """Multiples of 1, 2 or 5 times a power of ten, with just the digits that tell them apart."""
    least = max((high - low) / most, float(axis.integer))
    power = 10.0 ** math.floor(math.log10(least))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least * (1 - 1e-9))
    values = step * np.arange(math.floor(low / step), math.ceil(high / step) + 1) + 0.0
    unit, sign = (100, "%") if axis.percent else (1, "")
    last = math.floor(math.log10(step * unit) + 1e-9)  # the place of the last digit that matters
    largest = unit * float(np.abs(values).max())
    if 1e-4 < largest < 1e9:
        return values, [f"{unit * value:,.{max(-last, 0)}f}{sign}" for value in values]
    digits = math.floor(math.log10(largest)) - last + 1
    return values, [_short(unit * value, digits) + sign for value in values]


def _short(value: float, digits: int = 3) -> str:
    return f"{value:.{digits}g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")
