"""Clock times, in the forms that people and spreadsheets write. They are held as minutes after midnight."""

import re
from typing import TYPE_CHECKING

import numpy as np

from distroute.arrays import Floats

# Settings use this module, and `--help` must not wait for Polars.
if TYPE_CHECKING:
    import polars as pl

    from distroute.io.tables import Table

DAY = 24 * 60  # minutes
CLOCK_MEND = "write it as HH:MM or HH:MM:SS, such as 07:30"

# A spreadsheet puts a date before a time, and a duration has its days there.
_BEFORE = r"(?:(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d+ days?),?[ t]+)?"
_CLOCK = re.compile(
    _BEFORE
    + r"(\d{1,2})(?: ?[:h] ?|\.(?=\d\d\.\d\d))([0-5]\d)(?:[:.]([0-5]\d(?:[.,]\d+)?))?(?: ?([ap])\.? ?m\.?)?"
)
_WHOLE_HOUR = re.compile(r"(\d{1,2})()() ?([ap])\.? ?m\.?")
_SHARE_OF_A_DAY = re.compile(r"0?[.,]\d+|\d[.,]\d+e-\d+|0")


def clock_minutes(text: str) -> float:
    """To the second, or NaN if the text is no clock time. Hours may go on past midnight, as in 24:30."""
    text = " ".join(text.lower().split())
    if _SHARE_OF_A_DAY.fullmatch(text):  # how a spreadsheet holds a time
        return round(float(text.replace(",", ".")) * DAY * 60) / 60
    if not (match := _CLOCK.fullmatch(text) or _WHOLE_HOUR.fullmatch(text)):
        return np.nan
    hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups()[:3])
    if half := match[4]:
        hours = hours % 12 + 12 * (half == "p") if 1 <= hours <= 12 else np.inf
    return round(3600 * hours + 60 * minutes + seconds) / 60 if hours < 48 else np.nan


def read_clock(table: "Table", column: str) -> Floats:
    import polars as pl

    if column in table.columns and table.frame[column].dtype == pl.Duration:
        table.mark_used(column)
        minutes = (table.frame[column].dt.total_milliseconds() / 1000).round().to_numpy() / 60
    else:
        cells = table.text(column).fill_null("")
        distinct = cells.unique()
        values = pl.Series(list(map(clock_minutes, distinct)), dtype=pl.Float64)
        minutes = cells.replace_strict(distinct, values).to_numpy()
    table.reject(np.isnan(minutes), column, f"is not a clock time; {CLOCK_MEND}")
    return np.nan_to_num(minutes)


def clock_text(minutes: float) -> str:
    """HH:MM, with the seconds if there are any."""
    return str(clock_column(np.array([minutes]))[0])


def clock_column(minutes: Floats, *, with_seconds: bool = False) -> "pl.Series":
    """HH:MM, or HH:MM:SS if any has seconds."""
    import polars as pl

    seconds = pl.Series(np.rint(60 * minutes).astype(np.int64))
    parts = [seconds // 3600, seconds // 60 % 60]
    if with_seconds or (seconds % 60 != 0).any():
        parts.append(seconds % 60)
    padded = (pl.lit(part.cast(pl.String).str.zfill(2)) for part in parts)
    return pl.select(pl.concat_str(padded, separator=":")).to_series()


def shortest_span(minutes: Floats) -> tuple[float, float]:
    """The ends of the shortest stretch of the clock that holds these times. It may pass 24:00."""
    times = np.unique(minutes % DAY)
    gaps = np.diff(times, prepend=times[-1] - DAY)
    first = int(gaps.argmax())
    return float(times[first]), float(times[first] + DAY - gaps[first])
