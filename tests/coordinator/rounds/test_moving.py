"""Vehicles that move: their cells, their handovers, and what listening gains."""

import numpy as np
import polars as pl
import pytest

import distroute
from coordinator.rounds.hosting import placement
from distroute import InputError
from distroute.negotiation.radio.cells import CellMap
from distroute.negotiation.radio.locating import Locator
from distroute.negotiation.radio.tracks import Tracks
from tests.coordinator.rounds.runs import interrupted, same
from tests.negotiation.radio.samples import PERFECT, cells_over_time, over_radio, two_roads

ALWAYS = {"answers": "always"}
TRACE = {"mobility": "trace"}


def driving(users, places, seconds, **tables):
    """Each user drives along y = 0 through its row of `places` at these times."""
    waypoints = {
        "user_id": np.repeat(np.arange(users) + 1, len(seconds)),
        "seconds": np.tile(seconds, users),
        "x_coord": np.broadcast_to(places, (users, len(seconds))).ravel(),
        "y_coord": np.zeros(users * len(seconds)),
    }
    return two_roads(users, positions=waypoints, delivery=PERFECT, **tables)


@pytest.mark.parametrize("seed", range(4))
def test_cells_equal_those_of_a_search_through_all_rsus(seed):
    random = np.random.default_rng(seed)
    users, waypoints, reach = 60, (3, 5, 9, 150)[seed], random.uniform(200, 2500)
    rsus, points = random.uniform(-500, 9500, (12, 2)), random.uniform(-500, 9500, (users, waypoints, 2))
    time = np.sort(random.uniform(-20, 400, (users, waypoints)), axis=1)
    leaves = random.random((users, waypoints)) < 0.2
    flat = points.reshape(-1, 2)
    start, numbers = waypoints * np.arange(users + 1), np.arange(len(flat), dtype=np.int32)
    tracks = Tracks(
        flat, flat, start, numbers, time.ravel(), leaves.ravel(), np.arange(users), np.zeros(users)
    )
    ends = np.array([[0, y, 9000, y] for y in range(0, 9001, 1000)], dtype=float)
    locator = Locator(CellMap.around(ends[:, :2], ends[:, 2:], rsus, reach, has_fallback=True), tracks)
    for now in [*np.arange(0, 420, 1.7), 30.0]:
        behind = (time <= now).sum(axis=1) - 1
        on_road = (behind >= 0) & ~leaves[np.arange(users), behind]
        place = np.array([[np.interp(now, time[u], axis) for axis in points[u].T] for u in range(users)])
        place[~on_road] = points[np.arange(users), np.maximum(behind, 0)][~on_road]
        gaps = np.linalg.norm(place[:, None] - rsus, axis=2)
        in_range = on_road & (gaps.min(axis=1) <= reach)
        station = 12 + np.clip(place // 2000, 0, 4) @ [5, 1]
        cell, distance = locator.at(now)
        assert (cell == np.where(in_range, gaps.argmin(axis=1), station)).all()
        assert distance == pytest.approx(in_range * gaps.min(axis=1), abs=1e-3)


def test_on_its_route_a_vehicle_starts_where_it_would_stand_and_drives_at_the_baseline_speed(tmp_path):
    scenario, radio = two_roads(40, [(0, 0)], delivery=PERFECT), ALWAYS | {"range": 20_000}
    standing = over_radio(scenario, radio)
    moving = over_radio(scenario, radio | {"mobility": "route", "listen_seconds": 60}, trace=True)
    start = standing.coverage.positions[:, 0]
    last = cells_over_time(moving.save(tmp_path, report=False)).filter(pl.col("seconds") == pl.max("seconds"))
    speed = (last["distance"].to_numpy() - start) / last["seconds"].to_numpy()
    speeds = 10_000 / (60 * moving.link_flows["baseline_time"].to_numpy())
    still_driving = last["cell"].to_numpy() == 0
    assert still_driving[start < 10_000 - 70 * speeds.max()].all()
    assert not still_driving[start > 10_000 - 60 * speeds.min()].any() and not still_driving.all()
    assert (np.abs(speed[still_driving, None] / speeds - 1).min(axis=1) < 0.02).all()


def test_an_answer_counts_once_however_often_its_vehicle_is_handed_over():
    """Each passes from the first cell straight into the second, out of range, and through the third."""
    rsus = [(0, 0), (500, 0), (2000, 0)]
    result = over_radio(driving(10, [0, 3000], [0, 30], rsus=rsus), TRACE | {"listen_seconds": 30})
    assert (result.handovers, result.frames_per_user, result.share_heard) == (40, 1, 1)
    assert result.cells["handovers_in"].to_list() == [0, 10, 10]
    assert result.cells["handovers_out"].to_list() == [10, 10, 10]
    standing = over_radio(two_roads([(0, 0)] * 10, rsus, delivery=PERFECT))
    assert standing.handovers == 0
    assert result.pair_offers["incentive"].to_numpy() == pytest.approx(
        standing.pair_offers["incentive"], rel=1e-3
    )
    assert any("breaks off after 30 s" in warning for warning in result.warnings)


@pytest.mark.parametrize(("seconds", "reached"), [(0, 4), (10, 8), (25.5, 14)])
def test_without_a_fallback_those_take_part_who_come_into_range_while_the_operator_listens(seconds, reached):
    start = 100.0 * np.arange(20) - 10
    scenario = driving(20, np.c_[start, start - 40 * 100], [0, 100])
    result = over_radio(scenario, TRACE | {"fallback": "none", "listen_seconds": seconds})
    assert result.problem.users.participates.tolist() == [True] * reached + [False] * (20 - reached)
    assert (result.share_in_range, result.share_heard) == (reached / 20, 1)
    assert seconds <= result.survey_seconds < seconds + 1


def test_shards_share_a_cell_that_becomes_crowded(monkeypatch, spread_over):
    radio = ALWAYS | TRACE | {"deadline": 0.2, "fallback": "none", "listen_seconds": 2}
    apart = 1000.0 * (np.arange(400) % 4)
    rsus = [(1000 * number, 0) for number in range(4)]
    scenario = driving(400, np.c_[apart, 0 * apart, 0 * apart], [0, 2, 99], rsus=rsus)
    monkeypatch.setattr(placement, "SHARD_USERS", 90)
    together = over_radio(scenario, radio, max_rounds=8)
    room = (0.2 / 4 - 0.005) * 0.68 // 184e-6
    sent = together.traffic.filter(party="users", stage="round")
    assert (sent["messages"].median(), sent["late"].median()) == (room, 400 - room)
    spread_over(3)
    assert same(over_radio(scenario, radio, max_rounds=8), together)


@pytest.mark.parametrize("protocol", ["link-admm", "consensus-admm"])
def test_the_same_bytes_on_any_workers_and_after_a_resume(protocol, tmp_path, ray_session):
    def run(**settings):
        radio = {"technology": "c-v2x", "mobility": "route", "listen_seconds": 20, "leave": 0.1}
        fixed = {"workers": 0, "users": 20, "rsus": 60, "max_rounds": 5, "protocol": protocol, "radio": radio}
        return distroute.demo(**fixed | settings, unasked=False)

    calm = run()
    assert calm.handovers > 0
    resumed, _ = interrupted(run, lambda _, at: at.get("round") == 4, checkpoint=tmp_path)
    for other in (run(workers=2), resumed):
        assert same(other, calm) and other.cells.equals(calm.cells)


def test_on_the_demo_listening_to_moving_vehicles_saves_more_and_its_scenario_has_their_ways(tmp_path):
    def run(**radio):
        radio = {"technology": "802.11p", "fallback": "none", "listen_seconds": 300} | radio
        return distroute.demo(workers=0, rsus=10, radio=radio, unasked=False)

    standing, moving = run(), run(mobility="route")
    assert moving.share_saved_net > 1.3 * standing.share_saved_net > 0
    folder = moving.save(tmp_path, report=False)
    assert distroute.verify(folder).valid
    again = distroute.negotiate(folder / "scenario", workers=0, max_rounds=1, unasked=False)
    assert again.share_in_range == moving.share_in_range
    assert again.cells["users"].equals(moving.cells["users"])


@pytest.mark.parametrize(
    ("radio", "message"),
    [
        (TRACE | {"listen_seconds": 31}, "breaks off after 30 s, with vehicles still on the road"),
        ({}, "its column seconds makes users move; set radio.mobility = trace"),
        ({"technology": "abstract", "mobility": "route"}, "abstract radio has no use for mobility"),
        ({"mobility": "route", "fcd_begin": 3}, "are for mobility = trace"),
    ],
)
def test_settings_that_do_not_fit_the_journeys_are_refused(radio, message):
    with pytest.raises(InputError, match=message):
        over_radio(driving(2, [0, 3000], [0, 30]), radio)
