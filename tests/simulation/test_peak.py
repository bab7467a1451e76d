"""A peak from a SUMO scenario, and any peak in SUMO."""

import json
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

import distroute
from coordinator.jobs.peak_travellers import stored_travellers
from distroute import InputError, Scenario
from distroute.io.clock import clock_minutes
from distroute.io.formats.xml_elements import elements
from distroute.simulation.later import move_later
from distroute.simulation.peak import draw_trips
from distroute.simulation.reading import read_flows

pytestmark = pytest.mark.usefixtures("sumo_program")

RUSH = {"arrivals": ["07:45", "08:00", "08:15"]}
BEFORE_THE_CLOCK = """
<vType id="bus" vClass="bus"/>
<flow id="cars" from="in#0" to="out[1]" begin="0" end="20" number="60"/>
<vehicle id="bus" type="bus" depart="10">
<route edges="in#0 short out[1]"/><stop edge="short" until="200"/></vehicle>
"""


def bottleneck(capacity=900.0, **more):
    links = {
        "link_id": ["narrow", "on", "round"],
        "from_node_id": ["a", "b", "a"],
        "to_node_id": ["b", "c", "c"],
        "free_flow_time": [6.0, 1.0, 8.0],
        "capacity": [capacity, 50 * capacity, capacity / 3],
    }
    return Scenario(links=links | more, demand={("a", "c"): 1200})


@pytest.fixture(scope="module")
def deal(tmp_path_factory):
    """A third of the real demand, of which some take no part."""
    settings = {"users": 400, "participation": 0.7, "path_size": 1.0, "equity_weight": 0, "workers": 0}
    result = distroute.negotiate(bottleneck(), peak=RUSH, **settings)
    return result.save(tmp_path_factory.mktemp("peak") / "deal", report=False)


def minutes(column):
    return np.array([clock_minutes(text) for text in column])


def departures(path):
    return {v.get("id"): float(v.get("depart")) for v in ElementTree.parse(path).getroot() if v.get("depart")}


def test_a_bottleneck_saves_in_sumo_what_it_does_in_the_model(deal, tmp_path):
    test = distroute.simulate(deal, seeds=3, workers=0)
    summary = json.loads((deal / "summary.json").read_text())
    assert test.vehicles == 1200 and test.verdict == "saves" and test.baseline_trip_time_correlation > 0.85
    assert test.static_share_saved == pytest.approx(summary["share_saved"])
    paid = (
        summary["incentive_cost"]
        / 0.5
        / (summary["baseline_travel_time"] + summary["baseline_schedule_delay"])
    )
    net = test.static_share_saved + test.static_share_saved_by_tastes - paid
    assert net == pytest.approx(summary["share_saved_net"])
    assert test.payments == pytest.approx(3 * summary["incentive_cost"], rel=0.03)
    for name in ("baseline_travel_time", "travel_time", "baseline_schedule_delay", "schedule_delay"):
        assert getattr(test, name) == pytest.approx(3 * summary[name], rel=0.12)
    spent = test.runs.select(pl.col("travel_time") + pl.col("schedule_delay")).to_series().to_numpy()
    saved = spent[::2].mean() - spent[1::2].mean() - test.payments / 0.5
    assert test.share_saved_net == pytest.approx(saved / spent[::2].mean())

    out = test.save(tmp_path / "test")
    assert "Trip times and schedule delay" in (out / "report.html").read_text()
    stored = pl.read_csv(deal / "route_flows.csv")
    flows = stored.group_by("departure", maintain_order=True).agg(pl.sum("flow", "baseline_flow"))
    first = 60 * clock_minutes(flows["departure"][0])
    assert test.departures["slot"].to_list() == flows["departure"].to_list()
    for case, column in (("baseline", "baseline_flow"), ("offers", "flow")):
        slot = (np.array([*departures(out / f"sumo/{case}.rou.xml").values()]) - first) // 600
        assert np.bincount(slot.astype(int), minlength=len(flows)) == pytest.approx(3 * flows[column], abs=10)


