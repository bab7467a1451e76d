"""Equalise the costs of each pair's routes by gradient projection, one pair after another.

Three things make a sweep cheap. Pairs with one route are left out. So are the links that all routes of a
pair share. And a link's cost follows its tangent until its flow has moved too far for that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints, offsets
from distroute.assignment.solvers.column_generation import Columns, links_of
from distroute.network.costs import LinkCosts
from distroute.numerics.kernels import Index, inner, kernel

_TANGENT_RANGE = 0.02  # as a share of the link's flow
_ACTIVE_SWEEPS = 2  # over the pairs that are out of balance, after each sweep over all
_ROUNDS = 500


class Links(NamedTuple):
    """The terms of `LinkCosts`, and the state of each link."""

    terms: Floats  # (links, 5 + polynomial terms)
    marginal: bool  # whether a link costs its marginal time, as in the system optimum
    flow: Floats
    cost: Floats
    slope: Floats
    anchor: Floats  # the flow at which the cost was last exact
    marked: Flags


class Alternatives(NamedTuple):
    """The pairs with several routes, each route cut down to the links that not all of them use."""

    pair_start: Ints
    route_start: Ints
    links: Ints
    flow: Floats
    charge: Floats


def equilibrate(
    parts: Sequence[Alternatives], costs: LinkCosts, flow: Floats, *, marginal: bool, target: float
) -> list[Floats]:
    """Each part's route flows, shifted from link flows of `flow` until the excess cost is below `target`."""
    routes = _joined(parts)
    size = len(flow)
    terms = [
        costs.free_flow_time,
        costs.capacity,
        costs.alpha,
        costs.beta,
        costs.background,
        costs.polynomial,
    ]
    state = flow.copy(), np.empty(size), np.empty(size), np.empty(size), np.zeros(size, bool)
    links = Links(np.ascontiguousarray(np.column_stack(terms), float), marginal, *state)
    active = np.empty(len(routes.pair_start) - 1, np.int64)
    previous, run = routes.flow.copy(), 0
    excess = _sweeps(routes, links, active, target)
    for _ in range(_ROUNDS):
        if not excess > target:
            break
        # Nesterov's momentum, restarted when it leads uphill. Overloaded networks crawl without it.
        run = run + 1 if _momentum_step(routes, links, previous, run / (run + 3)) else 0
        excess = _sweeps(routes, links, active, target)
    return np.split(routes.flow, offsets([len(part.flow) for part in parts])[1:-1])


def rebalanced(columns: Columns, flow: Floats, volume: Floats) -> Columns:
    """With the flows that `equilibrate` has given the columns' `alternatives`."""
    sizes = np.diff(columns.pair_start)
    balanced = columns.flow.copy()
    balanced[np.repeat(sizes > 1, sizes)] = flow
    total = np.add.reduceat(balanced, columns.pair_start[:-1])  # round-off must not pile up in a volume
    return columns._replace(flow=balanced * np.repeat(volume / total, sizes))


def alternatives(columns: Columns, pair_class: Ints, charge: Floats) -> Alternatives:
    sizes = np.diff(columns.pair_start)
    pairs, source = np.flatnonzero(sizes > 1), np.flatnonzero(np.repeat(sizes > 1, sizes))
    pair_start, route_start = np.zeros(len(pairs) + 1, np.int64), np.zeros(len(source) + 1, np.int64)
    links = np.empty(len(columns.links) + 1, Index)
    routes = Alternatives(pair_start, route_start, links, columns.flow[source], np.empty(len(source)))
    _drop_shared_links(columns, pairs, pair_class, charge, np.zeros(charge.shape[1], np.int64), routes)
    return routes._replace(links=links[: route_start[-1]])


def _joined(parts: Sequence[Alternatives]) -> Alternatives:
    return Alternatives(
        pair_start=offsets(np.concatenate([np.diff(part.pair_start) for part in parts])),
        route_start=offsets(np.concatenate([np.diff(part.route_start) for part in parts])),
        links=np.concatenate([part.links for part in parts]),
        flow=np.concatenate([part.flow for part in parts]),
        charge=np.concatenate([part.charge for part in parts]),
    )


@kernel
def _drop_shared_links(
    columns: Columns, pairs: Ints, pair_class: Ints, charge: Floats, uses: Ints, out: Alternatives
) -> None:
    count = at = 0
    for index in range(len(pairs)):
        first, end = columns.pair_start[pairs[index]], columns.pair_start[pairs[index] + 1]
        every = columns.links[columns.route_start[first] : columns.route_start[end]]
        for link in every:
            uses[link] += 1
        for route in range(first, end):
            start, total = at, 0.0
            for link in links_of(columns, route):
                out.links[at] = link
                at += uses[link] != end - first
            for link in out.links[start:at]:
                total += charge[pair_class[pairs[index]], link]
            out.charge[count], out.route_start[count + 1] = total, at
            count += 1
        out.pair_start[index + 1] = count
        for link in every:
            uses[link] = 0


