"""distroute's own layout, whose columns need no interpreting."""

import re

import numpy as np
import polars as pl

from distroute.io.file_settings import setting
from distroute.io.formats.access import Access
from distroute.io.formats.directions import both_ways
from distroute.io.formats.layout import Layout, NetworkTables
from distroute.io.plausibility import note_absurd_speeds
from distroute.io.tables import Table
from distroute.io.units import METERS, MINUTES, Units, header_unit


def plain_layout(tables: NetworkTables) -> Layout:
    links, nodes, options = _with_polynomial(tables.links), tables.nodes, tables.links.reading.options
    column = "allowed_uses" if links.has("allowed_uses") else None
    access = Access(column, beside=tables.beside, written=links)
    if "use" in options.model_fields_set:
        links = access.kept(links)
    elif access.column and access.open_to(links.unwatched, options.use).all():
        links.mark_harmless("every link allows cars", access.column)
    links = whole_capacity(links, bool(re.search(r"(per|/) ?(lane|ln)\b", links.header("capacity").lower())))
    units = Units(
        options.length_unit or header_unit(links, "length", METERS),
        crs=tables.crs,
        time=options.time_unit or header_unit(links, "free_flow_time", MINUTES),
    )
    if "free_flow_time" in links.columns:
        links.mark_harmless("free_flow_time gives the time", "free_speed")
        note_absurd_speeds(links, units)
    if nodes is not None and nodes.has("zone_id"):
        zones = nodes.unwatched.text("zone_id")
        if "node_id" in nodes.columns and (zones == nodes.unwatched.text("node_id")).all():
            nodes.mark_harmless("it repeats node_id", "zone_id")
    return Layout(tables.format or "plain", both_ways(links), nodes, units, access=access)


def whole_capacity(links: Table, stated_per_lane: bool) -> Table:
    """Capacity is the whole link's, unless its header or the setting says that it is one lane's."""
    per_lane = links.reading.options.capacity_per_lane
    if not (stated_per_lane and links.has("lanes") if per_lane is None else per_lane):
        if per_lane is False or (links.has("lanes") and not (links.unwatched.floats("lanes") > 1).any()):
            links.mark_harmless("capacity is the whole link's", "lanes")
        return links
    if per_lane is None:
        mend = setting("capacity_per_lane = false")
        links.reading.assume(
            f"{links.name}: capacity is stated per lane, so it was multiplied by lanes; else {mend}"
        )
    capacity = links.numbers("capacity", default=np.nan, minimum=0)
    return links.with_columns(capacity=capacity * links.numbers("lanes", minimum=0))


def _with_polynomial(links: Table) -> Table:
    """The collection's CSV networks give a link's time by the coefficients a0, a1 and so on."""
    powers = {int(name[1:]) for name in links.columns if re.fullmatch("[aA][0-9]", name)}
    if not {0, 1} <= powers or links.has("polynomial") or links.has("free_flow_time"):
        return links
    terms = pl.DataFrame({f"a{k}": links.numbers(f"a{k}", default=0.0) for k in range(max(powers) + 1)})
    links.reading.fact(f"{links.name}: a0 to a{max(powers)} are the coefficients of a polynomial link time")
    return links.with_columns(polynomial=terms.select(pl.concat_str(pl.all(), separator=" ")).to_series())
