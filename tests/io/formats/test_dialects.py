"""Small made-up files in the forms that other tools write. Each expected.json gives its reason and source."""

import json
from pathlib import Path

import polars as pl
import pytest

import distroute
from distroute import InputError, Scenario
from distroute.io.file_settings import DialectName
from distroute.io.formats.registry import DIALECTS
from tests.io.samples import GMNS, content, warnings_of

CASES = Path(__file__).parent / "dialects"
FLAGS = {"--toll-weight 2": {"toll_weight": 2}, "--drop-unreachable": {"drop_unreachable": True}, "": {}}
ONLY_WARNED_OF = {"sumo-calibrator", "turns-table-unread"}


def files_of(case):
    return {path.name: path.read_bytes() for path in (CASES / case).iterdir()}


def link_figures(source):
    return [link[3:5] for link in content(source)["links"]]


@pytest.mark.parametrize("case", sorted(path.name for path in CASES.iterdir()))
def test_a_case_gives_its_result(case):
    expected = json.loads((CASES / case / "expected.json").read_text())
    command, *flags = expected["command"]
    result = getattr(distroute, command)(CASES / case, workers=0, **FLAGS[" ".join(flags)])
    flows = dict(result.link_flows.select("link_id", "flow").iter_rows())
    said = "\n".join((*result.warnings, *result.assumptions)).lower()
    is_told = all(word.lower() in said for word in expected.get("mentions", []))
    if case in ONLY_WARNED_OF:
        assert expected["either"] and is_told and expected["mentions"][0] in "".join(result.warnings)
        return
    assert is_told or expected.get("either")
    assert result.travel_time == pytest.approx(expected.get("travel_time", result.travel_time), rel=1e-6)
    assert {link: flows[link] for link in expected.get("flows", {})} == pytest.approx(
        expected.get("flows", {})
    )
    assert not [warning for warning in result.warnings if "is not used" in warning]


@pytest.mark.parametrize(
    ("case", "title"),
    [
        ("gmns-nan", "GMNS"),
        ("gmns-plus-centroids", "GMNS Plus"),
        ("osm2gmns-capacity", "GMNS of osm2gmns 1.x"),
        ("aequilibrae-direction", "AequilibraE"),
        ("osmnx-graphml", "OSMnx"),
    ],
)
def test_the_dialect_is_named(case, title, caplog):
    with caplog.at_level("INFO", "distroute"):
        assert distroute.check(CASES / case).dialect == title
    assert f"read as {title}" in caplog.text


def test_a_setting_overrides_the_dialect():
    assert {"plain", *(dialect.name for dialect in DIALECTS)} == set(DialectName.__args__)
    older = Scenario(CASES / "osm2gmns-capacity", files={"dialect": "osm2gmns-0"})
    assert [capacity for _, capacity in link_figures(older)] == [6000, 13500, 6000]


def test_osm2gmns_0_has_the_capacity_of_a_lane(folder):
    files = files_of("osm2gmns-capacity")
    path = folder(files, link_csv=files["link.csv"].replace(b"facility_type", b"link_type_name"))
    assert link_figures(path)[0] == (2, 6000)


def test_a_toll_that_is_only_a_tag_is_reported(folder):
    files = files_of("osm2gmns-mph")
    path = folder(files, link_csv=files["link.csv"].replace(b"auto,,", b"auto,yes,", 1))
    assert "toll is 'yes' on 1 link" in "\n".join(distroute.assign(path, workers=0).warnings)


def test_gmns_plus_says_that_it_closed_the_zones_and_how_to_open_them(folder):
    path = CASES / "gmns-plus-centroids"
    assert content(path)["closed"] == {"1", "2", "3"}
    assert "closed_zones = false" in warnings_of(path)
    opened = Scenario(path, files={"closed_zones": False})
    assert (content(opened)["closed"], opened.notes) == (set(), [])

    files = files_of("gmns-plus-centroids")
    zeros = folder(files, node_csv=files["node.csv"].replace(b",,", b",0,"))
    assert content(zeros) == content(path)
    all_zones = files["node.csv"].replace(b"4,,", b"4,4,").replace(b"5,,", b"5,5,")  # as in Sioux Falls
    assert content(folder(files, node_csv=all_zones))["closed"] == set()


