"""The journeys that a radio's settings ask for, and whom they bring into range."""

from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.errors import InputError
from distroute.executor import IN_PROCESS
from distroute.io.diagnostics import listing
from distroute.io.scenario import Scenario
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.cells import NO_CELL, CellMap
from distroute.negotiation.radio.locating import Locator
from distroute.negotiation.radio.plane import Plane
from distroute.negotiation.radio.positions import along_routes
from distroute.negotiation.radio.tables import TIMED, read_waypoints
from distroute.negotiation.radio.tracks import Journeys, Tracks, listening_times, step_time, user_parts
from distroute.negotiation.settings import NegotiateSettings, RadioSettings
from distroute.network.stored_routes import StoredRoutes

_FEW = 0.5  # of the users; if fewer are on the road while the operator listens, there is a warning


class FirstCells(NamedTuple):
    """By user."""

    cell: Ints  # at the start
    distance: np.ndarray
    rsu: Ints  # the first to have it in range by the end of the listening, or NO_CELL


def read_journeys(
    scenario: Scenario, problem: Problem, settings: NegotiateSettings, plane: Plane, notes: list[str]
) -> tuple[Journeys, Floats]:
    """The journeys, and where each starts, in the system of the nodes."""
    radio, table = settings.radio, scenario.optional("positions")
    assert radio
    is_timed = table is not None and table.has(TIMED)
    if table is not None and (radio.mobility == "route" or radio.fcd or not is_timed):
        notes.append(f"{table.name} is not used, since radio.mobility = {radio.mobility} moves the users.")
    if radio.mobility == "route":
        return along_routes(problem, plane, settings)
    if not problem.users.is_at_hand:
        raise InputError("radio.mobility = trace needs the users' ids, so user_tables; drop `none`")
    if table is not None and is_timed and not radio.fcd:
        if radio.fcd_begin is not None:
            raise InputError(f"radio.fcd_begin is for SUMO's fcd-output, not for {table.name}; drop it")
        tracks = read_waypoints(table, scenario.optional("users"), problem, plane, radio.range)
        name = table.name
    elif table is not None and not radio.fcd and table.text("user_id").is_duplicated().any():
        raise InputError(
            f"{table.name}: has several rows for a user, but no column {TIMED!r} that says when it is where; "
            f"it has {listing(table.columns, 30)}, so rename or add one"
        )
    else:
        from distroute.negotiation.radio.traced_users import traced_tracks  # SUMO's readers are slow to load

        tracks, path = traced_tracks(scenario, problem, radio, plane, notes)
        name = path.name
    if tracks.end < radio.listen_seconds:
        raise InputError(
            f"{name}: it breaks off after {tracks.end:g} s, with vehicles still on the road, but "
            f"radio.listen_seconds is {radio.listen_seconds:g}; give a longer trace, or listen for less"
        )
    notes += _few_on_the_road(tracks, radio, name)
    return tracks, tracks.first_points


def first_cells(problem: Problem, cell_map: CellMap, journeys: Journeys, listen_seconds: float) -> FirstCells:
    """Part by part, where the problem's routes are."""
    executor = problem.routes.executor if isinstance(problem.routes, StoredRoutes) else IN_PROCESS
    parts = map(journeys.among, user_parts(len(problem.users)))
    found = executor.map(_first_cells, parts, cell_map, listen_seconds)
    return FirstCells(*map(np.concatenate, zip(*found, strict=True)))


def _first_cells(journeys: Journeys, cell_map: CellMap, listen_seconds: float) -> FirstCells:
    locator = Locator(cell_map, journeys)
    first_cell, distance = (its.copy() for its in locator.at(0.0))
    rsu = np.full(len(first_cell), NO_CELL, np.int32)
    for now in listening_times(listen_seconds):
        cell = locator.at(step_time(now))[0]
        np.copyto(rsu, cell, where=(rsu == NO_CELL) & (cell < len(cell_map.rsus)))
    return FirstCells(first_cell, distance, rsu)


def _few_on_the_road(tracks: Tracks, radio: RadioSettings, name: str) -> list[str]:
    enters, users = tracks.time[tracks.start[:-1]], len(tracks.track)
    early = int((np.isfinite(enters) & (enters <= radio.listen_seconds)).sum())
    if early >= _FEW * users:
        return []
    then = "do not take part" if radio.fallback == "none" else "use the fallback until they set out"
    return [
        f"{name} has only {early:,} of the {users:,} users on the road by the end of radio.listen_seconds = "
        f"{radio.listen_seconds:g}. The others {then}; listen for longer, or give a later radio.fcd_begin."
    ]
