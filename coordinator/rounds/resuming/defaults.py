"""A run resumes with the defaults that it began with, so its checkpoints record them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from coordinator.checkpoints import StoredCheckpoint
from distroute.checkpoint import Checkpoints, State
from distroute.negotiation.settings import NegotiateSettings

Defaults = dict[str, Any]

# By format, the defaults of checkpoints that record none, where they differ from today's.
_VAGUE_TRAVELLERS: Defaults = {"logit_scale": 1.0, "max_detour": None, "detour_allowance": 0.0}
UNRECORDED: dict[int, Defaults] = {
    1: _VAGUE_TRAVELLERS | {"route_method": "shortest", "time_unit": "minutes"},
    2: _VAGUE_TRAVELLERS,
}
_DEMO_OF_FORMAT_1: Defaults = {"route_method": "penalty"}


def todays_defaults(settings: NegotiateSettings) -> Defaults:
    """In the time unit of these settings, and with those of their radio's technology if they have a radio."""
    radio = settings.radio and {"technology": settings.radio.technology}
    unset = NegotiateSettings.model_validate({"time_unit": settings.time_unit, "radio": radio})
    return unset.model_dump(mode="json")


def former_defaults(stored: StoredCheckpoint | None, today: Defaults, command: str) -> Defaults:
    """The defaults with which the checkpoint's run began, where they are not `today`'s."""
    if stored is None or stored.kind != "negotiate":
        return {}
    if (then := stored.state.get("defaults")) is None:
        then = UNRECORDED.get(stored.version, {})
        then = then | (_DEMO_OF_FORMAT_1 if (command, stored.version) == ("demo", 1) else {})
        then |= {name: value for name, value in stored.state.items() if name == "route_method"}
    return differences(then, today)


def differences(settings: Mapping[str, Any], others: Mapping[str, Any]) -> Defaults:
    """The `settings` that `others` have with another value. Tables are compared only if both have them."""
    found: Defaults = {}
    for name in settings.keys() & others.keys():
        value = settings[name]
        other = others[name]
        if isinstance(value, dict) and isinstance(other, dict):
            found |= {name: inner} if (inner := differences(value, other)) else {}
        elif value != other and not (isinstance(value, dict) or isinstance(other, dict)):
            found[name] = value
    return found


@dataclass(frozen=True)
class WithDefaults:
    """Checkpoints that each record these defaults."""

    checkpoints: Checkpoints
    defaults: Defaults

    def load(self) -> State | None:
        return self.checkpoints.load()

    def offer(self, state: Callable[[], State], *, is_last: bool = False) -> None:
        self.checkpoints.offer(lambda: state() | {"defaults": self.defaults}, is_last=is_last)
