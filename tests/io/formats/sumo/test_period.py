"""The period of the demand, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distroute.io.formats.sumo.departures import Departures
from distroute.io.formats.sumo.period import Profile


def period(flows=(), times=()):
    """A flow is its begin, its end and its number."""
    departures = [Departures(begin, number, (end - begin) / number) for begin, end, number in flows]
    return Profile([(own, 1.0) for own in (*departures, *map(Departures, times))], 0.0).period().seconds


@given(st.floats(0, 1e5), st.floats(1, 2e5), st.integers(1, 10**6))
def test_an_even_flow_has_its_duration_or_five_minutes(begin, duration, number):
    assert period([(begin, begin + duration, number)]) == pytest.approx(max(duration, 300))


@given(st.sampled_from([600, 1800, 3600, 10800]), st.lists(st.floats(0, 86400), min_size=1, max_size=20))
def test_stray_cars_leave_the_period_alone(duration, strays):
    assert period([(30_000, 30_000 + duration, 2000)], strays) == pytest.approx(duration, rel=0.003)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("cars", [200, 20_000])
def test_chance_makes_no_peaks(seed, cars):
    times = np.random.default_rng(seed).uniform(3600, 7200, cars).tolist()
    assert period(times=times) == pytest.approx(3600, rel=0.02)
    assert period(times=[0.0, *times, 9000.0]) == pytest.approx(period(times=times), rel=0.003)


def test_a_day_has_its_cars_over_the_rate_that_they_meet():
    hourly = np.array([50, 50, 50, 50, 200, 600, 2000, 3000, 1500, 900, 900, 1000] * 2)
    flows = [(3600 * hour, 3600 * (hour + 1), cars) for hour, cars in enumerate(hourly)]
    assert period(flows) == pytest.approx(3600 * hourly.sum() ** 2 / (hourly @ hourly), rel=0.06)


def test_a_pause_is_no_part_of_the_period_but_the_gaps_between_pulses_are():
    assert period([(0, 1800, 900), (7200, 9000, 900)]) == pytest.approx(3600)
    assert period(times=np.repeat(np.arange(0, 3600, 300.0), 100).tolist()) == pytest.approx(3600, rel=0.01)


def test_the_period_grows_steadily_as_a_tail_of_strays_becomes_a_flow():
    tails = np.geomspace(1, 2000, 200)
    periods = np.array([period([(0, 3600, 2000), (3600, 7200, tail)]) for tail in tails])
    assert periods[0] == pytest.approx(3600) and periods[-1] == pytest.approx(7200)
    assert np.abs(np.diff(np.log(periods))).max() < 0.045


def test_a_week_of_trips_is_thinned_without_losing_its_ends():
    times = np.random.default_rng(0).uniform(0, 7 * 86400, 20_000).tolist()
    assert period(times=[*times, 1e7]) == pytest.approx(7 * 86400, rel=0.01)
