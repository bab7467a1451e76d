"""`check`, `convert` and `export`."""

import csv
import json

import networkx as nx
import numpy as np
import openmatrix
import pytest

import distroute
from distroute import InputError, Scenario
from tests.io.samples import CONTENT, DEMAND, FILES, GMNS, LINKS, TNTP, content


def test_check_finds_every_problem_once_with_its_row(folder, run):
    path = folder(
        links_csv=LINKS.replace("6.5", "fast").replace(",1200,", ",0,").replace("12.125", "")
        + "02,b,b,-1,1,1,1\n",
        demand_csv=DEMAND + "b,nowhere,1\nb,007,-4\n,b,1\n",
        users_csv="user_id,origin,destination,alpha,beta\n1,b,007,1,1\n1,b,007,x,1\n",
        routes_csv="route_id,origin,destination,link_ids\n"
        "1,b,007,77\n2,Zürich,007,01 03\n3,b,007,03\n4,b,007,\n",
        scenario_toml="[assign]\ngab = 1\n[asign]\n",
    )
    outcome = run("check", path, "--json")
    summary = json.loads(outcome.stdout)
    assert outcome.exit_code == 2
    assert sorted((p["file"], p["row"], p["column"]) for p in summary["problems"] if p["row"]) == [
        ("demand.csv", 5, "destination"),
        ("demand.csv", 6, "volume"),
        ("demand.csv", 7, "origin"),
        ("links.csv", 2, "free_flow_time"),
        ("links.csv", 3, "capacity"),
        ("links.csv", 4, "free_flow_time"),
        ("links.csv", 6, "free_flow_time"),
        ("links.csv", 6, "link_id"),
        ("routes.csv", 2, "link_ids"),
        ("routes.csv", 3, "link_ids"),
        ("routes.csv", 4, "origin"),
        ("routes.csv", 5, "link_ids"),
        ("users.csv", 3, "alpha"),
        ("users.csv", 3, "user_id"),
    ]
    assert "did you mean 'gap'" in outcome.stderr
    assert "'asign' is no command's table" in outcome.stderr


def test_check_goes_on_past_a_repeated_node_and_leaves_text_columns_alone(folder):
    checked = distroute.check(folder(nodes_csv="node_id,weight\nb,heavy\nb,light\n007,\nZürich,\n"))
    assert checked.problems.select("file", "row", "column").rows() == [("nodes.csv", 3, "node_id")]
    assert checked.pairs == 3


def test_check_says_how_a_sound_scenario_was_read(folder, run):
    outcome = run("check", folder(GMNS), "--speed-unit", "mph")
    assert outcome.exit_code == 0
    assert "lengths in kilometers and speeds in mph" in outcome.stdout


