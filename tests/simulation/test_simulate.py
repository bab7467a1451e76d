"""`simulate` and `convert --to sumo`, with the real SUMO on small networks."""

import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from scipy import stats

import distroute
from distroute import InputError, Scenario
from distroute.network.routes import RouteSet
from distroute.simulation import sumo
from distroute.simulation.route_files import systematic_routes

pytestmark = pytest.mark.usefixtures("sumo_program")

ODD = ["a&b", "<c>", "\"d'", "e f%20", ":g;,"]


def two_roads(volume=900, **tables):
    """A quick road that jams and a slow one that does not."""
    links = {
        "link_id": ODD[:4],
        "from_node_id": [ODD[4], "m&", ODD[4], "n"],
        "to_node_id": ["m&", "<z>", "n", "<z>"],
        "free_flow_time": [4.0, 0.0, 6.0, 2.0],
        "capacity": [400.0, 1.0, 2000.0, 2000.0],
        "background_flow": [0.0, 0.0, 50.0, 0.0],
    }
    return Scenario(links=links, demand={(ODD[4], "<z>"): volume}, **tables)


def vehicles_of(path):
    return [(v.attrib, v.find("route")) for v in ElementTree.parse(path).getroot() if v.tag != "vType"]


def test_a_town_runs_on_its_own_files_with_only_the_cars_routes_changed(town, tmp_path, run, sumo_program):
    detector = f'<inductionLoop id="d" lane="north1_0" pos="9" period="900" file="{tmp_path}/loop.xml"/>'
    options = '<device.rerouting.probability value="1"/><fcd-output value="../fcd.xml"/>'
    folder = town(additional=detector, options=options)
    assert run("negotiate", folder, "--workers", 0, "--out", tmp_path / "deal").exit_code == 0
    shutil.rmtree(folder)
    done = run(
        "simulate", tmp_path / "deal", "--seeds", 3, "--workers", 0, "--json", "--out", tmp_path / "test"
    )
    summary, runs = json.loads(done.stdout), pl.read_csv(tmp_path / "test/runs.csv")
    assert summary["model"] == "microscopic" and summary["vehicles"] == 103
    assert runs["arrived"].to_list() == [103] * 6 and summary["unfinished"] == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["deal", "test"]

    before, after = (runs.filter(case=case)["travel_time"].to_numpy() for case in ("baseline", "offers"))
    expected = np.array(stats.ttest_rel(before, after).confidence_interval()) / before.mean()
    assert [summary["share_saved_low"], summary["share_saved_high"]] == pytest.approx(expected)
    deal = json.loads((tmp_path / "deal/summary.json").read_text())
    assert summary["static_share_saved"] == pytest.approx(
        1 - deal["travel_time"] / deal["baseline_travel_time"]
    )
    assert summary["payments"] == pytest.approx(deal["incentive_cost"], rel=0.05)
    assert summary["own_routes_travel_time"] > 0 and "<figure" in (tmp_path / "test/report.html").read_text()

    files = tmp_path / "test/sumo"
    baseline, offers = (vehicles_of(files / f"{case}.rou.xml") for case in ("baseline", "offers"))
    assert [own for own, _ in baseline] == [own for own, _ in offers] and offers[0][0]["departLane"] == "best"
    sumo_program("sumo", files, "-c", "offers.sumocfg", "--tripinfo-output", "again.xml")
    trips = ElementTree.parse(files / "again.xml").getroot()
    seconds = sum(float(trip.get("duration")) + float(trip.get("departDelay")) for trip in trips)
    assert seconds / 60 == pytest.approx(after[0])
    assert not any("routing" in trip.get("devices") for trip in trips if trip.get("id").startswith("cars"))


def test_a_baseline_that_is_slower_than_the_scenarios_own_routes_is_warned_of(town, sumo_program):
    car = '<vehicle id="{0}" type="t" depart="{0}"><route edges="side short out[1]"/></vehicle>'
    folder = town(
        '<vType id="t" sigma="0" speedDev="0"/>' + "".join(map(car.format, range(54000, 54600, 10)))
    )
    deal = distroute.negotiate(folder, workers=0, logit_scale=1, max_detour=None, value_of_time=50)
    result = distroute.simulate(deal, seeds=3, workers=0)
    assert result.share_saved_net_low > 0 and result.verdict == "unclear"
    assert "the runs cannot show a real saving" in result.report(result)
    sumo_program("sumo", folder, "-c", "town.sumocfg", "--tripinfo-output", "trips.txt")
    seconds = sum(float(trip.get("duration")) for trip in ElementTree.parse(folder / "trips.txt").getroot())
    assert result.own_routes_travel_time == pytest.approx(seconds / 60)
    assert any("with its own routes" in warning for warning in result.warnings)
    assigned = distroute.assign(folder, model="sue", theta=0.01, workers=0)
    said = " ".join(distroute.simulate(assigned, seeds=1, workers=0).warnings)
    assert "with its own routes" in said and "negotiate" not in said


