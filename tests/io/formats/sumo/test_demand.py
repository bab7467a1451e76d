"""Which vehicles there are, and where they drive, against SUMO and its routers."""

from collections import Counter

import pytest

import distroute
from distroute import InputError
from tests.io.formats.sumo.scenarios import FLOW, LONG, SHORT, TOWN, driven, read, run, write

ZONES = '<taz id="west" edges="entry"/><taz id="east" edges="exit"/>'
LORRY = '<vType id="lorry" vClass="truck"/>'
NO_CARS = TOWN.replace('id="short1_0"', 'id="short1_0" disallow="passenger"')
NO_LORRIES = TOWN.replace('id="short1_0"', 'id="short1_0" disallow="truck"')


def trip(name, depart, more='from="entry" to="exit"'):
    return f'<trip id="{name}" depart="{depart}" {more}/>'


def flow(name, begin, more=""):
    return f'<flow id="{name}" begin="{begin}" end="900" number="3" from="entry" to="exit" {more}/>'


@pytest.mark.parametrize(
    ("routes", "net"),
    [
        (trip("t", 9, 'from="entry" to="exit" viaJunctions="L"'), TOWN),
        (trip("t", 9, 'from="entry" to="exit" viaJunctions="B U" via="long1"'), TOWN),
        (trip("t", 9, 'via="long1 exit"'), TOWN),
        (trip("t", 9, 'via="long1"'), TOWN),
        (LORRY + trip("t", 9, 'from="entry" to="exit" type="lorry"'), NO_LORRIES),
        (
            LORRY.replace("truck", "transport") + trip("t", 9, 'from="entry" to="exit" type="lorry"'),
            NO_LORRIES,
        ),
        (LORRY + trip("t", 9, 'from="west-source" to="east-sink" type="lorry"'), TOWN),
        (
            LORRY
            + '<vehicle id="v" depart="9" type="lorry"><route edges="west-source east-sink"/></vehicle>',
            TOWN,
        ),
        ('<vType id="own" vClass="private"/>' + trip("t", 9, 'from="entry" to="exit" type="own"'), NO_CARS),
    ],
    ids=lambda text: text[-70:] if "depart" in text else "",
)
def test_background_flow_is_where_sumo_drives(tmp_path, routes, net):
    car = '<flow id="car" begin="0" end="60" number="2" from="exit" to="exit"/>'
    folder = write(tmp_path, car + routes, ZONES, net, junction_taz="true")
    scenario = read(folder)
    edges = Counter(edge for route, _ in driven(folder) for edge in route.split()) - Counter(exit=2)
    assert scenario.background == {edge: count for edge, count in edges.items() if edge in scenario.links}
    assert not scenario.warnings


@pytest.mark.parametrize(
    "routes",
    [
        trip("t", 0, 'from="short1"'),
        trip("t", 0, 'to="long2"'),
        trip("t", 0, 'from="west-source" to="east-sink"'),
        f'<vehicle id="v" depart="0"><route edges="west-source {LONG} east-sink"/></vehicle>',
        '<vehicle id="v" depart="0"><route edges="west-source east-sink"/></vehicle>',
        '<vType id="t"><param key="has.taxi.device" value="false"/></vType>' + flow("f", 0, 'type="t"'),
        '<vType id="t"><param key="has.taxi.device" value="true"/></vType><trip id="a" type="t" depart="0" '
        'from="entry" to="exit"><param key="has.taxi.device" value="0"/></trip>',
    ],
)
def test_cars_are_demand_and_take_sumos_route(tmp_path, routes):
    folder = write(tmp_path, routes, ZONES)
    flows = dict(distroute.assign(folder, workers=0).link_flows.select("link_id", "flow").iter_rows())
    edges = Counter(edge for route, _ in driven(folder) for edge in route.split())
    assert {link: own for link, own in flows.items() if own and ":" not in link} == pytest.approx(edges)


@pytest.mark.parametrize(
    "choice",
    [
        '<routeDistribution id="d" routes="a b"/>',
        '<routeDistribution id="d" routes="a b" probabilities="3"/>',
        '<routeDistribution id="d"><route refId="a"/><route refId="b" probability="4"/></routeDistribution>',
    ],
)
def test_routes_are_drawn_as_in_sumo(tmp_path, choice):
    routes = '<route id="a" edges="short1" probability="9"/><route id="b" edges="long1"/>'
    folder = write(tmp_path, routes + choice + '<flow id="f" route="d" end="2000" number="400"/>')
    drawn = sum(route == "short1" for route, _ in driven(folder))
    assert read(folder).demand["from:short1", "U"] == pytest.approx(drawn, abs=25)


def test_a_type_that_a_distribution_refers_to_keeps_its_probability(tmp_path):
    types = '<vType id="car" probability="3"/>' + LORRY
    types += '<vTypeDistribution id="mix"><vType refId="car"/><vType refId="lorry"/></vTypeDistribution>'
    scenario = read(write(tmp_path, types + FLOW.replace("/>", ' type="mix"/>')))
    assert scenario.demand == {("A", "D"): 15} and scenario.background["short1"] == 5


def test_a_class_with_roads_of_its_own_in_a_distribution_is_reported(tmp_path):
    types = '<vTypeDistribution id="mix"><vType id="a"/><vType id="b" vClass="hov"/></vTypeDistribution>'
    routes = types + FLOW.replace("/>", ' type="mix"/>')
    assert "class 'hov'" in read(write(tmp_path, routes, net=NO_CARS)).warnings[0]
    assert not read(write(tmp_path, routes)).warnings


