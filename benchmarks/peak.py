"""Offers on departure times: the gain by an outside audit, Vickrey's bottleneck, and the time at full size.

Give the names of some of `cases`, `vickrey`, `size` and `growth` to run only those.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import distroute
from benchmarks.measure import DATA, DISTROUTE, header, row, run_process

SIOUX_FALLS = DATA / "networks" / "tntp" / "SiouxFalls"


def audit(case: Path, result: Path, *flags: str) -> dict[str, Any]:
    command = [sys.executable, DATA / "tools" / "check_peak.py", *flags, case, result / "pair_offers.csv"]
    return dict(json.loads(subprocess.run(command, capture_output=True, text=True, check=False).stdout))


def cases(scratch: Path) -> None:
    names = "net saving", "of the reference", "off the audit by", "kept on half slots", "largest offer, empty"
    header("case", "status", "rounds", "valid", *names)
    for case in sorted((DATA / "peaks").iterdir()):
        result = distroute.negotiate(case, workers=0)
        folder = result.save(scratch / case.name, report=False)
        outside, halved = audit(case, folder), audit(case, folder, "--halve")
        empty = distroute.negotiate(case, capacity_factor=1000, workers=0)
        row(
            case.name,
            result.status,
            result.rounds,
            outside["valid"],
            f"{result.share_saved_net:.2%}",
            f"{outside['share_of_reference_gain']:.2%}",
            f"{abs(outside['share_saved_net'] - result.share_saved_net):.0e}",
            f"{halved['share_saved_net'] / outside['share_saved_net']:.1%}",
            empty.pair_offers["incentive"].max(),
        )


def vickrey(scratch: Path) -> None:
    """Like travellers all want to arrive at once. Each then bears early * late / (early + late) * N / s."""
    users, hours, early, late = 200, 2, 0.55, 2.2
    link = {"link_id": [1], "from_node_id": [1], "to_node_id": [2], "free_flow_time": [0]}
    table = {
        "user_id": np.arange(users),
        "origin": 1,
        "destination": 2,
        "beta": 0.18,
        "arrival_time": "08:30",
    }
    scenario = distroute.Scenario(links=link | {"capacity": [users / hours]}, users=table)
    each = early * late / (early + late) * 60 * hours
    header("utility a minute", "slot", "cost, of Vickrey's", "queueing, of his", "longest queue, of his")
    for sensitivity, slot in ((0.1, 10), (0.25, 5), (0.5, 2)):
        peak = {"slot": slot, "nesting": 1, "first_slot": "05:30", "slots": 270 // slot}
        nothing = {"link_id": [1], "incentive": [0]}
        found = distroute.evaluate(
            scenario, offers=nothing, peak=peak, time_sensitivity=sensitivity, workers=0
        )
        row(
            sensitivity,
            slot,
            f"{(found.travel_time + found.schedule_delay) / users / each:.3f}",
            f"{found.travel_time / users / (each / 2):.3f}",
            f"{found.link_slots['time'].to_numpy().max() / each:.3f}",
        )


def size(scratch: Path) -> None:
    run = run_process(
        DISTROUTE, "negotiate", SIOUX_FALLS, "--peak", "--workers", 2, "--out", scratch / "whole"
    )
    summary = json.loads((scratch / "whole" / "summary.json").read_text())
    header()
    row(
        f"all {summary['users']:,} users of Sioux Falls, on two workers",
        "120 s, 2 GB",
        f"{run.seconds:.0f} s, {run.gigabytes:.2f} GB; {summary['status']} after {summary['rounds']} rounds, "
        f"{summary['share_saved_net']:.2%} net",
    )


def growth(scratch: Path) -> None:
    """On the same routes throughout, between the fifth round and the last."""
    header("users", "slots", "CPU ms a round")
    for users, slot in ((90_000, 10), (180_000, 10), (360_000, 10), (90_000, 5), (90_000, 2.5)):
        stamps = []

        def stamp(stage: str, stamps: list[float] = stamps, **figures: Any) -> None:
            if stage == "negotiating":
                stamps.append(time.process_time())

        settings = {"users": users, "route_method": "shortest", "max_rounds": 20, "user_tables": "none"}
        result = distroute.negotiate(SIOUX_FALLS, peak={"slot": slot}, workers=0, progress=stamp, **settings)
        row(f"{users:,}", result.problem.slots, f"{1000 * np.diff(stamps[5:]).mean():.0f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        for part in (cases, vickrey, size, growth):
            if part.__name__ in (sys.argv[1:] or [part.__name__]):
                part(Path(place))
