"""One self-contained HTML page. All text is escaped."""

import base64
import io
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from distroute.io.results import Result

MAX_ROWS = 40


@dataclass(frozen=True)
class Tile:
    """A headline figure."""

    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class Picture:
    figure: Figure
    caption: str


@dataclass(frozen=True)
class Part:
    """A section of the page: a paragraph, then tables, then pictures. A picture that is None is left out."""

    title: str
    text: str = ""
    tables: Sequence[pl.DataFrame] = ()
    pictures: Sequence[Picture | None] = ()


def render_page(result: Result, title: str, lead: str, tiles: Sequence[Tile], parts: Sequence[Part]) -> str:
    """The page adds the result's status, warnings and settings by itself."""
    pages = Environment(
        loader=PackageLoader("distroute.report", ""), autoescape=True, undefined=StrictUndefined
    )
    pages.filters.update(number=number, image=_image)
    return pages.get_template("page.html").render(
        summary=result.summary, title=title, lead=lead, tiles=tiles, parts=parts, max_rows=MAX_ROWS
    )


def number(value: Any) -> str:
    """A figure for reading: four significant digits, but whole numbers in full."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int) or (isinstance(value, float) and 1000 <= abs(value) < 1e13):
        return f"{value:,.0f}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # labels may be in any script
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
