"""The radio technologies: `python -m benchmarks.radio [PART...]`, with the parts that are listed at the end.

`study` draws the pictures of docs/radio.md again.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import distroute
from benchmarks.measure import DATA, DISTROUTE, header, row, run_process
from distroute.io.results import read_summary
from distroute.negotiation.radio.technologies import TECHNOLOGIES

PICTURES = Path(__file__).parents[1] / "docs" / "pictures"
STUDY = (
    "sweep demo --radio-fallback none --no-unasked --workers 0 --vary rsus=10,25,50,100,150,200,300"
    " --vary radio.technology=802.11p,c-v2x,cellular --plot share_saved_net --plot simulated_seconds"
)


def demo(behaviour="logit", max_rounds=2000, **radio):
    radio = {"technology": "802.11p"} | radio
    return distroute.demo(
        workers=0, rsus=150, behaviour=behaviour, max_rounds=max_rounds, radio=radio, unasked=False
    )


def gain(result):
    return result.baseline_objective - result.objective


def answers(_):
    header("behaviour", "answers", "airtime, s", "frames a user", "seconds to agree", "of the perfect gain")
    inertia = Path(__file__).parents[1] / "examples" / "behaviours" / "inertia.py"
    for name, behaviour in {"logit": "logit", "inertia": f"{inertia}:Inertia"}.items():
        perfect = distroute.demo(workers=0, behaviour=behaviour, radio={})
        for rule in ("always", "on-change"):
            result = demo(behaviour, answers=rule)
            figures = result.airtime_seconds, result.frames_per_user, result.simulated_seconds
            row(name, rule, *(f"{value:.2f}" for value in figures), f"{gain(result) / gain(perfect):.2%}")


def loss(_):
    perfect = distroute.demo(workers=0)
    header("radio", "loss", "status", "rounds", "simulated seconds", "heard", "of the perfect gain")
    for technology in ("802.11p", "abstract"):
        for chance in (0.5, 0.9, 0.99):
            result = demo(technology=technology, loss=chance, max_rounds=500)
            heard = "" if result.share_heard is None else f"{result.share_heard:.1%}"
            figures = result.rounds, f"{result.simulated_seconds:.1f}", heard
            row(technology, chance, result.status, *figures, f"{gain(result) / gain(perfect):.2%}")


def access(_):
    header("radio", "seconds to agree", "airtime, s")
    for radio in (
        {},
        {"signature_bytes": 93},
        {"technology": "c-v2x", "selection_window": 0.02},
        {"technology": "c-v2x"},
    ):
        result = demo(fallback="none", **radio)
        row(radio, f"{result.simulated_seconds:.1f}", f"{result.airtime_seconds:.2f}")


def moving(_):
    header("mobility", "listen_seconds", "in range", "handovers", "net saving", "of that of standing users")
    standing = None
    for mobility, seconds in (("none", 0), ("none", 300), ("route", 0), ("route", 60), ("route", 300)):
        radio = {"technology": "802.11p", "fallback": "none", "mobility": mobility, "listen_seconds": seconds}
        result = distroute.demo(workers=0, rsus=10, radio=radio)
        standing = standing or result.share_saved_net
        figures = f"{result.share_in_range:.0%}", f"{result.handovers:,}", f"{result.share_saved_net:.2%}"
        row(f"`{mobility}`", seconds, *figures, f"{result.share_saved_net / standing:.2f}")


def delivery(scratch):
    """Each distance has an RSU of its own. A long latency leaves the background as the only load."""
    header("technology", "load", "frames", "largest gap to the table", "in standard errors")
    for name in ("802.11p", "c-v2x"):
        technology = TECHNOLOGIES[name]
        table = technology.delivery
        for load, wanted in zip(table.loads, table.shares, strict=True):
            if load >= technology.busy_target:
                continue
            radio = {"technology": name, "range": 400, "answers": "always", "background_load": load}
            radio |= {"latency": 1e5, "deadline": 1e6}
            result = distroute.negotiate(
                _one_distance_a_cell(table.distances), workers=0, trace=True, radio=radio
            )
            sent, lost = np.zeros((2, len(wanted)))
            for record in distroute.read_trace(result.save(scratch / "delivery", report=False)):
                # The first survey has no earlier load to go by.
                if record["record"] == "fates" and record["round"] and "cell" in record:
                    sent += np.bincount(record["cell"], record["sent"])
                    lost += np.bincount(record["cell"], record["lost"])
            gap = np.abs(1 - lost / sent - wanted)
            errors = gap / np.sqrt(wanted * (1 - wanted) / sent)
            row(name, load, f"{sent.sum():,.0f}", f"{gap.max():.4f}", f"{errors.max():.1f}")


def _one_distance_a_cell(distances, each=10_000):
    x, users = 1000.0 * np.arange(len(distances)), np.arange(each * len(distances)) + 1
    links = {"from_node_id": [1, 1], "to_node_id": [2, 2], "free_flow_time": [10, 25]}
    return distroute.Scenario(
        files={"coordinate_unit": "meter"},
        nodes={"node_id": [1, 2], "x_coord": [0, x[-1]], "y_coord": [0, 0]},
        links=links | {"capacity": [0.45 * len(users), len(users)]},
        demand={(1, 2): len(users)},
        rsus={"rsu_id": x, "x_coord": x, "y_coord": 0 * x},
        positions={"user_id": users, "x_coord": np.repeat(x, each), "y_coord": np.repeat(distances, each)},
    )


def chicago(scratch):
    command = DISTROUTE, "negotiate", DATA / "networks" / "tntp" / "Chicago-Sketch"
    shown = "share_saved_net", "rounds", "share_in_range", "simulated_seconds", "airtime_seconds"
    header("Chicago Sketch", "seconds", "of those without a radio", "GB", *shown)
    runs = []
    cases = {"no radio": (), "standing": ("--radio-technology", "802.11p")}
    cases["moving"] = (*cases["standing"], "--radio-mobility", "route")
    cases["listening"] = (*cases["moving"], "--radio-listen-seconds", "300")
    for name, flags in cases.items():
        runs.append(run := run_process(*command, *flags, "--out", scratch / name))
        summary = read_summary(scratch / name, "negotiate")
        figures = (f"{summary[key]:.5g}" if key in summary else "" for key in shown)
        row(
            name,
            f"{run.seconds:.1f}",
            f"{run.seconds / runs[0].seconds:.2f}",
            f"{run.gigabytes:.2f}",
            *figures,
        )


def study(scratch):
    run = run_process(DISTROUTE, *STUDY.split(), "--out", scratch / "rsus")
    print((scratch / "rsus" / "points.csv").read_text(), f"{run.seconds:.0f} seconds")
    PICTURES.mkdir(exist_ok=True)
    for figure, name in {"share_saved_net": "saving", "simulated_seconds": "time"}.items():
        shutil.copy(scratch / "rsus" / "pictures" / f"{figure}.png", PICTURES / f"radio-{name}.png")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (answers, delivery, loss, access, moving, chicago, study)}
    with tempfile.TemporaryDirectory() as place:
        for name in sys.argv[1:] or list(parts)[:-1]:
            parts[name](Path(place))
