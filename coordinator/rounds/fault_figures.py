"""What a result says of the faults that were injected into its run."""

from collections.abc import Iterator
from typing import Any

from actors.fault_plan import FaultPlan
from actors.party import GROUPS, RSUS
from distroute.negotiation.radio.availability import is_rsu_silent
from distroute.negotiation.settings import NegotiateSettings


def fault_figures(plan: FaultPlan | None) -> dict[str, Any]:
    """RSUs are numbered from 1, as in `link_flows`."""
    if not (plan and plan.slow):
        return {}
    return {
        "slow_groups": len(plan.slow[GROUPS]),
        "slow_rsus": (plan.slow[RSUS] + 1).tolist(),
        "lying_rsus": (plan.lying + 1).tolist(),
    }


def fault_warnings(plan: FaultPlan | None, settings: NegotiateSettings, rounds: int) -> Iterator[str]:
    """`rounds` are those of the start that was kept."""
    if settings.radio and is_rsu_silent(settings.radio, rounds):
        yield f"RSU {settings.radio.silent_rsu} was still silent in the last round, so there is no agreement."
    if not (plan and settings.faults):
        return
    faults = settings.faults
    injected = []
    if faults.slow_share:
        slow = f"{len(plan.slow[GROUPS]):,} of the groups and {len(plan.slow[RSUS]):,} of the RSUs"
        injected.append(f"the messages of {slow} took {faults.slow_seconds:g} s longer")
    if len(plan.lying):
        injected.append(
            f"the values of {len(plan.lying):,} of the RSUs were multiplied by {faults.lying_factor:g}"
        )
    elif faults.lying_share:
        yield "No RSU sends anything under this protocol, so faults.lying_share had no effect."
    if injected:
        yield f"Faults were injected: {', and '.join(injected)}."