def test_the_draws_have_the_flows_of_the_result_in_the_mean(deal):
    summary = json.loads((deal / "summary.json").read_text())
    flows = read_flows(deal, summary, Scenario(deal / "scenario"), None, stored_travellers(deal))
    count = 80_000
    cars = np.zeros(count, dtype=int), np.arange(count)
    trips = draw_trips(flows.peak, flows.routes, 1, *cars, np.random.default_rng(1))
    stored = pl.read_csv(deal / "route_flows.csv")
    drawn = np.bincount(trips.route * flows.peak.slots + trips.slot, minlength=len(stored)) * 400 / count
    assert drawn == pytest.approx(stored["flow"].to_numpy(), abs=0.3)
    assert (np.bincount(trips.user) == 200).all()
    assert (np.diff(flows.peak.travellers.arrival[trips.user]) >= 0).all()
    assert not trips.paid[~flows.peak.travellers.participates[trips.user]].any()
    unpaid = replace(flows.peak, offer=0 * flows.peak.offer, time=flows.peak.time[[0, 0]])
    before, after = (
        draw_trips(unpaid, flows.routes, case, *cars, np.random.default_rng(2)) for case in (0, 1)
    )
    assert (before.depart == after.depart).all() and (before.route == after.route).all()


def test_empty_roads_across_midnight_have_the_models_times_in_any_unit():
    scenario = bottleneck(1e5, free_flow_time=[360.0, 60.0, 480.0], background_flow=[0.0, 30.0, 0.0])
    peak = {"arrivals": ["23:50", "00:05", "00:20"]}
    empty = distroute.negotiate(
        scenario, peak=peak, time_unit="seconds", budget=0, user_tables="none", workers=0
    )
    test = distroute.simulate(empty, seeds=2, workers=0)
    assert test.verdict == "no_difference" and test.share_saved_net == 0
    assert test.travel_time == pytest.approx(empty.travel_time, rel=0.01)
    assert test.schedule_delay == pytest.approx(empty.schedule_delay, rel=0.03)
    hours = empty.settings.peak.slots / 6
    on = test.link_flows.filter(link_id="on")["flow"][0] - test.link_flows.filter(link_id="narrow")["flow"][0]
    assert on == pytest.approx(30 * hours, abs=1)


def test_what_does_not_fit_a_peak_is_refused(deal, tmp_path):
    with pytest.raises(InputError, match="drop period"):
        distroute.simulate(deal, period=1800, workers=0)
    edited = Path(shutil.copytree(deal, tmp_path / "edited"))
    users = pl.read_csv(edited / "scenario/users.csv")
    users.with_columns(arrival_time=pl.lit("08:10")).write_csv(edited / "scenario/users.csv")
    with pytest.raises(InputError, match="not the flows that the result's users choose"):
        distroute.simulate(edited, workers=0)


def test_a_car_would_like_to_arrive_when_it_does_in_the_static_baseline(town, tmp_path):
    folder = town()
    static = distroute.negotiate(folder, budget=0, workers=0)
    result = distroute.negotiate(folder, peak=True, budget=0, workers=0)
    users = pl.read_csv(result.save(tmp_path / "deal", report=False) / "scenario/users.csv")
    times = static.route_flows.group_by("origin").agg(
        pl.col("baseline_time").dot("baseline_flow") / pl.sum("baseline_flow")
    )
    left = (
        minutes(users["arrival_time"])
        - users.join(times, on="origin", maintain_order="left")["baseline_time"]
    )
    own = np.sort([*(900 + np.arange(100) / 20), 902])
    assert np.sort(left.to_numpy()) == pytest.approx(own, abs=2 / 60)

    # The cars leave within five minutes, and the peak needs the capacity of an hour.
    north = result.problem.network.link_index["north1"]
    assert result.problem.costs.capacity[north] == pytest.approx(1800)
    assert static.problem.costs.capacity[north] < 200

    flows = result.route_flows.group_by("departure").agg(pl.sum("baseline_flow") / 101)
    assert result.departure_fit == pytest.approx(flows.filter(departure="15:00")["baseline_flow"][0])
    later = (minutes(flows["departure"]) + 5) @ flows["baseline_flow"].to_numpy() - own.mean()
    assert result.departure_shift_minutes == pytest.approx(later, abs=1e-3)
    assert distroute.verify(tmp_path / "deal").valid
    sharper = distroute.negotiate(folder, peak={"nesting": 1}, budget=0, workers=0)
    assert sharper.departure_fit > result.departure_fit


