"""The negotiation at size: whole cities, millions of users, and the cost model of docs/sizing.md."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from scipy.optimize import nnls

from benchmarks.measure import DATA, DISTROUTE, header, row, run_process
from distroute.negotiation.blocks import block_count

NETWORKS = DATA / "networks" / "tntp"
LINKS = {"SiouxFalls": 76, "Anaheim": 914, "Chicago-Sketch": 2950}
SITES = ("--site", "jobs=8", "--site", "clinics=11")

# The terms of each part's cost.
MODEL = {
    "round_seconds_users": ("users", "pairs", "blocks"),
    "round_seconds_groups": ("pairs", "blocks", "links_squared"),
    "round_seconds_coordinator": ("one", "blocks", "links_squared"),
    "round_seconds_transport": ("actors", "blocks", "links_squared"),
    "serial_seconds": ("one", "users", "pairs"),
    "peak_bytes_coordinator": ("one", "users", "pairs"),
}


def negotiate(scratch, network, *flags, audit=False):
    """The whole command in a new process, and its summary."""
    out = scratch / "run"
    run = run_process(DISTROUTE, "negotiate", NETWORKS / network, "--out", out, *flags)
    summary = json.loads((out / "summary.json").read_text())
    if audit:
        auditor = [sys.executable, DATA / "tools" / "check_offers.py", out / "scenario", out / "offers.csv"]
        summary["valid"] = json.loads(subprocess.run(auditor, capture_output=True).stdout)["valid"]
    shutil.rmtree(out)
    return run, summary


def describe(run, summary):
    rounds = f"{summary['status']} in {summary['rounds']} rounds"
    gain = f"J from {summary['baseline_objective']:g} to {summary['objective']:.5f}"
    return f"{run.seconds:.0f} s, {run.gigabytes:.2f} GB; {summary['users']:,} users, {rounds}, {gain}"


def cities(scratch):
    header()
    run, summary = negotiate(scratch, "Chicago-Sketch", *SITES, audit=True)
    row(
        "Chicago Sketch, all demand, two site groups",
        "5 minutes, 4 GB, valid",
        f"{describe(run, summary)}; valid: {summary['valid']}",
    )
    row("Berlin Center, 28,376 links", "works", describe(*negotiate(scratch, "Berlin-Center")))
    row(
        "Sioux Falls, ten million users",
        "8 GB",
        describe(*negotiate(scratch, "SiouxFalls", "--users", "1e7")),
    )


def workers(scratch, turns=5):
    """The median ratio of back-to-back runs, with its range, since a shared host changes pace."""
    header("two workers against one", "a round", "the parties' work in it", "the whole command")
    for network in ("SiouxFalls", "Chicago-Sketch"):
        seconds = []
        for count in (1, 2) * turns:
            run, summary = negotiate(scratch, network, "--users", "1e6", *SITES, "--workers", count)
            parts = summary["seconds_per_round"]
            seconds.append((parts["total"], (parts["users"] + parts["groups"]) / count, run.seconds))
        cells = [
            f"{np.median(one / two):.2f} ({min(one / two):.2f} to {max(one / two):.2f}); "
            f"{np.median(two):.3g} s on two"
            for one, two in np.reshape(seconds, (turns, 2, 3)).T
        ]
        row(network, *cells)


def with_terms(points):
    blocks = [block_count(*sizes) for sizes in points.select("users", "pairs").rows()]
    return points.with_columns(
        one=1, blocks=pl.Series(blocks), actors=pl.col("workers") + 1, links_squared=pl.col("links") ** 2
    )


def measure(scratch, network, users, workers):
    run_process(
        DISTROUTE,
        "scale",
        NETWORKS / network,
        "--users",
        users,
        "--workers",
        workers,
        "--out",
        scratch / "scale",
    )
    serial = pl.col("seconds") - pl.col("negotiation_seconds")
    points = pl.read_csv(scratch / "scale" / "points.csv")
    return with_terms(points.with_columns(links=pl.lit(LINKS[network], pl.Int64), serial_seconds=serial))


def predict(fit, points):
    parts = {part: points.select(MODEL[part]).to_numpy()[0] @ fit[part] for part in MODEL}
    users, groups, coordinator, transport = list(parts.values())[:4]
    return {"round_seconds": (users + groups) / points["workers"][0] + coordinator + transport} | parts


def sizing(scratch):
    sioux_falls = measure(scratch, "SiouxFalls", "1e3,1e4,1e5,1e6,3e6", "1,2")
    largest = measure(scratch, "SiouxFalls", "1e7", "2")
    header("Sioux Falls, two workers: users", "rounds", "ms a round", "seconds, unsaved", "peak GB")
    for point in pl.concat([sioux_falls, largest]).filter(pl.col("workers") == 2).iter_rows(named=True):
        figures = 1e3 * point["round_seconds"], point["seconds"], point["peak_bytes"] / 1e9
        row(f"{point['users']:,}", point["rounds"], *(f"{figure:.3g}" for figure in figures))

    others = [
        measure(scratch, "Anaheim", "1e4,1e6", "1,2"),
        measure(scratch, "Chicago-Sketch", "2e4,2e5", "2"),
    ]
    points, fit = pl.concat([sioux_falls, *others]), {}
    header("part", "fitted")
    for part, terms in MODEL.items():
        relative = points.select(terms).to_numpy() / points[part].to_numpy()[:, None]
        size = relative.max(axis=0)
        fit[part] = nnls(relative / size, np.ones(len(points)))[0] / size
        row(part, " + ".join(f"{c:.2g} {term}" for c, term in zip(fit[part], terms, strict=True) if c))

    header("run not fitted to", "figure", "predicted", "measured", "error")
    held_out = {
        "Sioux Falls, 1e7": largest,
        "Chicago Sketch, 1.1e6": measure(scratch, "Chicago-Sketch", "1137493", "2"),
    }
    for name, point in held_out.items():
        for figure in ("round_seconds", "serial_seconds", "peak_bytes_coordinator"):
            guess, truth = predict(fit, point)[figure], point[figure][0]
            row(name, figure, f"{guess:.3g}", f"{truth:.3g}", f"{guess / truth - 1:+.0%}")

    header("predicted: 1e8 users, Chicago Sketch, 100 nodes of 2 cores", "value")
    future = with_terms(pl.DataFrame({"users": [10**8], "pairs": 93_135, "links": 2950, "workers": 200}))
    for figure, value in predict(fit, future).items():
        row(figure, f"{value:.3g}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for part in (cities, workers, sizing):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(folder))
