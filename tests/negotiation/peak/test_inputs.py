"""The settings and files of a peak, and what it refuses."""

import datetime

import numpy as np
import polars as pl
import pytest

import distroute
from distroute.io.clock import clock_minutes
from distroute.io.settings import load_settings
from distroute.negotiation.reading import read_problem
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.population import Runs, Sampler
from tests.negotiation.peak.town import listed, negotiate, town


def problem_of(scenario, **given):
    return read_problem(scenario, load_settings(NegotiateSettings, None, None, {"peak": True} | given))[0]


def test_the_flag_turns_the_table_on_and_off(tmp_path):
    (config := tmp_path / "own.toml").write_text("[negotiate.peak]\nslot = 5\nfirst_slot = 06:00:00\n")
    kept = load_settings(NegotiateSettings, None, config, {"peak": True}).peak
    assert (kept.slot, kept.first_slot) == (5, "06:00")
    static = load_settings(NegotiateSettings, None, config, {"peak": False})
    assert "peak" not in static.model_dump()


def test_the_default_slots_cover_the_arrivals():
    peak = problem_of(town()).peak
    # 07:00 less 50 minutes and the 11 from d to e, rounded down; then to 09:30
    assert (peak.first_slot, peak.slots) == (clock_minutes("05:50"), 22)
    peak = problem_of(town(users=listed(["11:50 PM", "0:20"]))).peak
    assert (peak.first_slot, peak.slots) == (clock_minutes("22:50"), 12)
    assert peak.since_first_slot(np.array([1430.0, 20])).tolist() == [60, 90]


def test_sampled_arrivals_are_triangular_and_drawn_in_any_parts():
    sampler = Sampler(0, 20_000, (0, 1), (0.1, 0.2), arrivals=(420, 450, 540))
    whole = sampler.load(Runs(np.array([0]), np.array([20_000])))[2]
    assert whole.mean() == pytest.approx(470, abs=0.5)
    assert (whole < 450).mean() == pytest.approx(0.25, abs=0.01)
    assert (sampler.load(Runs(np.array([777]), np.array([5])))[2] == whole[777:782]).all()


def test_arrivals_are_read_from_a_workbook(tmp_path):
    from openpyxl import Workbook

    book = Workbook()
    book.active.append(["user_id", "origin", "destination", "beta", "arrival_time"])
    for number, cell in enumerate(
        [datetime.time(7, 30), datetime.datetime(2026, 3, 2, 7, 45), 1 / 3, "8:15 AM"]
    ):
        book.active.append([number, "a", "c", 0.2, cell])
    book.save(tmp_path / "users.xlsx")
    assert problem_of(town(users=tmp_path / "users.xlsx")).users.arrival.tolist() == [450, 465, 480, 495]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"protocol": "consensus-admm"}, "consensus-admm has no peak"),
        ({"privacy_epsilon": 1}, "peak cannot be combined with privacy_epsilon"),
        ({"behaviour": "mine.py:Mine"}, "peak cannot be combined with a behaviour"),
        ({"peak": {"first_slot": "7.30"}}, "peak.first_slot = '7.30': not a clock time"),
        ({"peak": {"arrivals": ["8:00", "7:00", "9:00"]}}, "in that order"),
        ({"peak": {"first_slot": "17:00", "slots": 10}}, "slots from 17:00 miss the preferred arrivals"),
        ({"peak": {"slots": 200}}, "more than a day"),
    ],
    ids=lambda value: "" if isinstance(value, dict) else value[:30],
)
def test_what_cannot_work_is_refused_by_name(settings, message):
    with pytest.raises(distroute.InputError, match=message):
        negotiate(**settings)


def test_compare_has_no_peak():
    with pytest.raises(distroute.InputError, match="--no-peak"):
        distroute.compare(town(), peak=True, workers=0)


def test_bad_users_are_named():
    with pytest.raises(distroute.InputError, match=r"row \d: arrival_time '8' is not a clock time"):
        negotiate(town(users=listed(["7:30", "8"])))
    with pytest.raises(distroute.InputError, match=r"beta '0.0' must be above 0 in a peak"):
        negotiate(town(users=listed(["7:30", "8:00"], beta=[0.1, 0.0])))


def test_capacities_that_are_no_hourly_flows_are_named():
    links = town().table("links").frame.with_columns(capacity=1.0)
    with pytest.raises(distroute.InputError, match=r"capacity '1.0' cannot be a flow an hour.*150.0 hours"):
        negotiate(town(links=links))


def test_a_queue_that_outlasts_the_slots_is_named():
    with pytest.raises(distroute.InputError, match="queue that outlasts the slots"):
        negotiate(town(capacity=0.1))
    with pytest.raises(distroute.InputError, match=r"queue on link '\w+' outlasts the slots"):
        negotiate(town(capacity=0.33), peak={"first_slot": "07:30", "slots": 4})
    short = negotiate(peak={"first_slot": "07:00", "slots": 8}, max_rounds=1)
    for words in ("queue outlasts the slots", "in the first slot, at 07:00", "in the last slot, at 08:10"):
        assert any(words in warning for warning in short.warnings), words


def test_a_link_without_a_capacity_never_queues():
    links = town().table("links").frame
    is_gate = pl.col("link_id") == "gate"
    links = links.with_columns(
        capacity=pl.when(is_gate).then(0).otherwise("capacity"), bpr_alpha=0.15 * ~is_gate
    )
    gate = negotiate(town(links=links), max_rounds=1).link_slots.filter(link_id="gate")
    assert gate["time"].max() == pytest.approx(2)


def test_given_offers_name_their_slots():
    offers = {"link_id": ["main"], "departure": ["7:00 AM"], "incentive": [2.0]}
    paid = distroute.evaluate(town(), offers=offers, peak=True, workers=0).pair_offers.filter(incentive=2)
    assert set(paid["departure"]) == {"07:00"}
    assert paid["link_ids"].str.contains("main").all()
    with pytest.raises(distroute.InputError, match="'7:03' is not the start of a slot"):
        distroute.evaluate(town(), offers=offers | {"departure": ["7:03"]}, peak=True, workers=0)
    with pytest.raises(distroute.InputError, match="give --peak"):
        distroute.evaluate(town(), offers=offers, workers=0)