def test_cars_whose_own_route_is_illegal_are_simulated_on_legal_ones(town):
    folder = town('<vehicle id="v" depart="54000"><route edges="in#0 short out[1]"/></vehicle>')
    result = distroute.simulate(distroute.negotiate(folder, workers=0), seeds=1, workers=0)
    assert result.runs["arrived"].to_list() == [1, 1] and "No connection" in result.warnings[-1]


def test_of_a_mix_of_types_only_the_cars_are_steered(town):
    mix = """<vTypeDistribution id="mix"><vType id="car" probability="3"/><vType id="bus" vClass="bus"/>
    </vTypeDistribution>
    <flow id="f" type="mix" from="in#0" to="out[1]" begin="54000" period="5" number="40"/>"""
    deal = distroute.negotiate(
        town(mix, options='</input><gui_only><osg-view value="true"/></gui_only><input>'), workers=0
    )
    result = distroute.simulate(deal, seeds=1, workers=0)
    assert deal.users == 30 and result.vehicles == 40 and result.unfinished == 0
    written = ElementTree.fromstring(result.sumo_files["offers.rou.xml"])[1:]
    assert {(own.tag, own.get("type")) for own in written} == {("vehicle", "car"), ("trip", "bus")}


@pytest.mark.parametrize("meso", [False, True])
def test_without_offers_the_difference_is_exactly_zero(town, meso):
    cars = '<flow id="f" from="in#0" to="out[1]" begin="54000" end="54120" probability="0.3"/>'
    deal = distroute.negotiate(town("", additional=cars), workers=0, value_of_time=1e-9, equity_weight=0)
    result = distroute.simulate(deal, seeds=2, meso=meso, workers=0)
    assert result.share_saved == result.share_saved_low == result.share_saved_high == result.payments == 0
    assert result.runs["travel_time"].n_unique() == 2 and "no saving" in result.report(result)


def test_trips_that_the_end_cuts_off_are_counted_and_warned_of(town):
    deal = distroute.negotiate(town(options='<end value="15:03:00"/>'), workers=0)
    result = distroute.simulate(deal, seeds=1, workers=0)
    assert result.vehicles == 63 and 0 < result.unfinished < 63 and result.summary["share_saved_low"] is None
    assert any("unfinished" in warning for warning in result.warnings)


def test_a_sample_is_expanded_and_odd_ids_come_back(tmp_path, ray_session):
    deal = distroute.negotiate(two_roads(), workers=0, users=90).save(tmp_path / "deal")
    result = distroute.simulate(deal, seeds=3, workers=2)
    assert result.vehicles == 900 and result.unfinished == 0 and result.share_saved_low > 0
    assert result.report(result).count("The saving held") == 1
    links = distroute.load(result.save(tmp_path / "test")).link_flows
    assert links["link_id"].to_list() == ODD[:4]
    assert links["flow"].to_numpy() == pytest.approx(links["static_flow"].to_numpy(), abs=1)
    assert result.runs.equals(distroute.simulate(deal, seeds=3, workers=0).runs)
    small = distroute.simulate(deal, seeds=1, max_vehicles=95, workers=0)
    assert small.vehicles == 90 and any("10.0% of the demand" in warning for warning in small.warnings)


def test_a_saving_that_does_not_cover_its_payments_is_not_just_said_to_hold(tmp_path, run):
    deal = distroute.negotiate(two_roads(), workers=0).save(tmp_path / "deal")
    assert run("simulate", deal, "--seeds", 2, "--workers", 0).stdout.startswith("The saving held")
    settings = deal / "scenario" / "scenario.toml"
    for file, form in ((settings, "value_of_time = {}"), (deal / "summary.json", '"value_of_time": {}')):
        file.write_text(file.read_text().replace(form.format(0.5), form.format(0.001)))
    result = distroute.simulate(deal, seeds=2, workers=0)
    assert result.share_saved_low > 0 > result.share_saved_net_high and result.verdict == "loses"
    assert "The saving did not hold: in SUMO the offers lose" in result.report(result)


def test_an_assignment_is_tested_against_the_user_equilibrium(tmp_path):
    selfish, optimum = (distroute.assign(two_roads(), model=model, workers=0) for model in ("ue", "so"))
    result = distroute.simulate(optimum, seeds=2, workers=0)
    assert result.static_share_saved == pytest.approx(1 - optimum.travel_time / selfish.travel_time, rel=1e-4)
    assert result.share_saved_low > 0
    shutil.rmtree(selfish.save(tmp_path / "old") / "network")
    with pytest.raises(InputError, match="--scenario"):
        distroute.simulate(tmp_path / "old")
    assert distroute.simulate(tmp_path / "old", scenario=two_roads(), seeds=1, workers=0).share_saved == 0


