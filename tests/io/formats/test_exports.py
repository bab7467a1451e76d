"""Links as MATSim and Visum export them, columns that are there twice, and GIS features of every shape."""

import gzip
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import distroute
from distroute import InputError, Scenario
from distroute.io.network_reader import read_network
from distroute.io.units import crs_named
from tests.io.samples import CONTENT, LINKS, content, warnings_of

FAULTS = Path(__file__).parents[1] / "faults"
OUTPUT_LINKS = """link;from_node;to_node;length;freespeed;capacity;lanes;modes;vol_car;geometry
a;1;2;1200.0;10.0;2000.0;2.0;car,ride;350;LINESTRING (0 0, 1200 0)
pt_1;1;2;1200.0;Infinity;9999.0;1.0;pt;0;LINESTRING (0 0, 1200 0)
"""


def test_matsims_output_links_are_in_meters_and_whole_links(folder):
    path = folder({"berlin.output_links.csv.gz": gzip.compress(OUTPUT_LINKS.encode())})
    assert content(path)["links"] == [("a", "1", "2", 2, 2000, 0.15, 4)]
    checked = distroute.check(path)
    assert (checked.dialect, checked.warnings) == ("MATSim", ())


def test_a_speed_that_is_spelt_otherwise_is_not_matsims(folder):
    assert distroute.check(folder({"links.csv": OUTPUT_LINKS.upper()})).dialect == "MATSim"
    links = "link,from_node,to_node,length,Free Speed,capacity,lanes\na,1,2,1,30,900,2\n"
    assert distroute.check(folder({"links.csv": links})).dialect == "GMNS"


def test_matsims_projection_and_turn_bans():
    result = distroute.negotiate(FAULTS / "matsim-crs", radio={"technology": "802.11p"}, users=20, workers=0)
    assert result.link_flows.filter(link_id="b")["flow"].item() == 0
    assert distroute.check(FAULTS / "matsim-crs").coordinate_unit == "meter"


@pytest.mark.parametrize(
    ("name", "point", "degrees"),
    [  # the false origin of each projection, as MATSim defines it
        ("DHDN_GK4", (4_500_000, 5_818_000), (12, 52.5)),
        ("WGS84_UTM33N", (500_000, 0), (15, 0)),
        ("WGS84_UTM35S", (500_000, 10_000_000), (27, 0)),
        ("NAD83_UTM17N", (500_000, 0), (-81, 0)),
        ("CH1903_LV03_Plus", (2_600_000, 1_200_000), (7.44, 46.95)),
        ("CH1903_LV03_GT", (600_000, 200_000), (7.44, 46.95)),
        ("DHDN_SoldnerBerlin", (40_000, 10_000), (13.63, 52.42)),
        ("WGS84_SVY21", (28_002, 38_745), (103.83, 1.37)),
        ("SA_Lo19", (0, 0), (19, 0)),
        ("WGS84_SA_Albers", (0, 0), (24, 0)),
    ],
)
def test_matsims_names_of_projections(name, point, degrees):
    transformer = pytest.importorskip("pyproj").Transformer.from_crs(crs_named(name), 4326, always_xy=True)
    assert transformer.transform(*point) == pytest.approx(degrees, abs=0.01)


def test_a_ban_of_several_links_in_a_row_is_warned_of(folder):
    files = {path.name: path.read_text() for path in (FAULTS / "matsim-crs").iterdir()}
    path = folder(files, network_xml=files["network.xml"].replace('[["b"]]', '[["c","d"]],"bike":[["b"]]'))
    assert read_network(Scenario(path)).banned_turns is None
    assert "1 ban of disallowedNextLinks (rows 6) cannot be obeyed" in warnings_of(path)


