"""The problem of a run: written inline in the settings, or a corridor of a real scenario."""

from difflib import get_close_matches

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.errors import InputError
from distroute.io.network_reader import read_costs, read_demand, read_network
from distroute.io.scenario import Scenario
from distroute.network.costs import LinkCosts
from distroute.network.demand import Demand, pair_keys
from distroute.network.graph import Network
from distroute.pricing.corridor import Corridor
from distroute.pricing.problem import Pair, Problem
from distroute.pricing.settings import Group, PriceSettings

_CORRIDOR_ONLY = ("origin", "destination", "vehicles_per_traveller", "route_method", "background_gap")


def inline_problem(options: PriceSettings) -> tuple[Problem, list[list[str]]]:
    """The problem, and each route's links."""
    links, routes = options.links or {}, options.routes
    for name in _CORRIDOR_ONLY:
        if getattr(options, name) != PriceSettings.model_fields[name].default:
            raise InputError(f"{name} belongs to a corridor, and links makes the problem inline; remove one")
    if isinstance(routes, int) or not routes or not all(routes):
        raise InputError(
            f'routes = {routes}: with links, list each route\'s links, as in [["a", "b"], ["c"]]'
        )
    used = tuple(dict.fromkeys(link for route in routes for link in route))
    for link in used:
        if link not in links:
            nearest = "".join(f"did you mean {name!r}? Else " for name in get_close_matches(link, links, n=1))
            raise InputError(f"routes: {link!r} is not in links; {nearest}add it there")
        if not links[link]:
            raise InputError(f"links: {link!r} has no coefficients; give [constant, slope, ...]")
    polynomial = np.zeros((len(used), max(len(links[link]) for link in used)))
    for row, link in zip(polynomial, used, strict=True):
        row[: len(links[link])] = links[link]
    zero = np.zeros(len(used))
    costs = LinkCosts(zero, zero + 1, zero, zero, zero, polynomial)
    incidence = np.array([[route.count(link) for link in used] for route in routes], dtype=float)
    choice = options.theta, options.probit_sigma, tuple(options.memory_weights)
    return Problem(_pairs(options, len(routes)), used, costs, incidence, *choice), routes


def _pairs(options: PriceSettings, count: int) -> tuple[Pair, ...]:
    if options.groups is None:
        if options.travellers is None:
            raise InputError("travellers is required for an inline problem; set it")
        return (Pair(options.travellers, tuple(range(count))),)
    pairs = []
    for index, group in enumerate(options.groups):
        if group.travellers is None or group.routes is None or group.origin or group.destination:
            raise InputError(f"groups.{index}: in an inline problem, give travellers and routes, and no more")
        pairs.append(Pair(group.travellers, tuple(group.routes)))
    listed = sorted(route for pair in pairs for route in pair.routes)
    if listed != list(range(count)):
        raise InputError(
            f"groups name the routes {listed}; name each of 0 to {count - 1} once "
            "(list a route twice in routes if two pairs use it)"
        )
    return tuple(pairs)


def read_corridor(scenario: Scenario, options: PriceSettings) -> Corridor:
    from distroute.assignment.route_sets import choose_routes

    if not isinstance(options.routes, int):
        raise InputError(
            "routes lists link names, which needs links too; add links, or give a count of routes"
        )
    if scenario.optional("links") is None:
        raise InputError(
            f"{scenario.name}: there is nothing to price; set links and routes in [price], or add a network"
        )
    network, costs = read_network(scenario), read_costs(scenario)
    known = read_demand(scenario, network) if scenario.optional("demand") is not None else None
    groups = options.groups or [_only_group(options, network, known)]
    origin, destination = _ends(network, groups)
    travellers, scale = _travellers(
        groups, _volumes(known, origin, destination), options.vehicles_per_traveller
    )
    demand = _with_volumes(known, origin, destination, travellers.astype(float) * scale)
    chosen = np.searchsorted(pair_keys(demand.origin, demand.destination), pair_keys(origin, destination))

    # Only routes taken from an equilibrium depend on the other pairs.
    among = np.arange(len(demand.volume)) if options.route_method == "equilibrium" else np.sort(chosen)
    some = Demand(demand.origin[among], demand.destination[among], demand.volume[among])
    routes = choose_routes(scenario, network, costs, some, count=options.routes, method=options.route_method)
    routes = routes.take(np.searchsorted(among, chosen))
    links, start = np.unique(routes.links), routes.pair_start.tolist()
    problem = Problem(
        tuple(Pair(int(n), tuple(range(start[w], start[w + 1]))) for w, n in enumerate(travellers)),
        tuple(network.link_ids[link] for link in links),
        costs.take(links).scaled(1 / scale),
        routes.incidence[:, links].toarray(),
        options.theta,
        options.probit_sigma,
        tuple(options.memory_weights),
    )
    return Corridor(network, costs, demand, chosen, routes, links, scale, problem)


def _only_group(options: PriceSettings, network: Network, known: Demand | None) -> Group:
    origin, destination = options.origin, options.destination
    if origin is None and destination is None and known is not None and len(known.volume) == 1:
        origin, destination = network.node_ids[known.origin[0]], network.node_ids[known.destination[0]]
    return Group(travellers=options.travellers, origin=origin, destination=destination)


def _ends(network: Network, groups: list[Group]) -> tuple[Ints, Ints]:
    ends: list[tuple[int, int]] = []
    for group in groups:
        if group.origin is None or group.destination is None:
            raise InputError("a corridor needs an origin and a destination; set both")
        if group.routes is not None:
            raise InputError("groups: a corridor's routes are generated or in routes.csv; remove routes here")
        for name, node in (("origin", group.origin), ("destination", group.destination)):
            if node not in network.node_index:
                raise InputError(f"{name} = {node!r} is not a node of the network; give one of its node ids")
        pair = network.node_index[group.origin], network.node_index[group.destination]
        if pair[0] == pair[1]:
            raise InputError(f"origin and destination are both {group.origin!r}; give two different nodes")
        if pair in ends:
            raise InputError(
                f"groups: {group.origin!r} to {group.destination!r} is there twice; list it once"
            )
        ends.append(pair)
    origin, destination = np.array(ends).T
    return origin, destination


def _volumes(known: Demand | None, origin: Ints, destination: Ints) -> Floats:
    if known is None:
        return np.zeros(len(origin))
    return (
        pair_keys(origin, destination)[:, None] == pair_keys(known.origin, known.destination)
    ) @ known.volume


def _travellers(groups: list[Group], volume: Floats, scale: float | None) -> tuple[Ints, float]:
    """Each pair's travellers, and the vehicles that one stands for."""
    given = np.array([group.travellers or 0 for group in groups])
    both = (given > 0) & (volume > 0)
    scale = scale or (float(volume[both].sum() / given[both].sum()) if both.any() else 1.0)
    travellers = np.where(given > 0, given, np.rint(volume / scale)).astype(np.int64)
    if not travellers.all():
        group = groups[int(travellers.argmin())]
        raise InputError(
            f"there is less than one traveller's demand from {group.origin!r} to {group.destination!r}; "
            "set travellers, or choose another pair"
        )
    return travellers, scale


def _with_volumes(known: Demand | None, origin: Ints, destination: Ints, volume: Floats) -> Demand:
    """The scenario's demand, with these volumes in place of the pairs' own."""
    if known is None:
        return Demand.from_rows(origin, destination, volume)
    other = ~np.isin(pair_keys(known.origin, known.destination), pair_keys(origin, destination))
    return Demand.from_rows(
        np.append(known.origin[other], origin),
        np.append(known.destination[other], destination),
        np.append(known.volume[other], volume),
    )
