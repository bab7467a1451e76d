"""Text that a spreadsheet would run as a formula is stored behind an apostrophe."""

import polars as pl

# Apostrophes before the sign count too, so that taking one off gives back exactly what was written.
_LIVE = "['\\s]*[=+@\uff1d\uff0b\uff20\uff0d-]"
_NEGATIVE_NUMBER = r"^-[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?$"


def guarded(cells: pl.Series) -> pl.Series:
    """Ids that are categories stay so, and only their distinct values are looked at."""
    if cells.dtype == pl.String:
        live = _is_live(cells)
        return ("'" + cells).zip_with(live, cells).alias(cells.name) if live.any() else cells
    if isinstance(cells.dtype, pl.Enum):
        names = cells.dtype.categories
        if _is_live(names).any():
            return guarded(names).cast(pl.Enum(guarded(names))).gather(cells.to_physical()).alias(cells.name)
    elif cells.dtype == pl.Categorical and _is_live(cells.unique().cast(pl.String)).any():
        return guarded(cells.cast(pl.String))
    return cells


def unguarded(cells: pl.Series) -> pl.Series:
    if cells.str.starts_with("=").any():  # ="007" is how exports keep a spreadsheet from dropping zeros
        cells = cells.str.replace('^="([^"]+)"$', "$1")
    return cells.str.replace(f"^'({_LIVE})", "$1") if cells.str.starts_with("'").any() else cells


def _is_live(cells: pl.Series) -> pl.Series:
    live = cells.str.contains(f"^{_LIVE}").fill_null(False)
    return live & ~cells.str.contains(_NEGATIVE_NUMBER) if live.any() else live
