"""`distroute verify`."""

import math
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

from coordinator.jobs.choice_model import stored_choice_model
from distroute.arrays import Ints
from distroute.errors import InputError
from distroute.io.results import notes_of, read_summary
from distroute.io.scenario import Scenario
from distroute.negotiation.baseline import baseline_warnings
from distroute.negotiation.radio.plane import Plane
from distroute.negotiation.radio.rsu_links import LINKS_PER_RSU, cover_links, nearest_to_links
from distroute.negotiation.radio.tables import read_rsus
from distroute.negotiation.verification import checks
from distroute.negotiation.verification.figures import Bounds, recompute
from distroute.negotiation.verification.peak.figures import recompute_peak
from distroute.negotiation.verification.result import Verification
from distroute.negotiation.verification.stored import StoredNegotiation, read_negotiation


def verify(result: str | PathLike[str]) -> Verification:
    """Recompute a stored negotiation's guarantees, figures and tables from its files.

    It uses a second implementation of the model, and runs no code that the result names.

    Args:
        result: A folder that `negotiate` or `demo` wrote.

    Returns:
        `valid`, the `failures` as sentences, the names of the figures that are `not_checked`, and the main
        figures as recomputed.

    Raises:
        InputError: The folder is no result of a negotiation, or its scenario or offers cannot be read.
    """
    folder = Path(result)
    if read_summary(folder)["command"] == "compare":
        raise InputError(
            f"{folder}: of a comparison, only {folder / 'negotiation'} can be verified; give that"
        )
    stored = read_negotiation(folder, stored_choice_model(folder))
    found = recompute_peak(stored) if stored.settings.peak else recompute(stored)
    found.tables["link_flows"] = found.tables["link_flows"].with_columns(rsu=_link_rsu(stored) + 1)
    failures = (
        *checks.broken_guarantees(stored, found),
        *checks.misstated_figures(stored, found),
        *checks.misstated_tables(stored, found),
        *checks.altered_logs(stored),
    )
    everything = found.figures | found.programme_figures | found.baseline_figures
    own = {item.name for item in fields(Verification)}
    figures: dict[str, Any] = {
        name: sum(value) / 2 if isinstance(value, Bounds) else value
        for name, value in everything.items()
        if name in own
    }
    return Verification(
        status="invalid" if failures else "valid",
        valid=not failures,
        failures=failures,
        warnings=(*notes_of(stored.summary), *baseline_warnings(everything, stored.settings, closes=False)),
        not_checked=checks.unchecked_figures(stored, found),
        **figures,
        settings=stored.settings,
        sources=(folder,),
        report=_render,
    )


def _link_rsu(stored: StoredNegotiation) -> Ints:
    network, settings = stored.model.network, stored.settings
    if not (settings.radio and settings.radio.has_cells):
        return cover_links(network, settings.rsus or math.ceil(network.link_count / LINKS_PER_RSU))
    scenario = Scenario(stored.folder / "scenario")
    plane = Plane(scenario, network, settings.radio.technology)
    rsus = read_rsus(scenario.table("rsus"), plane, settings.radio.range)[1]
    return nearest_to_links(network, plane.nodes, plane.meters(rsus))


def _render(result: Verification) -> str:
    from distroute.report.page import Part, Tile, number, render_page

    figures = {name: getattr(result, name) for name in result.headline if name != "not_checked"}
    tiles = [
        Tile(name.replace("_", " "), number(value)) for name, value in figures.items() if value is not None
    ]
    lead = (
        "Every guarantee holds, and the summary and the tables agree with the files."
        if result.valid
        else "The result fails."
    )
    parts = [Part("Failure", failure) for failure in result.failures]
    parts.append(Part("Not checked", f"The files cannot confirm {', '.join(result.not_checked)}."))
    return render_page(result, "Audit of a negotiation", lead, tiles, parts)
