"""Every column is used, known to be harmless, or reported."""

import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import polars as pl
import pytest

import distroute
from distroute import InputError, Scenario
from distroute.assignment.reading import read_study
from distroute.assignment.settings import AssignSettings
from distroute.io.account import account
from tests.io.samples import CONTENT, GMNS, LINKS, TNTP, content, warnings_of

FORMATS, EXAMPLES = Path(__file__).parent / "formats", Path(__file__).parents[2] / "examples"
SAMPLES = [
    *(FORMATS / "written" / name for name in ("osm2gmns", "aequilibrae", "aequilibrae-gmns")),
    *(
        FORMATS / "dialects" / name
        for name in ("gmns-plus-centroids", "gmns-nan", "osm2gmns-mph", "aequilibrae-direction")
    ),
    FORMATS / "dialects" / "osmnx-graphml",
    EXAMPLES / "braess",
]


def with_column(table, name, values):
    return pl.read_csv(table.encode(), infer_schema=False).with_columns(pl.Series(name, values)).write_csv()


def outcome(path):
    """All that an assignment depends on, and each column's status. A refusal is an outcome too."""
    scenario = Scenario(path, files={"lane_capacity": 1000})
    try:
        study = read_study(scenario, AssignSettings(toll_weight=1))
    except InputError:
        return None, {}
    network, costs, users = study.problem.network, study.problem.costs, study.problem.classes[0]
    parts = [*vars(costs).values(), network.tail, network.head, network.through, network.coordinates]
    parts += [network.link_ids, network.node_ids, study.length, study.toll, *vars(users.demand).values()]
    statuses = {(entry.file, entry.column): entry.status for entry in account(scenario.reading)}
    return repr([np.asarray(part).tolist() for part in parts]), statuses


def changes(cells, random):
    """Other values for a column: scaled figures, or words and flags that mean something somewhere."""
    numbers = cells.cast(pl.Float64, strict=False).fill_nan(None).fill_null(1)
    yield (numbers * random.uniform(1.1, 1.3, len(cells)) + 0.01).cast(pl.String)
    yield cells.reverse()
    for word in ("0", "1", "centroid", "footway", "60 mph", "POINT (10 50)"):
        yield cells.clone().scatter(int(random.integers(len(cells))), word)
        yield pl.Series([word] * len(cells))


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_column_changes_the_outcome_exactly_if_it_is_listed_as_used(sample, tmp_path):
    path, random = shutil.copytree(sample, tmp_path / "copy"), np.random.default_rng(0)
    if (file := path / "network.graphml").exists():  # as a table, whose columns are easier to change
        edges = nx.read_graphml(file).edges(data=True)
        pl.DataFrame([{"u": u, "v": v, **data} for u, v, data in edges]).drop("id", strict=False).write_csv(
            path / "links.csv"
        )
    if not (path / "demand.csv").exists():
        first, *_, last = pl.read_csv(next(path.glob("node*.csv")))["node_id"]
        (path / "demand.csv").write_text(f"origin,destination,volume\n{first},{last},100\n")
    before, statuses = outcome(path)
    for file in [*path.glob("link*.csv"), *path.glob("node*.csv"), path / "demand.csv"]:
        frame = pl.read_csv(file, infer_schema=False)
        for column in frame.columns:
            status, moved = statuses[file.name, column], False
            for count, cells in enumerate(changes(frame[column], random)):
                frame.with_columns(cells.alias(column)).write_csv(file)
                after, now = outcome(path)
                moved = after != before
                if moved or (status != "used" and count == 1):
                    break
            if status == "used":
                assert moved, column
            elif moved and after is not None:
                assert now[file.name, column] == "used", column
        frame.write_csv(file)


