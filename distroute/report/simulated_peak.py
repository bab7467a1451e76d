"""What the page of `simulate` adds for a peak."""

import numpy as np
import polars as pl

from distroute.io.clock import clock_minutes
from distroute.report.charts import Axis, Chart
from distroute.report.page import Part, Picture
from distroute.report.pictures import BLUE, GREY
from distroute.simulation.result import SimulationResult

_FEWEST_VEHICLES = 5  # of a slot whose mean time is drawn


def trip_times_part(result: SimulationResult, slots: pl.DataFrame) -> Part:
    leaving = Chart(Axis("start of the slot", clock=True), Axis("vehicles"))
    times = Chart(Axis("start of the slot", clock=True), Axis("mean trip, minutes"))
    starts = np.array([clock_minutes(clock) for clock in slots["slot"]])
    for prefix, colour, case in (("baseline_", GREY, "baseline"), ("", BLUE, "offers")):
        vehicles = slots[f"{prefix}vehicles"].to_numpy()
        leaving.line(starts, vehicles, colour=colour, label=case)
        shown = vehicles >= _FEWEST_VEHICLES
        for column, source in ((f"{prefix}time", "SUMO"), (f"static_{prefix}time", "model")):
            minutes = slots[column].to_numpy()[shown] * result.time_unit_seconds / 60
            times.line(
                starts[shown], minutes, colour=colour, dashed=source == "model", label=f"{case}, {source}"
            )
    totals = pl.DataFrame(
        {
            "total": name.replace("_", " "),
            "SUMO, baseline": getattr(result, f"baseline_{name}"),
            "SUMO, offers": getattr(result, name),
            "model, baseline": getattr(result, f"static_baseline_{name}"),
            "model, offers": getattr(result, f"static_{name}"),
        }
        for name in ("travel_time", "schedule_delay")
    )
    text = "Totals are in the network's time unit. SUMO's travel time includes buses and other traffic."
    if np.isfinite(np.array([result.baseline_delay_correlation, result.delay_correlation], float)).all():
        text += (
            " Of the time above each route's free-flow time, the correlation with the model's is "
            f"{result.baseline_delay_correlation:.2f} at the baseline and {result.delay_correlation:.2f} "
            "with the offers."
        )
    pictures = [
        Picture(leaving, "The vehicles that leave in each slot."),
        Picture(times, "Their mean trip time in SUMO, and that of the same trips in the model."),
    ]
    return Part("Trip times and schedule delay", text, [totals], pictures)
