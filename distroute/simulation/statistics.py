"""From pairs of runs to the saving, its interval, and the fit of the static link times."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.io.network_frames import link_frame
from distroute.numerics.intervals import mean_and_interval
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
    saved, whole = time[0] - time[1], max(float(time[0].mean()), 1e-300)
    share, low, high = mean_and_interval(saved / whole)
    net, net_low, net_high = mean_and_interval((saved - paid / (flows.value_of_time or 1.0)) / whole)
    vehicles, unfinished, teleports = (
        by_case(name).mean(axis=1) for name in ("vehicles", "unfinished", "teleports")
    )
    links = _link_table(experiment, by_case("link_vehicles"), by_case("link_seconds"))
    own_time = own and own.seconds / flows.unit_seconds
    if flows.measure is None or not (saved.any() or paid.any()):
        verdict = "no_difference"
    elif is_slow_baseline(whole, own_time):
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
        "runs": _run_table(runs, flows.unit_seconds),
        "link_flows": links,
    }
    return figures | {"warnings": tuple(_warnings(figures, flows, len(saved)))}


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
        a, b = (time - weight @ time / weight.sum() for time in (static, simulated))
        return {
            "link_time_correlation": float(weight @ (a * b) / np.sqrt((weight @ a**2) * (weight @ b**2))),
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
    before, after, own = (figures[f"{case}travel_time"] for case in ("baseline_", "", "own_routes_"))
    if is_slow_baseline(before, own):
        slow = f"the baseline takes {before / own:.2f} times as long as the scenario does with its own routes"
        if flows.measure:
            slow += f", and the other case {after / own:.2f} times, so a saving may only undo what the "
            slow += "static model's routes cost"
        if flows.measure == "the offers":
            slow += ". If its travellers stray more than yours, give negotiate a higher --time-sensitivity"
        yield slow
    hidden = {
        "teleports": _TELEPORT_SECONDS / flows.unit_seconds,
        "unfinished": before / max(figures["vehicles"], 1),
    }
    for name, each in hidden.items():
        counts = figures[f"baseline_{name}"], figures[name]
        explains = before != after and max(counts) * each > 0.5 * abs(before - after)
        if explains or (name == "unfinished" and any(counts)):
            what = "teleports" if name == "teleports" else "unfinished trips, timed up to the end,"
            yield (
                f"a run has {counts[0]:,.6g} {what} at the baseline and {counts[1]:,.6g} in the other case"
                + ", which could explain the difference in time" * explains
            )
