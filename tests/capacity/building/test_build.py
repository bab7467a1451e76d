import json

import polars as pl
import pytest

import distroute
from distroute import InputError, Scenario
from tests.capacity.helpers import EXAMPLES

ZONES = pl.DataFrame({"zone_id": ["a", "b", "c"], "x_coord": [0, 1000, 3000], "y_coord": 0})
NEIGHBOURS = pl.DataFrame({"zone_id": ["a", "b"], "neighbour_id": ["b", "c"]})
TRIPS = pl.DataFrame(
    [
        ("a", "b", "2025-03-14 08:00:00", "2025-03-14 08:03:00"),
        ("a", "b", "2025-03-14T08:10:00", "2025-03-14T08:14:00"),
        ("a", "b", "2025-03-14 09:20", "2025-03-14 09:50"),
        ("c", "b", "2025-03-14 09:30:00", "2025-03-14 09:29:00"),
        ("b", "b", "2025-03-14 09:30:00", "2025-03-14 09:35:00"),
        ("a", "far", "2025-03-14 09:30:00", "2025-03-14 09:35:00"),
    ],
    ["PULocationID", "DOLocationID", "tpep_pickup_datetime", "tpep_dropoff_datetime"],
    orient="row",
)


def build(tables=None, **settings):
    scenario = Scenario(**{"zones": ZONES, "neighbours": NEIGHBOURS, "trip_records": TRIPS} | (tables or {}))
    return distroute.capacity_build(scenario, **{"coordinate_unit": "meter"} | settings)


def test_a_small_town_worked_out_on_paper():
    built = build(fare_per_km=1, spillover=0.2)
    assert (built.trips_read, built.trips_used, built.hours, built.link_count) == (6, 4, 2, 14)
    assert built.demand.rows() == [("a", "b", 1.5), ("c", "b", 0.5)]
    cost = dict(built.links.select("link_id", "cost").iter_rows())
    assert cost["walk:c>b"] == pytest.approx(24)
    assert cost["ride:a>b"] == pytest.approx(4 + 2)  # the median record, and the fare
    assert cost["ride:c>b"] == pytest.approx(8 + 4)  # its one record ends before it starts
    entries = {(changed, cause): value for changed, cause, value in built.interactions.iter_rows()}
    assert entries["access:a", "access:a"] == -0.5 and entries["access:a", "egress:a"] == 0.5
    assert (entries["access:a", "egress:b"], entries["access:c", "egress:b"]) == pytest.approx((0.15, 0.05))
    assert built.zone_totals["base_capacity"].to_list() == pytest.approx(
        [1.5 * 1.5 - 0.3, 0, 0.5 * 1.5 - 0.1]
    )
    assert len(built.warnings) == 4


def test_given_values_win():
    near = pl.DataFrame({"zone_id": ["a", "b", "b"], "neighbour_id": ["b", "a", "c"], "ride_time": [1, 2, 3]})
    built = build({"zones": ZONES.with_columns(capacity=7), "neighbours": near}, hours=4, demand_scale=8)
    assert built.links.filter(mode="ride")["cost"].to_list() == [1, 2, 3, 3]
    assert built.links["capacity"].drop_nulls().to_list() == [7, 7, 7] and built.volume == 8


def test_degrees_become_kilometres():
    zones = ZONES.with_columns(x_coord=pl.col("x_coord") / 1e5, y_coord=60)
    walk = build({"zones": zones}, coordinate_unit="degrees", walk_speed=60).links["cost"][0]
    assert walk == pytest.approx(0.556, abs=1e-3)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"zones": ZONES.select("zone_id")}, "row 2: walk_time is unknown"),
        ({"neighbours": NEIGHBOURS.with_columns(neighbour_id=pl.lit("z"))}, "'z' is not among the zones"),
        ({"trip_records": TRIPS.tail(2)}, "no trip joins two different zones"),
        ({"trip_records": TRIPS.with_columns(tpep_pickup_datetime=pl.lit("noon"))}, "'noon' is not a time"),
    ],
)
def test_bad_input_is_named(tables, message):
    with pytest.raises(InputError, match=message):
        build(tables)


def test_the_result_is_a_scenario(run, tmp_path):
    assert run("capacity", "build", EXAMPLES / "taxi-records", "--out", tmp_path / "city").exit_code == 0
    summary = json.loads(
        run("capacity", "solve", tmp_path / "city", "--rho", 2, "--json", "--workers", 0).stdout
    )
    in_memory = distroute.capacity_solve(
        distroute.capacity_build(EXAMPLES / "taxi-records").scenario, rho=2, workers=0
    )
    assert summary["objective"] == pytest.approx(in_memory.objective) and summary["binding_count"] > 0
    assert set(summary["mode_shares"]) == {"walk", "ride"}
