"""The negotiation at size, against the first release, and the cost model of docs/sizing.md."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import polars as pl
from scipy.optimize import nnls

import distroute
from benchmarks.measure import DATA, DISTROUTE, header, row, run_process
from benchmarks.startup import FIRST_RELEASE
from coordinator.rounds.hosting.placement import SHARD_USERS
from distroute.negotiation.equilibrium.blocks import block_count

NETWORKS = DATA / "networks" / "tntp"
LINKS = {"SiouxFalls": 76, "Anaheim": 914, "Chicago-Sketch": 2950}
NO_TABLES = ("--user-tables", "none")

# The terms of each part's cost.
MODEL = {
    "round_seconds_users": ("users", "pairs", "shards"),
    "round_seconds_groups": ("pairs", "blocks", "links_squared"),
    "round_seconds_coordinator": ("one", "links_squared"),
    "round_seconds_transport": ("workers", "links_squared"),
    "other_seconds": ("one", "users_a_worker", "pairs"),
    "peak_bytes_coordinator": ("one", "pairs"),
}


def negotiate(scratch, network, *flags, command=(DISTROUTE,)):
    """The whole command in a new process, and its summary."""
    out = scratch / "run"
    run = run_process(*command, "negotiate", NETWORKS / network, "--out", out, *flags)
    summary = json.loads((out / "summary.json").read_text())
    shutil.rmtree(out)
    return run, summary


def describe(run, summary):
    rounds = f"{summary['status']} in {summary['rounds']} rounds"
    memory = f"{run.gigabytes:.2f} GB, the coordinator {run.coordinator_gigabytes:.2f}"
    return (
        f"{run.seconds:.1f} s, {memory}; {summary['users']:,} users, {rounds}, J {summary['objective']:.5f}"
    )


def first_release(scratch):
    """Its command, with this environment's libraries and its kernels compiled."""
    if not (folder := scratch / "first").exists():
        folder.mkdir()
        archive = subprocess.run(["git", "archive", FIRST_RELEASE], capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    command = (
        "env",
        f"PYTHONPATH={folder}",
        sys.executable,
        "-P",
        "-c",
        "from coordinator.cli.main import main; main()",
    )
    for own in (command, (DISTROUTE,)):
        negotiate(scratch, "SiouxFalls", "--users", "1e5", "--workers", 0, command=own)
    return command


def release(scratch):
    first = first_release(scratch)
    header("whole command", "measured")
    row("Chicago Sketch, first release", describe(*negotiate(scratch, "Chicago-Sketch", command=first)))
    row("Chicago Sketch, closed", describe(*negotiate(scratch, "Chicago-Sketch")))
    row(
        "Sioux Falls, first release",
        describe(*negotiate(scratch, "SiouxFalls", "--users", "1e7", command=first)),
    )
    for users in ("1e6", "1e8"):
        row(
            "Sioux Falls, no user tables",
            describe(*negotiate(scratch, "SiouxFalls", "--users", users, *NO_TABLES)),
        )


def berlin(scratch):
    header("whole command", "measured")
    row("Berlin Center, 28,376 links", describe(*negotiate(scratch, "Berlin-Center")))


def workers(scratch):
    """The median of three pairs of runs, and the range."""
    header("Chicago Sketch, 1e7 users", "one worker, s", "two, s", "ratio", "ratio of a round")
    for name, flags in {"CSV tables": (), "no user tables": NO_TABLES}.items():
        figures = []
        for _ in range(3):
            (one, first), (two, second) = (
                negotiate(scratch, "Chicago-Sketch", "--users", "1e7", "--workers", n, *flags) for n in (1, 2)
            )
            rounds = first["seconds_per_round"]["total"] / second["seconds_per_round"]["total"]
            figures.append((one.seconds, two.seconds, one.seconds / two.seconds, rounds))
        row(
            name, *("{1:.3g} ({0:.3g} to {2:.3g})".format(*sorted(its)) for its in zip(*figures, strict=True))
        )


def actors(scratch):
    """Everything that the coordinator hands to Ray or gets from it in a round, control messages included."""
    from ray import cloudpickle

    from coordinator.rounds.hosting.ray_hosts import RayHosts

    handled, call, share = [0], RayHosts.call, RayHosts.share

    def counted(method):
        def wrapped(self, *arguments):
            value = method(self, *arguments)
            parts = [*arguments[1].values(), *value.values()] if method is call else arguments
            handled[0] += sum(len(cloudpickle.dumps(part)) for part in parts)
            return value

        return wrapped

    class MeasuredError(Exception):
        pass

    def note(stage, round=None, **figures):
        marks.extend(handled * (stage == "negotiating"))
        if round == 7:
            raise MeasuredError

    header("Chicago Sketch, 2e7 users: actors", "the coordinator's kB a round, rounds 2 to 7", "the least")
    for count in (4, 32):
        marks = []
        with (
            patch.multiple(RayHosts, call=counted(call), share=counted(share)),
            patch("coordinator.cluster.embedded.usable_cores", return_value=count),  # only bytes are measured
        ):
            try:
                settings = {"users": 2e7, "user_tables": "none", "route_method": "equilibrium"}
                distroute.negotiate(NETWORKS / "Chicago-Sketch", workers=count, progress=note, **settings)
            except MeasuredError:
                row(count, f"{np.diff(marks).mean() / 1e3:,.0f}", f"{np.diff(marks).min() / 1e3:,.0f}")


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
        links_squared=pl.col("links") ** 2,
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
    # Where a block's users live on several hosts, a round takes three calls, and the sums one a level.
    calls = 1 if workers <= 2 else 1 + 2 * (workers > blocks) + 1 / 7
    parts["round_seconds_transport"] = transport = calls * transport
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

    header("predicted: 1e9 users, Chicago Sketch, 100 nodes of 2 cores", "value")
    future = with_terms(pl.DataFrame({"users": [10**9], "pairs": 93_135, "links": 2950, "workers": 200}))
    for figure, value in predict(fit, future).items():
        row(figure, f"{value:.3g}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for part in (release, berlin, workers, actors, privacy, sizing):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(folder))
