"""GMNS Plus, the input of TAPLite and of DTALite since 2025.

After github.com/HanZhengIntelliTransport/GMNS_Plus_Dataset and TAPLite. Lengths are in meters and speeds in
km/h, with copies in miles and mph that win. Centroids come first, each with its own id as `zone_id`, and
other nodes have a blank or 0 there. Over a period, a link carries capacity * lanes * hours * `vdf_plf`.
"""

from dataclasses import replace

import numpy as np

from distroute.io.formats.dialect import has_any_header
from distroute.io.formats.gmns import GMNS, is_gmns, prepare_gmns
from distroute.io.formats.layout import NetworkTables
from distroute.io.tables import Table
from distroute.io.tables.table import without_point

_SOLVER_SETTINGS = (
    "number_of_iterations number_of_processors base_demand_mode route_output vehicle_output log_file "
    "odme_mode odme_vmt"
)


def _prepare(tables: NetworkTables) -> NetworkTables:
    tables = prepare_gmns(tables)
    links, nodes, hours, first_through = tables.links, tables.nodes, 1.0, -1.0
    if (settings := tables.beside("settings")) is not None and len(settings) == 1:
        settings.mark_harmless("it steers TAPLite's own solver", *_SOLVER_SETTINGS.split())
        start, end = (
            settings.numbers(f"demand_period_{edge}_hours", default=np.nan) for edge in ("starting", "ending")
        )
        hours = float(np.nan_to_num((end - start)[0] % 24 or 24, nan=1.0)) if end[0] != start[0] else 1.0
        first_through = settings.numbers("first_through_node_id", default=-1)[0]
        if hours != 1:
            links.reading.assume(
                f"{settings.name}: the demand covers {hours:g} hours, so capacities were scaled to that"
            )
    if (modes := tables.beside("mode_type")) is not None:
        modes.mark_harmless("classes come from the settings of assign", *modes.columns)
        if len(modes) > 1 or (modes.unwatched.numbers("pce", default=1) != 1).any():
            links.reading.note(
                f"{modes.name}: its modes are not read; only the demand table is, with a pce of 1"
            )
    if nodes is not None and nodes.has("zone_id"):
        zones = without_point(nodes.unwatched.text("zone_id")).replace("0", None)
        nodes = nodes.with_columns(zone_id=zones)
    if nodes is not None and first_through >= 0 and not nodes.has("through"):
        nodes = nodes.with_columns(through=~(nodes.floats("node_id") < first_through))
    return replace(tables, links=_for_period(links, hours), nodes=nodes)


def _for_period(links: Table, hours: float) -> Table:
    load_factor = links.numbers("vdf_plf", default=1.0, minimum=0)
    factor = hours * np.where(load_factor == 0, 1, load_factor)
    if (factor != 1).any() and links.has("capacity"):
        capacity = links.unwatched.numbers("capacity", default=np.nan, minimum=0)
        links = links.with_columns(capacity=capacity * factor)
    if links.has("vdf_type") and not links.unwatched.numbers("vdf_type", default=0).any():
        queue_model = ("vdf_cp", "vdf_cd", "vdf_n", "vdf_s", "cutoff_speed")
        links.mark_harmless("vdf_type is BPR on every link", "vdf_type", *queue_model)
    return links.without("vdf_plf")


GMNS_PLUS = replace(
    GMNS,
    name="gmns-plus",
    title="GMNS Plus",
    recognises=lambda tables: (
        is_gmns(tables) and has_any_header(tables.links, "vdf_length_mi", "vdf_free_speed_mph", "vdf_plf")
    ),
    prepare=_prepare,
    length={"vdf_length_mi": "mile", "length": "meter"},
    speed={"vdf_free_speed_mph": "mph", "free_speed": None},
    toll=("vdf_toll", "toll"),
    leading_zones_closed=True,
)