@kernel
def _sweeps(routes: Alternatives, links: Links, active: Ints, target: float) -> float:
    """Sweep all pairs, then the worst of them again; return the excess cost that the first sweep met."""
    for link in range(len(links.flow)):
        _evaluate(links, Index(link))
    total, count = 0.0, 0
    for pair in range(len(active)):
        excess = _equilibrate_pair(routes, links, pair)
        total += excess
        if excess * len(active) > target:
            active[count] = pair
            count += 1
    for _ in range(_ACTIVE_SWEEPS if total > target else 0):
        for pair in active[:count]:
            _equilibrate_pair(routes, links, pair)
    return total


@kernel
def _momentum_step(routes: Alternatives, links: Links, previous: Floats, momentum: float) -> bool:
    """Repeat a share of the move since `previous` if that still leads downhill, and say whether it does."""
    descent = 0.0
    for pair in range(len(routes.pair_start) - 1):
        first, end = routes.pair_start[pair], routes.pair_start[pair + 1]
        share, base = momentum, _route_cost(routes, links, first)
        for route in range(first, end):
            if routes.flow[route] < previous[route]:
                share = min(share, routes.flow[route] / (previous[route] - routes.flow[route]))
        for route in range(first, end):
            previous[route] = share * (routes.flow[route] - previous[route])
            if route > first and previous[route] != 0:
                descent += previous[route] * (_route_cost(routes, links, route) - base)
    for route in range(len(previous)):
        move, previous[route] = previous[route], routes.flow[route]
        if descent < 0 and move != 0:
            routes.flow[route] = max(routes.flow[route] + move, 0.0)
            for link in links_of(routes, route):
                links.flow[link] += move
    return descent <= 0


@inner
def _equilibrate_pair(routes: Alternatives, links: Links, pair: int) -> float:
    """Move flow to the pair's cheapest route from each of the others; return their excess cost before."""
    first, end = routes.pair_start[pair], routes.pair_start[pair + 1]
    best, least, spent, volume = first, np.inf, 0.0, 0.0
    for route in range(first, end):
        cost = _route_cost(routes, links, route)
        spent, volume = spent + routes.flow[route] * cost, volume + routes.flow[route]
        if cost < least:
            best, least = route, cost
    for route in range(first, end):
        if route != best and routes.flow[route] > 0:
            _shift(routes, links, route, best)
    return spent - volume * least


@inner
def _route_cost(routes: Alternatives, links: Links, route: int) -> float:
    cost = routes.charge[route]
    for link in links_of(routes, route):
        cost += links.cost[link]
    return cost


@inner
def _shift(routes: Alternatives, links: Links, dear: int, cheap: int) -> None:
    """One Newton step on the difference in cost between two routes."""
    losing = links_of(routes, dear)
    gaining = links_of(routes, cheap)
    excess, slope = routes.charge[dear] - routes.charge[cheap], 0.0
    for link in losing:
        links.marked[link] = True
    for link in gaining:
        links.marked[link] = not links.marked[link]
        if links.marked[link]:
            excess, slope = excess - links.cost[link], slope + links.slope[link]
    for link in losing:
        if links.marked[link]:
            excess, slope = excess + links.cost[link], slope + links.slope[link]
    amount = min(routes.flow[dear], excess / slope) if excess > 0 else 0.0
    routes.flow[dear] -= amount
    routes.flow[cheap] += amount
    _add_flow(links, losing, -amount)
    _add_flow(links, gaining, amount)


@inner
def _add_flow(links: Links, route: Ints, amount: float) -> None:
    """Add to the route's marked links, and clear their marks."""
    for link in route:
        if links.marked[link]:
            links.marked[link] = False
            links.flow[link] += amount
            links.cost[link] += amount * links.slope[link]
            if abs(links.flow[link] - links.anchor[link]) > _TANGENT_RANGE * links.anchor[link]:
                _evaluate(links, link)


@inner
def _evaluate(links: Links, link: int) -> None:
    """The exact cost and slope at the link's flow, as `LinkCosts` defines them."""
    terms, flow = links.terms[link], max(links.flow[link], 0.0)
    free_flow_time, capacity, alpha, beta = terms[0], terms[1], terms[2], terms[3]
    total = flow + terms[4]
    time = slope = curvature = 0.0
    for term in range(len(terms) - 1, 4, -1):
        time, slope, curvature = (
            time * total + terms[term],
            slope * total + time,
            curvature * total + 2 * slope,
        )
    time += free_flow_time
    if alpha > 0:
        near = max(total, 1e-12 * capacity)  # keeps the slope of a power below 1 finite
        delay = free_flow_time * alpha * (near / capacity) ** beta
        time += delay if total > 0 or beta == 0 else 0.0
        slope += delay * beta / near
        curvature += delay * beta * (beta - 1) / near**2
    if links.marginal:
        time, slope = time + flow * slope, 2 * slope + flow * curvature
    links.cost[link], links.slope[link], links.anchor[link] = time, slope, flow
