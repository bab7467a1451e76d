"""Who may use a link, in every dialect and for every class."""

import networkx as nx
import numpy as np
import pytest

import distroute
from distroute import InputError, Scenario
from tests.io.samples import content

GMNS = {"free_speed": 60, "capacity": 900}
DIALECTS = {
    "gmns": GMNS,
    "osm2gmns": GMNS | {"osm_way_id": 1},
    "aequilibrae": {"direction": 1, "speed_ab": 60, "speed_ba": 60, "capacity": 900},
    "matsim": {"freespeed": 10, "permlanes": 1, "capacity": 900},
    "osmnx": {"osmid": 1, "oneway": True, "capacity": 900},
}
UNITS = {"length_unit": "km", "speed_unit": "km/h"}


def roads(figures, *rows):
    ends = {"from_node_id": 1, "to_node_id": 2, "length": 1.0}
    return [{"link_id": f"l{k}"} | ends | figures | row for k, row in enumerate(rows)]


@pytest.mark.parametrize(
    ("dialect", "road", "closed"),
    [
        ("gmns", {"facility_type": "primary"}, {"facility_type": "Railway"}),
        ("gmns", {"link_type": "road", "allowed_uses": "all"}, {"link_type": "tram", "allowed_uses": "all"}),
        ("gmns", {"facility_type": "tram", "allowed_uses": "auto"}, {"facility_type": "footway"}),
        ("osm2gmns", {"link_type_name": "primary", "allowed_uses": "auto"}, {"link_type_name": "railway"}),
        ("aequilibrae", {"modes": "ct"}, {"link_type": "rail"}),
        ("matsim", {"type": "highway.primary"}, {"type": "railway.rail"}),
        ("osmnx", {"highway": "primary", "railway": "tram"}, {"railway": "rail"}),
    ],
)
def test_cars_keep_off_railways_and_paths(dialect, road, closed):
    links = roads(DIALECTS[dialect], road, closed)
    assert [link[0] for link in content(Scenario(links=links, files=UNITS))["links"]] == ["l0"]
    checked = distroute.check(Scenario(links=links, files=UNITS))
    assert "left out 1 link" in "".join(checked.assumptions)
    assert len(content(Scenario(links=links, files=UNITS | {"use": "any"}))["links"]) == 2


def test_a_word_that_may_mean_cars_is_no_routine():
    links = roads(GMNS, {"allowed_uses": "auto"}, {"allowed_uses": "voiture"}, {"allowed_uses": "no trucks"})
    (warning,) = distroute.check(Scenario(links=links, files=UNITS)).warnings
    assert "left out 1 link" in warning and "voiture" in warning


def two_classes(figures, open_road, car_road, name="truck", **tables):
    """The first road is the longer."""
    demand = [{"origin": 1, "destination": 2, "volume": 10, "class": label} for label in ("car", name)]
    links = roads(figures, open_road | {"length": 5.0}, car_road)
    return Scenario(links=links, demand=demand, files=UNITS, **tables)


@pytest.mark.parametrize(
    ("figures", "open_road", "car_road", "name"),
    [
        (GMNS, {"allowed_uses": "auto,hgv"}, {"allowed_uses": "auto"}, "truck"),
        (GMNS, {"allowed_uses": "all"}, {"allowed_uses": "no trucks"}, "truck"),
        (GMNS, {"allowed_uses": "truck"}, {"allowed_uses": "auto"}, "truck"),
        (DIALECTS["aequilibrae"], {"modes": "ct"}, {"modes": "c"}, "bus"),
        (DIALECTS["matsim"], {"modes": "car,freight"}, {"modes": "car"}, "freight"),
        (DIALECTS["osmnx"], {"highway": "primary"}, {"highway": "primary", "hgv": "no"}, "trucks"),
        ({"capacity": 900}, {"free_flow_time": 5}, {"free_flow_time": 1, "allowed_uses": "car;van"}, "truck"),
    ],
)
def test_a_class_keeps_off_the_links_that_bar_it(figures, open_road, car_road, name):
    if "free_flow_time" in open_road:
        open_road = open_road | {"allowed_uses": "car;truck"}
    result = distroute.assign(two_classes(figures, open_road, car_road, name), workers=0)
    assert result.link_flows.select("flow_car", f"flow_{name}").rows() == [(0, 10), (10, 0)]
    assert not [warning for warning in result.warnings if "not used" in warning]


