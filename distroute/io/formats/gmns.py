"""GMNS 0.96, after `spec/*.schema.json` of github.com/zephyr-data-specs/GMNS.

The standard has no delay function, so the VDF columns of Path4GMNS are read in all its dialects.
"""

from dataclasses import replace

import polars as pl

from distroute.io.formats.dialect import Dialect, has_any_header, has_headers
from distroute.io.formats.layout import NetworkTables
from distroute.io.tables import Table

PLACED = "has_coordinates"  # false where `convert` wrote zeros, since the standard requires coordinates
_NAN = ["NaN", "nan", "NAN"]
_IDS = ("link_id", "node_id", "from_node_id", "to_node_id")


def is_gmns(tables: NetworkTables) -> bool:
    links = tables.links
    if links.name.lower().startswith("link."):
        return True
    timed = has_any_header(links, "free_speed", "VDF_fftt1", "VDF_fftt")
    return timed and not has_headers(links, "free_flow_time")


def prepare_gmns(tables: NetworkTables) -> NetworkTables:
    links, nodes = without_nan(tables.links), tables.nodes and without_nan(tables.nodes)
    if links.has("dir_flag"):
        # Without `directed`, the 0 of an undirected link is all that says so, and some tools mean it.
        flags = links.unwatched.floats("dir_flag")
        if links.has("directed") or not ((flags == 0) | (flags == 2)).any():
            links.mark_harmless("it only says which way the shape is drawn", "dir_flag")
    if nodes is not None and nodes.has(PLACED):
        placed = pl.Series(nodes.flags(PLACED, default=True))
        axes = {axis: nodes.unwatched.text(axis).set(~placed, None) for axis in ("x_coord", "y_coord")}
        nodes = nodes.with_columns(**axes).without(PLACED)
    return replace(tables, links=links, nodes=nodes)


def without_nan(table: Table) -> Table:
    """NaN is the standard's missing value, in every column."""
    texts = (cells for cells in table.frame if cells.dtype == pl.String and cells.name not in _IDS)
    marked = {cells.name: cells.replace(_NAN, None) for cells in texts if cells.is_in(_NAN).any()}
    return table.with_columns(**marked)


GMNS = Dialect(
    name="gmns",
    title="GMNS",
    format="GMNS",
    recognises=is_gmns,
    prepare=prepare_gmns,
    time={"VDF_fftt1": None, "VDF_fftt": None, "free_flow_time": None},
    link_capacity=("VDF_cap1", "VDF_cap"),
    capacity_per_lane=True,
    alpha=("VDF_alpha1", "VDF_alpha", "bpr_alpha"),
    beta=("VDF_beta1", "VDF_beta", "bpr_beta"),
    toll=("toll", "VDF_toll1", "VDF_toll"),
    background=("background_flow", "VDF_preload1", "VDF_preload"),
    road_class=("link_type_name", "facility_type", "highway"),
    harmless={
        "it describes the roadside": "bike_facility ped_facility parking jurisdiction row_width",
        "a link's time is taken to include the delay at its junction": "ctrl_type control_type",
    },
)
