"""SUMO's files as a scenario, against sumolib and SUMO itself."""

import gzip
from itertools import pairwise
from xml.etree import ElementTree

import polars as pl
import pytest

import distroute
from distroute import InputError, Scenario
from distroute.io.network_reader import read_network

TRIP = '<trip id="t" depart="15:00:00" from="in#0" to="out[1]"/>'
NORTH, SOUTH = "in#0 north1 north2 out[1]", "in#0 south1 south2 out[1]"


def tables(source):
    frames = distroute.convert(source).tables
    demand = {(origin, destination): volume for origin, destination, volume in frames["demand"].iter_rows()}
    return {row["link_id"]: row for row in frames["links"].to_dicts()}, demand


def test_the_town_is_read_with_its_ids_lanes_and_place(town):
    links, demand = tables(town())
    assert demand == {("W", "E"): 100, ("V", "to:north2"): 1}
    assert "busway" not in links and not any(name.startswith(":") for name in links)
    assert links["in#0"]["capacity"] == pytest.approx(2 * 1800 * 5 / 60)
    assert links["in#0"]["free_flow_time"] == pytest.approx(links["in#0"]["length"] / 10 / 60)
    background = {name: row["background_flow"] for name, row in links.items() if row["background_flow"]}
    assert background == {"short": 1, "side": 1, "south1": 1, "south2": 1, "out[1]": 2}
    scenario = Scenario(town() / "town.sumocfg")
    network = read_network(scenario)
    assert scenario.layout.units.crs == "EPSG:32632"
    assert network.coordinates[network.node_index["A"]].tolist() == [500300, 5000000]
    assert any("saturation flow of 1,800" in note for note in scenario.notes)


@pytest.mark.parametrize("command", ["assign", "negotiate", "compare"])
def test_no_route_makes_the_banned_turn(town, command):
    result = getattr(distroute, command)(town(), workers=0)
    routes = getattr(result, "negotiation", result).route_flows.filter(origin="W")["link_ids"]
    assert NORTH in routes and set(routes) <= {NORTH, SOUTH}


