"""The pages of `check` and `convert`."""

import polars as pl

from distroute.io.check import CheckResult
from distroute.io.convert import ConvertResult
from distroute.io.diagnostics import counted
from distroute.report.page import Part, Tile, number, render_page


def render_check(result: CheckResult) -> str:
    count = result.problems.height
    verdict = f"{counted(count, 'problem')} to mend." if count else "No problems were found."
    names = ("nodes", "links", "zones", "demand", "unreachable_pairs")
    figures = {name.replace("_", " ").capitalize(): getattr(result, name) for name in names}
    tiles = [Tile(label, number(value)) for label, value in figures.items() if value is not None]
    parts = (
        [Part("Problems", "problems.csv lists them all.", [result.problems.drop("column")])] if count else []
    )
    facts = pl.DataFrame({"what was read": result.facts}, schema={"what was read": pl.String})
    parts.append(Part("How the files were understood", tables=[facts, _sizes(result.rows)]))
    parts.append(Part("What became of each column", "columns.csv lists them all.", [result.columns]))
    read_as = f"Read as {result.dialect or result.format}. " if result.format else ""
    return render_page(result, "Scenario check", read_as + verdict, tiles, parts)


def render_convert(result: ConvertResult) -> str:
    lead = f"This folder is a {result.to_format} scenario, converted from a {result.from_format} one."
    return render_page(result, "Converted scenario", lead, [], [Part("Tables", tables=[_sizes(result.rows)])])


def _sizes(rows: dict[str, int]) -> pl.DataFrame:
    return pl.DataFrame(list(rows.items()), schema={"table": pl.String, "rows": pl.Int64}, orient="row")
