"""Which checkpoints belong to a negotiation."""

from typing import Any

from coordinator.checkpoints import StoredCheckpoint, open_checkpoints
from coordinator.fingerprints import changed_settings, negotiation_identity
from coordinator.plugins import code_digest
from coordinator.rounds.hosting.placement import is_one_agent_a_party
from coordinator.rounds.resuming.defaults import (
    UNRECORDED,
    Defaults,
    WithDefaults,
    differences,
    todays_defaults,
)
from coordinator.rounds.resuming.migration import migrated
from coordinator.rounds.resuming.stored_state import CHECKPOINT_VERSION
from distroute.arrays import Ints
from distroute.checkpoint import NO_CHECKPOINTS, Checkpoints
from distroute.io.settings import merged
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.cells import Coverage
from distroute.negotiation.settings import NegotiateSettings

# A resumed run may be given more rounds or starts, and may write other files.
_FREE_SETTINGS = {"max_rounds", "starts", "trace", "profile", "user_tables", "currency", "offer_step", "by"}
_FREE_SETTINGS |= {"unasked"}


def negotiation_checkpoints(
    problem: Problem,
    settings: NegotiateSettings,
    link_rsu: Ints,
    code: tuple[type, ...],
    stored: StoredCheckpoint | None,
    coverage: Coverage | None,
    former: Defaults,
) -> Checkpoints:
    """`former` are the defaults that the run began with, where they are not today's."""
    if settings.checkpoint is None and not settings.resume:
        return NO_CHECKPOINTS
    given: tuple[Any, ...] = (
        problem.route_utility,
        problem.link_length,
        problem.logit_scale,
        list(map(code_digest, code)),
    )
    given += coverage.identity if coverage else ()
    users = problem.users
    earlier = []
    given = users.digest(), *given
    defaults = merged(todays_defaults(settings), former)
    identity = negotiation_identity(problem, given, _chosen(settings, defaults))
    if stored and "defaults" not in stored.state:
        then = changed_settings(settings, _FREE_SETTINGS, **UNRECORDED.get(stored.version, {}))
        earlier.append(
            negotiation_identity(problem, (users.alpha, users.beta) if stored.version == 1 else given, then)
        )
    singly = is_one_agent_a_party(problem, settings, link_rsu)
    checkpoints = open_checkpoints(
        settings,
        "negotiate",
        *identity,
        version=CHECKPOINT_VERSION,
        stored=stored,
        earlier=earlier,
        migrate=lambda state, version: migrated(state, version, problem, singly),
    )
    return WithDefaults(checkpoints, defaults)


def _chosen(settings: NegotiateSettings, defaults: Defaults) -> dict[str, Any]:
    """The settings that are not at these defaults, so that a new setting changes no fingerprint."""
    values = settings.model_dump(mode="json", exclude=_FREE_SETTINGS)
    tables = {
        name: value for name, value in values.items() if isinstance(value, dict) and not defaults.get(name)
    }
    technology = settings.radio and settings.radio.technology
    return (
        differences(values, defaults) | tables | {"time_unit": settings.time_unit, "technology": technology}
    )
