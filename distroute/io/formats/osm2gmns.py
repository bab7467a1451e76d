"""osm2gmns, after `io/writefile.py` of 0.7.6 and `src/io.cpp` and `src/networks.cpp` of 1.0.1.

Both write meters, km/h and degrees. In 0.x `capacity` is one lane's; in 1.x it is the whole link's.
"""

from dataclasses import replace

import numpy as np

from distroute.io.diagnostics import counted
from distroute.io.formats.dialect import has_headers
from distroute.io.formats.gmns import GMNS, is_gmns, prepare_gmns
from distroute.io.formats.layout import NetworkTables
from distroute.io.formats.road_classes import without_toll_tags
from distroute.io.tables import Table
from distroute.io.units import METERS


def _prepare(tables: NetworkTables) -> NetworkTables:
    tables = prepare_gmns(tables)
    return replace(tables, links=without_toll_tags(_with_converted_speeds(tables.links)))


def _with_converted_speeds(links: Table) -> Table:
    """The betas of 1.0 copied the figure of a limit in mph as it stood."""
    if not (links.has("free_speed_raw") and links.has("free_speed")):
        return links
    posted = links.text("free_speed_raw").str.extract(r"^([0-9]+(?:\.[0-9]+)?)\s*mph").cast(float).to_numpy()
    speed = links.unwatched.numbers("free_speed", default=np.nan, minimum=0)
    if (copied := speed == posted).any() and links.reading.options.speed_unit in (None, "km/h"):
        links.reading.note(
            f"{links.name}: free_speed repeats the mph of free_speed_raw on {counted(copied.sum(), 'link')}, "
            "and was converted to km/h there"
        )
        links = links.with_columns(free_speed=np.where(copied, speed * METERS["mile"] / 1000, speed))
    return links.without("free_speed_raw")


OSM2GMNS_0 = replace(
    GMNS,
    name="osm2gmns-0",
    title="GMNS of osm2gmns 0.x",
    recognises=lambda tables: is_gmns(tables) and has_headers(tables.links, "osm_way_id"),
    prepare=_prepare,
    length={"length": "meter"},
    harmless={
        **GMNS.harmless,
        "each direction has its own row": "from_biway",
        "it describes the map": "is_link is_boundary activity_type osm_highway",
    },
)

OSM2GMNS_1 = replace(
    OSM2GMNS_0,
    name="osm2gmns-1",
    title="GMNS of osm2gmns 1.x",
    recognises=lambda tables: (
        OSM2GMNS_0.recognises(tables)
        and has_headers(tables.links, "facility_type")
        and not has_headers(tables.links, "link_type_name")
    ),
    capacity_per_lane=False,
)
