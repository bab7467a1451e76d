"""Where users stand, or start to drive. Each has a seeded point, in the system of the nodes."""

from dataclasses import replace

import numpy as np

from distroute.arrays import Floats, Ints, owners
from distroute.assignment.pruning import Pruning
from distroute.negotiation.baseline import detour_bound
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.plane import Plane
from distroute.negotiation.radio.tracks import Drives
from distroute.negotiation.route_sets import with_quicker_routes, without_detours
from distroute.negotiation.settings import MINUTES_IN, NegotiateSettings
from distroute.network.equilibrium import Loading, logit_equilibrium
from distroute.network.route_loading import RouteLoader
from distroute.network.routes import RouteSet
from distroute.network.stored_routes import map_parts, parts_of
from distroute.numerics.draws import uniform_by_number

_ROUGH = 1e-3  # in utility
_MANY_USERS = 100  # a pair
_CLOSING_PASSES = 4  # later ones move few users


def along_routes(problem: Problem, plane: Plane, settings: NegotiateSettings) -> tuple[Drives, Floats]:
    """Each user draws a route by its pair's shares at the baseline, and a point along its length.

    It returns the drives from those points on, and the points. Under `position = "origin"` they are the
    routes' first.
    """
    assert settings.radio
    network, user_start = problem.network, problem.users.start
    is_hidden = settings.privacy_epsilon is not None or settings.user_tables == "none"
    beta = float(np.mean(settings.beta_range)) if is_hidden else problem.users.mean_beta()
    routes, shares, link_time = _pruned_baseline(problem, beta, settings)
    length = np.hypot(*(plane.nodes[network.head] - plane.nodes[network.tail]).T)
    parts = parts_of(routes)
    drawn = map_parts(
        routes,
        _points_on_routes,
        length,
        settings.seed,
        settings.radio.position == "origin",
        by_part=[[user_start[part.pairs.start : part.pairs.stop + 1] for part in parts]],
        by_route=[shares],
    )
    choice, step, link, part = map(np.concatenate, zip(*drawn, strict=True))
    drives = Drives(
        routes=parts,
        coordinates=plane.coordinates,
        meters=plane.nodes,
        tail=network.tail,
        head=network.head,
        link_seconds=60 * MINUTES_IN[settings.time_unit] * link_time,
        pair=owners(user_start).astype(np.int32),
        choice=choice,
        step=step,
        part=part,
    )
    tail, head = plane.coordinates[network.tail], plane.coordinates[network.head]
    return drives, tail[link] + part[:, None] * (head - tail)[link]


def _points_on_routes(
    routes: RouteSet, user_start: Ints, shares: Floats, length: Floats, seed: int, at_origin: bool
) -> tuple[Ints, Ints, Ints, Floats]:
    """For the users of some pairs: `choice` and `step` of `Drives`, the link of that step, and `part`."""
    pair = owners(user_start)
    which, where = _draws(seed, np.arange(user_start[0], user_start[-1]))
    route, _ = _pick(shares, routes.pair_start, pair, which)
    entry, part = _pick(length[routes.links], routes.route_start, route, where * (not at_origin))
    choice = (route - routes.pair_start[pair]).astype(np.int32)
    return choice, (entry - routes.route_start[route]).astype(np.int32), routes.links[entry], part


def within_origins(problem: Problem, plane: Plane, seed: int) -> Floats:
    """A zone is taken to be a disc that reaches halfway to the nearest other zone."""
    from scipy.spatial import KDTree

    routes, pair = problem.routes, owners(problem.users.start)
    zones = np.unique(plane.nodes[np.r_[routes.origin, routes.destination]], axis=0)
    radius = np.nan_to_num(KDTree(zones).query(plane.nodes[routes.origin], [2])[0][:, 0] / 2, posinf=0.0)
    area, turn = _draws(seed, np.arange(len(pair)))
    direction = np.column_stack([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)])
    offset = (radius[pair] * np.sqrt(area))[:, None] * direction
    return plane.coordinates[routes.origin[pair]] + offset / plane.meters_a_unit


def _draws(seed: int, users: Ints) -> list[Floats]:
    return [uniform_by_number(f"{seed} position {axis}", users) for axis in range(2)]


def _pick(weight: Floats, start: Ints, group: Ints, draw: Floats) -> tuple[Ints, Floats]:
    """For each draw, a member of its group by weight, and how far into that member the draw falls."""
    reached = np.r_[0.0, np.cumsum(weight)]
    first, end = start[group], start[group + 1]
    target = reached[first] + draw * (reached[end] - reached[first])
    member = np.clip(np.searchsorted(reached, target, side="right") - 1, first, end - 1)
    return member, np.clip((target - reached[member]) / np.maximum(weight[member], 1e-300), 0, 1)


def _pruned_baseline(
    problem: Problem, beta: float, settings: NegotiateSettings
) -> tuple[RouteSet, Floats, Floats]:
    """As `_baseline`, with its routes. No one is to stand on a detour that the negotiation will drop."""
    problem = replace(problem, peak=None)  # where users stand has no time of day
    shares, time = _baseline(problem, beta)
    if (bound := detour_bound(settings)) and settings.route_method == "closed" and not problem.routes.has_ids:
        pruning = Pruning(bound)
        for _ in range(_CLOSING_PASSES):
            changed = without_detours(with_quicker_routes(problem, time)[0], time, pruning)
            if changed is problem:
                break
            problem = changed
            shares, time = _baseline(problem, beta)
    return problem.routes, shares, time


def _baseline(problem: Problem, beta: float) -> tuple[Floats, Floats]:
    """The routes' shares and the links' times if everyone had this beta, which gives away no user's own.

    A large set of routes is loaded where its parts are.
    """
    routes = problem.routes
    users = problem.users.counts.astype(float)
    weight = problem.logit_scale * max(beta, 1e-6)  # of time in utility
    loader = RouteLoader(routes, users, base=problem.fixed_utility)

    def load(time: Floats) -> Loading:
        utility = -weight * time
        loaded = loader.load(utility)
        return Loading(
            flow=loaded.flow,
            surplus=loaded.logsum / weight,
            diversion=lambda rise: loader.change(utility, weight * rise),
            diagonal=(lambda: weight * loader.own_response(utility)) if problem.is_large else None,
        )

    # Checkpoints know the positions, so the steps to the equilibrium are those of a survey, and must stay so.
    free_flow_time = problem.costs.time(0.0)
    flow = load(free_flow_time).flow
    sensitivity = max(weight, 0.2 * users.sum() / (flow @ free_flow_time or 1.0))
    for precision in (10 * _ROUGH, _ROUGH) if users.mean() >= _MANY_USERS else (_ROUGH,):
        found = logit_equilibrium(problem.costs, load, start=flow, tolerance=precision / sensitivity)
        flow = found.flow
    return loader.route_flows(-weight * found.time) / users[routes.pair], found.time
