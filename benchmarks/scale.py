"""The negotiation at size, and the cost model of docs/sizing.md."""

import json
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import numpy as np
import polars as pl
from scipy.optimize import nnls

import distroute
from benchmarks.measure import DATA, DISTROUTE, header, row, run_process
from coordinator.rounds.hosting.placement import SHARD_USERS
from coordinator.rounds.loop import RoundLoop
from coordinator.rounds.messaging.router import Router
from distroute.negotiation.equilibrium.blocks import block_count

NETWORKS = DATA / "networks" / "tntp"
LINKS = {"SiouxFalls": 76, "Anaheim": 914, "Chicago-Sketch": 2950}
NO_TABLES = ("--user-tables", "none")

# The terms of each part's cost.
MODEL = {
    "round_work_seconds_users": ("users", "pairs", "shards"),
    "round_work_seconds_groups": ("pairs", "blocks", "links"),
    "round_seconds_coordinator": ("one", "links"),
    "round_seconds_transport": ("workers", "links"),
    "other_seconds": ("one", "users_a_worker", "pairs"),
    "peak_bytes_coordinator": ("one", "pairs"),
}


def negotiate(scratch, network, *flags):
    """The whole command in a new process, and its summary."""
    out = scratch / "run"
    run = run_process(DISTROUTE, "negotiate", NETWORKS / network, "--out", out, *flags)
    summary = json.loads((out / "summary.json").read_text())
    shutil.rmtree(out)
    return run, summary


def describe(run, summary):
    rounds = f"{summary['status']} in {summary['rounds']} rounds"
    memory = f"{run.gigabytes:.2f} GB, the coordinator {run.coordinator_gigabytes:.2f}"
    return (
        f"{run.seconds:.1f} s, {memory}; {summary['users']:,} users, {rounds}, J {summary['objective']:.5f}"
    )


def cities(scratch):
    header("whole command", "measured")
    negotiate(scratch, "SiouxFalls", "--users", "1e5")  # compiles the kernels
    row("Chicago Sketch", describe(*negotiate(scratch, "Chicago-Sketch")))
    row("Berlin Center, 28,376 links", describe(*negotiate(scratch, "Berlin-Center")))
    for users in ("1e6", "1e8"):
        row(
            "Sioux Falls, no user tables",
            describe(*negotiate(scratch, "SiouxFalls", "--users", users, *NO_TABLES)),
        )


def actors(scratch):
    """All that the coordinator hands to Ray or gets from it for its actors, from the first survey on."""
    from ray import cloudpickle

    from coordinator.rounds.hosting.ray_hosts import RayHosts

    handled = Counter()
    part = ["surveys and closing"]
    call, share = RayHosts.call, RayHosts.share

    def counted(method):
        def wrapped(self, *arguments):
            value = method(self, *arguments)
            pieces = [*arguments[1].values(), *value.values()] if method is call else arguments
            handled[part[0]] += sum(len(cloudpickle.dumps(piece)) for piece in pieces)
            return value

        return wrapped

    def during(name, method):
        def wrapped(*arguments, **options):
            before, part[0] = part[0], name
            try:
                return method(*arguments, **options)
            finally:
                part[0] = before

        return wrapped

    names = ("rounds", "surveys and closing", "placing and evaluating")
    header("Chicago Sketch: actors", "rounds", *(f"MB for {name}" for name in names))
    for count in (2, 16):
        handled.clear()
        with (
            patch.multiple(RayHosts, call=counted(call), share=counted(share)),
            patch.object(RoundLoop, "_advance", during(names[0], RoundLoop._advance)),
            patch.object(Router, "load", during(names[2], Router.load)),
            patch.object(Router, "visit", during(names[2], Router.visit)),
            patch("coordinator.cluster.embedded.usable_cores", return_value=count),  # only bytes are measured
        ):
            result = distroute.negotiate(NETWORKS / "Chicago-Sketch", workers=count, user_tables="none")
        row(count, result.rounds, *(f"{handled[name] / 1e6:,.0f}" for name in names))


def privacy(scratch):
    header("privacy_epsilon = 1, 10,000 users", "share of the gain")
    runs = {
        "the demo": lambda **settings: distroute.demo(**settings),
        "Sioux Falls": lambda **settings: distroute.negotiate(NETWORKS / "SiouxFalls", **settings),
        "Eastern Massachusetts": lambda **settings: distroute.negotiate(
            NETWORKS / "Eastern-Massachusetts", time_unit="hours", **settings
        ),
    }
    for name, run in runs.items():
        exact, private = (
            run(users=10_000, workers=0, privacy_epsilon=epsilon, privacy_seed=0) for epsilon in (None, 1)
        )
        gains = [result.baseline_objective - result.objective for result in (exact, private)]
        row(name, f"{gains[1] / gains[0]:.1%}")


def with_terms(points):
    blocks = pl.Series([block_count(*sizes) for sizes in points.select("users", "pairs").rows()])
    return points.with_columns(
        one=1,
        blocks=blocks,
        shards=blocks + pl.col("users") // SHARD_USERS,
        users_a_worker=pl.col("users") / pl.col("workers"),
    )


def measure(scratch, network, users, workers):
    flags = "--users", users, "--workers", workers, "--out", scratch / "scale", *NO_TABLES
    run_process(DISTROUTE, "scale", NETWORKS / network, *flags)
    other = pl.col("seconds") - pl.col("rounds") * pl.col("round_seconds")
    points = pl.read_csv(scratch / "scale" / "points.csv")
    return with_terms(points.with_columns(links=pl.lit(LINKS[network], pl.Int64), other_seconds=other))


def predict(fit, points):
    parts = {part: points.select(MODEL[part]).to_numpy()[0] @ fit[part] for part in MODEL}
    users, groups, coordinator, transport = list(parts.values())[:4]
    workers, blocks, shards = points.select("workers", "blocks", "shards").row(0)
    shared = users / min(workers, shards) + groups / min(workers, blocks)
    return {"round_seconds": shared + coordinator + transport} | parts


def sizing(scratch):
    sioux_falls = measure(scratch, "SiouxFalls", "1e4,1e6,1e7", "1,2")
    header("Sioux Falls, two workers: users", "rounds", "ms a round", "seconds, unsaved", "peak GB")
    for point in sioux_falls.filter(pl.col("workers") == 2).iter_rows(named=True):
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
    for network, users in {"SiouxFalls": "3e7", "Chicago-Sketch": "1137493"}.items():
        point = measure(scratch, network, users, "2")
        for figure in ("round_seconds", "other_seconds", "peak_bytes_coordinator"):
            guess, truth = predict(fit, point)[figure], point[figure][0]
            row(f"{network}, {users}", figure, f"{guess:.3g}", f"{truth:.3g}", f"{guess / truth - 1:+.0%}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for part in (cities, actors, privacy, sizing):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(folder))