def test_a_folder_needs_no_configuration_and_may_be_gzipped(town):
    folder = town()
    expected = tables(folder)
    (folder / "town.sumocfg").unlink()
    for path in list(folder.iterdir()):
        path.with_suffix(".xml.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    assert tables(folder) == expected
    assert distroute.check(folder).exit_code == 0


def test_a_signal_in_an_additional_file_replaces_the_networks(town, town_network):
    connections = [c.attrib for c in ElementTree.parse(town_network).iter("connection") if c.get("tl")]
    first = "".join(
        "G" if c["from"] == "north2" else "r" for c in sorted(connections, key=lambda c: int(c["linkIndex"]))
    )
    second = first.translate(str.maketrans("Gr", "rg"))
    phases = [(30, second), (20, first), (5, first.replace("G", "y")), (25, second)]
    program = "".join(f'<phase duration="{seconds}" state="{state}"/>' for seconds, state in phases)
    links, _ = tables(town(additional=f'<tlLogic id="B" programID="new" type="static">{program}</tlLogic>'))
    for name, green in (("north2", 20), ("south2", 55)):
        assert links[name]["capacity"] == pytest.approx(1800 * green / 80 * 5 / 60)
        wait = (80 - green) ** 2 / (2 * 80)
        assert 60 * links[name]["free_flow_time"] == pytest.approx(links[name]["length"] / 10 + wait)


def test_a_lane_that_gives_way_is_a_minute_slower_at_the_flow_that_finds_gaps(town):
    links, _ = tables(town('<flow id="f" from="side" to="short" begin="54000" end="57600" number="9"/>'))
    side, major = links["side"], links["north1"]
    delay = 60 * side["free_flow_time"] * side["bpr_alpha"] * (600 / side["capacity"]) ** 4
    assert delay == pytest.approx(900 * (8 * 0.5 / 600) ** 0.5, rel=0.01)
    assert side["capacity"] == 1800 and major["bpr_alpha"] == 0.15


FLOWS = [
    'begin="54000" end="54100" number="7"',
    'begin="15:00:00" end="15:01:40" period="7"',
    'begin="0:15:00:00" number="9" period="00:00:03"',
    'end="54100" vehsPerHour="500"',
    'begin="53950" end="54050" period="10"',
    'begin="54100" perHour="360"',
    'begin="54000" end="54500" number="20"',
    'begin="54000" end="54030" probability="1"',
    'begin="54000" number="4" period="exp(1)"',
]


def test_flows_have_as_many_vehicles_as_sumo_gives_them(town, sumo_program):
    for_sumo = "".join(f'<flow id="{k}" from="in#0" to="out[1]" {times}/>' for k, times in enumerate(FLOWS))
    options = '<end value="15:05:00"/>'
    folder = town("", additional=for_sumo, options=options)
    unfinished = ["--tripinfo-output.write-unfinished", "--tripinfo-output.write-undeparted"]
    sumo_program("sumo", folder, "-c", "town.sumocfg", "--tripinfo-output", "out.txt", *unfinished)
    flows = [trip.get("id").split(".")[0] for trip in ElementTree.parse(folder / "out.txt").getroot()]
    for k, times in enumerate(FLOWS):
        _, demand = tables(town(f'<flow id="f" from="in#0" to="out[1]" {times}/>', options=options))
        assert demand == {("W", "E"): flows.count(str(k))}, times


def test_zones_distributions_intervals_and_includes(town):
    zones = '<taz id="west" edges="in#0 side"/><taz id="east"><tazSink id="out[1]" weight="1"/></taz>'
    folder = town(
        f"""<include href="more/types.xml"/>
        <routeDistribution id="either">
            <route id="n" edges="{NORTH}" probability="3"/><route edges="side north1 north2" probability="1"/>
        </routeDistribution>
        <interval begin="54000" end="54100">
            <flow id="mixed" type="mix" route="either" number="8"/>
            <flow id="zoned" fromTaz="west" toTaz="east" probability="0.1"/>
            <flow id="vans" type="van" route="n" number="5"/>
        </interval>
        <vehicle id="late" depart="54100" route="n"><stop lane="north1_0" duration="5"/></vehicle>
        <trip id="j" depart="54100" fromJunction="N" toJunction="E"/>""",
        additional=zones,
    )
    (folder / "more").mkdir()
    (folder / "more/types.xml").write_text(
        '<routes><vType id="van" vClass="delivery"/><vType id="a"/><vType id="b" vClass="taxi"/>'
        '<vTypeDistribution id="mix" vTypes="a b"/></routes>'
    )
    links, demand = tables(folder)
    assert demand == {
        ("from:in#0", "E"): 6,
        ("from:side", "to:north2"): 2,
        ("taz:west", "E"): pytest.approx(10),
        ("N", "E"): 1,
    }
    assert links["north1"]["background_flow"] == 6
    routes = distroute.assign(folder, workers=0).route_flows
    assert routes.filter(origin="taz:west")["link_ids"].to_list() == ["taz:west:from:side side short out[1]"]


def test_routes_of_a_random_city_are_sumolibs_quickest(tmp_path, sumo_program):
    """Trips start and end on any edges, so many must go round a block."""
    import random

    import sumolib

    shape = ["--rand", "--rand.iterations", "40", "--seed", "3", "--bidi-probability", "0.7"]
    sumo_program("netgenerate", tmp_path, *shape, "--no-turnarounds.except-deadend", "-o", "city.net.xml")
    net, draw, expected = sumolib.net.readNet(tmp_path / "city.net.xml"), random.Random(0), {}
    for a, b in (draw.choices(net.getEdges(), k=2) for _ in range(300)):
        if path := net.getFastestPath(a, b)[0]:
            expected[a.getID(), b.getID()] = sum(edge.getLength() / edge.getSpeed() for edge in path)
    trips = "".join(
        f'<trip id="{k}" depart="{99 * k}" from="{a}" to="{b}"/>' for k, (a, b) in enumerate(expected)
    )
    (tmp_path / "city.trips.xml").write_text(f"<routes>{trips}</routes>")
    found = {}
    result = distroute.assign(tmp_path, model="sue", workers=0)
    for route in result.route_flows["link_ids"]:
        edges = [net.getEdge(name) for name in route.split() if net.hasEdge(name)]
        assert all(b in a.getOutgoing() for a, b in pairwise(edges))
        time, ends = sum(e.getLength() / e.getSpeed() for e in edges), (edges[0].getID(), edges[-1].getID())
        found[ends] = min(found.get(ends, time), time)
    assert len(expected) > 100 and found == pytest.approx(expected)


LAUGHS = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(12))


