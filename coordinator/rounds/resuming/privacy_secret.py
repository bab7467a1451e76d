"""The secret from which users draw their privacy noise, and how a resumed run gets the same one."""

import logging
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field

from coordinator.checkpoints import StoredCheckpoint
from distroute.checkpoint import Checkpoints, State
from distroute.errors import InputError
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.privacy import Privacy

_KEY = "privacy_secret"

log = logging.getLogger("distroute")


def privacy_of(settings: NegotiateSettings, stored: StoredCheckpoint | None) -> Privacy | None:
    """With the secret of `privacy_seed`, that of the run that is resumed, or a new one."""
    if settings.privacy_epsilon is None:
        return None
    given = None if settings.privacy_seed is None else str(settings.privacy_seed)
    earlier = stored.state.get(_KEY) if stored else None
    if stored and earlier is None:
        log.warning("warning: %s holds no privacy secret, so the users draw their noise anew", stored.path)
    elif stored and given and given != earlier:
        raise InputError(
            f"{stored.path}: this checkpoint has other privacy noise than privacy_seed gives; "
            "drop privacy_seed, or run again without --resume"
        )
    return Privacy(settings.beta_range, settings.privacy_epsilon, given or earlier or secrets.token_hex(32))


def keeping_secret(checkpoints: Checkpoints, privacy: Privacy | None) -> Checkpoints:
    """A second draw would tell the operator more than epsilon allows, so checkpoints hold the secret."""
    return checkpoints if privacy is None else _WithSecret(checkpoints, privacy.secret)


@dataclass(frozen=True)
class _WithSecret:
    checkpoints: Checkpoints
    secret: str = field(repr=False)

    def load(self) -> State | None:
        return self.checkpoints.load()

    def offer(self, state: Callable[[], State], *, is_last: bool = False) -> None:
        self.checkpoints.offer(lambda: state() | {_KEY: self.secret}, is_last=is_last)
