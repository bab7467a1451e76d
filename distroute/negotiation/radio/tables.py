"""The tables `rsus`, `positions` and `delivery`, read and written."""

import numpy as np
import polars as pl

from distroute.arrays import Flags, Floats, Ints, offsets, owners
from distroute.errors import InputError
from distroute.io.tables import Table
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.cells import Coverage
from distroute.negotiation.radio.plane import Plane
from distroute.negotiation.radio.technologies import DeliveryTable
from distroute.negotiation.radio.tracks import Journeys, Tracks, user_parts
from distroute.negotiation.users.population import Population

TABLES = ("rsus", "positions", "delivery")
TIMED = "seconds"  # the column that makes the rows of `positions` waypoints


def read_rsus(table: Table, plane: Plane, reach: float) -> tuple[tuple[str, ...], Floats]:
    """Their ids and coordinates."""
    if not len(table):
        raise InputError(f"{table.name}: there are no RSUs; list some, or remove it to have them placed")
    ids = table.labels("rsu_id", unique=True)
    return tuple(ids), _read_points(table, "RSU", ids, plane, reach)


def read_positions(table: Table, users: Population, plane: Plane, reach: float) -> Floats:
    """Each user's coordinates. Rows of other users, such as those who travel within a zone, are left."""
    if not users.is_at_hand:
        raise InputError(f"{table.name}: with user_tables = none the users' ids stay on the workers; drop it")
    if table.has(TIMED):
        raise InputError(f"{table.name}: its column {TIMED} makes users move; set radio.mobility = trace")
    ids = table.labels("user_id", unique=True)
    points = _read_points(table, "user", ids, plane, reach)
    row = users.ids.replace_strict(ids, np.arange(len(ids)), default=-1).to_numpy()
    if len(missing := np.flatnonzero(row < 0)):
        others = f" and {len(missing) - 1:,} more have" if len(missing) > 1 else " has"
        raise InputError(
            f"{table.name}: user {users.ids[int(missing[0])]!r}{others} no row; "
            "list every user, or remove it to have positions drawn"
        )
    return points[row]


def read_waypoints(
    table: Table, listed: Table | None, problem: Problem, plane: Plane, reach: float
) -> Tracks:
    """The tracks of a table of positions that has times. A user without a row never sets out.

    `listed` is the table of users, if there is one. Those of them who use no road are left out.
    """
    ids = table.labels("user_id")
    known = problem.users.ids if listed is None else listed.labels("user_id")
    whose = f"is not in {listed.name}" if listed else f"is none of the sampled users, 1 to {len(known):,}"
    table.reject(~ids.is_in(known.implode()).to_numpy(), "user_id", f"{whose}; correct it, or drop its rows")
    time = table.numbers(TIMED)
    coordinates = _read_points(table, "user", ids, plane, reach)
    leaves = table.flags("leaves", default=False)
    users = problem.users
    user = ids.replace_strict(users.ids, np.arange(len(users)), default=-1).to_numpy()
    rows = np.lexsort((time, user))
    rows = rows[user[rows] >= 0]
    if not len(rows):
        raise InputError(f"{table.name}: no row is of a user who travels; give the ids of the users")
    return listed_tracks(problem, plane, user[rows], time[rows], coordinates[rows], leaves[rows])


def listed_tracks(
    problem: Problem, plane: Plane, user: Ints, time: Floats, coordinates: Floats, leaves: Flags
) -> Tracks:
    """From waypoints in the order of their users and times. A user who has none stays at its origin."""
    users = len(problem.users)
    counts = np.bincount(user, minlength=users)
    absent = np.flatnonzero(counts == 0)
    places = np.searchsorted(user, absent)
    origin = problem.routes.origin[owners(problem.users.start)[absent]]
    coordinates = np.insert(coordinates, places, plane.coordinates[origin], axis=0)
    return Tracks(
        coordinates=coordinates,
        meters=np.ascontiguousarray(plane.meters(coordinates)),
        start=offsets(np.maximum(counts, 1)),
        point=np.arange(len(coordinates), dtype=np.int32),
        time=np.insert(time, places, np.inf),
        leaves=np.insert(leaves, places, True),
        track=np.arange(users),
        head_start=np.zeros(users),
    )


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


def rsu_frame(coverage: Coverage) -> pl.DataFrame:
    x, y = coverage.coordinates.T
    return pl.DataFrame({"rsu_id": coverage.rsu_ids, "x_coord": x, "y_coord": y})


def position_frame(coverage: Coverage, users: Population) -> pl.DataFrame:
    x, y = coverage.positions.T
    return pl.DataFrame({"user_id": users.ids, "x_coord": x, "y_coord": y})


def waypoint_frame(journeys: Journeys, users: Population, seconds: float) -> pl.DataFrame:
    """As much of the journeys as a run of so many simulated seconds needs."""
    frames = []
    for some in user_parts(len(users)):
        tracks = journeys.among(some).tracks()
        user, waypoint = tracks.waypoints_until(seconds)
        x, y = tracks.coordinates[tracks.point[waypoint]].T
        columns = {
            "user_id": users.ids.gather(some[user]),
            TIMED: tracks.time[waypoint] - tracks.head_start[user],
            "x_coord": x,
            "y_coord": y,
            "leaves": tracks.leaves[waypoint],
        }
        frames.append(pl.DataFrame(columns))
    return pl.concat(frames)


def delivery_frame(table: DeliveryTable) -> pl.DataFrame:
    load, distance = (grid.ravel() for grid in np.meshgrid(table.loads, table.distances, indexing="ij"))
    return pl.DataFrame({"load": load, "distance": distance, "delivered": table.shares.ravel()})


def _read_points(table: Table, what: str, ids: pl.Series, plane: Plane, reach: float) -> Floats:
    """A point that is further from the network than that is wide is in another unit or system."""
    written = np.column_stack([table.numbers("x_coord"), table.numbers("y_coord")])
    points, low, high = plane.meters(written), np.nanmin(plane.nodes, 0), np.nanmax(plane.nodes, 0)
    outside, across = np.hypot(*(points - np.clip(points, low, high)).T), float(np.hypot(*(high - low)))
    if (is_far := outside > across + reach).any():
        row = int(is_far.argmax())
        raise table.error(
            row,
            f"{what} {ids[row]!r} lies {outside[row] / 1000:,.1f} km outside the network, which is "
            f"{across / 1000:,.1f} km across; give x_coord and y_coord in the nodes' order, system and unit "
            f"({plane.unit})",
        )
    return written