@pytest.mark.parametrize(
    ("routes", "message"),
    [
        (f"<routes>\n{TRIP}\n<trip id=", r"town.rou.xml, line 3: .*truncated"),
        (f"<routes>{TRIP}", "truncated"),
        (f'<!DOCTYPE r [<!ENTITY e0 "ha">{LAUGHS}]><routes><trip id="&e12;"/></routes>', "entity 'e0'"),
        ('<vehicle id="v" depart="0"><route edges="in#0 nowhere"/></vehicle>', "unknown edge 'nowhere'"),
        (TRIP.replace("out[1]", "nowhere"), "line 1: trip 't' names the unknown edge 'nowhere'"),
        (TRIP.replace("out[1]", "busway"), "no edge that allows 'passenger'"),
        (TRIP.replace("15:00:00", "15:00"), "depart '15:00', which is not a number"),
        (TRIP.replace("<trip", '<trip type="tank"'), "unknown type 'tank'"),
        (TRIP.replace("from=", "fromTaz="), "unknown fromTaz"),
        ('<vehicle id="v" depart="54000" route="r"/>', "unknown route 'r'"),
        (TRIP + TRIP, "ids must be unique"),
        ('<include href="town.rou.xml"/>', "include each other"),
        ('<flow id="f" from="in#0" to="out[1]" period="0"/>', "no valid rate"),
        ('<flow id="f" from="in#0" to="out[1]" number="1e12"/>', "above the limit"),
        (TRIP.replace("out[1]", "short"), "no route joins.*banned turns"),
        ('<vType id="b" vClass="bus"/>' + TRIP.replace("<trip", '<trip type="b"'), "1 that are not cars"),
    ],
)
def test_bad_files_are_refused(town, routes, message):
    with pytest.raises(InputError, match=message):
        distroute.assign(town(routes), workers=0)


def test_files_without_vehicles_are_said_to_have_none(town):
    with pytest.raises(InputError, match="SUMO's files have no vehicles"):
        distroute.assign(town("<routes/>"), workers=0)


def test_unroutable_trips_are_set_aside_where_sumo_would_skip_them(town):
    stuck = TRIP.replace('"t"', '"u"').replace("out[1]", "short")
    result = distroute.assign(town(TRIP + stuck, options='<ignore-route-errors value="true"/>'), workers=0)
    assert result.demand_assigned == 1 and any("1 that have no route" in note for note in result.warnings)


def test_a_truncated_network_is_a_problem_for_check(town):
    network = town() / "town.net.xml"
    network.write_bytes(network.read_bytes()[:-500])
    assert "truncated" in distroute.check(network.parent).problems["message"][0]


def test_bologna_is_read_whole(data):
    result = distroute.convert(data / "networks/sumo/bologna")
    kept = next(note for note in result.assumptions if "keep their routes" in note)
    others = [int(part.split()[0]) for part in kept.rpartition(": ")[2].split("; ")]
    assert 176 in others and result.tables["demand"]["volume"].sum() + sum(others) == 11_176
    assert result.tables["links"].filter(pl.col("bpr_alpha") > 0.15).height > 13


def test_a_radio_has_the_towns_meters_and_its_result_is_simulated(town, tmp_path):
    rsus = {"rsu_id": ["west"], "x_coord": [500_000], "y_coord": [5_000_000]}
    radio = {"technology": "802.11p", "range": 150, "fallback": "none"}
    result = distroute.negotiate(Scenario(town(), rsus=rsus), workers=0, radio=radio)
    x = result.coverage.positions[:, 0]
    assert 0 < result.cells["users"][0] == (x <= 500_150).sum() < 30
    folder = result.save(tmp_path / "out")
    assert distroute.verify(folder).valid
    assert distroute.simulate(folder, workers=0, seeds=2).converged
