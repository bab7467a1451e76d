"""Line, point and bar charts as SVG. Loading a plotting library would take longer than most commands."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from markupsafe import Markup

from distroute.arrays import Floats
from distroute.report import svg
from distroute.report.axes import Axis, Scale, shortened
from distroute.report.svg import BLUE, CHARACTER_WIDTH, GREY, PALETTE, element, text

__all__ = ["Axis", "Chart"]

_WIDTH, _PLOT_HEIGHT, _ROW_HEIGHT = 520, 260, 22
_GRID = "#e6ebf0"
_NOWHERE = np.empty(0)


@dataclass(frozen=True)
class _Mark:
    """`draw` gets `x` and `y` in pixels of the plot. An empty `x` or `y` stands for that whole side."""

    x: Floats
    y: Floats
    draw: Callable[[Floats, Floats], Markup]
    label: str = ""
    sample: Markup | None = None  # for the legend


class Chart:
    """Two axes and the marks on them. Values may be lists, arrays or series; missing ones leave gaps.

    A mark with a `label` enters the legend. One without a `colour` takes the palette's next.
    """

    def __init__(self, x: str | Axis = "", y: str | Axis = "", *, legend_title: str = ""):
        self.x, self.y = (Axis(axis) if isinstance(axis, str) else axis for axis in (x, y))
        self.legend_title = legend_title
        self._marks: list[_Mark] = []
        self._colours_taken = 0
        self._bar_texts = False

    def line(
        self,
        x: Any,
        y: Any,
        *,
        colour: str | None = None,
        label: str = "",
        dashed: bool = False,
        markers: bool = False,
        step: bool = False,
        width: float = 1.6,
    ) -> None:
        """With `step`, each value holds until halfway to the next."""
        x, y = _numbers(x, y)
        colour = colour or self._next_colour()
        if markers or len(x) == 1:
            self.points(x, y, colour=colour)
        if step and len(x) > 1:
            x, y = np.r_[x[0], np.repeat((x[1:] + x[:-1]) / 2, 2), x[-1]], np.repeat(y, 2)
        self._stroke(x, y, _polyline, colour, label, width, dashed)

    def points(self, x: Any, y: Any, *, colour: str | None = None, label: str = "", size: float = 6) -> None:
        style = {"stroke": colour or self._next_colour(), "stroke_width": size, "stroke_linecap": "round"}
        sample = element("path", d="M9 0h0", **style)
        self._add(*_numbers(x, y), lambda x, y: element("path", d=svg.dots(x, y), **style), label, sample)

    def segments(
        self, x0: Any, y0: Any, x1: Any, y1: Any, *, colour: str = GREY, label: str = "", width: float = 1.4
    ) -> None:
        """Separate straight lines, such as error bars."""
        x0, y0, x1, y1 = _numbers(x0, y0, x1, y1)
        x, y = np.array([x0, x1]), np.array([y0, y1])
        self._stroke(x, y, lambda x, y: svg.segments(x[0], y[0], x[1], y[1]), colour, label, width, False)

    def hline(self, y: float, *, colour: str = GREY, label: str = "", dashed: bool = True) -> None:
        (at,) = _numbers([y, y])
        self._stroke(_NOWHERE, at, _polyline, colour, label, 1.2, dashed)

    def vline(self, x: float, *, colour: str = GREY, label: str = "", dashed: bool = True) -> None:
        (at,) = _numbers([x, x])
        self._stroke(at, _NOWHERE, _polyline, colour, label, 1.2, dashed)

    def band(self, x: Any, low: Any, high: Any, *, colour: str = BLUE, label: str = "") -> None:
        """The area between two curves."""
        rows = np.array(_numbers(x, low, high))
        x, low, high = rows[:, np.isfinite(rows).all(axis=0)]
        style = {"fill": colour, "opacity": 0.15}
        outline = np.r_[x, x[::-1]], np.r_[low, high[::-1]]
        self._add(*outline, lambda x, y: element("path", d=_polyline(x, y), **style), label, _box(**style))

    def bars(
        self,
        at: Any,
        values: Any,
        *,
        base: Any = 0,
        thickness: float = 0.8,
        colour: str | Sequence[str] | None = None,
        label: str = "",
        texts: Sequence[str] = (),
    ) -> None:
        """Bars from `base` to `base + values`, horizontal if the y axis has categories."""
        at, values, base = _numbers(at, values, base)
        colour = self._next_colour() if colour is None else colour
        colours = [colour] * len(at) if isinstance(colour, str) else list(colour)
        across, along = np.array([at - thickness / 2, at + thickness / 2]), np.array([base, base + values])
        horizontal = bool(len(self.y.categories))
        self._bar_texts |= bool(len(texts))

        def draw(x: Floats, y: Floats) -> Markup:
            shapes = []
            for k in np.flatnonzero(np.isfinite(x[1] + y[1])).tolist():
                # A logarithmic axis has no zero, so there a bar starts outside the plot.
                x0, y0 = np.nan_to_num(x[0, k], nan=-1), np.nan_to_num(y[0, k], nan=1e4)
                x1, y1 = x[1, k], y[1, k]
                shapes.append(
                    element("path", d=f"M{x0:.1f} {y0:.1f}H{x1:.1f}V{y1:.1f}H{x0:.1f}", fill=colours[k])
                )
                if len(texts) and horizontal:
                    shapes.append(text(texts[k], max(x0, x1) + 5, (y0 + y1) / 2, "start"))
                elif len(texts):
                    shapes.append(text(texts[k], (x0 + x1) / 2, min(y0, y1) - 9))
            return element("g", *shapes)

        x, y = (along, across) if horizontal else (across, along)
        self._add(x, y, draw, label, _box(fill=colours[0] if colours else GREY))

    def html(self) -> Markup:
        """The chart as an `svg` element."""
        rows = len(self.y.categories)
        room = 0.2 * self._bar_texts
        x = Scale(self.x, np.concatenate([_NOWHERE, *(m.x.ravel() for m in self._marks)]), room * bool(rows))
        y = Scale(self.y, np.concatenate([_NOWHERE, *(m.y.ravel() for m in self._marks)]), room / 2)
        y_ticks = y.ticks(7)
        left = 12 + 22 * bool(self.y.label) + CHARACTER_WIDTH * max((len(t) for _, t in y_ticks), default=0)
        width, height = _WIDTH - left - 24, _ROW_HEIGHT * max(rows, 4) + 10 if rows else _PLOT_HEIGHT
        legend, top = self._legend()

        def downward(share: Any) -> Any:
            return height * (share if rows else 1 - share)

        grid = {"stroke": _GRID}
        plot = (
            [] if rows else [element("path", d=f"M0 {downward(s):.1f}h{width}", **grid) for s, _ in y_ticks]
        )
        plot += [text(words, -7, downward(share), "end") for share, words in y_ticks]
        for share, words in _spaced(x, width):
            plot += [element("path", d=f"M{width * share:.1f} 0v{height}", **grid)]
            plot += [text(words, width * share, height + 13)]
        marks = [
            mark.draw(
                width * x.share(mark.x) if mark.x is not _NOWHERE else np.array([0, width]),
                downward(y.share(mark.y)) if mark.y is not _NOWHERE else np.array([0, height]),
            )
            for mark in self._marks
        ]
        plot += [
            element("svg", *marks, width=width, height=height),  # an inner svg clips what it holds
            element("path", d=f"M0 0v{height}h{width}", fill="none", stroke=GREY),
            text(self.x.label, width / 2, height + 34),
            text(self.y.label, -height / 2, 10 - left, transform="rotate(-90)"),
        ]
        body = element("g", *plot, transform=f"translate({left:.0f} {top})")
        return svg.drawing(_WIDTH, top + height + 48, *legend, body)

    def _add(self, *fields: Any) -> None:
        self._marks.append(_Mark(*fields))

    def _stroke(
        self,
        x: Floats,
        y: Floats,
        path: Callable[[Floats, Floats], str],
        colour: str,
        label: str,
        width: float,
        dashed: bool,
    ) -> None:
        style = {"stroke": colour, "stroke_width": width, "stroke_dasharray": "6 4" if dashed else None}
        style |= {"fill": "none", "stroke_linejoin": "round"}
        sample = element("path", d="M0 0h18", **style)
        self._add(x, y, lambda x, y: element("path", d=path(x, y), **style), label, sample)

    def _next_colour(self) -> str:
        self._colours_taken += 1
        return PALETTE[(self._colours_taken - 1) % len(PALETTE)]

    def _legend(self) -> tuple[list[Markup], int]:
        """Its entries, in rows above the plot, and the height that they take."""
        entries = [(mark.label, mark.sample) for mark in self._marks if mark.label]
        shapes, x, y = [], 8.0, 12
        for label, sample in [(self.legend_title, None)] * bool(self.legend_title) + entries:
            label, indent = shortened(label), 23 * bool(sample)
            length = indent + CHARACTER_WIDTH * len(label) + 12
            if x + length > _WIDTH:
                x, y = 8.0, y + 19
            words = text(label, indent, 0, "start", font_weight=None if sample else "bold")
            shapes.append(element("g", sample or "", words, transform=f"translate({x:.0f} {y})"))
            x += length
        return shapes, y + 18 if shapes else 10


def _numbers(*values: Any) -> list[Floats]:
    arrays = (value.to_numpy() if hasattr(value, "to_numpy") else value for value in values)
    return list(np.broadcast_arrays(*(np.atleast_1d(np.asarray(array, dtype=float)) for array in arrays)))


def _box(**style: Any) -> Markup:
    return element("path", d="M0 -5h18v10H0", **style)


def _polyline(x: Floats, y: Floats) -> str:
    known = np.isfinite(x) & np.isfinite(y)
    moves = np.where(np.r_[False, known][:-1], "L", "M")
    return "".join(f"{m}{a:.1f} {b:.1f}" for m, a, b in zip(moves[known], x[known], y[known], strict=True))


def _spaced(scale: Scale, width: float) -> Iterator[tuple[float, str]]:
    """The ticks of a horizontal axis, without those whose label would run into the one before."""
    longest = max((len(words) for _, words in scale.ticks(8)), default=0)
    free_from = -np.inf
    for share, words in scale.ticks(int(np.clip(width / (CHARACTER_WIDTH * longest + 16), 3, 8))):
        half = CHARACTER_WIDTH * len(words) / 2
        if width * share - half >= free_from:
            free_from = width * share + half
            yield share, words
