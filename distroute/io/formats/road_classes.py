"""What to assume of a road whose speed, lanes or capacity are not given, as is usual in OpenStreetMap."""

import re

import numpy as np
import polars as pl

from distroute.arrays import Flags, Floats
from distroute.io.diagnostics import counted
from distroute.io.file_settings import setting
from distroute.io.tables.table import Table
from distroute.io.units import METERS

# Round planning figures by OpenStreetMap class: km/h, lanes each way, vehicles a lane and hour.
ROAD_CLASSES = {
    "motorway": (110, 2, 2000),
    "trunk": (90, 2, 1800),
    "primary": (60, 1, 1500),
    "secondary": (50, 1, 1200),
    "tertiary": (40, 1, 1000),
    "unclassified": (40, 1, 800),
    "residential": (30, 1, 600),
    "living_street": (15, 1, 300),
    "service": (20, 1, 300),
}
_FIGURES = ("free_speed", "lanes", "lane_capacity")


def filled(
    links: Table, values: Floats, figure: str, classes: pl.Series, needed: Flags, scale: float = 1
) -> Floats:
    """Fill the gaps from the setting named `figure`, else by road class, and say so."""
    gaps = np.isnan(values)
    if (given := getattr(links.reading.options, figure, None)) is not None:
        return np.where(gaps, given, values)
    usual = {name: figures[_FIGURES.index(figure)] * scale for name, figures in ROAD_CLASSES.items()}
    names = classes.cast(pl.String).str.to_lowercase().str.strip_suffix("_link")
    guess = names.replace_strict(usual, default=None, return_dtype=pl.Float64).to_numpy()
    if figure == "lanes":
        guess = np.nan_to_num(guess, nan=1.0)
    if count := int((gaps & needed & ~np.isnan(guess)).sum()):
        links.mark_used(classes.name)
        mend = "give it in the data" + ("" if figure == "lanes" else f", or {setting(figure)}")
        what = figure.replace("_", " ")
        links.reading.note(
            f"{links.name}: no {what} on {counted(count, 'link')}, so a usual figure was assumed; {mend}"
        )
    return np.where(gaps, guess, values)


def without_toll_tags(links: Table) -> Table:
    """OpenStreetMap says that there is a toll, but not how high it is."""
    if not links.has("toll") or not (tags := links.unwatched.text("toll")).str.contains("yes|no").any():
        return links
    if count := tags.str.contains("yes").sum():
        mend = "put the amounts in their place"
        links.reading.note(
            f"{links.name}: toll is 'yes' on {counted(int(count), 'link')}, which charges nothing; {mend}"
        )
    links.mark_harmless("it holds tags, and no amounts", "toll")
    return links.without("toll")


def least_figure(tags: pl.Series) -> Floats:
    """The smallest positive figure in each of OpenStreetMap's tags, with miles an hour as km/h."""

    def least(tag: str) -> float:
        figures = re.findall(r"(\d+(?:\.\d+)?)\s*(mph)?", tag)
        values = [float(value) * (METERS["mile"] / 1000 if mph else 1) for value, mph in figures]
        return min(filter(None, values), default=np.nan)

    tags = tags.fill_null("")
    return tags.replace_strict({tag: least(tag) for tag in tags.unique()}, return_dtype=pl.Float64).to_numpy()
