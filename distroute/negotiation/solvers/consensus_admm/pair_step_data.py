"""What the compiled step of users and OD groups reads, and its scratch space."""

from typing import NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints


class Parameters(NamedTuple):
    travels: float  # 1 for a user, 0 for a group
    value_of_time: float
    floor: float
    accuracy: float  # stop once the Newton decrement falls to this share of an earlier one
    sharpness: float  # K of the soft minimum


class AgentData(NamedTuple):
    """Agent i has the members `user_start[i]:user_start[i + 1]`, and likewise links and a flat square."""

    user_start: Ints
    link_start: Ints
    square_start: Ints
    beta: Floats
    table: Floats
    uses: Floats  # (links, routes)


class LocalProblem(NamedTuple):
    """One agent's problem. Its links carry `flow`, plus its members' rows, less `displaced`."""

    beta: Floats
    present: Flags
    target: Floats  # (members, routes), as are the penalties
    rho: Floats
    table: Floats
    uses: Floats
    sensitivity: Floats  # flat; over `penalty_factor`, it turns prices into displaced flow
    penalty_factor: float
    flow: Floats


class Workspace(NamedTuple):
    """Scratch space for the largest agent."""

    # (7, links): flow, time, slope, displaced flow, steps in price and in displaced flow, `LocalProblem.flow`
    links: Floats
    displacement: Floats  # (routes, links): the flow displaced per unit of price on each route's time
    rows: Floats  # (4, members, routes): the soft minimum's weights, the gradient, the step, a trial
    free: Flags  # (members, routes)
    member_steps: Floats  # (members, routes, 2 routes + 1): a member's step, affine in the system's unknowns
    routes: Floats  # (3, routes): time, the gradient in it, its drift
    own: Floats  # (routes, routes): the rise in route times per unit of route flow
    member: Floats  # (routes + 1, 3 routes + 2): a member's system
    system: Floats  # (2 routes, 2 routes + 1): in the change of route times, then the prices on them


def workspace(agents: AgentData) -> Workspace:
    width, links, users = (
        agents.uses.shape[1],
        np.diff(agents.link_start).max(),
        np.diff(agents.user_start).max(),
    )
    return Workspace(
        links=np.empty((7, links)),
        displacement=np.empty((width, links)),
        rows=np.empty((4, users, width)),
        free=np.empty((users, width), dtype=bool),
        member_steps=np.empty((users, width, 2 * width + 1)),
        routes=np.empty((3, width)),
        own=np.empty((width, width)),
        member=np.empty((width + 1, 3 * width + 2)),
        system=np.empty((2 * width, 2 * width + 1)),
    )
