from pathlib import Path

import polars as pl
import pytest

import distroute
from distroute import Scenario
from tests.io.samples import GMNS, TNTP, content

DIALECTS = Path(__file__).parent / "formats" / "dialects"


def require_the_schema(tables):
    """The types, ranges and keys of GMNS 0.96."""
    link, node = tables["link"], tables["node"]
    assert link["link_id"].is_unique().all()
    assert link["directed"].dtype == pl.Boolean
    assert link["lanes"].dtype.is_integer() or link["lanes"].is_null().all()
    assert link["free_speed"].cast(pl.Float64).is_between(0, 200).all()
    assert node.select(pl.col("x_coord", "y_coord").is_finite().fill_null(False).all()).row(0) == (True, True)
    assert {*link["from_node_id"], *link["to_node_id"]} <= set(node["node_id"])
    assert set(node["zone_id"].drop_nulls()) <= set(tables["zone"]["zone_id"])
    assert set(link["geometry_id"].drop_nulls()) <= set(
        tables.get("geometry", {"geometry_id": []})["geometry_id"]
    )


@pytest.mark.parametrize("to", ["csv", "gmns"])
@pytest.mark.parametrize(
    "case", ["aequilibrae-direction", "gmns-plus-centroids", "osm2gmns-mph", "osmnx-graphml", "tntp-zip"]
)
def test_a_converted_dialect_reads_back_the_same_and_without_warnings(case, to, tmp_path):
    converted = distroute.convert(DIALECTS / case, to=to)
    if to == "gmns":
        require_the_schema(converted.tables)
    path = converted.save(tmp_path / "new", report=False)
    assert content(path) == content(DIALECTS / case)
    assert distroute.check(path).warnings == ()


def test_shapes_use_groups_and_zones_are_kept(folder, tmp_path):
    link = (
        GMNS["link.csv"].replace("allowed_uses", "allowed_uses,geometry_id").replace(",auto\n", ",motor,g\n")
    )
    source = folder(
        GMNS,
        link_csv=link.replace("2,30,1,", "2,250,1.0,"),
        node_csv=GMNS["node.csv"].replace("0.009,0,", "0.009,0,10"),
        geometry_csv='geometry_id,geometry\ng,"LINESTRING(0 0,0.004 0.001,0.009 0)"\n',
        use_group_csv='use_group,uses\nmotor,"car, truck"\n',
        zone_csv="zone_id,name\n10,West\n",
    )
    converted = distroute.convert(source, to="gmns")
    tables = converted.tables
    require_the_schema(tables)
    assert "0.004 0.001" in tables["link"]["geometry"][0]
    assert tables["use_group"].rows() == [("motor", "car, truck")]
    assert tables["node"]["zone_id"].to_list() == ["10", "10", "20", "10"]
    assert tables["zone"].select("zone_id", "name").rows() == [("10", "West"), ("20", None)]
    assert tables["demand"].rows() == [("10", "20", 50)]
    assert content(converted.save(tmp_path / "new", report=False)) == content(source)


def test_hours_become_minutes(folder):
    stated = distroute.convert(Scenario(folder(TNTP), files={"time_unit": "hour"}), to="gmns")
    assert stated.tables["link"]["VDF_fftt1"].to_list() == [90, 150, 210]
    assert "taken to be in minutes" in distroute.convert(folder(TNTP), to="gmns").warnings[0]


def test_eastern_massachusetts_is_found_to_be_in_hours(data):
    converted = distroute.convert(data / "networks" / "tntp" / "Eastern-Massachusetts", to="gmns")
    require_the_schema(converted.tables)
    assert converted.tables["link"]["VDF_fftt1"][0] == pytest.approx(0.238965 * 60)
    assert "taken to be in hours" in converted.warnings[0]
