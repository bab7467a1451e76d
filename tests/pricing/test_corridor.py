import pytest

import distroute

QUICK = {"workers": 0, "days": 0, "baselines": False, "mixing": False, "theta": 0.3, "toll_levels": [0, 2]}
LINKS = {
    "link_id": ["top", "feeder", "bridge", "side"],
    "from_node_id": ["A", "A", "B", "B"],
    "to_node_id": ["C", "B", "C", "C"],
    "polynomial": ["6 0.5", "1", "2 0.2", "9"],
}
DEMAND = {"origin": ["A", "B"], "destination": ["C", "C"], "volume": [12, 10]}
ROUTES = [["feeder", "bridge"], ["top"]]


def corridor(**settings):
    return distroute.price(distroute.Scenario(links=LINKS, demand=DEMAND), routes=2, **QUICK, **settings)


@pytest.mark.parametrize("travellers", [None, 6])
def test_a_corridor_is_the_inline_problem_with_the_others_as_background(travellers):
    """At equilibrium all 10 from B take the bridge, which adds 2 to its time."""
    result, scale = corridor(origin="A", destination="C", travellers=travellers), 12 / (travellers or 12)
    links = {"top": [6, 0.5 * scale], "feeder": [1], "bridge": [4, 0.2 * scale]}
    inline = distroute.price(links=links, routes=ROUTES, travellers=travellers or 12, **QUICK)
    assert result.optimal_tstt == pytest.approx(inline.optimal_tstt)
    assert result.routes["link_ids"].to_list() == ["feeder bridge", "top"]
    assert result.link_flows["background_flow"].to_list() == pytest.approx([0, 0, 10])
    assert result.link_flows["flow"][:2].sum() == pytest.approx(12)


def test_several_pairs_of_a_scenario_are_priced_together():
    result = corridor(groups=[{"origin": "B", "destination": "C"}, {"origin": "A", "destination": "C"}])
    links = {"top": [6, 0.5], "feeder": [1], "bridge": [2, 0.2], "side": [9]}
    groups = [{"n": 10, "routes": [0, 1]}, {"n": 12, "routes": [2, 3]}]
    inline = distroute.price(links=links, routes=[["bridge"], ["side"], *ROUTES], groups=groups, **QUICK)
    assert result.optimal_tstt == pytest.approx(inline.optimal_tstt)


@pytest.mark.parametrize(
    ("ends", "cause"),
    [
        ({}, "needs an origin and a destination"),
        ({"origin": "A", "destination": "Z"}, "'Z' is not a node"),
        ({"origin": "A", "destination": "B"}, "set travellers"),
        ({"origin": "C", "destination": "A", "travellers": 3}, "no route joins"),
    ],
)
def test_a_bad_corridor_is_refused(ends, cause):
    with pytest.raises(distroute.InputError, match=cause):
        corridor(**ends)


def test_a_corridor_of_sioux_falls(data):
    folder = data / "networks/tntp/SiouxFalls"
    result = distroute.price(folder, origin=1, destination=20, travellers=30, **QUICK | {"baselines": True})
    assert (result.states, result.vehicles_per_traveller) == (496, 10)
    assert result.link_flows["background_flow"].min() > 1000
    assert result.optimal_tstt < result.no_toll_tstt
