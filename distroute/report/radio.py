"""The part of a negotiation's page that maps a radio's coverage and load."""

import numpy as np

from distroute.negotiation.radio.cells import NO_CELL
from distroute.negotiation.result import NegotiationResult
from distroute.report.maps import MapPoints
from distroute.report.page import Part, number
from distroute.report.pictures import link_map
from distroute.report.sentences import percent

_COLUMNS = {
    "users": "travellers",
    "airtime_seconds": "seconds of airtime",
    "max_busy_ratio": "highest busy ratio",
    "lost": "frames lost",
    "late": "late",
}


def coverage_part(result: NegotiationResult) -> Part | None:
    coverage, cells, network = result.coverage, result.cells, result.problem.network
    if coverage is None or cells is None:
        return None
    radio, airtime = coverage.cells.radio, cells["airtime_seconds"].to_numpy()
    figures = {label: cells[column] for column, label in _COLUMNS.items()}
    ranges, areas = (
        [MapPoints("roadside unit", coverage.coordinates, coverage.rsu_ids, radius, figures)]
        for radius in (coverage.radius, coverage.radius * np.sqrt(airtime / (airtime.max() or 1.0)))
    )
    in_range = coverage.link_cells != NO_CELL
    load = (cells["max_busy_ratio"].to_numpy()[coverage.link_cells] * in_range).max(axis=0)
    pictures = [
        link_map(
            network,
            in_range.mean(axis=0),
            "share of the link in range",
            f"Coverage: each circle is the range of {radio.range:g} m.",
            points=ranges,
        ),
        link_map(
            network,
            load,
            "highest busy ratio",
            "Load: each link shows the busiest cell that it crosses, and a circle's area a unit's airtime.",
            points=areas,
        ),
    ]
    others = "do not take part" if radio.fallback == "none" else "use the cellular network"
    text = (
        f"Over {radio.technology}, {len(cells):,} roadside units have {percent(result.share_in_range or 0)} "
        f"of the travellers in range; any others {others}. The units' cells carry "
        f"{number(result.airtime_seconds)} seconds of airtime in all. The table has the busiest."
    )
    busiest = cells.sort("airtime_seconds", descending=True, maintain_order=True).head(8)
    table = busiest.select("rsu_id", *_COLUMNS).rename({"rsu_id": "roadside unit"} | _COLUMNS)
    return Part("Radio coverage and load", text, [table], pictures)
