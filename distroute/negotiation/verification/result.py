"""The result of `verify`."""

from dataclasses import dataclass
from typing import ClassVar

from distroute.io.results import Result


@dataclass(frozen=True, kw_only=True, eq=False)
class Verification(Result):
    """The figures are recomputed. `not_checked` names the stated figures that the files cannot confirm."""

    command: ClassVar[str] = "verify"
    headline: ClassVar[tuple[str, ...]] = (
        "least_incentive",
        "max_logit_error",
        "max_envy",
        "objective",
        "share_saved_net",
        "share_saved_net_open",
        "share_saved_by_relief",
        "baseline_excess_time",
        "users",
        "not_checked",
    )

    valid: bool
    failures: tuple[str, ...]
    not_checked: tuple[str, ...]
    least_incentive: float
    baseline_objective: float
    travel_time: float
    incentive_cost: float
    share_saved_net: float
    share_saved_by_relief: float
    baseline_excess_time: float
    users: int
    # None where another behaviour than logit leaves them unknown:
    max_logit_error: float | None = None
    max_envy: float | None = None
    objective: float | None = None
    inequity: float | None = None
    share_saved_net_open: float | None = None
    schedule_delay: float | None = None  # in a peak

    @property
    def exit_code(self) -> int:
        return 0 if self.valid else 3
