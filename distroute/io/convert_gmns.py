"""`convert --to gmns`: tables that the schema of GMNS 0.96 accepts, and that read back the same."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from distroute.io.convert import observed_tables, plain_file_settings, plain_tables
from distroute.io.diagnostics import counted
from distroute.io.file_settings import setting
from distroute.io.formats.gmns import PLACED
from distroute.io.formats.gmns_movements import movement_frame
from distroute.io.formats.gmns_zones import zone_members
from distroute.io.network_frames import plain_frame
from distroute.io.network_reader import read_network, read_polynomials
from distroute.io.scenario import Scenario
from distroute.io.tables import Table
from distroute.io.units import METERS, METERS_AN_HOUR, MINUTES, Units, usual_speed_unit

GMNS_VERSION = "0.96"

# The schema wants all its columns to be there, even if blank.
_FIELDS = {
    "link": "link_id name from_node_id to_node_id directed geometry_id geometry parent_link_id dir_flag "
    "length grade facility_type capacity free_speed lanes bike_facility ped_facility parking allowed_uses "
    "toll jurisdiction row_width",
    "node": "node_id name x_coord y_coord z_coord node_type ctrl_type zone_id parent_node_id",
    "zone": "zone_id name boundary super_zone",
    "config": "dataset_name short_length long_length speed crs geometry_field_format currency version_number "
    "id_type",
}
# Path4GMNS's columns, which keep the costs exact.
_VDF = {
    "free_flow_time": "VDF_fftt1",
    "capacity": "VDF_cap1",
    "bpr_alpha": "VDF_alpha1",
    "bpr_beta": "VDF_beta1",
}
_HIGHEST_SPEED = 200  # that the schema accepts, in any unit


def gmns_tables(
    scenario: Scenario, kinds: Mapping[str, str | None]
) -> tuple[dict[str, pl.DataFrame], dict[str, Any]]:
    """The tables by name, and the `[files]` settings that they need."""
    frames, units = plain_tables(scenario, kinds) | observed_tables(scenario), scenario.layout.units
    files = {
        name: value
        for name, value in plain_file_settings(scenario, frames).items()
        if name in ("ignore", "coordinate_unit", "period_minutes")
    }
    if scenario.layout.links.has("allowed_uses"):
        files["use"] = "any"  # the links need no second choosing
    units = units._replace(speed=units.speed or (units.length and usual_speed_unit(units.length)))
    links = _links(_in_minutes(frames.pop("links"), scenario), units, scenario)

    if "observed_times" in frames:
        unit = units.time or _likely_time_unit(scenario.table("links").unwatched)[0]
        minutes = pl.col("time") * MINUTES[unit]
        frames["observed_times"] = frames["observed_times"].with_columns(minutes)

    demands = sorted({name.removesuffix(".csv") for name, kind in kinds.items() if kind == "demand"})
    ends = {node for name in demands for end in ("origin", "destination") for node in frames[name][end]}
    nodes = _nodes(frames.pop("nodes", None), ends, scenario)
    zone_of = {inside[0]: zone for zone, inside in zone_members(Table("", nodes)).items() if len(inside) == 1}
    if ends <= zone_of.keys():
        for name in demands:
            by_zone = frames[name].with_columns(pl.col("origin", "destination").replace(zone_of))
            frames[name] = by_zone.rename({"origin": "o_zone_id", "destination": "d_zone_id"})
        if "observed_times" in frames:
            ends_by_zone = pl.col("origin", "destination").replace(zone_of)
            frames["observed_times"] = frames["observed_times"].with_columns(ends_by_zone)
    else:
        files["demand_ids"] = "nodes"

    for name in ("use_definition", "use_group", "geometry", "zone", "config"):
        if name not in frames and (table := scenario.optional(name)) is not None:
            frames[name] = plain_frame(table.unwatched)
    if "geometry" not in frames:
        links = links.drop("geometry_id", strict=False)
    zones = nodes.select(pl.col("zone_id").drop_nulls().unique(maintain_order=True))
    if "zone_id" in frames.get("zone", pl.DataFrame()).columns:
        zones = frames["zone"].join(
            zones, on="zone_id", how="full", coalesce=True, maintain_order="left_right"
        )
    config = _config(frames.get("config"), scenario.name, units, [nodes["node_id"], links["link_id"]])
    if (network := read_network(scenario)).banned_turns is not None:
        frames["movement"] = movement_frame(
            network
        )  # turn_bans.csv stays: GMNS cannot ban every turn at a node
    standard = {"link": links, "node": nodes, "zone": zones, "config": config}
    frames |= {name: _with_fields(frame, _FIELDS[name].split()) for name, frame in standard.items()}
    return {name: frames[name] for name in (*standard, *frames)}, files


def _with_fields(frame: pl.DataFrame, fields: list[str]) -> pl.DataFrame:
    blank = [pl.lit(None, pl.String).alias(name) for name in fields if name not in frame.columns]
    return frame.with_columns(blank).select(*fields, pl.exclude(fields))


def _in_minutes(links: pl.DataFrame, scenario: Scenario) -> pl.DataFrame:
    source, unit = scenario.table("links").unwatched, scenario.layout.units.time
    if "free_flow_time" not in links.columns:
        return links
    if unit is None:
        unit, why = _likely_time_unit(source)
        scenario.reading.note(
            f"{source.name}: times were taken to be in {unit}s{why}; if not, {setting('time_unit')}"
        )
    if (scale := MINUTES[unit]) == 1:
        return links
    scenario.reading.note(
        f"link.csv: times are now in minutes, so results and settings that are in {unit}s, "
        f"such as toll_weight, change by a factor of {scale:.4g}"
    )
    if "polynomial" in links.columns:
        terms, is_bpr = read_polynomials(source)
        texts = pl.Series([" ".join(map(repr, row)) for row in (terms * scale).tolist()], dtype=pl.String)
        links = links.with_columns(polynomial=texts.set(pl.Series(is_bpr), None))
    return links.with_columns(pl.col("free_flow_time") * scale)


def _likely_time_unit(links: Table) -> tuple[str, str]:
    """Lengths of a few miles or kilometers, over times below one, give road speeds only by the hour."""
    if links.has("length"):
        length, time = links.floats("length"), links.floats("free_flow_time")
        if (timed := (length > 0) & (time > 0)).any():
            speed = float(np.median(length[timed] / time[timed]))
            if 15 < speed < 130 and np.median(time[timed]) < 1 and np.median(length[timed]) < 50:
                return "hour", f", as length over time is about {speed:.0f}"
    return "minute", ""


def _links(links: pl.DataFrame, units: Units, scenario: Scenario) -> pl.DataFrame:
    links = links.rename(_VDF, strict=False).with_columns(directed=True)
    if "lanes" in links.columns:
        links = links.with_columns(
            pl.col("lanes").cast(pl.Float64, strict=False).round().cast(pl.Int64, strict=False)
        )
    if "VDF_cap1" in links.columns:
        lanes = pl.col("lanes").clip(lower_bound=1).fill_null(1) if "lanes" in links.columns else pl.lit(1)
        links = links.with_columns(lanes=lanes, capacity=pl.col("VDF_cap1") / lanes)
    if units.length and units.speed and {"length", "VDF_fftt1"} <= set(links.columns):
        speed = (
            60 * pl.col("length") / pl.col("VDF_fftt1") * (METERS[units.length] / METERS_AN_HOUR[units.speed])
        )
        own = pl.col("free_speed") if "free_speed" in links.columns else pl.lit(None)
        links = links.with_columns(free_speed=pl.coalesce(own, speed))
    elif "length" in links.columns and not units.length:
        mend = setting("length_unit")
        scenario.reading.note(f"link.csv: the unit of length is unknown, so no free_speed is written; {mend}")
    if {"free_speed", "VDF_fftt1"} <= set(links.columns):
        valid = pl.col("free_speed").is_between(0, _HIGHEST_SPEED, closed="right")
        links = links.with_columns(pl.when(valid).then("free_speed"))
    return _without_orphans(links, "parent_link_id", "link_id")


def _nodes(listed: pl.DataFrame | None, ends: set[str], scenario: Scenario) -> pl.DataFrame:
    """A network that has no zones of its own gets one at each end of a trip and at each closed node."""
    network = read_network(scenario)
    x, y = (
        np.full((network.node_count, 2), np.nan) if network.coordinates is None else network.coordinates
    ).T
    nodes = pl.DataFrame(
        {"node_id": network.node_ids, "x_coord": x, "y_coord": y, "through": network.through}
    )
    if listed is not None:
        others = listed.drop("x_coord", "y_coord", "through", strict=False)
        nodes = nodes.join(others, on="node_id", how="left", maintain_order="left")
    if "zone_id" not in nodes.columns or nodes["zone_id"].is_null().all():
        nodes = nodes.with_columns(
            zone_id=pl.when(~pl.col("through") | pl.col("node_id").is_in(ends)).then("node_id")
        )
    if not (placed := np.isfinite(x + y)).all():
        count = counted((~placed).sum(), "node")
        scenario.reading.note(
            f"node.csv: GMNS requires coordinates, so {count} without any got zeros, and a false {PLACED}"
        )
        nodes = nodes.with_columns(pl.col("x_coord", "y_coord").fill_nan(0), pl.Series(PLACED, placed))
    return _without_orphans(nodes, "parent_node_id", "node_id")


def _without_orphans(frame: pl.DataFrame, parent: str, own: str) -> pl.DataFrame:
    """A parent that was left out, such as a footway, may not be named."""
    if parent not in frame.columns:
        return frame
    return frame.with_columns(pl.when(pl.col(parent).is_in(pl.col(own).implode())).then(parent))


def _config(stored: pl.DataFrame | None, name: str, units: Units, ids: list[pl.Series]) -> pl.DataFrame:
    whole = all(labels.str.contains(r"^(0|[1-9][0-9]{0,17})$").all() for labels in ids)
    cells = {"dataset_name": name} | (
        stored.row(0, named=True) if stored is not None and stored.height else {}
    )
    cells |= {
        "long_length": units.length,
        "speed": units.speed and units.speed.replace("km/h", "kph"),
        "crs": units.crs,
        "geometry_field_format": "wkt",
        "version_number": GMNS_VERSION,
        "id_type": "integer" if whole else "string",
    }
    return pl.DataFrame([cells], schema=dict.fromkeys(cells, pl.String), strict=False)
