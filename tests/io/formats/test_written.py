"""One made-up town as osm2gmns 1.0.1, OSMnx 2.1.2 and AequilibraE 1.7.2 wrote it; see written/write.py."""

import gzip
from pathlib import Path

import polars as pl
import pytest

import distroute

WRITTEN = Path(__file__).parent / "written"
# The town's west and east ends, as each tool numbers them.
ENDS = {
    "osm2gmns": (1, 8),
    "osmnx-geopackage": (1, 4),
    "osmnx-undirected": (1, 4),
    "aequilibrae": (10000, 10003),
    "aequilibrae-gmns": (10000, 10003),
}


def assigned(folder, west, east, **tables):
    """The flow and time of each link, by the coordinates of its ends."""
    demand = {(west, east): 2600, (east, west): 700}
    scenario = distroute.Scenario(folder, demand=demand, files={"lane_capacity": 1000}, **tables)
    result = distroute.assign(scenario, workers=0)
    assert [warning for warning in result.warnings if "left out" not in warning] == []
    graph = distroute.to_networkx(scenario, result)
    place = {node: (round(data["x"], 4), round(data["y"], 4)) for node, data in graph.nodes(data=True)}
    return {
        (place[tail], place[head], name): data[name]
        for tail, head, data in graph.edges(data=True)
        for name in ("flow", "time")
    }


@pytest.mark.parametrize("tool", ENDS)
def test_each_tool_gives_the_assignment_of_the_graphml(tool, tmp_path):
    folder, tables = WRITTEN / tool, {}
    if (packed := folder / "town.gpkg.gz").exists():
        folder = tmp_path
        (folder / "town.gpkg").write_bytes(gzip.decompress(packed.read_bytes()))
    if tool.startswith("aequilibrae"):
        # It measures on the ellipsoid, and the others on a sphere. Give it the lengths of osm2gmns.
        lengths = dict(
            pl.read_csv(WRITTEN / "osm2gmns" / "link.csv").select("osm_way_id", "length").iter_rows()
        )
        meters = pl.col("osm_id").replace_strict(lengths)
        links = pl.read_csv(next(folder.glob("link*.csv")))
        tables["links"] = links.with_columns(
            **{"length": meters / 1000} if "gmns" in tool else {"distance": meters}
        )
    expected = assigned(WRITTEN / "osmnx", 1, 4)
    assert len(expected) == 2 * 13
    assert assigned(folder, *ENDS[tool], **tables) == pytest.approx(expected, rel=2e-5)