@pytest.mark.parametrize(
    ("name", "values", "topic"),
    [
        ("signalDelay_s", [5, 0, 0, 0], "time"),
        ("V0PRT", [50, 50, 30, 30], "time"),
        ("CAP_PM", [900, 900, 900, 900], "capacity"),
        ("Kapazität", [900, 900, 900, 900], "capacity"),
        ("lanes", [1, 2, 1, 1], "capacity"),
        ("oneway", [0, 0, 0, 0], "direction"),
        ("DIR", [0, 1, 0, 1], "direction"),
        ("is_closed", [0, 1, 0, 0], "access"),
        ("allowed_uses", ["auto", "walk", "auto", "auto"], "access"),
        ("kind", ["road", "footway", "road", "road"], "access"),
        ("link_type_name", ["primary", "cycleway", "primary", "primary"], "access"),
        ("link_type", ["road", "rail", "road", "road"], "access"),
        ("in_service", [1, 0, 1, 1], "access"),
        ("build_year", [1990, 2045, 1990, 1990], "access"),
        ("vmax", [50, 30, 50, 50], "time"),
        ("TOLL_SOV", [0, 2, 0, 0], "tolls"),
        ("preload_pce", [0, 100, 0, 0], "background flow"),
    ],
)
def test_a_telling_column_is_named(folder, name, values, topic):
    path = folder(links_csv=with_column(LINKS, name, values))
    assert f"links.csv: {name!r} is not used, but may bear on {topic}" in warnings_of(path)
    assert warnings_of(Scenario(path, files={"ignore": [name]})) == ""


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("street_name", ["Toll Road", "footway", "a", "b"]),
        ("facility_type_name", ["Toll Road", "primary", "a", "b"]),
        ("toll_2030", [0, 0, 0, 0]),
        ("obs_volume", [1, 2, 3, 4]),
        ("county", ["a", "b", "c", "d"]),
        ("lanes", [1, 1, 1, 1]),
        ("allowed_uses", ["auto", "car;bus", None, "all"]),
    ],
)
def test_a_column_without_bearing_is_only_listed(folder, name, values):
    checked = distroute.check(folder(links_csv=with_column(LINKS, name, values)))
    assert checked.warnings == ()
    assert checked.columns.filter(column=name)["status"].item() in ("harmless", "unknown")


def test_the_advice_leads_to_the_right_result(folder):
    def followed(name, values, advice, **files):
        path = folder(links_csv=with_column(LINKS, name, values))
        assert advice in warnings_of(path)
        scenario = Scenario(path, files=files)
        assert "is not used" not in warnings_of(scenario)
        return content(scenario)["links"]

    assert (
        followed("CAP_PM", [1, 2, 3, 4], 'columns.capacity = "CAP_PM"', columns={"capacity": "CAP_PM"})[1][4]
        == 2
    )
    assert followed("lanes", [1, 2, 1, 1], "capacity_per_lane = true", capacity_per_lane=True)[1][4] == 2400
    assert (
        len(followed("oneway", [1, 0, 1, 1], 'columns.directed = "oneway"', columns={"directed": "oneway"}))
        == 5
    )
    assert len(followed("allowed_uses", ["auto", "walk", "auto", "auto"], 'use = "auto"', use="auto")) == 3
    assert "columns.toll under [files] has no effect" in warnings_of(
        Scenario(folder(), files={"columns": {"toll": "x"}})
    )


def test_zones_periods_and_files_are_reported_too(folder):
    nodes = "node_id,is_centroid\nZürich,1\nb,0\n007,0\n"
    demand = "origin,destination,volume,tod\nb,007,5,am\nb,007,6,pm\n"
    said = warnings_of(folder(nodes_csv=nodes, demand_csv=demand))
    assert "'is_centroid' is not used" in said
    assert "'tod' is not used" in said
    assert "link_tod.csv is not read" in warnings_of(folder(GMNS, link_tod_csv="link_id,lanes\na,1\n"))