def test_a_result_of_the_first_format_is_simulated():
    stored = next(Path(__file__).parents[1].glob("negotiation/**/stored_format_1"))
    result = distroute.simulate(stored, seeds=1, workers=0)
    assert result.vehicles == json.loads((stored / "summary.json").read_text())["demand_used"]


def test_converted_links_have_their_capacity_and_free_flow_time(tmp_path, sumo_program):
    """Each case is a road of three links, once above the capacity of one of them, and once nearly empty."""
    cases = [(c, t, at) for c, t in ((150, 0.01), (1000, 2.0), (2500, 0.2), (6000, 4.0)) for at in range(3)]
    rows, demand = [], {}
    for road, (capacity, minutes, narrow) in enumerate(cases * 2):
        demand[f"{road}-0", f"{road}-3"] = 1.3 * capacity if road < len(cases) else 12
        for at in range(3):
            own = (capacity, minutes) if at == narrow else (3 * capacity, 0.5)
            rows.append((f"{road}/{at}", f"{road}-{at}", f"{road}-{at + 1}", *own))
    links = pl.DataFrame(
        rows, ["link_id", "from_node_id", "to_node_id", "capacity", "free_flow_time"], orient="row"
    )
    folder = distroute.convert(Scenario(links=links, demand=demand), to="sumo").save(tmp_path / "sumo")
    sumo_program("sumo", folder, "-c", "scenario.sumocfg", "--tripinfo-output", "trips.txt", "--end", "900")
    trips = [trip.attrib for trip in ElementTree.parse(folder / "trips.txt").getroot()]
    trips = pl.DataFrame(trips).group_by(pl.col("departLane").str.split("/").list.first().cast(int))
    roads = dict(iter(trips))
    for road, (capacity, minutes, _) in enumerate(cases):
        arrivals = roads[road,]["arrival"].cast(float)
        assert 3600 * (len(arrivals) - 1) / (arrivals.max() - arrivals.min()) == pytest.approx(
            capacity, rel=0.03
        )
        free = roads[road + len(cases),]["duration"].cast(float).to_numpy()
        assert free == pytest.approx(60 * (minutes + 1), abs=1)


def test_a_converted_scenario_reads_back_with_its_ids_costs_and_bans(tmp_path, sumo_program):
    bans = {"from_link_id": [ODD[0]], "to_link_id": [ODD[1]]}
    folder = distroute.convert(two_roads(turn_bans=bans), to="sumo").save(tmp_path / "sumo")
    sumo_program("sumo", folder, "-c", "scenario.sumocfg", "--end", "60")
    tables = distroute.convert(folder).tables
    assert tables["links"]["link_id"].to_list() == ODD[:4] and tables["turn_bans"].rows() == [tuple(ODD[:2])]
    assert tables["links"]["free_flow_time"].to_list() == pytest.approx([4, 0, 6, 2])
    assert tables["demand"].rows() == [(ODD[4], "<z>", 900)]
    assert tables["links"]["background_flow"].to_list() == [0, 0, 50, 0]


def test_when_sumo_fails_its_message_is_shown_and_nothing_is_written(town, tmp_path, run):
    broken = town(additional='<inductionLoop id="d" lane="nowhere_0" pos="1" period="9" file="NUL"/>')
    distroute.negotiate(broken, workers=0).save(tmp_path / "deal")
    done = run("simulate", tmp_path / "deal", "--workers", 0, "--out", tmp_path / "test")
    assert done.exit_code == 1 and "nowhere_0" in done.stderr and "Traceback" not in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["deal", "town"]


def test_without_sumo_the_error_says_what_to_install(monkeypatch):
    for name in ("PATH", "SUMO_HOME", "SUMO_BINARY"):
        monkeypatch.setenv(name, "")
    monkeypatch.setattr(sumo, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install 'distroute\[sumo\]'"):
        distroute.simulate(distroute.assign(two_roads(), workers=0))


@pytest.mark.parametrize("seed", range(5))
def test_each_route_gets_its_share_rounded_up_or_down(seed):
    random = np.random.default_rng(seed)
    routes = RouteSet.from_lists(np.arange(9), np.arange(9), [[[0]] * (1 + w % 4) for w in range(9)], 1)
    flow, pair = random.random(routes.route_count) ** 4 + 1e-12, random.integers(9, size=500)
    route = systematic_routes(routes, flow, pair, random)
    wanted = flow * (np.bincount(pair) / np.bincount(routes.pair, flow))[routes.pair]
    assert (routes.pair[route] == pair).all()
    assert np.abs(np.bincount(route, minlength=len(flow)) - wanted).max() < 1


def test_a_comparison_without_user_tables_and_with_few_participants_is_simulated(tmp_path):
    study = distroute.compare(two_roads(), workers=0, users=300, participation=0.5, user_tables="none")
    result = distroute.simulate(study.save(tmp_path / "study", report=False), seeds=1, workers=0)
    assert result.vehicles == 900
    assert result.payments == pytest.approx(3 * study.negotiation.incentive_cost, rel=0.02)
