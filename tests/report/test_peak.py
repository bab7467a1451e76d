"""The page and the opening sentences of a peak."""

import re

import numpy as np
import polars as pl
import pytest

from distroute.report.axes import Axis, Scale
from distroute.report.peak import peak_parts
from distroute.report.sentences import about_negotiation, amount
from tests.negotiation.peak.town import negotiate


@pytest.fixture(scope="module")
def result():
    return negotiate(max_rounds=12, currency="EUR", peak={"late": 1.9})


def test_the_sentences_give_travel_and_schedule_delay_apart_and_what_is_assumed(result):
    text = " ".join(about_negotiation(result))
    assert f"save {amount((result.baseline_travel_time - result.travel_time) / 60)} hours of travel" in text
    delay = abs(result.schedule_delay - result.baseline_schedule_delay) / 60
    assert f"by the worth of {amount(delay)} hours" in text
    benefit = 0.5 * (result.baseline_whole_cost - result.whole_cost) - result.incentive_cost
    assert f"net benefit is {amount(benefit)} EUR" in text
    assert "between 07:00 and 09:00" in text and "a minute late 1.9" in text


def test_the_parts_of_the_net_saving_add_up(result):
    *parts, net = (float(cell) for cell in peak_parts(result)[-1].tables[0]["saved"])
    assert sum(parts) == pytest.approx(net, abs=0.005 * sum(map(abs, parts)))


def test_the_page_shows_the_morning_and_the_offers_of_the_pair_that_is_paid_most(result):
    captions = re.findall(r"<figcaption>(.*?)</figcaption>", result.report(result))
    pairs = result.pair_offers.group_by("origin", "destination").agg(pl.sum("payments")).sort("payments")
    most = "from {origin} to {destination}".format(**pairs.row(-1, named=True))
    assert captions[:2] == ["Departures by slot.", "Queues on all links together."]
    assert captions[4].startswith(f"Offers by time {most}")


def test_a_peak_without_offers_has_a_page():
    nothing = negotiate(budget=0)
    page = nothing.report(nothing)
    assert "Departures by slot" in page and "Offers by time" not in page


def test_a_clock_axis_goes_past_midnight():
    ticks = Scale(Axis(clock=True), np.array([1370.0, 1510.0])).ticks(7)
    assert [label for _, label in ticks] == ["23:00", "23:30", "00:00", "00:30", "01:00"]