def test_check_escapes_the_users_text(folder, run, tmp_path):
    run("check", folder(demand_csv=DEMAND + "<script>,b,1\n"), "--out", tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;script&gt;" in page
    assert page.count("<script>") == page.count("</script>")  # only the page's own


def test_munich_is_reported(data):
    path = data / "networks" / "tntp" / "Munich"
    checked = distroute.check(path)
    assert (checked.exit_code, checked.unreachable_pairs) == (2, 12862)
    assert any("97 links" in warning and "infinite" in warning for warning in checked.warnings)
    assert distroute.check(path, infinite_time=0).exit_code == 0


def test_every_reference_case_passes_the_check(data):
    for links in (data / "cases").glob("*/*/links.csv"):
        assert distroute.check(links.parent).problems.rows() == []


@pytest.mark.parametrize("to", ["csv", "gmns"])
@pytest.mark.parametrize(
    ("files", "table_format"), [(FILES, "csv"), (TNTP, "csv"), (GMNS, "csv"), (TNTP, "parquet")]
)
def test_convert_keeps_the_content(folder, run, tmp_path, files, table_format, to):
    path = folder(files)
    outcome = run("convert", path, "--to", to, "--out", tmp_path / "out", "--table-format", table_format)
    assert outcome.exit_code == 0
    assert content(tmp_path / "out") == content(path)


def test_convert_cleans_the_numbers_and_carries_the_rest(folder, tmp_path):
    path = folder(
        {"links.csv": "A;B;t0;cap;slope;code;polynomial\n1;2;1,5;1.200;0,25;007;\n2;1;;;1,5;08;1,5 0,25\n"},
        trucks_csv=";1;2\n1;0;2,5\n2;0;0\n",
        scenario_toml='[files]\ndecimal = ","\n'
        '[assign.classes]\nhgv.demand = "trucks"\nb.demand = "trucks.csv"\n',
    )
    out = distroute.convert(path).save(tmp_path / "out")
    assert (out / "links.csv").read_text().splitlines()[1:] == [
        "1,2,1.5,1200.0,0.25,007,,1",
        "2,1,,,1.5,08,1.5 0.25,2",
    ]
    assert (out / "trucks.csv").read_text() == "origin,destination,volume\n1,2,2.5\n"
    assert "o_zone_id" in distroute.convert(path, to="gmns").tables["trucks"].columns
    assert "decimal" not in (out / "scenario.toml").read_text()
    assert "hgv" in (out / "scenario.toml").read_text()


def test_converted_gmns_holds_for_a_reader_that_knows_only_the_standard(folder):
    tables = distroute.convert(folder(TNTP), to="gmns", length_unit="km").tables
    standard = tables["link"].drop("VDF_fftt1", "VDF_cap1")
    times = [row[3:5] for row in content({"links": standard, "config": tables["config"]})["links"]]
    assert np.allclose(times, [(1.5, 900), (2.5, 800), (3.5, 700)], rtol=1e-14)


def test_convert_never_replaces_its_input(folder, run):
    path = folder()
    assert run("convert", path, "--out", path).exit_code == 2
    assert content(path) == CONTENT


def test_sioux_falls_has_one_equilibrium_in_every_format(data, tmp_path):
    source = data / "networks" / "tntp" / "SiouxFalls"
    copies = [distroute.convert(source, to=to).save(tmp_path / to) for to in ("csv", "gmns")]
    published = np.loadtxt(source / "SiouxFalls_flow.tntp", skiprows=1, usecols=2)
    for path in (source, data / "networks" / "gmns" / "sioux_falls_path4gmns", *copies):
        flows = distroute.assign(path, gap=1e-12, workers=0).link_flows["flow"].to_numpy()
        assert np.abs(flows - published).max() < 1e-4


@pytest.mark.parametrize("table_format", ["csv", "parquet"])
def test_export_of_a_stored_result(folder, run, tmp_path, table_format):
    shapes = ["geometry", '"LINESTRING (8.75 47.5, 8.6 47.4, 8.5 47.25)"', "", "", ""]
    path = folder(
        links_csv="\n".join(f"{line},{shape}" for line, shape in zip(LINKS.splitlines(), shapes, strict=True))
    )
    result = distroute.assign(path, workers=0)
    out = result.save(tmp_path / "out", table_format=table_format)
    assert run("export", out, tmp_path / "own.geojson").exit_code == 0
    assert run("export", out, tmp_path / "flows.geojson", "--scenario", path).exit_code == 0
    assert (tmp_path / "own.geojson").read_text() == (tmp_path / "flows.geojson").read_text()
    features = json.loads((tmp_path / "flows.geojson").read_text())["features"]
    assert [f["properties"]["link_id"] for f in features] == [link[0] for link in CONTENT["links"]]
    assert [f["properties"]["flow"] for f in features] == result.link_flows["flow"].to_list()
    assert features[0]["geometry"]["coordinates"] == [[8.5, 47.25], [8.6, 47.4], [8.75, 47.5]]
    assert features[1]["geometry"]["coordinates"] == [[8.75, 47.5], [9, 47.125]]

    assert run("export", out, tmp_path / "skims.omx").exit_code == 0
    with openmatrix.open_file(str(tmp_path / "skims.omx")) as file:
        place = {zone.decode(): index for index, zone in enumerate(file.lookup["zone"][()])}
        for row in result.skims.iter_rows(named=True):
            assert file["time"][place[row["origin"]], place[row["destination"]]] == row["time"]


def test_export_names_gmns_zones_and_follows_their_shapes(folder, tmp_path):
    link = (
        GMNS["link.csv"].replace("allowed_uses", "allowed_uses,geometry_id").replace(",auto\n", ",auto,g\n")
    )
    geometry = 'geometry_id,geometry\ng,"LINESTRING(0 0,0.004 0.001,0.009 0)"\n'
    result = distroute.assign(folder(GMNS, link_csv=link, geometry_csv=geometry), workers=0)
    distroute.export(result, tmp_path / "skims.omx")
    with openmatrix.open_file(str(tmp_path / "skims.omx")) as file:
        assert file.mapping("zone") == {10: 0, 20: 1}
    distroute.export(result, tmp_path / "flows.geojson")
    layer = json.loads((tmp_path / "flows.geojson").read_text())
    assert layer["features"][2]["geometry"]["coordinates"] == [[0.009, 0], [0.004, 0.001], [0, 0]]


def omx(path, lookups, **matrices):
    with openmatrix.open_file(str(path / "am.omx"), "w") as file:
        for name, values in matrices.items():
            file[name] = np.array(values, dtype=float)
        for name, labels in lookups.items():
            file.lookup.create_dataset(name, data=labels)
    return path


def test_omx_demand_is_matched_by_label(folder):
    trips = [[0, 20, 0], [10.5, 0, 0], [0, 0, 0]]
    path = omx(folder(TNTP, a_trips_tntp=None), {"NO": [2, 1, 4071]}, cars=trips)
    assert content(path) == content(folder(TNTP))


def test_omx_asks_which_matrix_and_lookup(folder, run, tmp_path):
    lookups = {"NO": [2, 1], "name": [b"x", b"y"]}
    path = omx(folder(TNTP, a_trips_tntp=None), lookups, cars=[[0, 20], [10.5, 0]], vans=[[0, 1], [2, 0]])
    with pytest.raises(InputError, match=r"which matrix is meant\? It has cars, vans; set matrix"):
        content(path)
    with pytest.raises(InputError, match="which lookup"):
        content(Scenario(path, files={"matrix": "vans"}))
    (tmp_path / "my.toml").write_text('[files]\nmatrix = "vans"\nlookup = "NO"\n')
    assert json.loads(run("check", path, "--config", tmp_path / "my.toml", "--json").stdout)["demand"] == 3


def test_networkx_out_and_in(folder):
    result = distroute.assign(folder(), workers=0)
    graph = distroute.to_networkx(folder(), result)
    assert nx.shortest_path_length(graph, "Zürich", "007", weight="free_flow_time") == 10.5
    assert graph.edges["b", "007", "02"]["flow"] == result.link_flows["flow"][1]
    assert (graph.nodes["b"]["x"], graph.nodes["b"]["y"]) == (8.75, 47.5)
    back = content(Scenario(graph, demand=CONTENT["demand"]))
    assert (sorted(back["links"]), back["demand"]) == (CONTENT["links"], CONTENT["demand"])


def test_an_undirected_graph_runs_both_ways():
    graph = nx.grid_2d_graph(2, 3)
    nx.set_edge_attributes(graph, 2.0, "free_flow_time")
    nx.set_edge_attributes(graph, 100, "capacity")
    read = content(Scenario(graph, demand={((0, 0), (1, 2)): 5}))
    assert {link[1:3] for link in read["links"]} == {(str(a), str(b)) for a, b in graph.to_directed().edges}
    assert read["demand"] == {("(0, 0)", "(1, 2)"): 5}


def test_an_osmnx_graph():
    graph = nx.MultiDiGraph(crs="epsg:4326")
    graph.add_nodes_from([(10**10, {"x": 8.0, "y": 47.0}), (2, {"x": 8.01, "y": 47.0})])
    way = {"osmid": [1, 2], "highway": ["primary", "secondary"], "length": 1609.344}
    graph.add_edge(10**10, 2, **way, maxspeed=["30 mph", "40 mph"], lanes="4", oneway=False)
    graph.add_edge(10**10, 2, **way, travel_time=90.0, lanes="3", oneway=True)
    graph.add_edge(2, 10**10, osmid=3, highway="residential", length=500.0, maxspeed="signals")
    assert [link[:1] + link[3:5] for link in content(graph)["links"]] == [
        ("10000000000-2-0", pytest.approx(2), 3000),
        ("10000000000-2-1", 1.5, 4500),
        ("2-10000000000-0", 1, 600),
    ]


def test_a_result_holds_no_live_formula_and_its_ids_come_back(folder, tmp_path):
    path = folder(
        {name: text.replace("Zürich", "=1+1").replace("02,", "@x,") for name, text in FILES.items()}
    )
    out = distroute.assign(path, workers=0).save(tmp_path / "out")
    for table in out.glob("*.csv"):
        cells = [cell for row in csv.reader(table.read_text().splitlines()) for cell in row]
        assert not [cell for cell in cells if cell.startswith(("=", "@"))]
    assert distroute.to_networkx(path, out).edges["b", "007", "@x"]["flow"] > 0
