"""The routes in a negotiation's checkpoint, which are written part by part."""

from collections.abc import Sequence

from coordinator.checkpoints import StoredCheckpoint
from distroute.checkpoint import State, Streamed
from distroute.network.routes import RouteSet
from distroute.network.stored_routes import map_parts, parts_of, with_parts

CHECKPOINT_VERSION = 3
_ROUTE_FIELDS = ("origin", "destination", "pair_start", "route_start", "links", "route_ids")


def began_in_parts(stored: StoredCheckpoint | None) -> bool:
    """Whether a run may find its first routes in parts. A checkpoint knows its problem by those routes."""
    return stored is None or bool(stored.state.get("began_in_parts"))


def saved_routes(routes: RouteSet) -> Streamed:
    return Streamed(len(parts_of(routes)), map_parts(routes, _fields))


def restored_routes(like: RouteSet, parts: Sequence[State]) -> RouteSet:
    """The saved routes of the pairs of `like`, stored where its routes are."""
    saved: list[State] = [
        part | {"route_ids": part["route_ids"] and tuple(part["route_ids"])} for part in parts
    ]
    return with_parts(like, [RouteSet(**fields, link_count=like.link_count) for fields in saved])


def _fields(routes: RouteSet) -> State:
    return {name: getattr(routes, name) for name in _ROUTE_FIELDS}