@pytest.mark.parametrize("name", ["turn_restrictions", "banned_turns", "closures", "tolls", "demand_trucks"])
def test_a_telling_table_that_is_not_read_is_named(name, tmp_path):
    path = shutil.copytree(EXAMPLES / "braess", tmp_path / "braess")
    shutil.copy(path / "demand.csv", path / f"{name}.csv")
    assert f"{name}.csv is not read" in " ".join(distroute.assign(path, workers=0).warnings)
    accepted = Scenario(path, files={"ignore": [f"{name}.csv"]})
    assert "is not read" not in " ".join(distroute.assign(accepted, workers=0).warnings)


@pytest.mark.parametrize(
    ("command", "example", "settings"),
    [
        ("assign", "braess", {}),
        ("negotiate", "braess", {"users": 20, "max_rounds": 2}),
        ("compare", "braess", {"users": 20, "max_rounds": 2}),
        ("choice_predict", "choice-deadline", {}),
        ("capacity_solve", "nguyen-dupuis", {}),
        ("multimodal", "multimodal-city", {}),
        ("check", "braess", None),
        ("convert", "braess", None),
    ],
)
def test_every_command_warns(command, example, settings):
    links = pl.read_csv(EXAMPLES / example / "links.csv", infer_schema=False).with_columns(closed_am=1)
    scenario = Scenario(EXAMPLES / example, links=links.drop("toll", strict=False))
    result = getattr(distroute, command)(scenario, **({} if settings is None else settings | {"workers": 0}))
    assert [warning.split(" is not used")[0] for warning in result.warnings if "not used" in warning] == [
        "the links table: 'closed_am'"
    ]


def test_the_summary_names_the_dialect(folder, run, tmp_path):
    done = run("assign", FORMATS / "dialects/gmns-plus-centroids", "--workers", 0, "--out", tmp_path / "out")
    assert "read as GMNS Plus" in done.stderr and distroute.load(tmp_path / "out").dialect == "GMNS Plus"
    assert distroute.compare(EXAMPLES / "braess", users=20, workers=0).summary["dialect"] == "plain"
    assert distroute.choice_predict(EXAMPLES / "choice-deadline").dialect == "plain"
    assert distroute.convert(folder(GMNS)).dialect == "GMNS"


def test_what_one_command_used_the_next_may_not(folder):
    scenario = Scenario(folder(links_csv=with_column(LINKS, "toll", [1, 0, 0, 0])), demand={("b", "007"): 5})
    assert distroute.assign(scenario, toll_weight=1, workers=0).warnings == ()
    assert "'toll' is not used" in distroute.negotiate(scenario, workers=0).warnings[0]
    assert content(scenario)["links"] == CONTENT["links"]


def test_check_applies_each_models_own_rules(folder):
    sites = "group,node_id,weight\nshops,b,1\nshops,007,2\n"
    checked = distroute.check(folder(sites_csv=sites))
    assert checked.models == ("negotiate",)
    assert (
        "for negotiate: sites.csv, row 2: weight '1' differs within its group"
        in checked.problems["message"][0]
    )
    unknown = distroute.check(folder(scenario_toml="[choice]\nbeta = { slope = -1 }\n"))
    assert "slope" in unknown.problems["message"][0]
    for example in EXAMPLES.glob("*/scenario.toml"):
        checked = distroute.check(example.parent)
        assert (checked.exit_code, checked.warnings, len(checked.models) > 0) == (0, (), True), example


@pytest.mark.parametrize("place", range(10))
def test_a_tntp_column_changes_the_outcome_exactly_if_it_is_listed_as_used(folder, place):
    head, _, body = TNTP["a_net.tntp"].partition(";\n")
    rows = [line.split() for line in body.splitlines()]
    for row in rows:
        row[place] = str(int(float(row[place])) % 3 + 1)
    before, statuses = outcome(folder(TNTP))
    after, _ = outcome(folder(TNTP, a_net_tntp=head + ";\n" + "\n".join(map(" ".join, rows))))
    columns = [status for (file, name), status in statuses.items() if file == "a_net.tntp" and name[0] != "<"]
    assert columns[place] == ("harmless" if after == before else "used")
