"""`assign` as a user meets it, on Braess's network, where every figure is known exactly."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest

import distroute
from distroute import InputError, Scenario

BRAESS = Path(__file__).parents[2] / "examples/braess"
LINKS = pl.read_csv(BRAESS / "links.csv")


def demand(*rows, columns=("origin", "destination", "volume", "class")):
    return pl.DataFrame(rows, schema=list(columns[: len(rows[0])]), orient="row")


def test_braess_shows_its_paradox():
    with_bridge, optimum = distroute.assign(BRAESS), distroute.assign(BRAESS, model="so")
    without = distroute.assign(Scenario(BRAESS, links=LINKS.head(4)))
    assert with_bridge.route_flows["time"].to_list() == pytest.approx([92] * 3)
    assert with_bridge.link_flows["flow"].to_list() == pytest.approx([4, 2, 2, 4, 2])
    assert without.route_flows["time"].to_list() == pytest.approx([83] * 2)
    assert optimum.objective == optimum.travel_time == pytest.approx(6 * 83)
    assert optimum.link_flows["marginal_toll"].to_list() == pytest.approx([30, 3, 3, 30, 0])


def test_tolls_and_distance_add_to_the_cost_and_show_in_the_skims():
    links = LINKS.with_columns(length=pl.Series([1, 1, 1, 1, 2]))
    result = distroute.assign(Scenario(BRAESS, links=links), toll_weight=0.5, distance_weight=1.5)
    # The bridge's route is dearer by 6.5, and each trip on it costs 6.5 more than the others.
    assert result.link_flows["flow"][-1] == pytest.approx(1)
    assert (result.toll_revenue, result.distance) == pytest.approx((7, 14))
    skims = {(row["origin"], row["destination"]): row for row in result.skims.iter_rows(named=True)}
    there = skims["home", "work"]
    assert there["cost"] == pytest.approx(result.generalised_cost / 6)
    assert there["cost"] == pytest.approx(there["time"] + 0.5 * there["toll"] + 1.5 * there["distance"])
    assert skims["home", "home"]["cost"] == 0 and skims["work", "home"]["cost"] is None


def test_background_flow_slows_a_link_without_being_counted():
    links = LINKS.with_columns(background_flow=pl.Series([0.0, 0, 0, 0, 6.5]))
    assert distroute.assign(Scenario(BRAESS, links=links)).link_flows["flow"][-1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("tables", "rich", "poor"),
    [
        ({}, {"share": 1 / 6}, {"share": 5 / 6}),
        ({"demand": demand(("home", "work", 5, "poor"), ("home", "work", 1, "rich"))}, {}, {}),
        (
            {"few": demand(("home", "work", 1)), "many": demand(("home", "work", 5))},
            {"demand": "few"},
            {"demand": "many"},
        ),
    ],
)
def test_only_the_class_that_values_time_pays_the_toll(tables, rich, poor):
    classes = {"rich": rich | {"value_of_time": 7}, "poor": poor | {"value_of_time": 0.1}}
    result = distroute.assign(Scenario(BRAESS, **tables), classes=classes, skims="demand")
    assert result.link_flows.select("flow_rich", "flow_poor").row(-1) == pytest.approx((1, 0))
    assert result.classes["toll_revenue"].to_list() == pytest.approx([7, 0])
    assert result.skims.select("class", "toll").rows() == [("rich", 7), ("poor", 0)]


@pytest.mark.parametrize("model", ["ue", "sue"])
def test_a_class_may_have_no_trips_between_zones(model):
    rows = demand(("home", "home", 2, "local"), ("home", "work", 6, "car"))
    result = distroute.assign(Scenario(BRAESS, demand=rows), model=model, route_method="equilibrium")
    assert result.classes["demand"].to_list() == [0, 6]
    assert (result.demand_read, result.demand_assigned, result.demand_intrazonal) == (8, 6, 2)


@pytest.mark.parametrize("model", ["ue", "so", "sue"])
def test_select_link_flows_add_up_to_the_links_flow(model):
    rows = demand(("home", "work", 3), ("home", "south", 2), ("north", "work", 1))
    result = distroute.assign(Scenario(BRAESS, demand=rows), model=model, select_links=["bridge", "north_in"])
    flow = dict(result.link_flows.select("link_id", "flow").rows())
    for link in ("bridge", "north_in"):
        own = pl.col("selected_link_id") == link
        assert result.select_link_demand.filter(own)["flow"].sum() == pytest.approx(flow[link])
        traced = dict(result.select_link_flows.filter(own).select("link_id", "flow").rows())
        for other in flow:
            both = pl.col("link_ids").str.contains(link) & pl.col("link_ids").str.contains(other)
            assert traced.get(other, 0) == pytest.approx(result.route_flows.filter(both)["flow"].sum())


def test_path_size_splits_a_route_that_was_counted_twice():
    links = pl.DataFrame(
        {"link_id": list("abcd"), "from_node_id": [1, 1, 2, 2], "to_node_id": [3, 2, 3, 3]}
    ).with_columns(polynomial=pl.Series(["10", "10", "0", "0"]))
    scenario = Scenario(links=links, demand=demand((1, 3, 6)))
    plain, corrected = (distroute.assign(scenario, model="sue", path_size=weight) for weight in (0, 1))
    assert (plain.link_flows["flow"][0], corrected.link_flows["flow"][0]) == pytest.approx((2, 3))


def test_given_routes_bind_only_a_restricted_run():
    columns = ("route_id", "origin", "destination", "link_ids")
    routes = demand(
        ("N", "home", "work", "north_in north_out"),
        ("S", "home", "work", "south_in south_out"),
        columns=columns,
    )
    free, bound = (
        distroute.assign(Scenario(BRAESS, routes=routes), restrict_routes=on) for on in (False, True)
    )
    assert free.travel_time == pytest.approx(552) and "restrict_routes" in free.warnings[-1]
    assert dict(bound.route_flows.select("route_id", "flow").rows()) == pytest.approx({"N": 3, "S": 3})
    assert bound.route_set_gap == pytest.approx(13 / 83)
    assert bound.route_set.network_travel_time == pytest.approx(552, rel=1e-5)


def test_unreachable_demand_is_listed_or_dropped(run, tmp_path):
    folder = shutil.copytree(BRAESS, tmp_path / "city")
    demand(("home", "work", 6), ("work", "home", 2), ("south", "north", 1)).write_csv(folder / "demand.csv")
    refused = run("assign", folder, "--out", tmp_path / "out")
    assert refused.exit_code == 2 and not (tmp_path / "out").exists()
    assert all(words in refused.stderr for words in ("work to home", "south to north", "--drop-unreachable"))

    done = run("assign", folder, "--drop-unreachable", "--json", "--out", tmp_path / "out")
    summary = json.loads(done.stdout)
    assert [summary[f"demand_{part}"] for part in ("read", "assigned", "dropped")] == [9, 6, 3]
    assert pl.read_csv(tmp_path / "out/dropped_demand.csv").rows() == [
        ("south", "north", 1),
        ("work", "home", 2),
    ]


def test_the_command_writes_every_table_and_the_page(run, tmp_path):
    classes = "--class", "a={share=0.5,value_of_time=2}", "--class", "b={share=0.5}"
    done = run(
        "assign", BRAESS, "--model", "sue", *classes, "--select-links", "bridge", "--out", tmp_path / "o"
    )
    assert done.exit_code == 0
    tables = {"link_flows", "route_flows", "skims", "classes", "convergence", "select_link_flows"}
    assert tables <= {path.stem for path in (tmp_path / "o").glob("*.csv")}
    page = (tmp_path / "o/report.html").read_text()
    assert all(words in page for words in ("Logit equilibrium", "trips over link bridge", "route set"))


@pytest.mark.parametrize(
    ("tables", "settings", "message"),
    [
        ({}, {"select_links": ["tunnel"]}, "'tunnel' is not a link"),
        ({}, {"distance_weight": 1}, "needs a column 'length'"),
        ({}, {"classes": {"a": {}, "b": {}}}, "would each take all"),
        ({}, {"classes": {"a": {"demand": "trucks"}}}, "trucks"),
        ({}, {"classes": {"a": {"value_of_time": 0}}}, "value_of_time"),
        ({"demand": demand(("home", "work", 1, "bus"))}, {"classes": {"car": {}}}, "row 2: class 'bus'"),
        ({"demand": demand(("home", "home", 1))}, {}, "no demand between different zones"),
        ({"demand": demand(("work", "home", 1))}, {"drop_unreachable": True}, "work to home"),
        ({"demand": demand(("home", "work", 1e200))}, {}, "row 2: volume .* is above the limit"),
        (
            {
                "links": LINKS.with_columns(polynomial=pl.lit("1 " * 60)),
                "demand": demand(("home", "work", 1e9)),
            },
            {},
            "overflows",
        ),
        ({"links": LINKS.with_columns(toll=-1)}, {}, "toll '-1' must be at least 0"),
    ],
)
def test_bad_input_is_explained(tables, settings, message):
    with pytest.raises(InputError, match=message):
        distroute.assign(Scenario(BRAESS, **tables), **settings)


@pytest.mark.parametrize(("share", "warns"), [(0.3, False), (0.2, True)])
def test_shares_that_lose_trips_are_pointed_out(share, warns):
    result = distroute.assign(BRAESS, classes={"a": {"share": 0.7}, "b": {"share": share}})
    assert any("shares add up to 0.9," in warning for warning in result.warnings) == warns
