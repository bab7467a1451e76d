"""What a result says of its radio. Times and airtime are of the whole run, with all its starts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from actors.radio.counters import AIRTIME, FRAMES, LATE, LISTENERS, LOST, MISSED
from coordinator.rounds.messaging.accounts import Accounts
from coordinator.rounds.radio.reception import Reception
from distroute.negotiation.radio.tables import rsu_frame
from distroute.negotiation.radio.technologies import NANOSECOND

_WELL_HEARD = 0.9  # of the users


def radio_figures(
    accounts: Accounts, history: Sequence[dict[str, Any]], reception: Reception
) -> dict[str, Any]:
    coverage = reception.coverage
    rounds = sum(row["simulated_seconds"] for row in history)
    figures = {
        "simulated_seconds": rounds + accounts.survey_seconds,
        "survey_seconds": accounts.survey_seconds,
    }
    if not (coverage and accounts.cells):
        return figures
    rsus = coverage.cells.rsus
    totals = accounts.cells.totals
    down, up = totals[..., :rsus]
    load = accounts.cells.highest_load[:rsus]
    cells = rsu_frame(coverage).with_columns(
        users=np.bincount(coverage.first_rsu[coverage.in_range], minlength=rsus),
        airtime_seconds=(down + up)[AIRTIME] * NANOSECOND,
        max_busy_ratio=load,
        frames_down=down[FRAMES],
        frames_up=up[FRAMES],
        lost=(down + up)[LOST],
        late=(down + up)[LATE],
        broadcasts_heard=down[LISTENERS] - down[MISSED],
        broadcasts_missed=down[MISSED],
    )
    came, went, went_out_of_range = accounts.cells.handovers
    if mobility := coverage.mobility:
        coverage = replace(coverage, mobility=mobility._replace(journeys=mobility.journeys.in_process()))
        cells = cells.with_columns(handovers_in=came, handovers_out=went)
    return figures | {
        "handovers": int(came.sum() + went_out_of_range.sum()),
        "airtime_seconds": int((down + up)[AIRTIME].sum()) * NANOSECOND,
        "fallback_airtime_seconds": int(totals[:, AIRTIME, rsus:].sum()) * NANOSECOND,
        "share_in_range": float(coverage.in_range.mean()),
        "max_busy_ratio": float(load.max()),
        "frames_per_user": int(up[FRAMES].sum()) / max(coverage.participants_in_range, 1),
        "share_heard": reception.share_heard,
        "coverage": coverage,
        "cells": cells.with_columns(pl.col("users").cast(pl.Int64)),
    }


def radio_warnings(accounts: Accounts, reception: Reception) -> Iterator[str]:
    if accounts.cells and (crowded := int(accounts.cells.totals[:, LATE].any(axis=0).sum())):
        yield (
            f"In {crowded:,} cells some frames missed radio.deadline = "
            f"{accounts.cells.cells.radio.deadline:g} and were late; give more time or more RSUs."
        )
    mobility = reception.coverage and reception.coverage.mobility
    if mobility and (end := mobility.journeys.end) < accounts.now:
        yield (
            f"The trace breaks off after {end:g} s, but the negotiation took {accounts.now:.4g} s. From then "
            "on the vehicles stood still; give a longer trace."
        )
    if reception.share_heard is not None and reception.share_heard < _WELL_HEARD:
        yield (
            f"Only {reception.share_heard:.1%} of the users who take part were heard. The offers rest on an "
            "estimate of the others, and the saving assumes that these learn their offers all the same."
        )
