"""From a scenario and its radio's settings to who hears whom."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.errors import InputError
from distroute.io.scenario import Scenario
from distroute.negotiation.fault_settings import HOPS_IN_A_ROUND
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.cells import BASE_STATION_METERS, NO_CELL, CellMap, Cells, Coverage, Mobility
from distroute.negotiation.radio.moving import FirstCells, first_cells, read_journeys
from distroute.negotiation.radio.plane import Plane
from distroute.negotiation.radio.positions import along_routes, within_origins
from distroute.negotiation.radio.rsu_links import LINKS_PER_RSU, cover, nearest_to_links, require_silent_rsu
from distroute.negotiation.radio.rsu_placement import place_rsus
from distroute.negotiation.radio.tables import TABLES, read_delivery, read_positions, read_rsus
from distroute.negotiation.radio.technologies import (
    NANOSECOND,
    PAYLOAD_BYTES,
    SHORTEST_WINDOW,
    TECHNOLOGIES,
    Technology,
)
from distroute.negotiation.radio.tracks import Tracks
from distroute.negotiation.settings import NegotiateSettings, RadioSettings
from distroute.negotiation.users.population import Users

_LINK_SAMPLES = 20
_LOG = logging.getLogger("distroute")


def read_radio(
    scenario: Scenario, problem: Problem, settings: NegotiateSettings
) -> tuple[Problem, Ints, Coverage | None, list[str]]:
    """The problem without those who cannot take part, each link's RSU, any coverage, and warnings."""
    radio, notes = settings.radio, list[str]()
    if not (radio and radio.has_cells):
        unused = [name for name in TABLES if name in scenario.table_kinds()]
        notes += [f"The table {name} is not used, since no radio.technology is set." for name in unused]
        return problem, cover(problem, settings), None, notes + _late_messages(radio)
    coverage = _coverage(scenario, problem, settings, radio, notes)
    if not coverage.in_range.any():
        then = "all offers are zero" if radio.fallback == "none" else "all use the fallback"
        notes.append(f"No user is within the range of {radio.range:g} m of an RSU, so {then}.")
    if radio.fallback == "none":
        problem = _among_those_in_range(problem, settings, coverage.in_range)
    return problem, coverage.link_rsu, coverage, notes


def _coverage(
    scenario: Scenario, problem: Problem, settings: NegotiateSettings, radio: RadioSettings, notes: list[str]
) -> Coverage:
    from scipy.spatial import KDTree  # slow to import, and only a technology needs it

    network = problem.network
    technology = _technology(radio, notes)
    plane = Plane(scenario, network, radio.technology)
    given = None if (table := scenario.optional("delivery")) is None else read_delivery(table)
    delivery = given or technology.delivery
    if radio.range > delivery.distances[-1]:
        notes.append(
            f"radio.range is {radio.range:g} m, but the delivered shares are known only up to "
            f"{delivery.distances[-1]:g} m; beyond that they are taken to go on falling in a straight line."
        )
    if radio.mobility == "none":
        journeys, positions = None, _positions(scenario, problem, settings, plane, notes)
    else:
        journeys, positions = read_journeys(scenario, problem, settings, plane, notes)
    users = plane.meters(positions)
    if (table := scenario.optional("rsus")) is None:
        count = settings.rsus or math.ceil(network.link_count / LINKS_PER_RSU)
        ids = tuple(str(number + 1) for number in range(count))
        to_reach = journeys.visited if isinstance(journeys, Tracks) else users
        coordinates = place_rsus(network, plane, to_reach, count, radio.range)
    else:
        ids, coordinates = read_rsus(table, plane, radio.range)
        if settings.rsus not in (None, len(ids)):
            notes.append(f"The setting rsus is ignored, since {table.name} lists them.")
    require_silent_rsu(radio, len(ids))

    tree = KDTree(plane.meters(coordinates))
    tail, head = plane.nodes[network.tail], plane.nodes[network.head]
    has_fallback, mobility = radio.fallback == "cellular", None
    if journeys:
        cell_map = CellMap.around(tail, head, tree.data.copy(), radio.range, has_fallback=has_fallback)
        mobility = Mobility(journeys, cell_map)
        first = first_cells(problem, cell_map, journeys, radio.listen_seconds)
        count = cell_map.cell_count
    else:
        first = _standing_cells(tree, users, np.nanmin(plane.nodes, axis=0), radio.range, has_fallback)
        count = max(int(first.cell.max()) + 1, len(ids))
    cells = Cells(radio, replace(technology, delivery=delivery.reaching(radio.range)), len(ids), count)
    _require_room(cells)

    parts = ((np.arange(_LINK_SAMPLES) + 0.5) / _LINK_SAMPLES)[:, None, None]
    gap, nearest = tree.query(tail + parts * (head - tail))
    return Coverage(
        cells=cells,
        positions=positions,
        cell=first.cell,
        distance=first.distance,
        first_rsu=first.rsu,
        participants_in_range=_participants_among(problem, first.rsu != NO_CELL),
        rsu_ids=ids,
        coordinates=coordinates,
        coordinate_unit=plane.unit,
        radius=radio.range / float(plane.meters_a_unit[1]),
        link_rsu=nearest_to_links(network, plane.nodes, tree.data),
        link_cells=np.where(gap <= radio.range, nearest, NO_CELL).astype(np.int32),
        given_delivery=given,
        mobility=mobility,
    )


