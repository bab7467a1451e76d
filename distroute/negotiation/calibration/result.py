"""The result of `calibrate`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import polars as pl
import tomli_w

from distroute.assignment.fit import FIGURES, ResultWithFit
from distroute.negotiation.calibration.search import PARAMETERS

SETTINGS_FILE = "calibrated.toml"
_ENDS = ("_low", "_high")


@dataclass(frozen=True, kw_only=True, eq=False)
class CalibrationResult(ResultWithFit):
    """docs/counts.md defines each figure and column. The fit without a suffix is that after calibration."""

    command: ClassVar[str] = "calibrate"
    headline: ClassVar[tuple[str, ...]] = (
        *(name + end for name in PARAMETERS for end in ("", *_ENDS)),
        *(name + end for name in FIGURES for end in ("_before", "", "_held_out")),
        "trial_count",
    )

    # An interval is None where the parameter was not settled, and has kept its value.
    time_sensitivity: float | None  # None under a choice model
    time_sensitivity_low: float | None = None
    time_sensitivity_high: float | None = None
    demand_factor: float
    demand_factor_low: float | None = None
    demand_factor_high: float | None = None
    capacity_factor: float
    capacity_factor_low: float | None = None
    capacity_factor_high: float | None = None
    unsettled: tuple[str, ...]

    geh_below_5_before: float | None = None
    geh_below_5_held_out: float | None = None
    count_rmse_share_before: float | None = None
    count_rmse_share_held_out: float | None = None
    times_within_15_percent_before: float | None = None
    times_within_15_percent_held_out: float | None = None
    trial_count: int

    trials: pl.DataFrame
    toml: dict[str, Any] = field(repr=False)

    @property
    def calibrated(self) -> dict[str, float]:
        """The settled values, as keywords for `negotiate`."""
        return {name: getattr(self, name) for name in PARAMETERS if getattr(self, f"{name}_low") is not None}

    @property
    def summary(self) -> dict[str, Any]:
        """The ends of every interval are there, if only as null."""
        summary = super().summary
        return summary | {name + end: summary.get(name + end) for name in PARAMETERS for end in _ENDS}

    def write_files(self, folder: Path) -> None:
        (folder / SETTINGS_FILE).write_text(tomli_w.dumps(self.toml), encoding="utf-8")