def test_a_vehicle_loads_only_the_edges_that_it_drives(tmp_path):
    part = f'<vehicle id="v" depart="9" departEdge="1" arrivalEdge="2"><route edges="{SHORT}"/></vehicle>'
    assert read(write(tmp_path, FLOW + part)).background == {"short1": 1, "short2": 1}


def test_background_flow_is_that_of_the_cars_period(tmp_path):
    lorries = '<flow id="g" type="lorry" from="entry" to="exit" begin="0" end="24:00:00" period="60"/>'
    scenario = read(write(tmp_path, LORRY + lorries + FLOW))
    assert scenario.background["entry"] == pytest.approx(10)
    assert any("without 1,430 vehicles" in note for note in scenario.assumptions)


@pytest.mark.parametrize(
    ("routes", "options"),
    [
        (trip("a", 100) + trip("b", 50) + trip("c", 70) + trip("d", 100), {}),
        (trip("a", 100) + trip("b", 50), {"route_steps": 0}),
        (flow("a", 0) + trip("b", 50) + flow("c", 40) + flow("d", 60), {}),
        (trip("a", 100, 'from="entry" to="exit" line="x"') + trip("b", 50), {}),
        ('<person id="p" depart="100"><walk edges="entry"/></person>' + trip("b", 50) + trip("c", 200), {}),
        (flow("a", 100) + flow("b", 0), {"begin": 120}),
        (trip("a", 100) + flow("b", 0), {"begin": 120}),
        (flow("a", 100).replace('"3"', '"0"') + trip("b", 50), {}),
    ],
)
def test_vehicles_that_sumo_drops_from_an_unsorted_file_are_reported(tmp_path, routes, options):
    folder = write(tmp_path, routes, **options)
    scenario = read(folder)
    count = len(driven(folder))
    if count == sum(scenario.demand.values()) + scenario.background.get("entry", 0):
        assert not scenario.warnings
    else:
        assert f"SUMO runs only {count} of" in scenario.warnings[0]


@pytest.mark.parametrize(
    "outputs", [[()], [("--write-trips",)], [("--write-trips",), ()], [("--keep-flows",)]]
)
def test_flows_count_once_beside_what_duarouter_made_of_them(tmp_path, outputs):
    write(tmp_path, FLOW + trip("t", 5))
    for step, words in enumerate(outputs):
        run("duarouter", tmp_path, "-n", "town.net.xml", "-r", "town.rou.xml", "-o", f"{step}.xml", *words)
    (tmp_path / "run.sumocfg").unlink()
    scenario = read(tmp_path)
    assert scenario.demand == {("A", "D"): 21} and not scenario.warnings
    assert any("town.rou.xml is left out" in note for note in scenario.assumptions)


def test_files_whose_ids_only_clash_are_refused_as_by_sumo(tmp_path):
    vehicle = f'<vehicle id="f.3" depart="50"><route edges="{SHORT}"/></vehicle>'
    with pytest.raises(InputError, match=r"'f\.3' is also a vehicle of the flow 'f' in town\.rou\.xml"):
        read(write(tmp_path, FLOW, vehicle))
    write(tmp_path, trip("f.3", 0))
    (tmp_path / "run.sumocfg").unlink()
    (tmp_path / "other.xml").write_text(f"<routes>{vehicle}</routes>")
    with pytest.raises(InputError, match="ids must be unique"):
        read(tmp_path)


def test_a_matrix_is_demand_once_and_can_be_simulated(tmp_path):
    write(tmp_path, "", ZONES)
    (tmp_path / "run.sumocfg").unlink()
    (tmp_path / "peak.fma").write_text("$OR;D2\n7.00 7.10\n1.00\nwest east 30\n")
    result = distroute.assign(tmp_path, workers=0)
    assert result.demand_assigned == 30 and not result.warnings
    assert distroute.simulate(result, workers=0, seeds=1, meso=True).vehicles == 30
    run("od2trips", tmp_path, "-n", "town.add.xml", "-d", "peak.fma", "-o", "peak.trips.xml")
    assert read(tmp_path).demand == {("A", "D"): 30}


def test_a_matrix_may_hold_fractions_and_types(tmp_path):
    write(tmp_path, LORRY, ZONES)
    cells = '<interval id="{}" begin="0" end="600"><tazRelation from="west" to="east" count="{}"/></interval>'
    (tmp_path / "od.xml").write_text(f"<data>{cells.format('cars', 7.25)}{cells.format('lorry', 2)}</data>")
    scenario = read(tmp_path)
    assert scenario.demand == pytest.approx({("A", "D"): 7.25}) and scenario.background["entry"] == 2


@pytest.mark.parametrize(
    ("routes", "word"),
    [
        ('<vType id="DEFAULT_VEHTYPE" tau="0.5" carFollowModel="CACC"/>', "lane_capacity of about 2700"),
        ('<vType id="t" maxspeed="9"/>', "'vType.maxspeed' is not used"),
        ('<vType id="t" vClass="car"/>', "no such class"),
        ('<person id="p" depart="0"><personTrip from="entry" to="exit" modes="car"/></person>', "who drive"),
        ('<trip id="t" depart="0" fromXY="1,1" toXY="9,9"/>', "1 that start or end at coordinates"),
        (
            '<trip id="t" depart="0" from="entry"><stop lane="short1_0" duration="900"/></trip>',
            "blocks a lane",
        ),
        (
            '<trip id="t" depart="0" from="entry"><stop edge="exit" duration="900" parking="1"/></trip>',
            "",
        ),
        ('<person id="p" depart="0"><personTrip from="entry" to="exit" modes="public"/></person>', ""),
    ],
)
def test_what_the_model_lacks_is_reported_where_it_matters(tmp_path, routes, word):
    warnings = read(write(tmp_path, routes + FLOW)).warnings
    assert [word in warning for warning in warnings] == [True] * bool(word)
