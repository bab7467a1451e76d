"""One self-contained HTML page. All text is escaped."""

import base64
import hashlib
import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from distroute.io.results import Result, opening_assumptions
from distroute.report.numbers import number

__all__ = ["Part", "Picture", "Tile", "number", "render_page"]

MAX_ROWS = 40
_HERE = Path(__file__).parent


@dataclass(frozen=True)
class Tile:
    """A headline figure."""

    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class Picture:
    figure: Any  # a chart, a map or anything else with `html()`, or a Matplotlib figure
    caption: str


@dataclass(frozen=True)
class Part:
    """A section of the page: a paragraph, then tables, then pictures. A picture that is None is left out."""

    title: str
    text: str = ""
    tables: Sequence[pl.DataFrame] = ()
    pictures: Sequence[Picture | None] = ()


def render_page(result: Result, title: str, lead: str, tiles: Sequence[Tile], parts: Sequence[Part]) -> str:
    """The page adds the result's status, warnings, assumptions and settings by itself."""
    pages = Environment(loader=FileSystemLoader(_HERE), autoescape=True, undefined=StrictUndefined)
    pages.filters.update(number=number, drawn=_drawn)
    script = (_HERE / "map.js").read_text(encoding="utf-8")
    return pages.get_template("page.html").render(
        summary=result.summary,
        title=title,
        lead=" ".join([lead, *opening_assumptions(result)]),
        tiles=tiles,
        parts=parts,
        max_rows=MAX_ROWS,
        script=Markup(script),
        # The page's policy lets this one script run, and nothing load.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _drawn(picture: Picture) -> Markup:
    if hasattr(picture.figure, "html"):
        return picture.figure.html()
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # labels may be in any script
        picture.figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return Markup('<img src="{}" alt="{}" style="max-width:100%">').format(source, picture.caption)
