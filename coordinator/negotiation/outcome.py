"""What a protocol hands back."""

from dataclasses import dataclass, field
from typing import Any

from coordinator.negotiation.ledger import Ledger
from distroute.negotiation.audit import Audit, Offers
from distroute.negotiation.problem import Problem


@dataclass(frozen=True, eq=False)
class Outcome:
    problem: Problem  # of the users who remain
    offers: Offers
    baseline: Audit
    status: str  # "converged", "max_rounds" or "stalled"
    best_start: int  # counted from 1
    # A row a round: start, round, objective, residual, simulated_seconds, and what the protocol adds.
    history: list[dict[str, Any]]
    ledger: Ledger
    warnings: tuple[str, ...] = ()
    figures: dict[str, Any] = field(default_factory=dict)  # further fields of the result
