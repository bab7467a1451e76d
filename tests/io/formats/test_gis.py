import json
import struct
import sys

import numpy as np
import pyogrio.raw
import pytest

import distroute
from distroute import InputError, Scenario
from tests.io.samples import content

POINTS = {"a": (500_000.0, 5_500_000.0), "b": (501_000.0, 5_500_000.0), "c": (501_000.0, 5_502_000.0)}
LINES = [[POINTS["a"], (500_500.0, 5_500_100.0), POINTS["b"]], [POINTS["b"], POINTS["c"]]]
LINKS = {
    "link_id": ["ab", "bc"],
    "from_node_id": ["a", "b"],
    "to_node_id": ["b", "c"],
    "free_flow_time": [1.5, 2.0],
    "capacity": [900, 800],
    "background_flow": [10.0, np.nan],
}
EXPECTED = [("ab", "a", "b", 1.5, 900, 0.15, 4), ("bc", "b", "c", 2, 800, 0.15, 4)]
pytestmark = pytest.mark.filterwarnings("ignore:Normalized/laundered field name")


def write_layer(path, columns, shapes, layer=None):
    is_line = isinstance(shapes[0], list)
    heads = [
        struct.pack("<BII", 1, 2, len(shape)) if is_line else struct.pack("<BI", 1, 1) for shape in shapes
    ]
    binary = np.array(
        [head + np.array(shape).tobytes() for head, shape in zip(heads, shapes, strict=True)], object
    )
    cells = [np.array(values, object if isinstance(values[0], str) else None) for values in columns.values()]
    kind = "LineString" if is_line else "Point"
    pyogrio.raw.write(
        str(path), binary, cells, list(columns), layer=layer, geometry_type=kind, crs="EPSG:32632"
    )


def write_network(folder, suffix, links=LINKS):
    together = suffix == "gpkg"
    write_layer(
        folder / f"{'town' if together else 'links'}.{suffix}", links, LINES, "roads" if together else None
    )
    nodes = {"node_id": list(POINTS)}
    write_layer(
        folder / f"{'town' if together else 'nodes'}.{suffix}",
        nodes,
        list(POINTS.values()),
        "junctions" if together else None,
    )
    return Scenario(folder, demand={("a", "c"): 100})


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
def test_links_and_nodes_come_from_gis_files(tmp_path, suffix):
    scenario = write_network(tmp_path, suffix)
    assert content(scenario)["links"] == EXPECTED
    assert scenario.table("links").numbers("background_flow", default=0).tolist() == [10, 0]
    assert scenario.table("nodes").numbers("y_coord").tolist() == [y for _, y in POINTS.values()]
    assert (scenario.layout.units.crs, scenario.notes) == ("EPSG:32632", [])


def test_lines_without_ids_end_at_the_points_that_they_touch(tmp_path):
    links = {name: values for name, values in LINKS.items() if "node" not in name}
    assert content(write_network(tmp_path, "gpkg", links))["links"] == EXPECTED
    astray = {"node_id": ["a", "b"], "x": [500_000, 501_000], "y": [5_500_000] * 2}
    with pytest.raises(InputError, match=r"row 2: geometry .* ends at no point of the nodes table"):
        content(Scenario(tmp_path, nodes=astray))


def test_geojson_is_written_in_longitude_and_latitude(tmp_path, monkeypatch):
    write_layer(tmp_path / "links.shp", LINKS, LINES)  # the nodes lie at the ends of the lines
    scenario = Scenario(tmp_path, demand={("a", "c"): 100})
    result, file = distroute.assign(scenario, workers=0), tmp_path / "flows.geojson"
    assert distroute.export(result, file, scenario=scenario) == ()
    layer = json.loads(file.read_text())
    line = layer["features"][0]["geometry"]["coordinates"]
    # Zone 32's meridian is 9 E, and 5,500 km / 0.9996 along it from the equator is 49.6525 N.
    assert ("crs" in layer, len(line), line[0]) == (False, 3, pytest.approx([9, 49.6525], abs=1e-4))

    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert "distroute[gis]" in distroute.export(result, file, scenario=scenario)[0]
    assert json.loads(file.read_text())["crs"]["properties"]["name"].endswith(":32632")


def test_gis_files_that_cannot_be_read_say_why(tmp_path, monkeypatch):
    (tmp_path / "links.gpkg").write_text("link_id,from,to\n")
    with pytest.raises(InputError, match="not a GeoPackage"):
        content(tmp_path)
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(InputError, match=r"pip install 'distroute\[gis\]'"):
        content(tmp_path)


def test_a_network_file_that_is_refused_has_each_column_reported_once(tmp_path):
    figures = dict.fromkeys(("direction", "capacity_ab", "capacity_ba", "b", "toll_class"), (1, 1))
    figures["alpha"] = (1, 2)
    write_network(tmp_path, "gpkg", LINKS | figures)
    result = distroute.check(tmp_path)
    assert any("columns.bpr_alpha" in str(problem) for problem in result.problems.rows())
    assert len(result.warnings) == len(set(result.warnings)) > 0