def test_a_network_that_knows_only_cars_takes_trucks_as_cars():
    scenario = two_classes(GMNS, {"allowed_uses": "auto"}, {"allowed_uses": "auto"})
    result = distroute.assign(scenario, workers=0)
    assert result.link_flows["flow_truck"].to_list() == [0, 10]
    assert "no link names 'truck'" in result.assumptions[0]


def test_a_class_may_name_its_use_and_listed_routes_obey_it():
    routes = [{"route_id": k, "origin": 1, "destination": 2, "link_ids": f"l{k}"} for k in (0, 1)]
    uses = {"allowed_uses": "auto,truck"}, {"allowed_uses": "auto"}
    settings = {"classes": {"car": {}, "goods": {"use": "truck"}}, "model": "sue", "workers": 0}
    result = distroute.assign(two_classes(GMNS, *uses, "goods", routes=routes), **settings)
    assert result.link_flows["flow_goods"].to_list() == pytest.approx([10, 0])
    with pytest.raises(InputError, match="each listed route from '1' to '2' takes a link that is closed"):
        distroute.assign(two_classes(GMNS, *uses, "goods", routes=routes[1:]), **settings)
    settings["classes"]["goods"]["use"] = "bus"
    with pytest.raises(InputError, match="the class 'goods' keeps off the links closed to it"):
        distroute.assign(two_classes(GMNS, *uses, "goods"), **settings)


def test_a_command_without_classes_says_that_it_ignores_the_bars():
    scenario = two_classes(GMNS, {"allowed_uses": "auto,truck"}, {"allowed_uses": "auto"})
    said = "".join(distroute.negotiate(scenario, workers=0).warnings)
    assert "the class 'truck' is routed like all others, also over 1 link closed to it" in said


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "ue"},
        {"model": "so"},
        *({"model": "sue", "route_method": way} for way in ("closed", "shortest", "penalty", "equilibrium")),
    ],
)
def test_on_a_random_grid_no_class_takes_a_closed_link_and_skims_are_its_own(settings):
    random = np.random.default_rng(3)
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4)).to_directed()
    links = [
        {"from": u, "to": v, "length": random.uniform(1, 2), **GMNS}
        | {"allowed_uses": random.choice(["auto,truck", "auto", "truck"], p=[0.6, 0.3, 0.1])}
        for u, v in grid.edges
    ]
    pairs = [(0, 15), (3, 12), (15, 1), (6, 8), (13, 2)]
    demand = [{"o": o, "d": d, "volume": 500, "class": name} for o, d in pairs for name in ("auto", "truck")]
    scenario = Scenario(links=links, demand=demand, files=UNITS)
    result = distroute.assign(scenario, workers=0, drop_unreachable=True, **settings)
    assert result.converged and np.isfinite(result.generalised_cost)
    for name in ("auto", "truck"):
        allowed = nx.DiGraph()
        for link, row in zip(links, result.link_flows.iter_rows(named=True), strict=True):
            if name in link["allowed_uses"]:
                allowed.add_edge(row["from_node_id"], row["to_node_id"], weight=row["time"])
            else:
                assert row[f"flow_{name}"] == 0
        least = dict(nx.all_pairs_dijkstra_path_length(allowed))
        for row in result.skims.filter(**{"class": name}).iter_rows(named=True):
            assert row["cost"] == pytest.approx(least.get(row["origin"], {}).get(row["destination"]))
