import re
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distroute.report.axes import Scale
from distroute.report.charts import Axis, Chart

NUMBERS = st.floats(-1e15, 1e15).filter(lambda value: value == 0 or abs(value) > 1e-30)


def shapes(chart, name):
    return list(ElementTree.fromstring(chart.html()).iter(f"{{http://www.w3.org/2000/svg}}{name}"))


@given(st.lists(NUMBERS, min_size=1, max_size=5), st.booleans(), st.booleans())
def test_each_tick_stands_where_its_label_says(values, log, percent):
    values = np.abs(values) + 1e-9 if log else np.array(values)
    scale = Scale(Axis(log=log, percent=percent and not log), values)
    assert ((scale.share(values) >= 0) & (scale.share(values) <= 1)).all()
    ticks = scale.ticks(7)
    assert 2 <= len({label for _, label in ticks}) == len(ticks) <= 9
    for share, label in ticks:
        value = float(label.replace(",", "").rstrip("%")) / (100 if label.endswith("%") else 1)
        assert scale.share(np.array(value)) == pytest.approx(share, abs=2e-3)


def test_a_line_passes_through_its_values_and_leaves_gaps():
    chart = Chart(Axis(limits=(0, 4)), Axis(log=True, limits=(1, 100)))
    chart.line(range(5), pl.Series([1, 10, None, 0, 100]), colour="red")
    (path,) = [path.get("d") for path in shapes(chart, "path") if path.get("stroke") == "red"]
    plot = shapes(chart, "svg")[1]
    size = np.array([float(plot.get("width")), float(plot.get("height"))])
    places = np.array(re.findall(r"([\d.]+) ([\d.]+)", path), dtype=float) / size
    np.testing.assert_allclose(places, [[0, 1], [0.25, 0.5], [1, 0]], atol=1e-3)
    assert re.findall("[ML]", path) == ["M", "L", "M"]


def test_bars_are_as_long_as_their_values_and_the_first_is_on_top():
    chart = Chart("", Axis(categories=["<b>", "$x$"]))
    chart.bars([0, 1], [3, 1], colour="red", label="a & b", texts=["three", "one"])
    bars = [path.get("d") for path in shapes(chart, "path") if path.get("fill") == "red"][1:]
    first, second = (np.array(re.findall(r"[\d.]+", bar), dtype=float) for bar in bars)
    assert (first[2] - first[0]) / (second[2] - second[0]) == pytest.approx(3, rel=0.01)
    assert first[1] < second[1]
    assert {"<b>", "$x$", "a & b", "three"} <= {text.text for text in shapes(chart, "text")}


@pytest.mark.parametrize("values", [[], [np.nan], [np.inf, 1], [0, 0], [1e-300, 1e300], [-1, -2]])
@pytest.mark.parametrize("axis", [Axis(), Axis(log=True), Axis(limits=(0, None)), Axis(integer=True)])
def test_odd_values_still_give_a_picture(values, axis):
    chart = Chart(axis, axis)
    chart.line(values, values, step=True, markers=True)
    chart.band(values, values, values)
    chart.bars(values, values)
    chart.segments(values, values, values, values)
    assert not any(re.search("nan|inf", path.get("d")) for path in shapes(chart, "path"))
