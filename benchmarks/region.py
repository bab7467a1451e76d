"""Negotiations of regional size, as whole commands: `python -m benchmarks.region [PART...]`.

`whole` takes about a quarter of an hour, and `sample` ten, most of it in the last release.
"""

import json
import shutil
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

import distroute
from benchmarks.measure import DATA, DISTROUTE, LAST_RELEASE, header, release_command, row, run_process
from distroute.negotiation.equilibrium.blocks import block_count

NO_TABLES = ("--user-tables", "none")
AS_RELEASED = ("--logit-scale", 1, "--max-detour", "none")  # the travellers and routes of the last release
SKETCH = DATA / "networks" / "tntp" / "Chicago-Sketch"
SIOUX_FALLS = DATA / "networks" / "tntp" / "SiouxFalls"
LINK_BYTES_A_SECOND = 1.25e9  # 10 Gbit/s


def region(scratch, *trips):
    if not (folder := scratch / "-".join(["region", *map(str, trips)])).exists():
        run_process(sys.executable, DATA / "tools" / "make_region.py", folder, *trips)
    return folder


def run(scratch, *words, command=(DISTROUTE,), keep=False):
    """The whole command in a new process, and its summary."""
    out = scratch / "run"
    shutil.rmtree(out, ignore_errors=True)
    measured = run_process(*command, *words, "--out", out)
    summary = json.loads((out / "summary.json").read_text())
    if not keep:
        shutil.rmtree(out)
    return measured, summary


def show(name, measured, summary):
    cpu = measured.cpu_seconds
    row(
        name,
        f"{measured.seconds:.1f}",
        f"{cpu.total():.0f} ({cpu['coordinator'] / cpu.total():.0%})",
        f"{measured.gigabytes:.2f} ({measured.coordinator_gigabytes:.2f})",
        f"{summary['status']}, {summary.get('rounds', '')}",
        f"{summary['share_saved_net']:.4%}" if "share_saved_net" in summary else "",
    )


def begin(title):
    header(title, "s", "CPU s (the coordinator's)", "GB (the coordinator's)", "status, rounds", "net saving")


def compile_kernels(scratch, command=(DISTROUTE,)):
    run(scratch, "demo", "--workers", 0, command=command)
    run(scratch, "assign", SIOUX_FALLS, "--workers", 0, command=command)
    if command == (DISTROUTE,):
        flags = "--workers", 0, "--max-rounds", 1, "--route-method", "equilibrium"
        run(scratch, "negotiate", region(scratch, 60_000), *NO_TABLES, *flags)


def whole(scratch):
    """Against a floor: the last release's assignment of the same trips."""
    last = release_command(LAST_RELEASE, scratch)
    for command in (last, (DISTROUTE,)):
        compile_kernels(scratch, command)
    begin("the whole region")
    floor = run(scratch, "assign", region(scratch), "--gap", 1e-4, "--workers", 0, command=last)
    show(f"`assign` of {LAST_RELEASE}", *floor)
    one = run(scratch, "negotiate", region(scratch), *NO_TABLES, "--workers", 1)
    show("one worker", *one)
    two = run(scratch, "negotiate", region(scratch), *NO_TABLES, "--workers", 2, keep=True)
    show("two workers", *two)
    checked = run_process(DISTROUTE, "verify", scratch / "run")
    show("`verify`", checked, {"status": f"exit code {checked.exit_code}"})
    header("ratio", "measured")
    row("two workers against the assignment", f"{two[0].seconds / floor[0].seconds:.1f}")
    row("one worker against two", f"{one[0].seconds / two[0].seconds:.2f}")
    predict(one, two)


def predict(one, two):
    """seconds = serial + the calls to further actors + transfers + parallel / the cores that it can use."""
    measured, summary = two
    # T(W) = serial + parallel / W, from one worker and two
    parallel = 2 * (one[0].seconds - measured.seconds)
    serial = one[0].seconds - parallel
    cpu = measured.cpu_seconds
    on_actors = cpu["actors"] / (cpu["actors"] + cpu["others"])
    blocks = block_count(summary["users"], summary["pairs"])
    call = seconds_a_call()
    header("fitted", "value")
    row("serial seconds", f"{serial:.0f}")
    row("parallel seconds, of which on actors", f"{parallel:.0f}, {on_actors:.0%}")
    row("exchanges", summary["exchanges"])
    row("ms to call one more actor", f"{1e3 * call:.2f}")
    header("nodes of two cores", "actors", "serial", "calls", "transfers", "parallel", "predicted seconds")
    for nodes in (10, 100):
        hosts = min(2 * nodes, blocks)
        # One call in seven is for the tree of sums. Each exchange moves a link vector to every node.
        calls = summary["exchanges"] * (hosts * 8 / 7 - 2) * call
        transfers = summary["exchanges"] * min(nodes, hosts) * 1.5 * 8 * 39_018 / LINK_BYTES_A_SECOND
        shared = parallel * (on_actors / hosts + (1 - on_actors) / min(2 * nodes, 32))
        parts = serial, calls, transfers, shared
        row(nodes, hosts, *(f"{part:.0f}" for part in (*parts, sum(parts))))