def test_gmns_plus_follows_its_settings_and_load_factor(folder):
    files = files_of("gmns-plus-centroids")
    settings = (
        "demand_period_starting_hours,demand_period_ending_hours,first_through_node_id,log_file\n7,10,3,0\n"
    )
    path = folder(files, settings_csv=settings, link_csv=files["link.csv"].replace(b"4,1,10\n", b"4,0.5,\n"))
    assert content(path)["closed"] == {"1", "2"}
    assert link_figures(path)[3] == (pytest.approx(60 * 4.971 / 29.83), 1500)
    assert "is not used" not in warnings_of(path)


def test_anaheim_of_gmns_plus_is_that_of_tntp(data):
    result = distroute.assign(data / "networks" / "gmns" / "anaheim_gmns_plus", workers=0, skims="none")
    assert result.travel_time == pytest.approx(1_419_914, rel=1e-6)
    assert result.warnings == ()
    assert "closed_zones" in result.assumptions[0]


def test_closed_zones_closes_the_ends_of_trips_in_any_format(folder):
    assert content(Scenario(folder(nodes_csv=None), files={"closed_zones": True}))["closed"] == {
        "Zürich",
        "b",
        "007",
    }
    assert content(Scenario(folder(GMNS), files={"closed_zones": True}))["closed"] == {"1", "3"}


def test_dtalite_has_a_preload_and_tolls_by_period(folder):
    link = (
        "link_id,from_node_id,to_node_id,VDF_fftt1,VDF_cap1,VDF_preload1,VDF_toll1,VDF_cap2\n"
        "1,1,3,10,100,50,2,300\n"
    )
    result = distroute.assign(folder(GMNS, link_csv=link), workers=0, toll_weight=1)
    assert result.link_flows["time"][0] == pytest.approx(11.5)
    assert result.summary["toll_revenue"] == pytest.approx(100)
    assert "'VDF_cap2' is not used" in result.warnings[-1]
    evening = Scenario(folder(GMNS, link_csv=link), files={"columns": {"capacity": "VDF_cap2"}})
    assert link_figures(evening) == [(10, 300)]


def test_advice_on_uses_leads_to_the_right_links(folder):
    path = folder(GMNS, link_csv=GMNS["link.csv"].replace("auto", "bil"))
    with pytest.raises(InputError, match=r"only bil, bil;bike, walk in allowed_uses; set use to the word"):
        content(path)
    assert content(Scenario(path, files={"use": "bil"})) == content(folder(GMNS))


def test_aequilibrae_keeps_each_way_apart():
    links = pl.read_csv(CASES / "aequilibrae-direction" / "links.csv").with_columns(toll_ab=1, toll_ba=2)
    scenario = Scenario(
        CASES / "aequilibrae-direction", links=links.with_columns(modes=pl.Series([*"ccccc", "wb"]))
    )
    read = {link[0]: link[1:5] for link in content(scenario)["links"]}
    assert (read["1"], read["1-reverse"], read["4"]) == (
        ("1", "11", 1, 3000),
        ("11", "1", 2, 1200),
        ("12", "11", 7, 600),
    )
    assert "6" not in read
    assert any("'toll_ab', 'toll_ba' are not used" in note for note in scenario.notes)
    assert scenario.table("links").numbers("toll").tolist() == [1, 1, 1, 2, 1, 2, 2, 2]
    assert "not used" not in "".join(scenario.notes)


def test_osmnx_follows_the_access_tags():
    tags = [{}, {"access": "private"}, {"access": "no", "motor_vehicle": "yes"}, {"motorcar": "no"}]
    tags += [{"highway": ["residential", "steps"]}, {"access": "destination"}]
    road = {"osmid": 1, "highway": "residential", "length": 100.0, "oneway": True, "u": 1, "v": 2}
    edges = [road | own | {"key": key} for key, own in enumerate(tags)]
    assert [link[0] for link in content(Scenario(links=edges))["links"]] == ["1-2-0", "1-2-2", "1-2-5"]
    assert len(content(Scenario(links=edges, files={"use": "any"}))["links"]) == 6


def test_under_all_oneway_a_two_way_street_gets_its_way_back():
    links = content(CASES / "osmnx-oneway-text")["links"]
    assert [link[1:3] for link in links[2:]] == [("103", "104"), ("104", "103")]