def test_a_sample_follows_the_cars_and_given_arrivals_replace_them(town):
    flows = """<flow id="few" from="in#0" to="out[1]" begin="16:00:00" end="16:10:00" number="50"/>
    <flow id="many" from="in#0" to="out[1]" begin="17:00:00" end="17:10:00" probability="0.25"/>"""
    sample = distroute.negotiate(town(flows), peak=True, users=20, budget=0, workers=0)
    assert np.bincount((sample.problem.users.arrival // 60).astype(int))[16:].tolist() == [5, 15]
    given = distroute.negotiate(town(flows), peak=RUSH, users=20, budget=0, workers=0)
    assert given.departure_fit is None and (abs(given.problem.users.arrival - 480) <= 15).all()


@pytest.mark.parametrize("begin", [0, 54_000])
def test_cars_may_leave_before_their_scenario_begins(town, tmp_path, sumo_program, begin):
    routes = BEFORE_THE_CLOCK
    for name, time in (("begin", 0), ("end", 20), ("depart", 10), ("until", 200)):
        routes = routes.replace(f'{name}="{time}"', f'{name}="{begin + time}"')
    folder = town(routes)
    configuration = folder / "town.sumocfg"
    ends = f'{begin}"/><end value="{begin + 900}'
    configuration.write_text(configuration.read_text().replace("15:00:00", ends))
    deal = distroute.negotiate(folder, peak=True, budget=0, workers=0).save(tmp_path / "deal", report=False)
    test = distroute.simulate(deal, seeds=1, meso=True, overtime=1800, workers=0)
    assert (
        test.vehicles == 61
        and test.unfinished == test.baseline_unfinished == 0
        and test.own_routes_travel_time
    )

    assert any("lacks some of the scenario's congestion" in text for text in test.warnings)

    files = test.save(tmp_path / "test", report=False) / "sumo"
    sumo_program("sumo", files, "-c", "baseline.sumocfg", "--tripinfo-output", "again.xml")
    trips = {trip.get("id"): trip for trip in ElementTree.parse(files / "again.xml").getroot()}
    start = begin or 86_400
    assert float(trips["bus"].get("depart")) == pytest.approx(start + 10, abs=5)
    assert start + 200 < float(trips["bus"].get("arrival")) < start + 400
    assert min(float(trip.get("depart")) for trip in trips.values()) < start - 600
    # The cars and the users are in the same order.
    wished = 60 * np.sort(minutes(pl.read_csv(deal / "scenario/users.csv")["arrival_time"]))
    late = np.array([float(trips[f"cars.{car}"].get("arrival")) for car in range(60)]) - wished
    assert test.baseline_schedule_delay == pytest.approx(np.maximum(-0.55 * late, 2.2 * late).sum() / 60)


def test_a_scenario_is_moved_with_its_closures_but_not_its_relative_times(tmp_path):
    path = tmp_path / "more.add.xml"
    path.write_text(
        """<additional><rerouter id="r" edges="a"><interval begin="0:01:00" end="90"/></rerouter>
        <route id="line" edges="a"><stop edge="a" until="30"/></route>
        <person id="p" depart="triggered"><stop edge="a" until="30"/></person></additional>"""
    )
    closure, line, person = found = list(elements(path))
    for element in found:
        move_later(element, 1000)
    assert [closure.children[0].number(name) for name in ("begin", "end")] == [1060, 1090]
    assert line.children[0].number("until") == 30 and person.children[0].number("until") == 1030
    assert person["depart"] == "triggered"
