"""Numbers as people write them: decimal commas, grouped thousands, spreadsheet minus signs."""

import polars as pl

OTHER_MARK = {".": ",", ",": "."}
BLANKS = ["na", "n/a", "nan", "null", "none"]  # how R, pandas and databases write a missing value

_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_EITHER = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"


def tidy(cells: pl.Series) -> pl.Series:
    """Plain digits and signs, without the spaces or apostrophes that group thousands."""
    if not cells.str.contains(r"[^0-9.,eE+-]").any():
        return cells
    cells = cells.str.normalize("NFKC").str.replace_many(["\u2212", "\u2019"], ["-", "'"])
    grouped = cells.str.contains(r"^[+-]?[0-9]{1,3}(?:[ '][0-9]{3})+(?:[.,][0-9]*)?$").fill_null(False)
    return cells.str.replace_all("[ ']", "").zip_with(grouped, cells)


def fits(cells: pl.Series, mark: str) -> pl.Series:
    """Which cells are numbers if `mark` is the decimal mark."""
    group = OTHER_MARK[mark]
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{2,3}})*[{group}][0-9]{{3}})"
    return cells.str.contains(rf"^[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}$")


def either_way(cells: pl.Series) -> pl.Series:
    """Cells such as 1,234, whose value depends on the decimal mark."""
    return cells.str.contains(_EITHER).fill_null(False)


def votes(cells: pl.Series) -> dict[str, int]:
    """For each decimal mark, the number of cells that make sense with it alone."""
    point, comma = fits(cells, "."), fits(cells, ",")
    return {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}


def looks_grouped(cells: pl.Series) -> bool:
    """Whether the marks must group thousands, as in 900 and 1,300: decimals would show 900,000 or 1,3."""
    bare = cells.filter(cells.str.contains(r"^[+-]?[0-9]+$")).str.strip_chars("+-").str.len_bytes()
    return len(bare) > 0 and (bare <= 3).all() and cells.filter(either_way(cells)).str.ends_with("0").any()


def with_point(cells: pl.Series, mark: str) -> pl.Series:
    """The cells for `float` to read, which fails where one is not a number under this decimal mark."""
    if not cells.str.contains(OTHER_MARK[mark], literal=True).any():
        return cells.str.replace(mark, ".", literal=True)
    plain = cells.str.replace_all(OTHER_MARK[mark], "", literal=True).str.replace(mark, ".", literal=True)
    usable = fits(cells, mark) | cells.str.contains(r"(?i)^[+-]?inf(inity)?$")
    return plain.set(~usable.fill_null(False), None)
