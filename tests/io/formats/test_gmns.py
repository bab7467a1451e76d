import pytest

import distroute
from distroute import InputError, Scenario
from tests.io.samples import GMNS, content, warnings_of

LINK = GMNS["link.csv"]


def test_the_standard(folder):
    assert content(folder(GMNS)) == {
        "links": [
            ("a", "1", "2", 1, 1800, 0.15, 4),
            ("b", "2", "3", 4, 600, 0.15, 4),
            ("a-reverse", "2", "1", 1, 1800, 0.15, 4),
        ],
        "demand": {("1", "3"): 50},
        "closed": set(),
    }
    assert "left out 1 link whose allowed_uses exclude 'auto' (rows 4)" in warnings_of(folder(GMNS))


def test_uses_follow_their_groups(folder):
    groups = 'use_group,uses\nmotor,"cars, truck"\ncars,"sov, hov"\n'
    path = folder(GMNS, link_csv=LINK.replace("900,auto", "900,MOTOR"), use_group_csv=groups)
    assert len(content(path)["links"]) == 3
    assert list(Scenario(path, files={"use": "walk"}).table("links").labels("link_id")) == ["c"]


def test_osm2gmns_has_meters_and_gaps(folder):
    link = (
        "link_id,osm_way_id,from_node_id,to_node_id,directed,length,facility_type,free_speed,lanes,capacity\n"
        "1,77,1,2,1,1000,primary,120,3,\n2,78,2,3,1,2000,residential,,,\n"
    )
    path = folder(GMNS, link_csv=link, config_csv=None)
    assert [row[3:5] for row in content(path)["links"]] == [(0.5, 4500), (4, 600)]
    assert "no lane capacity on 2 links" in warnings_of(path)
    chosen = Scenario(path, files={"lane_capacity": 100, "free_speed": 60})
    assert [row[3:5] for row in content(chosen)["links"]] == [(0.5, 300), (2, 100)]


def test_path4gmns_has_miles_and_its_own_delay_columns(folder):
    link = (
        "link_id,from_node_id,to_node_id,dir_flag,length,free_speed,lanes,capacity,VDF_fftt1,VDF_cap1,VDF_beta1\n"
        "1,1,2,-1,0.625,25,2,900,7,900,2\n2,2,3,1,1.25,25,2,900,,,\n"
    )
    path = folder(GMNS, link_csv=link, config_csv=None)
    assert content(path)["links"] == [("1", "1", "2", 7, 900, 0.15, 2), ("2", "2", "3", 3, 1800, 0.15, 4)]
    assert "equals one lane's on 1 link" in warnings_of(path)
    assert "lengths in miles and speeds in mph were assumed" in warnings_of(path)


def test_a_gap_that_cannot_be_filled_names_the_setting(folder):
    with pytest.raises(InputError, match=r"link.csv, row 3: capacity '' is blank.*lane_capacity"):
        content(folder(GMNS, link_csv=LINK.replace("1,600", "1,")))


def test_lengths_are_checked_against_the_coordinates(folder):
    meters = LINK.replace("false,1,", "false,1000,").replace("TRUE,2,", "TRUE,2000,")
    path = folder(GMNS, link_csv=meters)
    assert content(path) == content(folder(GMNS))
    assert (
        "declared in kilometers (median 1,500), but by the nodes' coordinates they are in meters"
        in warnings_of(path)
    )
    assert content(Scenario(path, files={"length_unit": "km"}))["links"][0][3] == 1000
    assert "more likely in kilometers" in warnings_of(
        folder(GMNS, config_csv="long_length,speed\nmile,mph\n")
    )

    projected = "node_id,x_coord,y_coord\n1,500000,0\n2,501000,0\n3,503000,0\n"
    with pytest.raises(InputError, match="length_unit"):
        content(folder(GMNS, link_csv=meters, node_csv=projected, config_csv="long_length\nmile\n"))


def test_a_zone_of_several_nodes_gets_a_centroid_that_is_no_short_cut(folder):
    path = folder(GMNS, node_csv=GMNS["node.csv"].replace("0.009,0,", "0.009,0,10"))
    read = content(path)
    assert (read["demand"], read["closed"]) == ({("10", "3"): 50}, {"10"})
    connectors = {row[1:4] for row in read["links"][3:]}
    assert connectors == {("10", "1", 0), ("10", "2", 0), ("1", "10", 0), ("2", "10", 0)}
    assert distroute.check(path).exit_code == 0


def test_a_marked_centroid_stands_for_its_zone(folder):
    read = content(folder(GMNS, node_csv="node_id,zone_id,node_type\n1,10,Centroid\n2,10,\n3,20,\n"))
    assert (read["demand"], read["closed"], len(read["links"])) == ({("1", "3"): 50}, {"1"}, 3)


def test_zone_ids_win_over_node_ids_unless_set(folder):
    path = folder(GMNS, node_csv="node_id,zone_id\n1,3\n2,\n3,1\n", demand_csv="o,d,volume\n3,1,50\n")
    assert content(path)["demand"] == {("1", "3"): 50}
    assert content(Scenario(path, files={"demand_ids": "nodes"}))["demand"] == {("3", "1"): 50}


def test_lima_is_in_feet_and_says_so(data):
    path = data / "networks" / "gmns" / "lima"
    read = content(path)
    assert read["links"][0][:5] == ("1 100002", "1", "100002", pytest.approx(277 / 5280 / 25 * 60), 1800)
    checked = distroute.check(path)
    assert (checked.links, checked.nodes, checked.demand, checked.length_unit) == (6095, 2232, 32041, "foot")
    assert any("declared in miles" in warning and "in feet" in warning for warning in checked.warnings)


def test_arlington_keeps_its_roads(data):
    links = content(data / "networks" / "gmns" / "arlington_signals")["links"]
    assert len(links) == 10
    assert links[0] == ("21", "2", "6", pytest.approx(0.3), 1000, 0.15, 4)
