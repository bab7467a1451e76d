"""What a checkpoint is a checkpoint of: a problem as plain data, and the digest of that data.

The keys below are part of the checkpoint format. They stay as they are when a field is renamed, and a new
field joins only where it is in use, so that the checkpoints of earlier releases keep their fingerprints.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import BaseModel

from distroute.wire import pack

if TYPE_CHECKING:
    from distroute.choice.estimation.stages import EstimateProblem
    from distroute.negotiation.problem import Problem as NegotiationProblem
    from distroute.network.costs import LinkCosts
    from distroute.network.graph import Network
    from distroute.network.routes import RouteSet
    from distroute.pricing.corridor import Corridor
    from distroute.pricing.plan import Plan
    from distroute.pricing.problem import Problem as PricingProblem

Identity = tuple[Any, ...]


def fingerprint(*values: Any) -> str:
    """A digest of arrays, frames, settings and plain data that is the same in every process.

    Any other object is a TypeError, since its digest would depend on the names in the code.
    """
    digest = hashlib.sha256()
    for piece in _pieces(values):
        digest.update(piece)
    return digest.hexdigest()


def changed_settings(options: BaseModel, ignored: set[str], **earlier_defaults: Any) -> dict[str, Any]:
    """The settings that differ from their defaults, so that a new setting changes no fingerprint.

    With `earlier_defaults`, they are as a release with those defaults would have listed them.
    """
    settings = options.model_dump(exclude=ignored | set(earlier_defaults), exclude_defaults=True)
    values = options.model_dump(include=set(earlier_defaults))
    return settings | {name: value for name, value in values.items() if value != earlier_defaults[name]}


def negotiation_identity(
    problem: NegotiationProblem, users: Identity, settings: Mapping[str, Any]
) -> Identity:
    """`users` stands for their own data: in format 1, every alpha and every beta."""
    sites = [{"name": site.name, "weight": site.weight, "nodes": site.nodes} for site in problem.sites]
    traffic = _network(problem.network), _costs(problem.costs), _routes(problem.routes)
    return *traffic, sites, problem.users.start, *users, settings


def pricing_identity(problem: PricingProblem, plan: Plan, corridor: Corridor | None) -> Identity:
    described = _stored(problem, "pairs link_ids incidence theta sigma memory_weights")
    policy = traffic = None
    if given := plan.given:
        policy = _stored(given, "state action probability toll_free")
        policy["space"] = _stored(given.space, "pairs memory delta")
        policy["actions"] = _stored(given.actions, "tolls link_ids link_tolls")
    if corridor:
        demand = _stored(corridor.demand, "origin destination volume intrazonal")
        traffic = _network(corridor.network), _costs(corridor.costs), demand
    settings = changed_settings(plan.options, {"max_iterations"})
    return described | {"costs": _costs(problem.costs)}, settings, policy, traffic


def estimate_identity(problem: EstimateProblem) -> Identity:
    estimation, options, model = problem.estimation, problem.options, problem.estimation.model
    described = _stored(model, "names x y mu absorb")
    described["moves"] = _stored(model.moves, "start source target head inward")
    keys = "constraint grain cost first_cost resets rounded credit"
    described["rules"] = [_stored(resource, keys) for resource in model.resources]
    trips = _stored(estimation.trips, "place destination full left path_start path")
    search = options.tolerance, options.holdout, options.seed, options.compare
    return described, trips, problem.checked.feasible, (estimation.start, estimation.free, *search)


def _network(network: Network) -> dict[str, Any]:
    bans = {} if network.banned_turns is None else {"banned_turns": network.banned_turns}
    return _stored(network, "node_ids link_ids tail head through coordinates") | bans


def _costs(costs: LinkCosts) -> dict[str, Any]:
    return _stored(costs, "free_flow_time capacity alpha beta background polynomial")


def _routes(routes: RouteSet) -> dict[str, Any]:
    from distroute.network.stored_routes import StoredRoutes, map_parts

    if isinstance(routes, StoredRoutes):
        return {"parts": list(map_parts(routes, _route_digest))}
    return _stored(routes, "origin destination pair_start route_start links link_count route_ids")


def _route_digest(routes: RouteSet) -> str:
    return fingerprint(_routes(routes))


def _stored(record: Any, keys: str) -> dict[str, Any]:
    """The fields that still bear the names of their keys. A renamed one is added under its old key."""
    return {key: getattr(record, key) for key in keys.split()}


def _pieces(value: Any) -> Iterator[Any]:
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_defaults=True)
    elif hasattr(value, "tocsr"):
        matrix = value.tocsr().sorted_indices()
        value = (matrix.shape, matrix.indptr, matrix.indices, matrix.data)
    elif hasattr(value, "get_columns"):
        value = {column.name: column for column in value.get_columns()}
    elif hasattr(value, "to_numpy"):
        value = value.to_numpy()

    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield pack(["array", value.dtype.str, value.shape])
        yield np.ascontiguousarray(value).reshape(-1).data
    elif isinstance(value, np.ndarray):
        yield from _pieces(value.tolist())
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, set | frozenset):
        yield from _pieces(sorted(value, key=str))
    elif isinstance(value, list | tuple) and not all(isinstance(item, str | float) for item in value):
        yield pack(["list", len(value)])
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, PurePath | slice | range | int | np.integer):  # an int may exceed 64 bits
        yield pack({"text": str(value)})
    else:
        yield pack(value)
