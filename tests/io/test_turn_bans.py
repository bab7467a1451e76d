"""The quick way from a to d turns from `in` onto `short`, which is banned. The legal one is round a block."""

import polars as pl
import pytest

import distroute
from distroute import InputError, Scenario
from distroute.io.network_reader import read_network

LINKS = """link_id,from_node_id,to_node_id,directed,length,free_speed,lanes,capacity,allowed_uses
in,a,b,1,1,60,1,100,all
short,b,d,1,1,60,1,100,all
up,c,b,0,1,60,1,100,all
over,c,e,1,1,60,1,100,all
down,e,b,1,1,60,1,100,all
long,e,d,1,4,60,1,100,all
path,b,d,1,1,5,1,100,walk
"""
MOVEMENTS = """mvmt_id,node_id,ib_link_id,ob_link_id,type,allowed_uses
1,b,in,up,right,
2,b,down,short,thru,auto
3,b,in,short,left,bus
4,b,in,path,left,walk
"""
LEGAL = {"in up-reverse over down short", "in up-reverse over long"}


@pytest.fixture
def gmns(tmp_path):
    folder = tmp_path / "gmns"
    folder.mkdir()
    (folder / "link.csv").write_text(LINKS)
    (folder / "movement.csv").write_text(MOVEMENTS)
    (folder / "config.csv").write_text("long_length,speed\nkm,kph\n")
    (folder / "demand.csv").write_text("origin,destination,volume\na,d,200\n")
    return folder


@pytest.mark.parametrize(
    "settings",
    [{"model": "ue"}, {"model": "so"}]
    + [{"model": "sue", "route_method": method} for method in ("shortest", "penalty", "equilibrium")],
)
def test_assignments_take_the_legal_routes(gmns, settings):
    result = distroute.assign(gmns, workers=0, **settings)
    routes = set(result.route_flows["link_ids"])
    assert routes == LEGAL or (settings.get("route_method") == "penalty" and routes <= LEGAL)
    skim = result.skims.filter(origin="a", destination="d")["time"].item()
    assert skim == pytest.approx(result.route_flows["time"].min())


def test_closing_adds_only_the_legal_route_and_the_result_keeps_the_bans(gmns, tmp_path):
    from distroute.assignment.closing import add_quicker_routes
    from distroute.io.network_reader import read_costs
    from distroute.network.routes import RouteSet

    distroute.negotiate(gmns, workers=0, users=20).save(tmp_path / "result")
    assert set(pl.read_csv(tmp_path / "result/route_flows.csv")["link_ids"]) == LEGAL
    stored = Scenario(tmp_path / "result/scenario")
    network = read_network(stored)
    slow = [network.link_index[link] for link in ("in", "up-reverse", "over", "long")]
    ends = [network.node_index["a"]], [network.node_index["d"]]
    routes = RouteSet.from_lists(*ends, [[slow]], network.link_count)
    added = add_quicker_routes(network, routes, read_costs(stored).time(0.0)).routes.links_of(1)
    assert [network.link_ids[link] for link in added] == ["in", "up-reverse", "over", "down", "short"]


@pytest.mark.parametrize("to", ["csv", "gmns"])
def test_convert_keeps_the_bans(gmns, tmp_path, to):
    folder = distroute.convert(gmns, to=to).save(tmp_path / "converted")
    if to == "gmns":
        (folder / "turn_bans.csv").unlink()
    assert set(distroute.assign(folder, workers=0).route_flows["link_ids"]) == LEGAL


def test_route_choice_has_no_banned_move(gmns):
    flows = distroute.choice_predict(gmns, beta={"length": 5.0}, workers=0).link_flows
    assert flows.filter(link_id="over")["flow"].item() == pytest.approx(200)


def test_a_listed_route_may_not_make_a_banned_turn(gmns):
    (gmns / "routes.csv").write_text("route_id,origin,destination,link_ids\n1,a,d,in short\n")
    with pytest.raises(InputError, match=r"routes.csv, row 2: the turn from link 'in' onto link 'short' is"):
        distroute.negotiate(gmns, workers=0)
    assert distroute.check(gmns).problems["row"].to_list() == [2]


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("movement.csv", MOVEMENTS + "5,b,in,shrot,left,\n", "row 6: ob_link_id 'shrot' is not a link"),
        ("movement.csv", MOVEMENTS + "5,b,over,short,left,\n", "row 6: ib_link_id 'over' does not end"),
        ("turn_bans.csv", "from_link_id,to_link_id\nin,long\n", "row 2: to_link_id 'long' does not start"),
        ("turn_bans.csv", "from_link_id,to_link_id\nin,up-reverse\n", "a to d.*banned turns"),
    ],
)
def test_bad_bans_are_refused(gmns, file, text, message):
    (gmns / file).write_text(text)
    with pytest.raises(InputError, match=message):
        distroute.assign(gmns, workers=0)