def _standing_cells(rsus: Any, users: Floats, corner: Floats, reach: float, has_fallback: bool) -> FirstCells:
    """`rsus` is their k-d tree. Each square that has a user out of range gets a base station."""
    distance, cell = rsus.query(users, distance_upper_bound=np.nextafter(reach, np.inf))
    outside = np.isinf(distance)
    cell[outside], distance[outside] = NO_CELL, 0.0
    if has_fallback and outside.any():
        column, row = ((users[outside] - corner) // BASE_STATION_METERS).T
        cell[outside] = rsus.n + np.unique(column * (np.ptp(row) + 1) + row, return_inverse=True)[1]
    return FirstCells(cell.astype(np.int32), distance.astype(np.float32), np.where(outside, NO_CELL, cell))


def _technology(radio: RadioSettings, notes: list[str]) -> Technology:
    """With the signature, and with a selection window that takes at most half of what a hop has."""
    technology = TECHNOLOGIES[radio.technology].signed(radio.signature_bytes)
    left = radio.deadline / HOPS_IN_A_ROUND - radio.latency
    wanted = technology.frame_gap
    if technology.selection_window:
        window = min(radio.selection_window, max(left / 2, SHORTEST_WINDOW))
        technology = replace(technology, selection_window=window)
        wanted = 2 * window
        if window < radio.selection_window:
            notes.append(
                f"radio.deadline = {radio.deadline:g} shortens the selection window to {window:.3g} s."
            )
    if wanted > left:
        notes.append(
            f"radio.deadline = {radio.deadline:g} is too short for the access delay of {radio.technology}, "
            f"so rounds can overrun it; give at least {HOPS_IN_A_ROUND * (radio.latency + wanted):.3g}."
        )
    return technology


def _late_messages(radio: RadioSettings | None) -> list[str]:
    """Under the abstract radio, a message that misses its hop waits for the same hop of a later round."""
    if radio is None:
        return []
    median_delay = radio.latency + radio.jitter * math.log(2)
    if median_delay <= (share := radio.deadline / HOPS_IN_A_ROUND):
        return []
    cause = f"radio.latency = {radio.latency:g} is"
    if radio.latency <= share:
        cause = f"With radio.jitter = {radio.jitter:g}, most delays are"
    note = (
        f"{cause} above the {share:g} s that each of a round's four hops has of radio.deadline = "
        f"{radio.deadline:g}. Such messages come a round or more late, which multiplies the rounds; give a "
        f"deadline above {HOPS_IN_A_ROUND * (radio.latency + 3 * radio.jitter):.3g} if that is not meant."
    )
    _LOG.info("most messages will miss their hop's share of radio.deadline")  # now, since the run is long
    return [note]


def _positions(
    scenario: Scenario, problem: Problem, settings: NegotiateSettings, plane: Plane, notes: list[str]
) -> Floats:
    assert settings.radio
    if (table := scenario.optional("positions")) is not None:
        if settings.radio.position == "origin":
            notes.append(f"The setting radio.position is ignored, since {table.name} lists them.")
        return read_positions(table, problem.users, plane, settings.radio.range)
    if settings.radio.position == "origin":
        return within_origins(problem, plane, settings.seed)
    return along_routes(problem, plane, settings)[1]


def _participants_among(problem: Problem, some: Flags) -> int:
    users = problem.users
    if users.participation < 1 and users.is_at_hand:
        return int(users.participates[some].sum())
    return round(int(some.sum()) * users.participation)


def _require_room(cells: Cells) -> None:
    radio, target = cells.radio, cells.technology.busy_target
    if radio.background_load >= target:
        raise InputError(
            f"radio.background_load = {radio.background_load:g} leaves no airtime, as {radio.technology} "
            f"aims at a busy ratio of {target:g}; give less"
        )
    frame = cells.airtime(PAYLOAD_BYTES, uplink=True) * NANOSECOND / cells.free
    least = HOPS_IN_A_ROUND * (radio.latency + (frame + cells.by_cell(lambda its: its.delay[1])).max())
    if radio.deadline < least:
        raise InputError(
            f"radio.deadline = {radio.deadline:g} leaves no time for a frame in each of a round's four hops; "
            f"give at least {math.ceil(1000 * least) / 1000:g}, or leave it out"
        )


def _among_those_in_range(problem: Problem, settings: NegotiateSettings, in_range: Flags) -> Problem:
    if settings.user_tables == "none":
        raise InputError("with radio.fallback = none only user_tables can say who is in range; ask for them")
    users = problem.users
    return replace(
        problem,
        users=Users(
            users.ids, users.start, users.alpha, users.beta, users.participates & in_range, users.arrival
        ),
    )