def seconds_a_call():
    """The coordinator's own time for one more actor in an exchange."""
    from coordinator.rounds.hosting.ray_hosts import RayHosts

    with distroute.session(workers=2):
        hosts = RayHosts({})
        hosts.grow(8)
        calls = dict.fromkeys(range(8), (None,))
        hosts.call("forwarded", calls)
        begun = time.process_time()
        for _ in range(200):
            hosts.call("forwarded", calls)
        seconds = (time.process_time() - begun) / 200 / 8
        hosts.close()
    return seconds


def sample(scratch):
    last = release_command(LAST_RELEASE, scratch)
    for command in (last, (DISTROUTE,)):
        compile_kernels(scratch, command)
    begin("60,000 trips")
    words = "negotiate", region(scratch, 60_000), *NO_TABLES
    now = run(scratch, *words, *AS_RELEASED)
    show("now", *now)
    then = run(scratch, *words, command=last)
    show(LAST_RELEASE, *then)
    header("ratio", "measured")
    row("times as fast", f"{then[0].seconds / now[0].seconds:.1f}")
    row("share of its net saving", f"{now[1]['share_saved_net'] / then[1]['share_saved_net']:.1%}")


def programmes(scratch):
    compile_kernels(scratch)
    begin("60,000 trips")
    folder = region(scratch, 60_000)
    busiest = pl.read_csv(folder / "demand.csv").group_by("destination").sum().sort("volume", "destination")
    zones = busiest["destination"].tail(20).cast(pl.String).to_list()
    (scratch / "sites.toml").write_text(f"[negotiate.sites]\nfirst = {zones[::2]}\nsecond = {zones[1::2]}\n")
    for name, flags in {
        "defaults": (),
        "a budget of 2,000": ("--budget", 2000),
        "a hedge of 2": ("--hedge", 2),
        "two site groups": ("--config", scratch / "sites.toml"),
        "a radio that loses a tenth": ("--radio-loss", 0.1),
    }.items():
        show(name, *run(scratch, "negotiate", folder, *NO_TABLES, *flags))


def write_grid(folder, side):
    """The same density of trips and of zones on any size, with trips to the zones nearby."""
    random = np.random.default_rng(0)
    nodes = np.arange(side * side).reshape(side, side)
    ends = [(a, b) for lines in (nodes, nodes.T) for line in lines for a, b in pairwise(line)]
    tails, heads = np.array([*ends, *((b, a) for a, b in ends)]).T
    links = {"link_id": np.arange(len(tails)), "from_node_id": tails, "to_node_id": heads}
    links |= {"free_flow_time": random.uniform(1, 3, len(tails)), "capacity": 60.0}
    zones = nodes[::3, ::3].ravel()
    origin, destination = (ends.ravel() for ends in np.meshgrid(zones, zones, indexing="ij"))
    distance = np.abs(np.subtract(np.divmod(origin, side), np.divmod(destination, side))).sum(axis=0)
    near = (distance > 0) & (distance <= 12)
    folder.mkdir()
    pl.DataFrame(links).write_csv(folder / "links.csv")
    demand = {"origin": origin[near], "destination": destination[near], "volume": 8}
    pl.DataFrame(demand).write_csv(folder / "demand.csv")
    return len(tails)


def grid(scratch):
    compile_kernels(scratch)
    begin("a grid, in one process")
    runs = []
    for side in (32, 100):
        links = write_grid(scratch / f"grid{side}", side)
        runs.append(run(scratch, "negotiate", scratch / f"grid{side}", *NO_TABLES, "--workers", 0))
        show(f"{links:,} links, {runs[-1][1]['pairs']:,} pairs", *runs[-1])
    (small, _), (large, _) = runs
    header("ratio", "measured")
    row("CPU", f"{large.cpu_seconds.total() / small.cpu_seconds.total():.1f}")
    row("memory", f"{large.coordinator_gigabytes / small.coordinator_gigabytes:.1f}")


def smaller(scratch):
    """What the last release could run, in turns with it. The least time of each is kept."""
    last = release_command(LAST_RELEASE, scratch)
    for command in (last, (DISTROUTE,)):
        compile_kernels(scratch, command)
    header("whole command, s", LAST_RELEASE, "now, with its travellers", "ratio", "now, by default", "ratio")
    for name, (repeats, *words) in {
        "the demo": (3, "demo"),
        "Chicago Sketch": (2, "negotiate", SKETCH),
        "100 million users": (1, "negotiate", SIOUX_FALLS, "--users", "1e8", *NO_TABLES),
    }.items():
        sides = (last, ()), ((DISTROUTE,), AS_RELEASED), ((DISTROUTE,), ())
        seconds = [
            [run(scratch, *words, *flags, command=command)[0].seconds for command, flags in sides]
            for _ in range(repeats)
        ]
        then, alike, default = np.min(seconds, axis=0)
        row(
            name,
            f"{then:.1f}",
            f"{alike:.1f}",
            f"{alike / then:.2f}",
            f"{default:.1f}",
            f"{default / then:.2f}",
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for part in (smaller, grid, programmes, sample, whole):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(folder))
