import pytest

import distroute
from distroute import Scenario
from tests.io.samples import GMNS, warnings_of


def chain(*nodes):
    return {"from": nodes[:-1], "to": nodes[1:], "id": range(len(nodes) - 1), "t0": 1, "capacity": 100}


@pytest.mark.parametrize("twins", [("home", "HOME"), ("St. Mary", "St Mary"), ("n_1", "n1"), ("07", "7")])
def test_node_ids_that_look_alike_are_named(twins):
    said = warnings_of(Scenario(links=chain(twins[0], "x", twins[1])))
    assert f"{twins[0]!r}, {twins[1]!r} are different nodes" in said


def test_ids_that_differ_in_their_figures_are_not():
    assert warnings_of(Scenario(links=chain("1_12", "11_2", "112", "-112", "1_1_2"))) == ""


def test_nor_are_the_ends_of_trips_on_the_two_ways_of_a_sumo_street():
    assert warnings_of(Scenario(links=chain("to:33#1", "to:-33#1", "from:E0", "from:-E0"))) == ""


def test_an_absurd_speed_is_named(folder):
    slip = folder(GMNS, link_csv=GMNS["link.csv"].replace("2,30,", "2,3000,"))
    assert "3,000 km/h in row 3" in warnings_of(slip)
    hours = {"from": [1], "to": [2], "id": [1], "length (km)": [10], "t0 (min)": [0.1], "capacity": [9]}
    assert "times in minutes; if not, set" in warnings_of(Scenario(links=hours))
    assert warnings_of(Scenario(links=hours, files={"time_unit": "hour"})) == ""


def test_overload_is_told_by_check_and_by_assign():
    scenario = Scenario(links=chain("a", "b"), demand={("a", "b"): 2400})
    assert "24 times the capacity" in distroute.check(scenario).warnings[0]
    assert "24 times on link '0'" in distroute.assign(scenario, workers=0).warnings[1]
    # Winnipeg and Barcelona set every capacity to 1, and scale alpha to suit.
    scaled = Scenario(links=chain("a", "b") | {"capacity": 1, "b": 1e-14}, demand={("a", "b"): 2400})
    assert distroute.assign(scaled, workers=0).warnings == ()
