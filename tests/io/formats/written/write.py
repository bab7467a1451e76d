"""Make up a small town, and have osm2gmns, OSMnx and AequilibraE write its network. Nothing is downloaded.

Run it where those three are installed; AequilibraE also needs SpatiaLite.
"""

import gzip
import shutil
import tempfile
from pathlib import Path

import osm2gmns
import osmnx
import pandas as pd
from aequilibrae import Project
from aequilibrae.project.network.osm.osm_builder import OSMBuilder
from shapely import box

HERE = Path(__file__).parent
NODES = {  # hundredths of a degree from 10 E, 50 N
    1: (0, 0), 2: (1, 0), 3: (3, 0), 4: (4, 0), 5: (1, 1), 6: (3, 1), 7: (1, -1), 8: (3, -1), 9: (2, 1.3),
    10: (2, 0.1),
}  # fmt: skip
WAYS = [
    ([1, 2], {"highway": "primary", "lanes": "4", "maxspeed": "60"}),
    ([2, 5], {"highway": "secondary", "lanes": "2", "maxspeed": "50"}),
    ([5, 9, 6], {"highway": "primary", "lanes": "4", "maxspeed": "70"}),
    ([6, 3], {"highway": "tertiary", "lanes": "2", "maxspeed": "50"}),
    ([2, 7], {"highway": "secondary", "lanes": "2", "maxspeed": "50", "oneway": "yes"}),
    ([7, 8], {"highway": "tertiary", "lanes": "1", "maxspeed": "60", "oneway": "yes"}),
    ([8, 3], {"highway": "secondary", "lanes": "2", "maxspeed": "50", "oneway": "yes"}),
    ([3, 4], {"highway": "primary", "lanes": "4", "maxspeed": "60"}),
    ([2, 10, 3], {"highway": "footway"}),
]


def write_map(path):
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', '<osm version="0.6">']
    for node, (x, y) in NODES.items():
        lines.append(f'<node id="{node}" version="1" lat="{50 + y / 100:.4f}" lon="{10 + x / 100:.4f}"/>')
    for number, (nodes, tags) in enumerate(WAYS, 101):
        inside = [f'<nd ref="{node}"/>' for node in nodes] + [
            f'<tag k="{k}" v="{v}"/>' for k, v in tags.items()
        ]
        lines.append(f'<way id="{number}" version="1">{"".join(inside)}</way>')
    path.write_text("\n".join([*lines, "</osm>", ""]))


def fresh(name):
    shutil.rmtree(HERE / name, ignore_errors=True)
    (HERE / name).mkdir()
    return HERE / name


def with_osm2gmns(path):
    net = osm2gmns.getNetFromFile(str(path), mode_types=["auto", "walk"])
    lane = dict.fromkeys(("primary", "secondary", "tertiary", "footway"), 1000)
    osm2gmns.fillLinkAttributesWithDefaultValues(net, default_capacity=True, default_capacity_dict=lane)
    osm2gmns.outputNetToCSV(net, str(fresh("osm2gmns")))


def with_osmnx(path):
    graph = osmnx.simplify_graph(osmnx.graph_from_xml(path, simplify=False), edge_attrs_differ=["osmid"])
    osmnx.save_graphml(graph, fresh("osmnx") / "town.graphml")
    for name, directed in (("osmnx-geopackage", True), ("osmnx-undirected", False)):
        file = fresh(name) / "town.gpkg"
        osmnx.save_graph_geopackage(graph, file, directed=directed)
        file.with_suffix(".gpkg.gz").write_bytes(gzip.compress(file.read_bytes(), mtime=0))  # mostly zeros
        file.unlink()


def with_aequilibrae():
    nodes = [{"osm_id": node, "lon": 10 + x / 100, "lat": 50 + y / 100} for node, (x, y) in NODES.items()]
    ways = [{"osm_id": number, "nodes": way, "tags": tags} for number, (way, tags) in enumerate(WAYS, 101)]
    with tempfile.TemporaryDirectory() as folder:
        project = Project()
        project.new(f"{folder}/town")
        data = {
            "nodes": pd.DataFrame(nodes).assign(is_centroid=0, modes="", link_types=""),
            "links": pd.DataFrame(ways),
        }
        with project.db_connection as database:  # as create_from_osm does before it downloads
            for table in ("links", "nodes"):
                database.execute(f"alter table {table} add column osm_id integer")
        OSMBuilder(data, project=project, model_area=box(9, 49, 11, 51), clean=False).doWork()
        project.network.export_to_gmns(str(fresh("aequilibrae-gmns")))
        tables = fresh("aequilibrae")
        project.network.links.data.to_csv(tables / "links.csv", index=False)
        project.network.nodes.data.to_csv(tables / "nodes.csv", index=False)
        project.close()


if __name__ == "__main__":
    write_map(HERE / "town.osm")
    with_osm2gmns(HERE / "town.osm")
    with_osmnx(HERE / "town.osm")
    with_aequilibrae()
