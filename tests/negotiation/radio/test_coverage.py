"""Positions, cells, and the tables that give them."""

import numpy as np
import polars as pl
import pytest

import distroute
from distroute import InputError
from tests.negotiation.radio.samples import over_radio, points, two_roads

SOME = [(0, 0), (100, 0), (0, 200), (5000, 0)]


def test_a_user_belongs_to_the_nearest_rsu_within_range():
    users = [(0, 300), (0, 301), (240, 0), (260, 0), (700, 0), (5000, 0)]
    result = over_radio(two_roads(users, [(0, 0), (500, 0), (9000, 0)]), {"fallback": "none"})
    assert result.cells["users"].to_list() == [2, 2, 0]
    assert result.share_in_range == 4 / 6
    paid = result.offers.filter(pl.col("incentive") > 0)["user_id"]
    assert paid.to_list() == ["1", "3", "4", "5"]


@pytest.mark.parametrize(
    ("unit", "origin", "meters"),
    [
        ("km", (0, 0), (1000, 1000)),
        ("foot", (0, 0), (0.3048, 0.3048)),
        ("degree", (10, 60), (55_800, 111_412)),  # a degree of longitude and of latitude at 60° north
    ],
)
def test_range_is_in_meters_whatever_the_unit(unit, origin, meters, tmp_path):
    def place(some):
        return origin + np.array(some) / meters

    users, ends = place([(297, 0), (303, 0), (0, 297), (0, 303)]), place([(0, 0), (10_000, 0)])
    result = over_radio(two_roads(users, [origin], unit=unit, ends=ends))
    assert result.coverage.in_range.tolist() == [True, False, True, False]
    assert result.coverage.radius == pytest.approx(300 / meters[1], rel=1e-3)
    assert distroute.verify(result.save(tmp_path)).valid

    # The origin's zone is a disc of 5 km, a quarter of which is within 2.5 km.
    scenario = two_roads(4000, [origin], unit=unit, ends=ends)
    spread = over_radio(scenario, {"position": "origin", "range": 2500, "technology": "cellular"})
    assert spread.share_in_range == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("max_detour", [None, 1.2])
def test_users_stand_along_their_routes_by_the_baselines_shares(max_detour):
    links = {
        "from_node_id": ["1", "1", "3"],
        "to_node_id": ["2", "3", "2"],
        "free_flow_time": [10, 8, 8],
        "capacity": [3000] * 3,
    }
    ends = [(0, 0), (8000, 0), (4000, 3000)]
    result = over_radio(
        two_roads(4000, ends=ends, links=links, betas=np.full(4000, 0.2)), max_detour=max_detour
    )
    x, y = result.coverage.positions.T
    direct = y == 0
    assert direct.sum() == pytest.approx(result.link_flows["baseline_flow"][0], abs=90)
    assert y[~direct] == pytest.approx(0.75 * np.minimum(x, 8000 - x)[~direct])
    assert np.quantile(x, [0.25, 0.5, 0.75]) == pytest.approx([2000, 4000, 6000], abs=200)


def test_rsus_are_placed_where_they_reach_most_users_and_then_along_roads():
    users = [(0, 0)] * 2 + [(10_000, 100)] * 3 + [(5000, 0)] * 9
    cells = over_radio(two_roads(users, None), rsus=3).cells
    assert cells.select("x_coord", "users").rows() == [(10_000, 3), (0, 2), (5000, 9)]


def test_a_results_scenario_has_the_same_cells_and_participants(tmp_path):
    radio = {"technology": "c-v2x", "fallback": "none", "leave": 0.3, "churn_rounds": 3, "position": "origin"}
    first = distroute.demo(workers=0, users=400, rsus=40, radio=radio, max_rounds=5)
    folder = first.save(tmp_path)
    again = distroute.negotiate(folder / "scenario", workers=0, max_rounds=5)
    assert first.users == 280 and 0 < first.share_in_range < 1
    assert again.cells[:, :4].equals(first.cells[:, :4])
    assert again.problem.users.participation == first.problem.users.participation == first.share_in_range
    assert not any("ignored" in warning for warning in again.warnings)
    assert distroute.verify(folder).valid
    assert "Radio coverage and load" in (page := (folder / "report.html").read_text())
    assert page.count('"label":"roadside unit"') == 2

    first.cells.with_columns(pl.col("airtime_seconds") * 2).write_csv(folder / "cells.csv")
    assert "airtime_seconds" in distroute.verify(folder).failures[0]


def test_tables_are_read_as_a_spreadsheet_saves_them(tmp_path):
    (tmp_path / "rsus.csv").write_text("RSU;X;Y\r\nmast 1;0,5;0\r\nmast 2;4999,5;0\r\n")
    (tmp_path / "delivery.csv").write_text("CBR;Distance (m);PDR\r\n0,5;400;0,25\r\n0,5;0;0,75\r\n")
    result = over_radio(two_roads(SOME, tmp_path / "rsus.csv", delivery=tmp_path / "delivery.csv"), rsus=5)
    assert result.coverage.cells.technology.delivery.shares.tolist() == [[0.75, 0.25]]
    assert result.cells.select("rsu_id", "x_coord", "users").rows() == [
        ("mast 1", 0.5, 3),
        ("mast 2", 4999.5, 1),
    ]
    assert any("rsus is ignored" in warning for warning in result.warnings)


def delivery(*rows):
    return {"delivery": dict(zip(("load", "distance", "delivered"), zip(*rows, strict=True), strict=True))}


@pytest.mark.parametrize(
    ("tables", "radio", "cause"),
    [
        ({"nodes": None}, {}, "needs distances in meters.*no coordinates"),
        ({"nodes": points("node_id", [(0, 0), (np.nan, np.nan)])}, {}, "node '2' has no coordinates"),
        ({"unit": None}, {}, "unit of the coordinates is not known.*coordinate_unit"),
        ({"rsus": [(0, 0), (500_000, 0)]}, {}, "row 3.*RSU '2' lies 490.0 km outside the network"),
        ({"positions": points("user_id", SOME[:2])}, {}, "user '3' and 1 more have no row"),
        ({"positions": points("user_id", [(0, 9e6)] * 4)}, {}, "row 2.*user '1' lies 9,000.0 km outside"),
        (delivery((0.1, 0, 98)), {}, "row 2.*delivered.*above 1"),
        (delivery((0.1, 0, 1), (0.1, 0, 0.9)), {}, "row 3.*given twice"),
        ({}, {"background_load": 0.7}, "leaves no airtime"),
        ({}, {"deadline": 0.1}, "leaves no time for a frame.*at least 0.82"),
        ({}, {"silent_rsu": 2}, "there are 1 RSUs"),
        ({}, {"jitter": 0.1}, "no use for jitter"),
        ({}, {"technology": "abstract", "range": 100}, "no use for range"),
    ],
)
def test_bad_input_is_explained(tables, radio, cause):
    with pytest.raises(InputError, match=cause):
        over_radio(two_roads(SOME, **tables), radio)


def test_check_reads_the_rsus_before_a_technology_is_named():
    assert distroute.check(two_roads(SOME)).status == "ok"
    assert "outside the network" in str(distroute.check(two_roads(SOME, [(0, 9e6)])).problems.rows())
