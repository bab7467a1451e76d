"""From pairs of runs to the saving, its interval, and the fit of the model's times."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.io.clock import DAY, clock_column
from distroute.io.network_frames import link_frame
from distroute.numerics.intervals import mean_and_interval
from distroute.simulation.peak import correlation
from distroute.simulation.problem import CASES, Experiment, StaticFlows
from distroute.simulation.result import is_slow_baseline
from distroute.simulation.sumo import Run

_TELEPORT_SECONDS = 300.0  # SUMO's patience with a stuck vehicle, and our guess at what a teleport hides


def describe(experiment: Experiment, runs: Sequence[Run], own: Run | None) -> dict[str, Any]:
    """The fields of a `SimulationResult` that follow from the runs, which alternate between the two cases."""
    flows = experiment.flows

    def by_case(field: str) -> Floats:
        values = np.array([getattr(run, field) for run in runs], dtype=float)
        return np.array([values[0::2], values[1::2]])

    time, paid = by_case("seconds") / flows.unit_seconds, by_case("payments")[1]
    spent = time + by_case("schedule_delay") / flows.unit_seconds
    saved = spent[0] - spent[1]
    whole = max(float(spent[0].mean()), 1e-300)
    share, low, high = mean_and_interval(saved / whole)
    net, net_low, net_high = mean_and_interval((saved - paid / (flows.value_of_time or 1.0)) / whole)
    vehicles, unfinished, teleports = (
        by_case(name).mean(axis=1) for name in ("vehicles", "unfinished", "teleports")
    )
    links = _link_table(experiment, by_case("link_vehicles"), by_case("link_seconds"))
    own_time = own and own.seconds / flows.unit_seconds
    if flows.measure is None or not (saved.any() or paid.any()):
        verdict = "no_difference"
    elif is_slow_baseline(float(time[0].mean()), own_time):
        verdict = "unclear"
    else:
        verdict = "saves" if net_low > 0 else "loses" if net_high < 0 else "unclear"
    figures = {
        "verdict": verdict,
        "vehicles": _count(vehicles[1]),
        "share_saved": share,
        "share_saved_low": low,
        "share_saved_high": high,
        "static_share_saved": flows.share_saved,
        "share_saved_net": net,
        "share_saved_net_low": net_low,
        "share_saved_net_high": net_high,
        "payments": float(paid.mean()),
        "travel_time": float(time[1].mean()),
        "baseline_travel_time": float(time[0].mean()),
        "own_routes_travel_time": own_time,
        "teleports": _count(teleports[1]),
        "baseline_teleports": _count(teleports[0]),
        "unfinished": _count(unfinished[1]),
        "baseline_unfinished": _count(unfinished[0]),
        **_fit(links),
        **_peak_figures(experiment, runs),
        "runs": _run_table(runs, flows.unit_seconds),
        "link_flows": links,
    }
    return figures | {"warnings": tuple(_warnings(figures, flows, len(saved)))}


def _peak_figures(experiment: Experiment, runs: Sequence[Run]) -> dict[str, Any]:
    peak = experiment.flows.peak
    if peak is None:
        return {}
    unit = experiment.flows.unit_seconds
    figures: dict[str, Any] = {}
    starts = peak.begin / 60 % DAY + peak.slot_seconds / 60 * np.arange(peak.slots)
    columns: dict[str, Any] = {"slot": clock_column(starts)}
    for case, prefix in ((1, ""), (0, "baseline_")):
        tallies = [run.trips for run in runs[case::2] if run.trips]
        vehicles, *seconds = np.mean([tally.by_slot for tally in tallies], axis=0)
        columns[f"{prefix}vehicles"] = vehicles
        for name, total in zip(("{}time", "{}schedule_delay", "static_{}time"), seconds, strict=True):
            columns[name.format(prefix)] = total / unit / np.where(vehicles > 0, vehicles, np.nan)
        figures |= {
            f"{prefix}schedule_delay": float(seconds[1].sum()) / unit,
            f"static_{prefix}travel_time": float(peak.travel_time[case]) * experiment.demand_share,
            f"static_{prefix}schedule_delay": float(peak.schedule_delay[case]) * experiment.demand_share,
            f"{prefix}trip_time_correlation": float(np.mean([tally.correlation for tally in tallies])),
            f"{prefix}delay_correlation": float(np.mean([tally.delay_correlation for tally in tallies])),
        }
    return figures | {
        "static_share_saved_by_tastes": float((peak.tastes[0] - peak.tastes[1]) / peak.spent[0]),
        "departures": pl.DataFrame(columns).fill_nan(None),
    }


def _count(mean: float) -> float:
    return int(mean) if mean == int(mean) else float(mean)


def _run_table(runs: Sequence[Run], unit_seconds: float) -> pl.DataFrame:
    return pl.DataFrame(
        {
            "seed": run.seed,
            "case": CASES[run.case],
            "vehicles": run.vehicles,
            "arrived": run.vehicles - run.unfinished,
            "unfinished": run.unfinished,
            "teleports": run.teleports,
            "travel_time": run.seconds / unit_seconds,
            **({"schedule_delay": run.schedule_delay / unit_seconds} if run.trips else {}),
            "wait_to_enter": run.waiting_seconds / unit_seconds,
            "payments": run.payments,
            "rerouted": run.rerouted,
        }
        for run in runs
    )


def _link_table(experiment: Experiment, vehicles: Floats, seconds: Floats) -> pl.DataFrame:
    """`vehicles` and `seconds` are (cases, seeds, links). SUMO counts the background flow too."""
    flows, weight = experiment.flows, np.where(np.isnan(seconds), 0.0, vehicles)
    with np.errstate(invalid="ignore"):
        time = (weight * np.nan_to_num(seconds)).sum(axis=1) / weight.sum(axis=1) / flows.unit_seconds
    static = (flows.link_flow + flows.costs.background) * experiment.demand_share
    columns: dict[str, Floats] = {}
    for case, prefix in ((1, ""), (0, "baseline_")):
        columns |= {f"{prefix}flow": vehicles[case].mean(axis=0), f"{prefix}time": time[case]}
        columns |= {f"static_{prefix}flow": static[case], f"static_{prefix}time": flows.link_time[case]}
    # Other commands leave the background flow out of `flow`; `total_flow` means the same in all.
    columns |= {name.replace("flow", "total_flow"): flow for name, flow in columns.items() if "flow" in name}
    in_sumo = pl.Series([edge is not None for edge in experiment.edges])
    return link_frame(flows.network, **columns).fill_nan(None).filter(in_sumo)


def _fit(links: pl.DataFrame) -> dict[str, float]:
    """At the baseline, with each link weighted by its vehicles."""
    columns = links.select("baseline_flow", "static_baseline_time", "baseline_time").drop_nulls()
    weight, static, simulated = columns.to_numpy().T
    with np.errstate(all="ignore"):
        return {
            "link_time_correlation": correlation(static, simulated, weight),
            "link_time_ratio": float(weight @ simulated / (weight @ static)),
            "link_time_error": float(weight @ np.abs(simulated - static) / (weight @ simulated)),
        }


def _warnings(figures: dict[str, Any], flows: StaticFlows, seeds: int) -> Iterator[str]:
    if seeds == 1:
        yield "one seed gives no interval; give --seeds 2 or more"
    if any(rerouted := [figures["runs"]["rerouted"][case::2].mean() for case in (0, 1)]):
        yield (
            f"SUMO took {rerouted[0]:,.6g} cars off their routes at the baseline and {rerouted[1]:,.6g} in "
            "the other case, as a rerouter does at a closure, so the runs do not show the result's flows. "
            "The payments are those of the routes that the cars were given"
        )
    tastes = figures.get("static_share_saved_by_tastes", 0.0)
    if figures["verdict"] == "saves" and figures["share_saved_net_low"] + tastes <= 0:
        yield (
            f"in the model the offers also cost {-tastes:.2%} by moving travellers from what they like, "
            "which SUMO cannot measure. With that, the interval of the net saving would reach zero"
        )
    before, after, own = (figures[f"{case}travel_time"] for case in ("baseline_", "", "own_routes_"))
    if is_slow_baseline(before, own):
        slow = f"the baseline takes {before / own:.2f} times as long as the scenario does with its own routes"
        if flows.measure:
            slow += f", and the other case {after / own:.2f} times, so a saving may only undo what the "
            slow += "model's slots and routes cost" if flows.peak else "static model's routes cost"
        if flows.measure == "the offers" and not flows.peak:
            slow += ". If its travellers stray more than yours, give negotiate a higher --time-sensitivity"
        yield slow
    elif flows.peak and own and before < own / 1.1:
        yield (
            f"the baseline takes only {before / own:.2f} times as long as the scenario does with its own "
            "departures and routes, so it lacks some of the scenario's congestion. If its travellers spread "
            "out more than yours, give negotiate a higher --peak-nesting"
        )
    hidden = {
        "teleports": _TELEPORT_SECONDS / flows.unit_seconds,
        "unfinished": before / max(figures["vehicles"], 1),
    }
    saved = before - after + figures.get("baseline_schedule_delay", 0.0) - figures.get("schedule_delay", 0.0)
    for name, each in hidden.items():
        counts = figures[f"baseline_{name}"], figures[name]
        explains = saved != 0 and max(counts) * each > 0.5 * abs(saved)
        if explains or (name == "unfinished" and any(counts)):
            what = "teleports" if name == "teleports" else "unfinished trips, timed up to the end,"
            yield (
                f"a run has {counts[0]:,.6g} {what} at the baseline and {counts[1]:,.6g} in the other case"
                + ", which could explain the difference in time" * explains
            )