@pytest.mark.parametrize(
    "text",
    [
        "NO,FROMNODENO,TONODENO,TSYSSET,LENGTH,V0PRT,CAPPRT,NUMLANES,R_NO,R_TSYSSET,R_LENGTH,R_V0PRT,R_CAPPRT\n"
        '7,1,2,"B,C",1.5km,60km/h,1800,2,7,C,1500m,30km/h,900\n8,2,3,,1km,50km/h,0,0,8,C,1km,0km/h,0\n',
        "$VISION\n* Tabelle: Strecken\n$STRECKE:NR;VONKNOTNR;NACHKNOTNR;VSYSSET;LAENGE;V0IV;KAPIV\n"
        "7;1;2;B,P;1,500km;60km/h;1800\n7;2;1;P;1,5km;30km/h;900\n8;2;3;;1km;50km/h;0\n",
        "NO,FROMNODENO,TONODENO,LENGTH,V0PRT,CAPPRT\n7,1,2,1.5mi,60mph,1800\n7,2,1,1.5mi,30mph,900\n",
        "NO,FROMNODENO,TONODENO,LENGTH,V0PRT,CAPPRT\n7,1,2,1.5,60,1800\n7,2,1,1.5,30,900\n",
    ],
)
def test_visums_links(folder, text):
    path = folder({"links.csv": text})
    assert content(path)["links"] == [
        ("7", "1", "2", 1.5, 1800, 0.15, 4),
        ("7-reverse", "2", "1", 3, 900, 0.15, 4),
    ]
    said = "".join(distroute.check(path).warnings)
    assert "Visum keeps its delay functions" in said
    assert "not used" not in said


def test_visums_own_files_are_named(folder):
    with pytest.raises(InputError, match=r"town\.net: Visum's own files are not read; export its links"):
        content(folder({"town.net": "$VISION\n"}))


def with_columns(**columns):
    links = pl.read_csv(LINKS.encode(), infer_schema=False).rename({"bpr_alpha": "alpha"})
    return links.with_columns(**columns).write_csv()


@pytest.mark.parametrize(
    "twin",
    [
        {"b": pl.col("alpha") + "00"},
        {"cap": pl.col("capacity")},
        {"Capacity": pl.col("capacity")},
        {"from": pl.col("from_node_id"), "fftt": pl.col("free_flow_time")},
    ],
)
def test_twin_columns_that_agree_need_no_settling(folder, twin):
    path = folder(links_csv=with_columns(**twin))
    assert (content(path), warnings_of(path)) == (CONTENT, "")


def test_twins_that_differ_in_one_cell_or_in_their_unit_do(folder):
    with pytest.raises(InputError, match="'alpha', 'b' could each be bpr_alpha"):
        content(folder(links_csv=with_columns(b=pl.col("alpha").replace("0.5", None))))
    assert "'cap' is not used" in warnings_of(folder(links_csv=with_columns(cap=pl.lit(1200))))
    times = "from,to,capacity,fftt (min),t0 (h)\na,b,900,1,1\n"
    with pytest.raises(InputError, match="could each be free_flow_time"):
        content(folder({"links.csv": times}))


def test_a_link_in_a_geometry_collection_is_read():
    assert distroute.assign(FAULTS / "geometry-collection", workers=0).link_flows.height == 78


def feature(kind, coordinates, **properties):
    geometry = {"type": kind, "geometries" if kind == "GeometryCollection" else "coordinates": coordinates}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


@pytest.mark.parametrize("suffix", ["geojson", "gpkg"])
def test_no_feature_is_dropped_without_a_word(folder, suffix):
    line, ring = [[0, 0], [1, 1]], [[[0, 0], [1, 0], [1, 1], [0, 0]]]
    parts = [
        {"type": "Polygon", "coordinates": ring},
        {"type": "LineString", "coordinates": [[1, 1], [2, 3]]},
    ]
    figures = {"free_flow_time": 1.0, "capacity": 900.0}
    features = [
        feature("LineString", line, link_id="line", a="1", b="2", **figures),
        feature("Polygon", ring, name="a park"),
        feature("GeometryCollection", parts, link_id="collection", a="2", b="3", **figures),
        feature("Polygon", ring, link_id="band", a="3", b="1", **figures),
        feature("Point", [0, 0], link_id="dot", a="1", b="3", **figures),
    ]
    path = folder({"links.geojson": json.dumps({"type": "FeatureCollection", "features": features})})
    if suffix == "gpkg":
        raw = pytest.importorskip("pyogrio.raw")
        meta, _, shapes, columns = raw.read(path / "links.geojson")
        (path / "links.geojson").unlink()
        options = {"geometry_type": "Unknown", "crs": "EPSG:4326"}
        raw.write(path / "links.gpkg", shapes, columns, meta["fields"], layer="links", **options)
        raw.write(path / "links.gpkg", shapes[:1], [np.array([1])], ["id"], layer="closures", **options)
        assert "the layer 'closures' of links.gpkg is not read" in warnings_of(path)
    assert [link[0] for link in content(path)["links"]] == ["line", "collection", "band", "dot"]
    assert Scenario(path).table("links").text("geometry")[1] == "LINESTRING (1.0 1.0, 2.0 3.0)"
    assert "left out 1 feature (number 2)" in warnings_of(path)
