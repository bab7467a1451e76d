import re

import numpy as np
import pytest

from distroute import InputError, Scenario
from distroute.io.formats.tntp_download import catalogue
from distroute.io.network_reader import read_costs, read_network
from tests.io.samples import TNTP, content, warnings_of

NET, TRIPS = TNTP["a_net.tntp"], TNTP["a_trips.tntp"]
CONTENT = {
    "links": [
        ("1", "1", "3", 1.5, 900, 0.15, 4),
        ("2", "3", "2", 2.5, 800, 0.2, 3),
        ("3", "2", "1", 3.5, 700, 0.15, 4),
    ],
    "demand": {("1", "2"): 10.5, ("2", "1"): 20},
    "closed": {"1", "2"},
}


@pytest.mark.parametrize(
    "change",
    [
        str,
        lambda text: text.replace(";", " "),
        lambda text: text.replace("\t", "  "),
        lambda text: text.replace("\t;", ";").replace("\n", " \r\n").encode("utf-16"),
        lambda text: text.replace("\t;", "").replace("Origin 1\n", "~ note\nORIGIN 1 "),
        lambda text: re.sub(r"~.*\n", "", text),
        lambda text: text.replace("init_node", "Init node").replace("free_flow_time", "Free Flow Time (min)"),
        lambda text: re.sub(r"(?m)^(~?\t\S+\t\S+)(\t\S+)(\t\S+\t\S+)", r"\1\3\2", text),
        lambda text: re.sub(r"(?m)(?<!> \d\d)\.", ",", text),
    ],
)
def test_layouts(folder, change):
    path = folder({name: change(text) for name, text in TNTP.items()})
    assert content(path) == CONTENT
    assert warnings_of(path) == ""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"a_net_tntp": NET.replace("\t800", "\tx")}, "a_net.tntp, row 9: capacity 'x'"),
        ({"a_net_tntp": NET[:-14]}, "a_net.tntp, row 10: has 6 values"),
        ({"a_trips_tntp": TRIPS.replace("1 : 20", "9 : 20")}, "a_trips.tntp, row 8: destination '9'"),
        ({"a_trips_tntp": TRIPS.replace("1 : 20", "1 20")}, "a_trips.tntp, row 8: cannot read '1 20'"),
        ({"a_trips_pm_tntp": TRIPS}, "several files could be the demand table"),
    ],
)
def test_faults_point_at_the_line(folder, changes, message):
    with pytest.raises(InputError, match=message):
        content(folder(TNTP, **changes))


def test_a_file_that_was_cut_off_disagrees_with_its_header(folder):
    said = warnings_of(folder(TNTP, a_net_tntp=NET.rpartition("\t2\t1\t")[0], a_trips_tntp=TRIPS[:-9]))
    assert "<NUMBER OF LINKS> is 3, but the file has 2" in said
    assert "<TOTAL OD FLOW> is 30.5, but the trips add up to 10.5" in said


def test_files_are_known_by_their_metadata(folder):
    assert content(folder({"roads.txt": NET, "morning.tntp": TRIPS})) == CONTENT


def test_replaced_links_keep_the_closed_zones(folder):
    read = content(Scenario(folder(TNTP), links={"from": [1], "to": [2], "t0": [1], "cap": [9]}))
    assert (read["links"], read["closed"]) == ([("1", "1", "2", 1, 9, 0.15, 4)], {"1", "2"})


def test_other_tables_are_found_beside_tntp_files(folder):
    scenario = Scenario(folder(TNTP, sites_csv="group,node_id,weight\njobs,2,1\n"))
    assert len(scenario.table("sites")) == 1
    assert scenario.optional("trips") is None


@pytest.mark.parametrize("name", catalogue()["sha256"])
def test_public_network_against_a_line_by_line_reading(data, name):
    path = data / "networks" / "tntp" / name
    text = next(file for file in path.iterdir() if "_net" in file.name.lower()).read_text()
    rows = [line.strip(" \t;").split("\t") for line in text.splitlines() if line.strip()[:1].isdigit()]
    figures = np.array([[float(cell.strip(" ;") or 0) for cell in row[:10]] for row in rows])
    assert len(figures) == int(re.search(r"LINKS>\s*(\d+)", text)[1])
    is_open = np.isfinite(figures[:, 4])
    figures = figures[is_open]

    scenario = Scenario(path)
    network, costs = read_network(scenario), read_costs(scenario)
    nodes = np.array(network.node_ids, dtype=float)
    lanes = figures[:, 9] if name == "GoldCoast" else 1
    capacity = np.where(figures[:, 2] > 0, figures[:, 2] * lanes, 1)
    assert np.array_equal(np.array(network.link_ids, dtype=int), np.flatnonzero(is_open) + 1)
    assert np.array_equal([nodes[network.tail], nodes[network.head]], figures[:, :2].T)
    assert np.array_equal([costs.free_flow_time, costs.alpha, costs.beta], figures[:, 4:7].T)
    assert np.array_equal(costs.capacity, capacity)
    tolls = 0 * capacity if name in ("GoldCoast", "Sydney") else figures[:, 8]
    assert np.array_equal(scenario.table("links").numbers("toll"), tolls)
    first = re.search(r"THRU NODE>\s*(\d+)", text)
    assert np.array_equal(network.through, nodes >= (int(first[1]) if first else 0))
    has_points = any("_node" in file.name.lower() for file in path.iterdir())
    assert (network.coordinates is not None and np.isfinite(network.coordinates).all()) == has_points

    for trips in path.glob("*_trips.tntp"):
        stated = float(re.search(r"FLOW>\s*(\S+)", trips.read_text())[1])
        assert scenario.table("demand").numbers("volume").sum() == pytest.approx(stated, rel=5e-6)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("SiouxFalls", 4231335.287107440), ("Barcelona", 1265654.92203176), ("Winnipeg", 827911.494629963)],
)
def test_best_known_flows_give_the_published_objective(data, name, optimum):
    path = data / "networks" / "tntp" / name
    flows = np.loadtxt(path / f"{name}_flow.tntp", skiprows=1, usecols=2)
    assert read_costs(Scenario(path)).integral(flows).sum() == pytest.approx(optimum, rel=1e-12)
