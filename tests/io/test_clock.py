import datetime

import numpy as np
import polars as pl
import pytest

from distroute.errors import InputError
from distroute.io.clock import clock_column, clock_minutes, read_clock, shortest_span
from distroute.io.tables import Table


@pytest.mark.parametrize(
    "text",
    [
        *(
            "07:30",
            "7:30",
            "07:30:00",
            "7:30:00.000",
            "07:29:59,7",
            "7:30 AM",
            "7:30:00\u202fam",
            "7:30 a. m.",
        ),
        *("7h30", "07.30.00", "0.3125", "0,3125", "3.125E-01", "1899-12-30 07:30:00", "12/30/1899 7:30 AM"),
        *("2026-03-02T07:30", "02.03.2026 07:30", "0 days 07:30:00"),
    ],
)
def test_half_past_seven_as_programs_write_it(text):
    assert clock_minutes(text) == 450


@pytest.mark.parametrize(
    ("text", "minutes"),
    [("12:10 AM", 10), ("12:10 pm", 730), ("5 PM", 1020), ("24:30", 1470), ("0:00:30", 0.5)],
)
def test_noon_and_midnight(text, minutes):
    assert clock_minutes(text) == minutes


@pytest.mark.parametrize(
    "text", ["", "7", "7.5", "7.30", "730", "27000", "7:60", "13:00 PM", "-1:00", "07:30Z", "99:00"]
)
def test_what_could_mean_several_times_is_none(text):
    assert np.isnan(clock_minutes(text))


@pytest.mark.parametrize(
    "value",
    [
        datetime.time(7, 30),
        datetime.datetime(2026, 3, 2, 7, 30),
        datetime.timedelta(minutes=450),
        0.3125,
        "7:30",
    ],
)
def test_a_column_of_any_type(value):
    assert read_clock(Table("users", pl.DataFrame({"at": [value]})), "at").tolist() == [450]


def test_a_bad_cell_is_named():
    with pytest.raises(InputError, match=r"users\.csv, row 3: at 'soon' is not a clock time.*1 more row"):
        read_clock(Table("users.csv", pl.DataFrame({"at": ["7:30", "soon", None]})), "at")


def test_written_times_read_back():
    minutes = np.random.default_rng(0).integers(0, 47 * 3600, 200) / 60
    assert list(map(clock_minutes, clock_column(minutes))) == minutes.tolist()
    assert clock_column(np.array([5.0, 1450])).to_list() == ["00:05", "24:10"]


def test_a_span_may_pass_midnight():
    assert shortest_span(np.array([500.0, 420, 450])) == (420, 500)
    assert shortest_span(np.array([20.0, 1400, 1445])) == (1400, 1460)
    assert shortest_span(np.array([480.0, 480])) == (480, 480)
