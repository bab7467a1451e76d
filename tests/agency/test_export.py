"""The vendor's file: each paid route with its amount, streets and line."""

import json

import polars as pl
import pytest

import distroute

LINKS = {
    "link_id": ["in", "bridge", "on", "ring"],
    "from_node_id": ["A", "B", "C", "B"],
    "to_node_id": ["B", "C", "D", "D"],
    "free_flow_time": [1, 2, 1, 6],
    "capacity": [900, 50, 900, 900],
    "name": ["High St", "High St", "Quay", "Ring Rd"],
    # The ring's shape runs against the link.
    "geometry": [None, None, None, "LINESTRING (8.3 50, 8.2 50.1, 8.1 50)"],
}
NODES = {"node_id": list("ABCD"), "x_coord": [8.0, 8.1, 8.2, 8.3], "y_coord": [50.0] * 4}
RING = [[8.0, 50.0], [8.1, 50.0], [8.2, 50.1], [8.3, 50.0]]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    scenario = distroute.Scenario(links=LINKS, nodes=NODES, demand={("A", "D"): 150})
    result = distroute.negotiate(scenario, currency="EUR", workers=0)
    return result.save(tmp_path_factory.mktemp("export") / "result", report=False)


def test_geojson_has_only_the_paid_route(folder, tmp_path, run):
    assert run("export", folder, tmp_path / "paid.geojson", "--table", "pair_offers").exit_code == 0
    (feature,) = json.loads((tmp_path / "paid.geojson").read_text())["features"]
    amount = distroute.load(folder).pair_offers["incentive"].max()
    expected = {"origin": "A", "destination": "D", "link_ids": "in ring", "street_names": "High St > Ring Rd"}
    assert feature["properties"].items() >= (expected | {"incentive": amount, "currency": "EUR"}).items()
    assert feature["geometry"] == {"type": "LineString", "coordinates": RING}


def test_gdal_reads_the_csv_as_lines(folder, tmp_path):
    pyogrio = pytest.importorskip("pyogrio")
    distroute.export(folder, tmp_path / "paid.csv", table="pair_offers")
    assert pyogrio.read_bounds(tmp_path / "paid.csv")[1].ravel().tolist() == [8.0, 50.0, 8.3, 50.1]


def test_links_keep_their_names_and_shapes(folder, tmp_path):
    distroute.export(distroute.load(folder), tmp_path / "links.geojson")
    ring = json.loads((tmp_path / "links.geojson").read_text())["features"][3]
    assert (ring["properties"]["name"], ring["geometry"]["coordinates"]) == ("Ring Rd", RING[1:])


def test_a_results_own_table_is_not_overwritten(folder):
    with pytest.raises(distroute.InputError, match="one of the result's own files"):
        distroute.export(folder, folder / "pair_offers.csv", table="pair_offers")


def test_edited_offers_are_not_exported(stored, tmp_path):
    path = stored / "pair_offers.csv"
    pl.read_csv(path).with_columns(pl.col("incentive") * 2).write_csv(path)
    with pytest.raises(distroute.InputError, match="distroute evaluate"):
        distroute.export(stored, tmp_path / "paid.csv", table="pair_offers")
