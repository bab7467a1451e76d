"""Closures, speed signs, limits by class and the cars' own speeds, against SUMO."""

from statistics import fmean

import pytest

import distroute
from distroute import InputError
from tests.io.formats.sumo.scenarios import FLOW, LONG, SHORT, TOWN, driven, read, write

BUS_ROAD = TOWN.replace('id="short2_0"', 'id="short2_0" allow="bus"')
TWO_LANES = TOWN.replace(
    '<lane id="short2_0"', '<lane id="short2_1" index="1" speed="20" length="538"/><lane id="short2_0"'
)
SIDE_ROAD = TOWN.replace(
    "</net>",
    '<edge id="side" from="D" to="B"><lane id="side_0" speed="20" length="9"/></edge>'
    '<connection from="side" to="long1" fromLane="0" toLane="0"/>'
    '<connection from="side" to="short1" fromLane="0" toLane="0"/></net>',
)
SOFT = '<closingReroute id="short2"/>'
HARD = '<closingReroute id="short2" disallow="all"/>'


def rerouter(closing, more='edges="entry"', times='begin="0" end="9000"'):
    return f'<rerouter id="works" {more}><interval {times}>{closing}</interval></rerouter>'


def sign(*steps):
    inside = "".join(f'<step time="{time}" speed="{speed}"/>' for time, speed in steps)
    return f'<variableSpeedSign id="sign" lanes="short1_0 short2_0">{inside}</variableSpeedSign>'


def limit(speed, vehicle_class="passenger"):
    return f'<type id="calm"><restriction vClass="{vehicle_class}" speed="{speed}"/></type>'


@pytest.mark.parametrize(
    ("additional", "net"),
    [
        (rerouter(SOFT), TOWN),
        (rerouter(SOFT, times=""), TOWN),
        (rerouter(SOFT, times='begin="2:00:00" end="3:00:00"'), TOWN),
        (rerouter(SOFT, 'edges="entry" off="true"'), TOWN),
        (rerouter(SOFT, 'edges="entry" probability="0"'), TOWN),
        (rerouter(SOFT, 'edges="entry" vTypes="lorry"'), TOWN),
        (rerouter(SOFT, 'edges="entry" vTypes="DEFAULT_VEHTYPE"'), TOWN),
        (rerouter(SOFT, 'edges="exit"'), TOWN),
        (rerouter(HARD, 'edges="exit" off="true" probability="0" vTypes="lorry"'), TOWN),
        (rerouter('<closingReroute id="short2" disallow="truck"/>'), TOWN),
        (rerouter('<closingReroute id="short2" allow="bus taxi"/>'), TOWN),
        (rerouter('<closingLaneReroute id="short2_0"/>'), TOWN),
        (rerouter('<closingLaneReroute id="short2_0" allow="passenger"/>'), BUS_ROAD),
    ],
    ids=lambda text: text[21:150] if "rerouter" in text else "",
)
def test_a_road_is_closed_if_sumo_sends_the_cars_round_it(tmp_path, additional, net):
    folder = write(tmp_path, additional=additional, net=net)
    scenario = read(folder)
    assert {route for route, _ in driven(folder)} == {SHORT if "short2" in scenario.links else LONG}
    assert bool(scenario.warnings) == ('edges="exit">' in additional)


@pytest.mark.parametrize(("end", "share", "state"), [(150, "25%", "open"), (450, "75%", "closed")])
def test_a_closure_for_some_of_the_time_is_what_most_cars_meet_and_is_reported(tmp_path, end, share, state):
    folder = write(tmp_path, additional=rerouter(HARD, times=f'begin="0" end="{end}"'))
    scenario = read(folder)
    assert ("short2" in scenario.links) == (state == "open")
    (warning,) = scenario.warnings
    assert f"'short2' closed to {share} of the cars" in warning and f"as {state}" in warning
    assert not read(folder, ignore=["rerouter"]).warnings


def test_a_closed_lane_halves_the_capacity(tmp_path):
    closed = read(write(tmp_path, additional=rerouter('<closingLaneReroute id="short2_1"/>'), net=TWO_LANES))
    assert (
        closed.links["short2"]["capacity"]
        == read(write(tmp_path, net=TWO_LANES)).links["short2"]["capacity"] / 2
    )


def test_cars_that_a_closure_cuts_off_or_that_never_hear_of_it_are_reported(tmp_path):
    routes = FLOW + '<trip id="t" depart="9" from="short1" to="exit"/>'
    assert "1 that have no route" in read(write(tmp_path, routes, rerouter(HARD))).warnings[0]
    routes = FLOW.replace('from="entry"', 'from="side"') + FLOW.replace('"f"', '"g"')
    assert "pass none of its edges" in read(write(tmp_path, routes, rerouter(SOFT), SIDE_ROAD)).warnings[0]
    assert not read(write(tmp_path, routes, rerouter(SOFT, 'edges="entry side"'), SIDE_ROAD)).warnings
    with pytest.raises(InputError, match="closures take lanes of exit"):
        read(write(tmp_path, additional=rerouter(HARD.replace("short2", "exit"))))


