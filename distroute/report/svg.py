"""SVG elements and colours, shared by charts and maps. Text and attributes are escaped."""

import base64
import struct
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup, escape

from distroute.arrays import Floats

BLUE, ORANGE, GREY, PALE, INK = "#14598c", "#d1571b", "#8793a0", "#b9c2cc", "#1c2733"
# For series that name no colour, in turn.
PALETTE = (BLUE, ORANGE, "#2e8b57", "#8e5ea2", "#c9a100", "#17a2b8", "#b03060", "#7b5c3e", GREY, INK)
CHARACTER_WIDTH = 7.2  # of the drawings' font, in pixels, on the generous side


def element(name: str, *children: Any, **attributes: Any) -> Markup:
    """`stroke_width=2` is written `stroke-width="2"`, and an attribute that is None is left out."""
    pairs = ""
    for key, value in attributes.items():
        if value is not None:
            shown = f"{value:.5g}" if isinstance(value, float) else escape(value)
            pairs += f' {key.rstrip("_").replace("_", "-")}="{shown}"'
    return Markup(f"<{name}{pairs}>{''.join(map(escape, children))}</{name}>")


def drawing(width: float, height: float, *children: Any) -> Markup:
    """A whole picture, which scales to its place. It needs no style sheet, so it also shows in a notebook."""
    return element(
        "svg",
        *children,
        viewBox=f"0 0 {width:.0f} {height:.0f}",
        xmlns="http://www.w3.org/2000/svg",
        font_family="system-ui, sans-serif",
        font_size=13,
        fill=INK,
        style=f"width:100%;max-width:{1.25 * width:.0f}px;background:#fff",
    )


def text(words: str, x: float, y: float, anchor: str = "middle", **attributes: Any) -> Markup:
    """Words whose middle height is at `y`."""
    return element("text", words, x=float(x), y=float(y + 4.5), text_anchor=anchor, **attributes)


def segments(x0: Floats, y0: Floats, x1: Floats, y1: Floats) -> str:
    """The path of separate straight lines."""
    rows = np.column_stack(np.broadcast_arrays(x0, y0, x1, y1))
    rows = rows[np.isfinite(rows).all(axis=1)]
    return "M%.1f %.1fL%.1f %.1f" * len(rows) % tuple(rows.ravel().tolist())


def dots(x: Floats, y: Floats) -> str:
    """A path that round line caps turn into dots. Those that would cover each other are drawn once."""
    rows = np.column_stack(np.broadcast_arrays(x, y))
    rows = np.unique(np.round(2 * rows[np.isfinite(rows).all(axis=1)]) / 2, axis=0)
    return "M%g %gh0" * len(rows) % tuple(rows.ravel().tolist())


def blend(shades: Sequence[str], positions: Floats) -> np.ndarray:
    """(..., 3) bytes: the colours at positions from 0 to 1 along evenly spaced shades."""
    channels = np.array([list(bytes.fromhex(shade[1:])) for shade in shades]).T
    stops = np.linspace(0, 1, len(shades))
    return np.stack([np.interp(positions, stops, c) for c in channels], axis=-1).round().astype(np.uint8)


def colour_scale(shades: Sequence[str], ends: Sequence[str], label: str, x: float, y: float) -> Markup:
    """A bar of 240 by 50 pixels with its label, and `ends` spread evenly below it."""
    pixels = np.dstack([blend(shades, np.linspace(0, 1, 120)[None]), np.full((1, 120), 255, np.uint8)])
    marks = [text(words, x + 240 * k / (len(ends) - 1), y + 41) for k, words in enumerate(ends)]
    return element("g", text(label, x + 120, y + 8), image(pixels, x, y + 20, 240, 10), *marks)


def image(pixels: np.ndarray, x: float, y: float, width: float, height: float) -> Markup:
    """(rows, columns, 4) bytes of red, green, blue and opacity, stretched over a rectangle."""

    def chunk(kind: bytes, body: bytes) -> bytes:
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    header = struct.pack(">IIBBBBB", pixels.shape[1], pixels.shape[0], 8, 6, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels))
    png = b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b"")
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return element("image", href=source, x=x, y=y, width=width, height=height, preserveAspectRatio="none")
