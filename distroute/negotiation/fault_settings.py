"""The `[negotiate.faults]` table."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, model_validator

from distroute.io.settings import Section

HOPS_IN_A_ROUND = 4  # each has this share of the radio's deadline


class FaultSettings(Section):
    """Parties that are slow or that lie. The seed chooses them."""

    slow_share: float = Field(0.0, ge=0, le=1, description="Share of the groups and RSUs that are slow.")
    slow_seconds: float = Field(
        0.1, ge=0, le=1e5, description="How much later all that a slow agent sends arrives, in seconds."
    )
    lying_share: float = Field(
        0.0, ge=0, le=1, description="Share of the RSUs that lie; at least one if it is above 0."
    )
    lying_factor: float = Field(
        3.0, ge=-1e6, le=1e6, description="What a lying RSU multiplies all that it sends by."
    )

    @model_validator(mode="after")
    def _someone_is_affected(self) -> Self:
        for effect, share in {"slow_seconds": "slow_share", "lying_factor": "lying_share"}.items():
            is_changed = getattr(self, effect) != type(self).model_fields[effect].default
            if is_changed and share not in self.model_fields_set:
                raise ValueError(f"{effect} affects no one without {share}; give that too")
        return self


def with_simulated_time(given: Mapping[str, Any], radio: type[Section]) -> dict[str, Any]:
    """Slow agents and a quorum need a radio, by default a perfect one whose deadline waits for the slow."""
    try:
        faults = FaultSettings.model_validate(given.get("faults") or {})
        has_quorum = float(given.get("quorum", 1)) < 1
        table = {} if given.get("radio") is None else given["radio"]
        usual: Any = radio.model_validate(table)
    except (ValueError, TypeError):  # the fields' own checks will say what is wrong
        return dict(given)
    # A sweep of slow_share from 0 is timed at all its points, but a stored table has every key.
    is_timed = faults.slow_share or faults.model_fields_set & {"slow_share", "lying_share"} == {"slow_share"}
    if not (is_timed or has_quorum) or not isinstance(table, Mapping):
        return dict(given)
    allowance = HOPS_IN_A_ROUND * faults.slow_seconds if faults.slow_share else 0.0
    return {**given, "radio": {"deadline": usual.deadline + allowance, **table}}
