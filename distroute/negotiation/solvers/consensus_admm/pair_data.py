"""What the compiled step of users and OD groups reads, and its scratch space."""

from typing import NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints


class Rules(NamedTuple):
    travels: float  # 1 for a user, 0 for a group
    value_of_time: float
    floor: float
    accuracy: float  # stop once a step promises less than this share of what an earlier one did
    sharpness: float  # K of the soft minimum


class Block(NamedTuple):
    """Agent i has the members `user_start[i]:user_start[i + 1]`, and likewise links and a flat square."""

    user_start: Ints
    link_start: Ints
    square_start: Ints
    beta: Floats
    table: Floats
    uses: Floats  # (links, routes)


class Local(NamedTuple):
    """One agent's problem. Its links carry `flow`, plus its members' rows, less `shed`."""

    beta: Floats
    present: Flags
    target: Floats  # (members, routes), as are the penalties
    weight: Floats
    table: Floats
    uses: Floats
    compliance: Floats  # flat; over `penalty_factor`, it turns prices into shed flow
    penalty_factor: float
    flow: Floats


class Work(NamedTuple):
    """Scratch space for the largest agent."""

    links: Floats  # (7, links): flow, time, slope, shed flow, steps in price and in shed flow, `Local.flow`
    shedding: Floats  # (routes, links): the flow shed per unit of price on each route's time
    rows: Floats  # (4, members, routes): the soft minimum's weights, the gradient, the step, a trial
    free: Flags  # (members, routes)
    replies: Floats  # (members, routes, 2 routes + 1): a member's step, affine in the system's unknowns
    routes: Floats  # (3, routes): time, the gradient in it, its drift
    own: Floats  # (routes, routes): the rise in route times per unit of route flow
    member: Floats  # (routes + 1, 3 routes + 2): a member's system
    system: Floats  # (2 routes, 2 routes + 1): in the change of route times, then the prices on them


def workspace(agents: Block) -> Work:
    width, links, users = (
        agents.uses.shape[1],
        np.diff(agents.link_start).max(),
        np.diff(agents.user_start).max(),
    )
    return Work(
        links=np.empty((7, links)),
        shedding=np.empty((width, links)),
        rows=np.empty((4, users, width)),
        free=np.empty((users, width), dtype=bool),
        replies=np.empty((users, width, 2 * width + 1)),
        routes=np.empty((3, width)),
        own=np.empty((width, width)),
        member=np.empty((width + 1, 3 * width + 2)),
        system=np.empty((2 * width, 2 * width + 1)),
    )
