"""Which checkpoints belong to a negotiation."""

from typing import Any

from coordinator.checkpoints import StoredCheckpoint, open_checkpoints
from coordinator.fingerprints import changed_settings, negotiation_identity
from coordinator.plugins import code_digest
from coordinator.rounds.hosting.placement import is_one_agent_a_party
from coordinator.rounds.negotiation import CHECKPOINT_VERSION
from coordinator.rounds.resuming.migration import from_format_1
from distroute.arrays import Ints
from distroute.checkpoint import NO_CHECKPOINTS, Checkpoints
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.cells import Coverage
from distroute.negotiation.settings import NegotiateSettings

# A resumed run may be given more rounds or starts, and may write other files.
_FREE_SETTINGS = {"max_rounds", "starts", "trace", "user_tables", "currency"}


def with_stored_route_method(
    settings: NegotiateSettings, stored: StoredCheckpoint | None, earlier_default: str
) -> NegotiateSettings:
    """A run resumes on the routes that it began with, although format 1 had another default."""
    if stored is None or stored.kind != "negotiate" or "route_method" in settings.model_fields_set:
        return settings
    return settings.model_copy(update={"route_method": stored.state.get("route_method", earlier_default)})


def negotiation_checkpoints(
    problem: Problem,
    settings: NegotiateSettings,
    link_rsu: Ints,
    code: tuple[type, ...],
    stored: StoredCheckpoint | None,
    coverage: Coverage | None = None,
) -> Checkpoints:
    if settings.checkpoint is None and not settings.resume:
        return NO_CHECKPOINTS
    given: tuple[Any, ...] = (
        problem.route_utility,
        problem.link_length,
        problem.logit_scale,
        list(map(code_digest, code)),
    )
    given += coverage.identity if coverage else ()
    users, earlier = problem.users, []
    identity = negotiation_identity(
        problem, (users.digest(), *given), changed_settings(settings, _FREE_SETTINGS)
    )
    if stored and stored.version == 1:
        then = changed_settings(settings, _FREE_SETTINGS, route_method="shortest")
        earlier.append(negotiation_identity(problem, (users.alpha, users.beta), then))
    singly = is_one_agent_a_party(problem, settings, link_rsu)
    return open_checkpoints(
        settings,
        "negotiate",
        *identity,
        version=CHECKPOINT_VERSION,
        stored=stored,
        earlier=earlier,
        migrate=lambda state, _: from_format_1(state, problem, singly),
    )
