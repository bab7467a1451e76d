"""Whole cities, the coordinator's bytes, and what privacy costs."""

import json
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import distroute
from benchmarks.measure import DATA, DISTROUTE, header, row, run_process
from coordinator.rounds.loop import RoundLoop
from coordinator.rounds.messaging.router import Router

NETWORKS = DATA / "networks" / "tntp"
NO_TABLES = ("--user-tables", "none")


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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for part in (cities, actors, privacy):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(folder))
