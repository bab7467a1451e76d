"""A result in a notebook: its main figures, and the opening words and first picture of its report."""

import base64
import re
from collections.abc import Mapping
from html import escape, unescape
from typing import Any

_MOST_WARNINGS = 5


def notebook_html(page: str, summary: Mapping[str, Any], headline: tuple[str, ...]) -> str:
    """A saved `page` may come from anyone, so only its text and images are used, and images run no script."""
    title = _text(page, r"<h1>(.*?)</h1>") or escape(f"distroute {summary['command']}")
    lead = _text(page, r'<p class="lead">(.*?)</p>')
    rows = "".join(
        f"<tr><th>{escape(name)}</th><td>{escape(_readable(summary[name]))}</td></tr>"
        for name in ("status", *headline)
        if name in summary
    )
    warnings = list(summary.get("warnings", ()))
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = [f"{len(warnings) - _MOST_WARNINGS} more are in .warnings"]
    notes = "".join(f"<p><b>Warning:</b> {escape(str(warning))}</p>" for warning in warnings)
    side_by_side = "display:flex;flex-wrap:wrap;gap:1.5em;align-items:flex-start"
    return (
        f'<div><h3>{title}</h3><p>{lead}</p>{notes}<div style="{side_by_side}">'
        f"<table>{rows}</table>{_first_picture(page)}</div></div>"
    )


def _first_picture(page: str) -> str:
    figure = re.search(r"<figure>.*?</figure>", page, re.DOTALL)
    if not figure:
        return ""
    drawings = re.findall(r"<svg viewBox.*?</svg>(?=<svg viewBox|<script|<figcaption)", figure[0], re.DOTALL)
    sources = [f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}" for svg in drawings]
    sources = sources or re.findall(r'<img src="(data:image/png;base64,[\w+/=]+)"', figure[0])
    images = "".join(f'<img src="{source}" width="480" style="display:block">' for source in sources)
    caption = _text(figure[0], r"<figcaption>(.*?)</figcaption>")
    return f'<div style="max-width:480px">{images}<small>{caption}</small></div>'


def _text(page: str, pattern: str) -> str:
    found = re.search(pattern, page, re.DOTALL)
    return escape(unescape(found[1])) if found else ""


def _readable(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_readable(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_readable, value))
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e5 <= abs(value) < 1e13 else f"{value:,.6g}"
    return str(value)
