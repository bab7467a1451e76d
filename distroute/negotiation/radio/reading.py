"""From a scenario's coordinates, `rsus.csv` and `delivery.csv` to its coverage, and back to those tables."""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from distroute.arrays import Floats, Ints
from distroute.errors import InputError
from distroute.io.coordinates import coordinate_system, coordinates_in_meters
from distroute.io.scenario import Scenario
from distroute.io.tables import Table
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.cells import NO_CELL, Cells, Coverage
from distroute.negotiation.radio.positions import along_routes, within_origins
from distroute.negotiation.radio.rsu_links import LINKS_PER_RSU, cover, require_silent_rsu
from distroute.negotiation.radio.rsu_placement import place_rsus
from distroute.negotiation.radio.technologies import NANOSECOND, PAYLOAD_BYTES, TECHNOLOGIES, DeliveryTable
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.population import Users

_BASE_STATION_METERS = 2000.0  # the side of the square that one serves
_LINK_SAMPLES = 20


def read_coverage(
    scenario: Scenario, problem: Problem, settings: NegotiateSettings
) -> tuple[Problem, Coverage, list[str]]:
    """Under a technology: the problem without those who cannot take part, who hears whom, and warnings."""
    from scipy.spatial import KDTree  # slow to import, and only a technology needs it

    radio, network, notes = settings.radio, problem.network, list[str]()
    assert radio
    nodes = _nodes_in_meters(scenario, problem, radio.technology)
    listed, technology = scenario.optional("rsus"), TECHNOLOGIES[radio.technology]
    given = None if (table := scenario.optional("delivery")) is None else read_delivery(table)
    delivery = given or technology.delivery
    if radio.range > delivery.distances[-1]:
        notes.append(
            f"radio.range is {radio.range:g} m, but the delivered shares are known only up to "
            f"{delivery.distances[-1]:g} m; beyond that they are taken to go on falling in a straight line."
        )
    technology = replace(technology, delivery=delivery.reaching(radio.range))

    if radio.position == "route":
        is_hidden = settings.privacy_epsilon is not None or settings.user_tables == "none"
        beta = float(np.mean(settings.beta_range)) if is_hidden else problem.users.mean_beta()
        users = along_routes(problem, nodes, beta, settings.seed)
    else:
        users = within_origins(problem, nodes, settings.seed)
    if listed is None:
        count = settings.rsus or math.ceil(network.link_count / LINKS_PER_RSU)
        rsus, coordinates = place_rsus(network, nodes, users, count, radio.range)
        ids = tuple(str(number + 1) for number in range(count))
    else:
        ids, rsus, coordinates = _read_rsus(listed, scenario, nodes, radio.range)
        if settings.rsus not in (None, len(ids)):
            notes.append(f"The setting rsus is ignored, since {listed.name} lists them.")
    require_silent_rsu(radio, len(ids))

    tree = KDTree(rsus)
    distance, cell = tree.query(users, distance_upper_bound=np.nextafter(radio.range, np.inf))
    outside, stations = np.isinf(distance), 0
    cell[outside], distance[outside] = NO_CELL, 0.0
    if radio.fallback == "cellular" and outside.any():
        column, row = ((users[outside] - users.min(axis=0)) // _BASE_STATION_METERS).T
        squares, station = np.unique(column * (row.max() + 1) + row, return_inverse=True)
        cell[outside], stations = len(ids) + station, len(squares)
    if outside.all():
        then = ", so all offers are zero" if radio.fallback == "none" else ", so all use the fallback"
        notes.append(f"No user is within the range of {radio.range:g} m of an RSU{then}.")
    if radio.fallback == "none":
        problem = _among_those_in_range(problem, settings, ~outside)

    cells = Cells(radio, technology, len(ids), len(ids) + stations)
    _require_room(cells)
    tail, head = nodes[network.tail], nodes[network.head]
    parts = ((np.arange(_LINK_SAMPLES) + 0.5) / _LINK_SAMPLES)[:, None, None]
    coverage = Coverage(
        cells,
        cell.astype(np.int32),
        distance.astype(np.float32),
        ids,
        coordinates,
        str(coordinate_system(scenario).unit),
        tree.query((tail + head) / 2)[1],
        (tree.query(tail + parts * (head - tail))[0] <= radio.range).mean(axis=0),
        given,
    )
    return problem, coverage, notes


def read_delivery(table: Table) -> DeliveryTable:
    """Each load may have distances of its own."""
    if not len(table):
        raise InputError(f"{table.name}: there are no rows; give load, distance and delivered, or remove it")
    load, distance, share = (table.numbers(name, minimum=0) for name in ("load", "distance", "delivered"))
    table.reject(load > 1, "load", "is above 1; give the busy ratio as a share, such as 0.25")
    table.reject(share > 1, "delivered", "is above 1; give a share, such as 0.9")
    order, is_repeated = np.lexsort((distance, load)), np.zeros(len(load), dtype=bool)
    is_repeated[order[1:]] = (np.diff(load[order]) == 0) & (np.diff(distance[order]) == 0)
    table.reject(is_repeated, "distance", "is given twice for this load")
    loads, distances = np.unique(load), np.unique(np.r_[0.0, distance])
    rows = [order[load[order] == one] for one in loads]
    return DeliveryTable(
        loads, distances, np.array([np.interp(distances, distance[r], share[r]) for r in rows])
    )


def coverage_tables(coverage: Coverage) -> dict[str, pl.DataFrame]:
    """`rsus`, as they were given or placed, and `delivery` if it was given."""
    x, y = coverage.coordinates.T
    tables = {"rsus": pl.DataFrame({"rsu_id": coverage.rsu_ids, "x_coord": x, "y_coord": y})}
    if given := coverage.given_delivery:
        load, distance = (grid.ravel() for grid in np.meshgrid(given.loads, given.distances, indexing="ij"))
        tables["delivery"] = pl.DataFrame(
            {"load": load, "distance": distance, "delivered": given.shares.ravel()}
        )
    return tables


def read_radio(
    scenario: Scenario, problem: Problem, settings: NegotiateSettings
) -> tuple[Problem, Ints, Coverage | None, list[str]]:
    """Under any radio or none: as `read_coverage`, with the RSU of each link before the coverage."""
    if settings.radio and settings.radio.has_cells:
        problem, coverage, notes = read_coverage(scenario, problem, settings)
        return problem, coverage.link_rsu, coverage, notes
    unused = [name for name in ("rsus", "delivery") if name in scenario.table_kinds()]
    notes = [f"The table {name} is not used, since no radio.technology is set." for name in unused]
    return problem, cover(problem, settings), None, notes


def _require_room(cells: Cells) -> None:
    radio, target = cells.radio, cells.technology.busy_target
    if radio.background_load >= target:
        raise InputError(
            f"radio.background_load = {radio.background_load:g} leaves no airtime, as {radio.technology} "
            f"aims at a busy ratio of {target:g}; give less"
        )
    frame = cells.by_cell(lambda its: its.airtime(PAYLOAD_BYTES, True)) * NANOSECOND / cells.free
    least = 4 * (radio.latency + (frame + cells.by_cell(lambda its: its.delay[1])).max())
    if radio.deadline < least:
        raise InputError(
            f"radio.deadline = {radio.deadline:g} leaves no time for a frame in each of a round's four hops; "
            f"give at least {math.ceil(1000 * least) / 1000:g}, or leave it out"
        )


def _nodes_in_meters(scenario: Scenario, problem: Problem, technology: str) -> Floats:
    network, need = problem.network, f"radio.technology = {technology} needs distances in meters"
    try:
        nodes = coordinates_in_meters(scenario)
    except InputError as error:
        raise InputError(f"{need}: {error}") from None
    ends = np.unique(np.r_[network.tail, network.head])
    if len(blank := ends[np.isnan(nodes[ends]).any(axis=1)]):
        others = f" and {len(blank) - 1:,} more have" if len(blank) > 1 else " has"
        raise InputError(
            f"{need}: node {network.node_ids[blank[0]]!r}{others} no coordinates; give x_coord and y_coord"
        )
    return nodes


def _read_rsus(
    table: Table, scenario: Scenario, nodes: Floats, reach: float
) -> tuple[tuple[str, ...], Floats, Floats]:
    """Their ids, and their places in meters and as they are written."""
    if not len(table):
        raise InputError(f"{table.name}: there are no RSUs; list some, or remove it to have them placed")
    ids = tuple(table.labels("rsu_id", unique=True))
    written = np.column_stack([table.numbers("x_coord"), table.numbers("y_coord")])
    points, low, high = coordinates_in_meters(scenario, written), np.nanmin(nodes, 0), np.nanmax(nodes, 0)
    outside, across = np.hypot(*(points - np.clip(points, low, high)).T), float(np.hypot(*(high - low)))
    if (is_far := outside > across + reach).any():
        row = int(is_far.argmax())
        raise table.error(
            row,
            f"RSU {ids[row]!r} lies {outside[row] / 1000:,.1f} km outside the network, which is "
            f"{across / 1000:,.1f} km across; give x_coord and y_coord in the nodes' order, system and unit "
            f"({coordinate_system(scenario).unit})",
        )
    return ids, points, written


def _among_those_in_range(problem: Problem, settings: NegotiateSettings, in_range: np.ndarray) -> Problem:
    if settings.user_tables == "none":
        raise InputError("with radio.fallback = none only user_tables can say who is in range; ask for them")
    users = problem.users
    return replace(
        problem, users=Users(users.ids, users.start, users.alpha, users.beta, users.participates & in_range)
    )
