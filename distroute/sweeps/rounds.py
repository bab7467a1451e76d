"""The rounds of a sweep's negotiations, with what each run had spent by the end of each."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from distroute.io.results import Result, plain

TRUE_OBJECTIVE = "true_objective"
SPENT = {"rounds_so_far": "rounds", "bytes_so_far": "bytes", "seconds_so_far": "simulated seconds"}


def rounds_of(result: Result) -> dict[str, list[Any]]:
    """By column; empty for another command. Surveys and earlier starts count as spent, and listening not."""
    if result.command != "negotiate":
        return {}
    rounds, traffic = result.whole_tables["rounds"], result.whole_tables["traffic"]
    # What is sent before a start's first round is booked to round 0.
    sent = traffic.group_by("start", pl.col("round").clip(1)).agg(bytes_so_far=pl.sum("bytes"))
    listened = (result.summary["settings"].get("radio") or {}).get("listen_seconds", 0.0)
    rounds = rounds.join(sent, on=["start", "round"], how="left", maintain_order="left").with_columns(
        pl.col("bytes_so_far").fill_null(0).cum_sum(),
        rounds_so_far=pl.int_range(1, pl.len() + 1),
        seconds_so_far=pl.col("clock_seconds") - listened if len(rounds) else None,
    )
    return plain(rounds.select(pl.exclude(*SPENT), *SPENT).to_dict(as_series=False))


def round_table(settings: pl.DataFrame, rounds: Sequence[Mapping[str, list[Any]]]) -> pl.DataFrame | None:
    """Each point's rounds, after its row of varied `settings`."""
    frames = []
    for point, columns in enumerate(rounds):
        own = pl.DataFrame(columns, strict=False)
        if len(own):
            own = own.rename({name: f"result.{name}" for name in own.columns if name in settings.columns})
            frames.append(settings[point].join(own, how="cross", maintain_order="right"))
    return pl.concat(frames, how="diagonal_relaxed") if frames else None
