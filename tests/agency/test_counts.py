"""Counts and observed times, and how a baseline fits them."""

import math
import re
import shutil

import pytest

import distroute
from distroute.io.diagnostics import Reading
from distroute.io.formats.edge_data import read_edge_data
from distroute.io.formats.own_traffic import OwnTraffic

# A chain in both directions, where the flows need no model: 400 on ab, 500 on bc, and 100 on cb and ba.
LINKS = (
    "link_id,from_node_id,to_node_id,free_flow_time,capacity,bpr_alpha,background_flow\n"
    "ab,A,B,10,1000,0,0\nba,B,A,10,1000,0,0\nbc,B,C,20,1000,0,100\ncb,C,B,20,1000,0,0\n"
)


@pytest.fixture
def chain(tmp_path):
    def write(**files):
        files = {"links_csv": LINKS, "demand_csv": "origin,destination,volume\nA,C,400\nC,A,100\n"} | files
        for name, text in files.items():
            (tmp_path / ".".join(name.rsplit("_", 1))).write_text(text)
        return tmp_path

    return write


def geh(modelled, count):
    return math.sqrt(2 * (modelled - count) ** 2 / (modelled + count))


def edge_data(*intervals):
    parts = [
        f'<interval begin="{begin}" end="{end}">'
        + "".join(f'<edge id="{edge}" entered="{count}"/>' for edge, count in counts.items())
        + "</interval>"
        for begin, end, counts in intervals
    ]
    return f"<meandata>{''.join(parts)}</meandata>"


@pytest.mark.parametrize(("command", "settings"), [("assign", {}), ("negotiate", {"users": 50})])
def test_the_fit_equals_a_calculation_by_hand(chain, command, settings):
    times = "origin,destination,link_id,Time (s)\nA,C,,2040\nB,C,,1500\n,,ab,560\n"
    folder = chain(counts_csv="link_id,count\nab,300\nbc,520\nba,100\n", observed_times_csv=times)
    result = getattr(distroute, command)(folder, workers=0, **settings)
    assert result.fit["modelled"].to_list() == pytest.approx([400, 500, 100, 30, 20, 10])
    assert result.fit["geh"].drop_nulls().to_list() == pytest.approx(
        [geh(400, 300), geh(500, 520), 0], abs=1e-9
    )
    assert result.fit["fits"].to_list() == [False, True, True, True, False, True]
    assert result.summary["geh_below_5"] == result.summary["times_within_15_percent"] == 2 / 3
    assert result.count_rmse_share == pytest.approx(math.sqrt((100**2 + 20**2) / 3) / (920 / 3))
    assert "Each count against the model" in result.report(result)


def test_geh_is_on_hourly_flows(chain):
    folder = chain(counts_csv="from,to,volume\nA,B,300\n", scenario_toml="[files]\nperiod_minutes = 120\n")
    assert distroute.assign(folder).fit["geh"].item() == pytest.approx(geh(200, 150))


@pytest.mark.parametrize(
    "counts", ["link_id,count,both_directions\nab,510,yes\n", "link_id,count,direction\nab,510,Both\n"]
)
def test_a_count_may_be_of_both_directions(chain, counts):
    assert distroute.assign(chain(counts_csv=counts)).fit["modelled"].item() == 500


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"counts_csv": "link_id,count\nab,1\nzz,2\n"}, "counts.csv, row 3: link_id 'zz' is not a link"),
        ({"counts_csv": "link_id,count\nab,1\nab,2\n"}, "counts.csv, row 3: link 'ab' is counted twice"),
        ({"counts_csv": "link_id,count\nab,-1\n"}, "counts.csv, row 2: count '-1' must be at least 0"),
        (
            {"observed_times_csv": "origin,destination,time\nA,A,3\n"},
            "row 2: destination 'A' is the origin too",
        ),
    ],
)
def test_wrong_observations_are_refused(chain, files, message):
    with pytest.raises(distroute.InputError, match=re.escape(message)):
        distroute.assign(chain(**files))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"counts_csv": "link_id,count\nab,4100\nbc,5300\nba,900\n"},
            "another period than the demand, a longer",
        ),
        (
            {"counts_csv": "link_id,count\nab,100\nbc,120\nba,30\n"},
            "another period than the demand, a shorter",
        ),
        ({"counts_csv": "link_id,AADT\nab,4100\n"}, "'AADT' is for a whole day"),
        ({"counts_csv": "link_id,count\nab,510\nba,510\nbc,590\ncb,590\n"}, "both directions together"),
        ({"counts_csv": "link_id,count\nab,410\nbc,\n"}, "left out 1 row (3) with a blank count"),
        ({"observed_times_csv": "link_id,time\nab,600\n"}, "seem to be in another unit"),
        ({"day_xml": edge_data((0, 3600, {"ab": 400, "rail": 4}))}, "('rail'): each is not a link"),
    ],
)
def test_doubtful_observations_get_a_warning_with_the_cause(chain, files, message):
    assert any(message in warning for warning in distroute.assign(chain(**files)).warnings)


