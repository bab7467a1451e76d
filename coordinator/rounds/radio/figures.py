"""What a result says of its radio. Times and airtime are of the whole run, with all its starts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from actors.radio.counters import AIRTIME, FRAMES, LATE, LISTENERS, LOST, MISSED
from coordinator.rounds.messaging.accounts import Accounts
from distroute.negotiation.radio.cells import Coverage
from distroute.negotiation.radio.reading import coverage_tables
from distroute.negotiation.radio.technologies import NANOSECOND


def radio_figures(
    accounts: Accounts, history: Sequence[dict[str, Any]], coverage: Coverage | None
) -> dict[str, Any]:
    rounds = sum(row["simulated_seconds"] for row in history)
    figures = {
        "simulated_seconds": rounds + accounts.survey_seconds,
        "survey_seconds": accounts.survey_seconds,
    }
    if not (coverage and accounts.cells):
        return figures
    rsus, in_range, totals = coverage.cells.rsus, coverage.in_range, accounts.cells.totals
    (down, up), load = totals[..., :rsus], accounts.cells.highest_load[:rsus]
    cells = coverage_tables(coverage)["rsus"].with_columns(
        users=np.bincount(coverage.cell[in_range], minlength=rsus),
        airtime_seconds=(down + up)[AIRTIME] * NANOSECOND,
        max_busy_ratio=load,
        frames_down=down[FRAMES],
        frames_up=up[FRAMES],
        lost=(down + up)[LOST],
        late=(down + up)[LATE],
        broadcasts_heard=down[LISTENERS] - down[MISSED],
        broadcasts_missed=down[MISSED],
    )
    return figures | {
        "airtime_seconds": int((down + up)[AIRTIME].sum()) * NANOSECOND,
        "fallback_airtime_seconds": int(totals[:, AIRTIME, rsus:].sum()) * NANOSECOND,
        "share_in_range": float(in_range.mean()),
        "max_busy_ratio": float(load.max()),
        "frames_per_user": int(up[FRAMES].sum()) / max(int(in_range.sum()), 1),
        "cells": cells.with_columns(pl.col("users").cast(pl.Int64)),
    }


def radio_warnings(accounts: Accounts, coverage: Coverage | None) -> list[str]:
    if not (coverage and accounts.cells) or not (
        crowded := int(accounts.cells.totals[:, LATE].any(axis=0).sum())
    ):
        return []
    return [
        f"In {crowded:,} cells some frames missed radio.deadline = {coverage.cells.radio.deadline:g} "
        "and were late; give more time or more RSUs."
    ]
