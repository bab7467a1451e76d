"""A small problem written out in the settings."""

from difflib import get_close_matches

import numpy as np

from distroute.errors import InputError
from distroute.network.costs import LinkCosts
from distroute.pricing.problem import Pair, Problem
from distroute.pricing.settings import PriceSettings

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
