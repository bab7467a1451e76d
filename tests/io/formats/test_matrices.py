"""Matrices in Visum's O and V formats, as tazRelation and as Amitran's."""

import gzip
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import polars as pl
import pytest

import distroute
from distroute import InputError, Scenario
from distroute.io.diagnostics import Reading
from distroute.io.formats.matrices import read_intervals
from tests.io.samples import content

LINKS = "link_id,from_node_id,to_node_id,free_flow_time,capacity\na,1,2,1,900\nb,2,30,1,900\nc,30,1,1,900\n"
TRIPS = {("1", "2"): 20, ("1", "30"): 5, ("30", "2"): 8}
O_FORMAT = "$OR;D2\n* from, to\n7.30 8.30\n* factor\n2.00\n* trips\n 1 2 10\n1\t30 2.5\n2 1 0\n30 2 4\n"
V_FORMAT = (
    "$VMR\n* type\n4\n* from, to\n7.30 8.30\n* factor\n0.50\n*\n* zones\n3\n1 2\n30\n"
    "* zone 1\n0 40\n10\n* zone 2\n0 0 0\n* zone 30\n0 16 0\n"
)
RELATIONS = """<data>
<interval id="early" begin="7:30:00" end="8:00:00">
<tazRelation from="1" to="2" count="15"/><tazRelation from="1" to="30" count="5"/></interval>
<interval id="late" begin="28800" end="30600">
<tazRelation from="1" to="2" count="5"/><tazRelation from="30" to="2" count="8"/></interval>
</data>"""
AMITRAN = """<demand><actorConfig id="0"><timeSlice startTime="27000000" duration="3600000">
<odPair origin="1" destination="2" amount="20"/><odPair origin="1" destination="30" amount="5"/>
<odPair origin="30" destination="2" amount="8"/></timeSlice></actorConfig></demand>"""
FILES = {
    "peak.fma": (O_FORMAT, "--od-matrix-files"),
    "peak.mtx": (V_FORMAT, "--od-matrix-files"),
    "relations.xml": (RELATIONS, "--tazrelation-files"),
    "amitran.xml": (AMITRAN, "--od-amitran-files"),
}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        *((name, text) for name, (text, _) in FILES.items()),
        ("peak.txt", O_FORMAT.replace("2.5", "2,5").replace("\n", "\r\n").encode("utf-16")),
        ("demand.mtx", (V_FORMAT + '* Namen\n$NAMES\n1 "Süd"\n').encode("cp1252")),
        ("demand.xml.gz", gzip.compress(RELATIONS.encode())),
    ],
)
def test_a_matrix_is_the_demand_of_any_network(folder, name, text):
    path = folder({"links.csv": LINKS, name: text})
    assert content(path)["demand"] == TRIPS
    assert distroute.check(path).warnings == ()


@pytest.mark.parametrize("name", FILES)
def test_od2trips_reads_the_same_trips_and_period(folder, name):
    program = shutil.which("od2trips", path=Path(sys.executable).parent) or pytest.skip("needs SUMO")
    zones = "".join(f'<taz id="{zone}" edges="e{zone}"/>' for zone in (1, 2, 30))
    path = folder({"zones.xml": f"<tazs>{zones}</tazs>", name: FILES[name][0]})
    command = [program, "-n", "zones.xml", FILES[name][1], name, "-o", "trips.xml", "-X", "never"]
    subprocess.run(command, cwd=path, check=True, capture_output=True)
    trips = ElementTree.parse(path / "trips.xml").findall("trip")
    intervals, ours = read_intervals(path / name, Reading()), Counter()
    for part in intervals:
        ours.update(dict(zip(zip(part.origins, part.destinations, strict=True), part.counts, strict=True)))
    assert ours == Counter((trip.get("fromTaz"), trip.get("toTaz")) for trip in trips)
    departures = [float(trip.get("depart")) for trip in trips]
    assert 0 <= min(departures) - intervals[0].begin < 900
    assert 0 <= intervals[-1].end - max(departures) < 900


def test_types_that_travel_at_one_time_are_classes(folder):
    text = RELATIONS.replace("28800", "27000").replace("8:00:00", "8:30:00")
    table = Scenario(folder({"links.csv": LINKS, "od.xml": text})).table("demand")
    assert table.frame.group_by("class").agg(pl.sum("volume")).sort("class")["volume"].to_list() == [20, 13]


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a.fma", O_FORMAT.replace("8.30", "10.00"), "over 2.5 hours"),
        ("a.fma", "$ON\n1 2 3\n", "states no period"),
        ("a.xml", RELATIONS.replace('count="8"', 'count="8" trucks="3"'), "and not trucks"),
    ],
)
def test_what_may_mislead_is_warned_of(folder, name, text, said):
    (warning,) = distroute.check(folder({"links.csv": LINKS, name: text})).warnings
    assert said in warning


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"a.fma": O_FORMAT.replace("2.5", "-2.5")}, "a.fma, row 8: volume '-2.5' must be at least 0"),
        ({"a.fma": O_FORMAT.replace("30 2 4", "30 2")}, "row 10: '30 2' is not an origin, a destination"),
        ({"a.fma": O_FORMAT.replace("30 2 4", "31 2 4")}, "row 10: origin '31' is not a node"),
        ({"a.fma": O_FORMAT.replace("2.00\n", "")}, "row 6: '1 2 10' is no factor"),
        ({"a.fma": O_FORMAT.replace("8.30", "8.75")}, "row 3: '7.30 8.75' is no period"),
        ({"a.fma": O_FORMAT[:18]}, "ends before its period"),
        ({"a.mtx": V_FORMAT[:-3]}, "3 zones need 3 ids and 9 cells, but 11 values"),
        ({"a.mtx": V_FORMAT.replace("\n10\n", "\n") + "0\n"}, "a row of the matrix starts within this line"),
        ({"demand.mtx": "$E\n1 2 3\n"}, "save it from Visum in format O or V"),
        ({"a.xml": RELATIONS.replace("count", "cars")}, "line 3: tazRelation has no count"),
        ({"am.fma": O_FORMAT, "pm.fma": O_FORMAT}, "several files could be the demand table"),
    ],
)
def test_a_wrong_matrix_is_refused_with_its_line(folder, files, cause):
    with pytest.raises(InputError, match=cause):
        content(folder({"links.csv": LINKS} | files))
