"""Counts and observed times, and how a baseline fits them."""

import math
import re

import pytest

import distroute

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


@pytest.mark.parametrize(("command", "settings"), [("assign", {})])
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
