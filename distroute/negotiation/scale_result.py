"""The result of `distroute scale`."""

from dataclasses import dataclass
from typing import Any, ClassVar

import polars as pl

from distroute.io.results import Result
from distroute.negotiation.result import NegotiationResult

PARTIES = ("users", "groups", "rsus")
PARTS = (*PARTIES, "coordinator", "transport")


@dataclass(frozen=True, kw_only=True, eq=False)
class ScaleResult(Result):
    command: ClassVar[str] = "scale"
    headline: ClassVar[tuple[str, ...]] = ("runs",)

    runs: int
    points: pl.DataFrame  # a row a run


def measured_point(
    result: NegotiationResult,
    workers: int,
    seconds: float,
    *,
    own_bytes: int,
    all_bytes: int,
    own_cpu_seconds: float,
    all_cpu_seconds: float,
) -> dict[str, Any]:
    """`own` is the coordinator's process, and `all` includes the others on its machine."""
    memory = {party: result.party_bytes.get(party, 0) for party in PARTIES}
    held = sum(memory.values())
    memory["coordinator"] = max(own_bytes - (0 if workers else held), 0)
    memory["transport"] = max(all_bytes - own_bytes - held, 0) if workers else 0
    sent = {party: result.traffic_by_party.get(party, {}).get("bytes_per_round", 0.0) for party in PARTS[:-1]}
    sent["transport"] = result.wire_bytes / max(result.history.height, 1)
    return {
        "users": result.users,
        "workers": workers,
        "status": result.status,
        "pairs": result.pairs,
        "rounds": result.rounds,
        "objective": result.objective,
        "seconds": seconds,
        "cpu_seconds": all_cpu_seconds,
        "cpu_seconds_coordinator": own_cpu_seconds,
        "negotiation_seconds": result.seconds,
        "round_seconds": result.seconds_per_round["total"],
        **{f"round_seconds_{part}": result.seconds_per_round[part] for part in PARTS},
        **{f"round_work_seconds_{party}": result.work_seconds_per_round[party] for party in PARTIES},
        **{f"round_bytes_{part}": sent[part] for part in PARTS},
        "peak_bytes": all_bytes,
        **{f"peak_bytes_{part}": memory[part] for part in PARTS},
    }