MATSIM = """<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE network SYSTEM "network_v2.dtd">
<network>
 <attributes><attribute name="coordinateReferenceSystem" class="java.lang.String">EPSG:25832</attribute></attributes>
 <nodes><node id="1" x="0" y="0"/><node id="2" x="1200" y="0"/></nodes>
 <links capperiod="12:00:00" effectivecellsize="7.5" effectivelanewidth="3.75">
  <link id="a" from="1" to="2" length="1200" freespeed="10" capacity="24000" permlanes="2" oneway="1" modes="car,ride">
   <attributes><attribute name="disallowedNextLinks" class="java.lang.String">{"car":[["b"]]}</attribute></attributes>
  </link>
  <link id="b" from="2" to="1" length="1200" freespeed="20" capacity="6000" permlanes="1" oneway="1"/>
  <link id="rail" from="1" to="2" length="1200" freespeed="Infinity" capacity="99" permlanes="1" modes="pt"/>
 </links>
</network>
"""  # noqa: E501


def test_matsim(folder):
    path = folder({"network.xml": MATSIM})
    assert content(path)["links"] == [("a", "1", "2", 2, 2000, 0.15, 4), ("b", "2", "1", 1, 500, 0.15, 4)]
    assert content(path / "network.xml") == content(path)
    assert link_figures(Scenario(path, files={"use": "pt"})) == [(0, 8.25)]
    checked = distroute.check(path)
    assert (checked.format, checked.crs, checked.coordinate_unit) == ("MATSim", "EPSG:25832", "meter")
    assert checked.columns.filter(pl.col("status").is_in(["warning", "unknown"])).is_empty()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('length="1200" freespeed="20"', 'length="x" freespeed="20"', "network.xml, row 10: length 'x'"),
        ("</links>", "", "not well-formed XML"),
        ('SYSTEM "network_v2.dtd"', '[<!ENTITY a "b">]', "declares XML entities"),
        ("12:00:00", "noon", "capperiod 'noon'"),
    ],
)
def test_a_bad_matsim_file_is_refused(folder, old, new, message):
    with pytest.raises(InputError, match=message):
        content(folder({"network.xml": MATSIM.replace(old, new)}))


def test_the_tags_of_tap_b(folder):
    files = files_of("tntp-odd-header")
    tags = b"<DEMAND MULTIPLIER> 0.5\n<TOLL FACTOR> 0.02\n<PCE> 2\n<AUTHOR> me\n<END"
    path = folder(files, town_trips_tntp=files["town_trips.tntp"].replace(b"<END", tags))
    assert content(path)["demand"] == {("1", "2"): 400}
    said = warnings_of(path)
    assert "'<TOLL FACTOR>' is not used" in said
    assert "'<PCE>' is not used" in said
    assert "AUTHOR" not in said
    assert "<AUTHOR>" in distroute.check(path).columns.filter(status="unknown")["column"]


@pytest.mark.parametrize(
    ("comment", "row"),
    [
        ("i j u L t0 a b um to ty", "1 2 900 3 5 0.15 4 0 0 1"),
        ("tail head t0 cap", "1 2 5 900"),
        ("links", "1 2 900 3 5"),
    ],
)
def test_a_tntp_comment_is_a_header_only_if_it_fits(folder, comment, row):
    assert link_figures(folder({"a_net.tntp": f"<END OF METADATA>\n~ {comment}\n{row}\n"})) == [(5, 900)]


def test_a_tntp_header_in_another_order_is_never_read_in_the_standard_one(folder):
    with pytest.raises(InputError, match="no column 'free_flow_time'"):
        content(folder({"a_net.tntp": "<END OF METADATA>\n~ tail head minutes cap len\n1 2 5 900 3\n"}))


def test_assign_takes_the_weights_of_tap_b_unless_it_is_given_others(folder):
    files = files_of("tntp-odd-header")
    net = (
        files["town_net.tntp"]
        .replace(b"<END", b"<TOLL FACTOR> 0.5\n<END")
        .replace(b"4\t0\t0\t1", b"4\t0\t40\t1", 1)
    )
    free = files["town_trips.tntp"].replace(b"<END", b"<TOLL FACTOR> 0\n<END")
    path = folder(files, town_net_tntp=net, rich_txt=free)

    def tolled_flow(**settings):
        result = distroute.assign(
            Scenario(path, files={"tables": {"demand": "town_trips.tntp"}}), workers=0, **settings
        )
        assert "is not used" not in "".join(result.warnings)
        return result.link_flows["flow"][0]

    assert (tolled_flow(), tolled_flow(toll_weight=0)) == (0, 800)
    assert tolled_flow(classes={"poor": {}, "rich": {"demand": "rich"}}) == 800