def test_intervals_and_steps_may_stand_in_other_files_which_a_copy_keeps(tmp_path):
    (tmp_path / "closed.xml").write_text(f'<interval begin="0" end="9000">{HARD}</interval>')
    (tmp_path / "steps.xml").write_text('<vss><step time="0" speed="10"/></vss>')
    additional = '<rerouter id="r" edges="entry"><include href="closed.xml"/></rerouter>'
    additional += '<variableSpeedSign id="s" lanes="long1_0" file="steps.xml"/>'
    links = read(write(tmp_path, additional=additional)).links
    assert "short2" not in links and links["long1"]["free_flow_time"] == pytest.approx(943.4 / 10 / 60)
    copy = distroute.convert(tmp_path, to="sumo").save(tmp_path / "copy")
    assert read(copy).links == links


def test_a_rerouter_in_a_route_file_closes_nothing_as_in_sumo(tmp_path):
    folder = write(tmp_path, rerouter(SOFT) + FLOW)
    scenario = read(folder)
    assert driven(folder)[0][0] == SHORT and "short2" in scenario.links
    assert "only in an additional file" in scenario.warnings[0]


@pytest.mark.parametrize(
    ("driver", "own", "additional"),
    [
        ("", "", sign((0, 10))),
        ("", "", sign((0, 28))),
        ("", "", sign((5000, 10))),
        ("", "", sign((0, 10), (1, -1))),
        ("", "", sign((0, 5), (1500, 15))),
        ("", "", limit(10)),
        ("", "", limit(28)),
        ("", "", limit(10, "truck")),
        ("", "", limit(5) + sign((0, 10))),
        ("", "", limit(10) + sign((0, 5))),
        (
            "",
            "",
            '<type id="calm"><laneType index="0">'
            '<restriction vClass="passenger" speed="9"/></laneType></type>',
        ),
        ('vClass="taxi"', "", limit(10, "taxi")),
        ('maxSpeed="10"', "", ""),
        ('refId="slow"', "", '<vType id="slow" maxSpeed="8"/>'),
        ('speedFactor="0.5" maxSpeed="12"', "", ""),
        ('speedFactor="0.5" desiredMaxSpeed="10"', "", ""),
        ('speedFactor="normc(0.7,0.01,0.2,2)"', "", ""),
        ('speedFactor="2"', 'speedFactor="0.5"', ""),
    ],
)
def test_free_flow_times_are_sumos(tmp_path, driver, own, additional):
    routes = f"""<vType id="car" sigma="0" accel="9" decel="9" {driver}/><route id="r" edges="{SHORT}"/>
        <flow id="f" type="car" route="r" end="3000" number="10" departSpeed="max" {own}/>"""
    net = TOWN.replace('<edge id="short', '<edge type="calm" id="short')
    folder = write(tmp_path, routes, additional, net)
    scenario = read(folder)
    minutes = sum(scenario.links[edge]["free_flow_time"] for edge in SHORT.split())
    # SUMO's cars also brake for the junction at which they give way.
    assert 60 * minutes == pytest.approx(fmean(seconds for _, seconds in driven(folder)), rel=0.04)
    assert not scenario.warnings


def test_cars_of_different_speeds_count_by_their_numbers_and_other_vehicles_do_not(tmp_path):
    types = '<vType id="slow" maxSpeed="10"/><vType id="lorry" vClass="truck" maxSpeed="5"/>'
    others = [
        FLOW.replace('"f"', f'"{name}" type="{name}"').replace("20", "60") for name in ("slow", "lorry")
    ]
    links = read(write(tmp_path, types + FLOW + "".join(others))).links
    assert 60 * links["entry"]["free_flow_time"] == pytest.approx(0.25 * 20 + 0.75 * 40)


def test_a_sign_that_shows_zero_closes_the_road(tmp_path):
    assert "short1" not in read(write(tmp_path, additional=sign((0, 0)))).links


def test_units_in_the_settings_convert_the_figures(tmp_path):
    entry = read(write(tmp_path), time_unit="hour", length_unit="km").links["entry"]
    assert (entry["free_flow_time"], entry["length"]) == pytest.approx((20 / 3600, 0.4))


def test_links_keep_their_street_and_shape_in_the_projection(tmp_path):
    net = TOWN.replace('projParameter="!"', 'projParameter="+proj=utm +zone=32 +datum=WGS84 +units=m"')
    net = net.replace('<edge id="entry"', '<edge id="entry" name="High Street" shape="0,800 9,850,3 400,800"')
    links = read(write(tmp_path, net=net)).links
    assert links["entry"]["name"] == "High Street"
    assert links["entry"]["geometry"] == "LINESTRING (0.0 0.0, 9.0 50.0, 400.0 0.0)"
    assert links["exit"]["geometry"] == "LINESTRING (1400.0 0.0, 1800.0 0.0)"


@pytest.mark.parametrize(
    ("additional", "message"),
    [
        (rerouter('<closingReroute id="nowhere"/>'), "line 1: closingReroute 'nowhere' is no edge"),
        (rerouter('<closingLaneReroute id="short1_7"/>'), "unknown lane 'short1_7'"),
        (sign(("soon", 3)), "step has time 'soon'"),
        ('<trip id="t" depart="1e300" from="entry"/>', "later than any simulation"),
        (limit(0), "restriction has speed '0'"),
        ('<vType id="t" speedFactor="norm(fast)"/>', "no valid factor"),
        ('<vType id="t" refId="u"/>', "unknown type 'u'"),
    ],
)
def test_bad_values_are_refused(tmp_path, additional, message):
    with pytest.raises(InputError, match=f"town.add.xml.*{message}"):
        read(write(tmp_path, additional=additional))
