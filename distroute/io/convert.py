"""`convert`: any scenario as plain tables or as GMNS."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import polars as pl
import tomli_w

from distroute.errors import InputError
from distroute.io.file_settings import setting
from distroute.io.formats.gmns_movements import movement_frame
from distroute.io.network_frames import plain_frame
from distroute.io.network_reader import read_demand, read_network
from distroute.io.results import Result
from distroute.io.scenario import Scenario
from distroute.io.turn_bans import turn_ban_tables
from distroute.io.units import METERS, METERS_AN_HOUR, Units

GMNS_VERSION = "0.96"


@dataclass(frozen=True, kw_only=True, eq=False)
class ConvertResult(Result):
    """The folder that `save` writes is a scenario."""

    command: ClassVar[str] = "convert"
    headline: ClassVar[tuple[str, ...]] = ("from_format", "to_format", "rows")

    from_format: str
    to_format: str
    rows: dict[str, int]  # by table
    frames: dict[str, pl.DataFrame] = field(repr=False)
    toml: dict[str, Any] = field(repr=False)

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        return self.frames

    def write_files(self, folder: Path) -> None:
        if self.toml:
            (folder / "scenario.toml").write_text(tomli_w.dumps(self.toml), encoding="utf-8")


def plain_tables(scenario: Scenario, kinds: Mapping[str, str | None]) -> dict[str, pl.DataFrame]:
    """Every table, in the plain layout. Columns that distroute does not know are carried along."""
    network, frames = read_network(scenario), {}
    for name, kind in kinds.items():
        if kind in ("turn_bans", "movement"):
            continue
        if kind is None and scenario.layout.format == "GMNS":
            if name not in ("config", "use_group", "use_definition"):
                scenario.reading.note(f"left out the table {name}, which no command reads")
            continue
        try:
            if (table := scenario.optional(name, kind)) is not None:
                frames[name.removesuffix(".csv")] = plain_frame(table)
        except InputError as error:
            if kind:
                raise
            scenario.reading.note(f"left out {error}")
        if kind == "demand":
            read_demand(scenario, network, name)
    return frames | turn_ban_tables(network)


def carried_settings(scenario: Scenario, stored: dict[str, Any], to: str) -> dict[str, Any]:
    """The commands' settings, and of `[files]` only what still holds for the new files."""
    units = scenario.layout.units
    files = {"length_unit": units.length, "crs": units.crs}
    if to == "gmns":  # config.csv holds the units, and the links need no second choosing by use
        files = {"use": "any"} if scenario.layout.links.has("allowed_uses") else {}
    tables = stored | {"files": {name: value for name, value in files.items() if value}}
    return {name: table for name, table in tables.items() if table}


def gmns_tables(scenario: Scenario, kinds: Mapping[str, str | None]) -> dict[str, pl.DataFrame]:
    """The standard's columns, and Path4GMNS's VDF columns, which keep the costs exact."""
    network, units, frames = read_network(scenario), scenario.layout.units, plain_tables(scenario, kinds)
    nodes = pl.DataFrame({"node_id": network.node_ids, "through": network.through})
    if "nodes" in frames:
        listed = frames.pop("nodes").drop("through", "zone_id", strict=False)
        nodes = nodes.join(listed, on="node_id", how="left", maintain_order="left")
    for axis in ("x_coord", "y_coord"):
        nodes = nodes if axis in nodes.columns else nodes.with_columns(pl.lit(None, pl.Float64).alias(axis))
    if blank := nodes["x_coord"].null_count():
        scenario.reading.note(f"node.csv: GMNS requires coordinates, but {blank:,} nodes have none")

    demands = sorted({name.removesuffix(".csv") for name, kind in kinds.items() if kind == "demand"})
    ends = [frames[name][end] for name in demands for end in ("origin", "destination")]
    is_zone = ~pl.col("through") | pl.col("node_id").is_in(pl.concat(ends).unique().implode() if ends else [])
    nodes = nodes.with_columns(zone_id=pl.when(is_zone).then("node_id"))
    for name in demands:
        frames[name] = frames[name].rename({"origin": "o_zone_id", "destination": "d_zone_id"})

    links = frames.pop("links")
    if units.length is None and "length" in links.columns:
        mend = setting("length_unit")
        scenario.reading.note(f"link.csv: the unit of length is unknown, so no free_speed is written; {mend}")
    units = units._replace(
        speed=units.speed or {"mile": "mph", "foot": "mph", None: None}.get(units.length, "km/h")
    )
    if network.banned_turns is not None:  # turn_bans.csv stays: GMNS cannot ban every turn at a node
        frames["movement"] = movement_frame(network)
    first = ("node_id", "x_coord", "y_coord", "zone_id")
    return {
        "link": _gmns_links(links, units),
        "node": nodes.select(*first, pl.exclude(first)),
        "config": _config(scenario.name, units, [nodes["node_id"], links["link_id"]]),
        **frames,
    }


def _gmns_links(links: pl.DataFrame, units: Units) -> pl.DataFrame:
    names = {
        "free_flow_time": "VDF_fftt1",
        "capacity": "VDF_cap1",
        "bpr_alpha": "VDF_alpha1",
        "bpr_beta": "VDF_beta1",
    }
    links = links.rename(names, strict=False).with_columns(directed=True)
    if "VDF_cap1" in links.columns:
        lanes = pl.col("lanes").clip(lower_bound=1).fill_null(1) if "lanes" in links.columns else pl.lit(1)
        links = links.with_columns(lanes=lanes, capacity=pl.col("VDF_cap1") / lanes)
    if (
        units.length
        and units.speed
        and {"length", "VDF_fftt1"} <= set(links.columns)
        and "free_speed" not in links.columns
    ):
        speed = (
            60 * pl.col("length") / pl.col("VDF_fftt1") * (METERS[units.length] / METERS_AN_HOUR[units.speed])
        )
        links = links.with_columns(free_speed=pl.when(speed.is_finite()).then(speed))
    first = ("link_id", "from_node_id", "to_node_id", "directed")
    return links.select(*first, pl.exclude(first))


def _config(name: str, units: Units, ids: list[pl.Series]) -> pl.DataFrame:
    whole = all(labels.str.contains(r"^(0|[1-9][0-9]{0,17})$").all() for labels in ids)
    cells = {
        "dataset_name": name,
        "long_length": units.length,
        "speed": units.speed and units.speed.replace("km/h", "kph"),
        "crs": units.crs,
        "version_number": GMNS_VERSION,
        "id_type": "integer" if whole else "string",
    }
    return pl.DataFrame([cells], schema=dict.fromkeys(cells, pl.String))
