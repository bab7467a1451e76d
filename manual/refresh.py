"""`python -m manual.refresh [PAGE...]` runs the examples, and rewrites the outputs and pictures shown."""

import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

from markupsafe import Markup

from distroute.report import svg
from manual.examples import PAGES, ROOT, read_blocks, run_page

# By page and file name: the result that the page makes, and how the caption of its report's picture begins.
PICTURES = {
    "README.md": {"demo.svg": [("demo-result", "Change in flow"), ("demo-stress", "The net saving by case")]},
    "tutorial.md": {
        "rivertown.svg": [("today", "")],
        "offers.svg": [("offers", "Change in flow")],
        "stress.svg": [("stressed", "The net saving by case")],
        "coverage.svg": [("over-radio", "Coverage")],
        "simulation.svg": [("simulated", "The saving of each seed")],
        "morning.svg": [("morning", "Departures by slot"), ("morning", "Queues on all links")],
        "morning-offers.svg": [("morning", "Offers by time"), ("morning", "Departures from")],
    },
    "equity.md": {"lorenz.svg": [("fair", "Lorenz curves")]},
}
COPIES = {"tutorial.md": {"budget.png": "budgets/pictures/saving_against_spending.png"}}
_MOST_NAMES, _GAP = 30, 24


def refresh(page: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, text, pictures = Path(name), page.read_text(encoding="utf-8"), ROOT / "docs" / "pictures"
        for block, printed in reversed(run_page(page, folder)):
            text = text[: block.span[0]] + printed + text[block.span[1] :]
        page.write_text(text, encoding="utf-8")
        for file, parts in PICTURES.get(page.name, {}).items():
            figures = [_figure(folder / result / "report.html", caption) for result, caption in parts]
            (pictures / file).write_text(_side_by_side(figures) + "\n", encoding="utf-8")
        for file, source in COPIES.get(page.name, {}).items():
            shutil.copyfile(folder / source, pictures / file)


def _figure(report: Path, caption: str) -> tuple[int, int, Markup]:
    """The width, height and shapes of a report's picture. A map gets its key below it."""
    figures = re.findall(r"<figure>.*?</figure>", report.read_text(encoding="utf-8"), re.DOTALL)
    figure = next(figure for figure in figures if f"<figcaption>{caption}" in figure)
    drawing = r'<svg viewBox="0 0 (\d+) (\d+)"[^>]*>(.*?)</svg>(?=<svg viewBox|<script|<figcaption)'
    widest, top, shapes = 0, 0, Markup()
    for width, height, inside in re.findall(drawing, figure, re.DOTALL):
        shapes += svg.element("g", Markup(inside), transform=f"translate(0 {top})")
        widest, top = max(widest, int(width)), top + int(height)
    return widest, top, shapes + _node_names(figure)


def _node_names(figure: str) -> Markup:
    """The report names nodes under the pointer, which a still picture cannot do."""
    data = re.search(r'<script type="application/json">(.*?)</script>', figure, re.DOTALL)
    nodes = json.loads(data[1])["nodes"] if data else {}
    if not nodes or len(nodes["names"]) > _MOST_NAMES:
        return Markup()
    names = [svg.text(*node) for node in zip(nodes["names"], nodes["x"], nodes["y"], strict=True)]
    return svg.element("g", *names, font_size=11, stroke="#fff", stroke_width=3.5, paint_order="stroke")


def _side_by_side(figures: list[tuple[int, int, Markup]]) -> str:
    tallest, left, shapes = max(height for _, height, _ in figures), _GAP, []
    for width, height, inside in figures:
        shapes.append(svg.element("g", inside, transform=f"translate({left} {(tallest - height) // 2})"))
        left += width + _GAP
    paper = svg.element("rect", width=left, height=tallest, fill="#fff")
    # As a file of its own, a drawing needs a size in place of the page's style.
    whole = str(svg.drawing(left, tallest, paper, *shapes))
    return re.sub(r'style="[^"]*"', f'width="{left}" height="{tallest}"', whole, count=1)


def _shows_results(page: Path) -> bool:
    return page.name in PICTURES or any(block.marker.startswith("output") for block in read_blocks(page))


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or filter(_shows_results, PAGES):
        print(page.relative_to(ROOT), flush=True)
        refresh(page)