def test_sound_counts_get_no_warning(chain):
    assert distroute.assign(chain(counts_csv="link_id,count\nab,380\nbc,540\nba,90\ncb,110\n")).warnings == ()


def test_the_intervals_of_edge_data_are_added_up(chain):
    halves = edge_data((0, 3600, {"ab": 100}), (3600, 7200, {"ab": 150}), (3600, 7200, {"ab": 50}))
    assert distroute.assign(chain(day_xml=halves)).fit["geh"].item() == pytest.approx(geh(200, 150))


@pytest.fixture
def wildau(data, tmp_path):
    return shutil.copytree(data / "networks" / "sumo" / "wildau", tmp_path / "wildau")


def test_wildau_reads_its_own_counts(wildau):
    result = distroute.assign(wildau, gap=1e-3, skims="none")
    text = (wildau / "edgedata-file_Wildau.xml").read_text()
    counts = {edge: int(count) for edge, count in re.findall(r'id="(\S+)" +entered="(\d+)"', text)}
    flow = dict(result.link_flows.select("link_id", "total_flow").rows())
    by_hand = {edge: geh(flow[edge], count) for edge, count in counts.items()}  # its cars leave in one hour
    assert len(by_hand) == 18
    assert dict(result.fit.select("link_id", "geh").rows()) == pytest.approx(by_hand)


@pytest.mark.parametrize(
    ("intervals", "expected"),
    [
        ([(0, 3600, 9), (3600, 7200, 300), (7200, 10800, 9)], 300),
        ([(2700, 4500, 100), (4500, 6300, 200), (6300, 8100, 60)], 280),
        ([(3590, 9000, 300)], 300),
        ([(0, 3600, 300)], None),
        ([(3600, 4500, 300)], None),
        ([(0, 86400, 300)], None),
    ],
)
def test_only_the_intervals_of_the_departures_count(tmp_path, intervals, expected):
    path = tmp_path / "counts.xml"
    path.write_text(edge_data(*((begin, end, {"ab": count}) for begin, end, count in intervals)))
    traffic = OwnTraffic(begin=3600, end=7200, period=3600, route_counts={})
    if expected:
        assert read_edge_data(path, traffic, Reading()).table.numbers("count").item() == expected
    else:
        with pytest.raises(distroute.InputError, match=r"another period.*leave from 01:00 to 02:00"):
            read_edge_data(path, traffic, Reading())


@pytest.mark.parametrize("to", ["csv", "gmns"])
def test_check_and_convert_understand_the_observations(chain, tmp_path_factory, to):
    times = "origin,destination,link_id,Time (s)\nA,C,,2040\n,,ab,560\n"
    folder = chain(day_xml=edge_data((0, 7200, {"ab": 300})), observed_times_csv=times)
    assert distroute.check(folder).status == "ok"
    converted = distroute.convert(folder, to=to).save(tmp_path_factory.mktemp("converted") / to)
    assert distroute.assign(converted).fit.equals(distroute.assign(folder).fit)


def test_a_stored_sample_keeps_the_fit(chain, tmp_path_factory):
    result = distroute.negotiate(chain(counts_csv="link_id,count\nab,300\nbc,520\n"), users=50, workers=0)
    folder = result.save(tmp_path_factory.mktemp("fit") / "result", report=False)
    again = distroute.negotiate(folder / "scenario", workers=0)
    assert again.fit["geh"].to_list() == pytest.approx([geh(400, 300), geh(500, 520)])
