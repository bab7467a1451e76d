"""A layered network and its interactions, from zones, their neighbours and trip records."""

from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats, Ints
from distroute.capacity.building.trip_records import Neighbours, Trips, Zones
from distroute.capacity.settings import BuildSettings
from distroute.errors import InputError

_DEFAULT_RIDE_SPEED = 20.0


def build_layers(
    zones: Zones, neighbours: Neighbours, trips: Trips, settings: BuildSettings
) -> dict[str, Any]:
    """The figures and tables of a `CapacityBuildResult`. Costs are minutes, and flows are per hour."""
    ids, count = zones.ids, len(zones.ids)
    volume = trips.count * settings.demand_scale / trips.hours
    pickups, dropoffs = (
        np.bincount(end, trips.count, count) / trips.hours for end in (trips.origin, trips.destination)
    )
    access, egress, ride = "access:" + ids, "egress:" + ids, "ride:" + ids

    spill = _spillover(neighbours, pickups) * settings.spillover
    gained = settings.dropoff_effect * dropoffs - settings.pickup_effect * pickups
    gained += np.bincount(neighbours.head, spill * dropoffs[neighbours.tail], count)
    # The base under which the recorded trips leave each zone `supply` times the capacity that they need.
    base = np.where(
        np.isnan(zones.capacity), np.maximum(settings.supply * pickups - gained, 0.0), zones.capacity
    )

    tail, head = ids.gather(neighbours.tail), ids.gather(neighbours.head)
    links = pl.concat(
        [
            _links("walk", "walk:" + tail + ">" + head, tail, head, _walk_times(neighbours, settings)),
            _links(
                "ride",
                "ride:" + tail + ">" + head,
                "ride:" + tail,
                "ride:" + head,
                _ride_costs(neighbours, trips, settings),
            ),
            _links("access", access, ids, ride, settings.access_cost, base),
            _links("egress", egress, ride, ids, settings.egress_cost),
        ]
    )
    if ride.is_in(ids.implode()).any() or links["link_id"].is_duplicated().any():
        raise InputError(
            "some zone ids clash with the ids made from them; leave 'ride:' and '>' out of zone ids"
        )
    own = pl.concat(
        [
            _entries(access, access, -settings.pickup_effect).with_columns(
                lower=-max(1.0, settings.pickup_effect), upper=0.0
            ),
            _entries(access, egress, settings.dropoff_effect).with_columns(
                lower=0.0, upper=max(1.0, settings.dropoff_effect)
            ),
        ]
    )
    spilled = _entries(access.gather(neighbours.head), egress.gather(neighbours.tail), spill)
    pairs, pair = np.unique(np.c_[trips.origin, trips.destination], axis=0, return_inverse=True)
    xy = np.tile(zones.coordinates, (2, 1))
    return {
        "zone_count": count,
        "node_count": 2 * count,
        "link_count": links.height,
        "trips_read": trips.read,
        "trips_used": float(trips.count.sum()),
        "hours": trips.hours,
        "volume": float(volume.sum()),
        "nodes": pl.DataFrame(
            {"node_id": pl.concat([ids, ride]), "x_coord": xy[:, 0], "y_coord": xy[:, 1]}
        ).fill_nan(None),
        "links": links,
        "demand": pl.DataFrame(
            {
                "origin": ids.gather(pairs[:, 0]),
                "destination": ids.gather(pairs[:, 1]),
                "volume": np.bincount(pair, volume),
            }
        ),
        "interactions": pl.concat([own.drop("lower", "upper"), spilled]).filter(pl.col("coefficient") != 0),
        "free_entries": own.rename({"coefficient": "prior"}),
        "zone_totals": pl.DataFrame(
            {"zone_id": ids, "pickups": pickups, "dropoffs": dropoffs, "base_capacity": base}
        ),
    }


def _spillover(neighbours: Neighbours, pickups: Floats) -> Floats:
    """Where the vehicles freed in a zone go: to its neighbours, in proportion to their pick-ups."""
    weight = pickups[neighbours.head]
    weight = np.where(np.bincount(neighbours.tail, weight)[neighbours.tail] > 0, weight, 1.0)
    return weight / np.bincount(neighbours.tail, weight)[neighbours.tail]


def _walk_times(neighbours: Neighbours, settings: BuildSettings) -> Floats:
    time = np.where(
        np.isnan(neighbours.walk_time), 60 * neighbours.distance / settings.walk_speed, neighbours.walk_time
    )
    neighbours.require(time, "walk_time")
    return time


def _ride_costs(neighbours: Neighbours, trips: Trips, settings: BuildSettings) -> Floats:
    """The time is as given, or else the median of the records between the two zones, or else by distance."""
    recorded = _median_minutes(neighbours.tail, neighbours.head, trips)
    timed = np.isfinite(recorded * neighbours.distance) & (neighbours.distance > 0)
    observed_speed = 60 * neighbours.distance[timed].sum() / recorded[timed].sum() if timed.any() else None
    by_distance = 60 * neighbours.distance / (settings.ride_speed or observed_speed or _DEFAULT_RIDE_SPEED)
    time = np.where(
        np.isnan(neighbours.ride_time),
        np.where(np.isnan(recorded), by_distance, recorded),
        neighbours.ride_time,
    )
    neighbours.require(time, "ride_time")
    if not settings.fare_per_km:
        return time
    neighbours.require(neighbours.distance, "distance")
    return time + settings.fare_per_km * neighbours.distance / settings.value_of_time


def _median_minutes(tail: Ints, head: Ints, trips: Trips) -> Floats:
    """A record counts as often as the trips that it stands for."""
    records = pl.DataFrame(
        {"tail": trips.origin, "head": trips.destination, "minutes": trips.minutes, "count": trips.count}
    )
    past_half = pl.col("count").cum_sum() >= pl.col("count").sum() / 2
    medians = (
        records.filter(pl.col("minutes").is_finite())
        .sort("minutes")
        .group_by("tail", "head")
        .agg(pl.col("minutes").filter(past_half).first())
    )
    wanted = pl.DataFrame({"tail": tail, "head": head})
    return wanted.join(medians, on=["tail", "head"], how="left", maintain_order="left")["minutes"].to_numpy()


def _links(
    mode: str,
    ids: pl.Series,
    tail: pl.Series,
    head: pl.Series,
    cost: Floats | float,
    capacity: Floats | float = np.nan,
) -> pl.DataFrame:
    columns = {"link_id": ids, "from_node_id": tail, "to_node_id": head, "cost": cost, "capacity": capacity}
    return pl.DataFrame(columns | {"mode": mode}).fill_nan(None)


def _entries(changed: pl.Series, cause: pl.Series, coefficient: Floats | float) -> pl.DataFrame:
    return pl.DataFrame({"capacity_link_id": changed, "flow_link_id": cause, "coefficient": coefficient})
