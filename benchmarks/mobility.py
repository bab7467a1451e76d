"""Flow-dependent capacities and multimodal operations: `python -m benchmarks.mobility`."""

import json
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import distroute
from benchmarks.measure import DATA, DISTROUTE, best_time, header, row, run_process

LARGE = DATA / "cases/capacity/large"
LARGE_SETTINGS = {"alpha": 0.5, "rho": 1.2}
MILLION_RHO = 1.39


def manhattan(seed=0, pairs=342):
    """Made-up tables of the size of the source's case study: 19 zones in 3 layers, 57 nodes, 287 links."""
    random = np.random.default_rng(seed)
    xy = np.c_[np.arange(19) % 3, np.arange(19) // 3] + random.uniform(-0.12, 0.12, (19, 2))
    a, b = np.triu_indices(19, 1)
    distance = np.hypot(*(xy[a] - xy[b]).T)
    arcs = [(*ends, distance[k]) for k in np.argsort(distance)[:36] for ends in ((a[k], b[k]), (b[k], a[k]))]
    links, interactions = [], []
    for mode, pace, count in (("walk", 4.5, 72), ("taxi", 2.5, 72), ("bus", 2.9, 67)):
        links += [
            (f"{mode}{i}-{j}", f"{mode}{i}", f"{mode}{j}", pace * d, None, mode) for i, j, d in arcs[:count]
        ]
    for zone in range(19):
        for mode, wait, capacity in (("taxi", 2.0, random.uniform(0.5, 1.3) * pairs), ("bus", 2.5, None)):
            links.append((f"{mode}-on{zone}", f"walk{zone}", f"{mode}{zone}", wait, capacity, "access"))
            links.append((f"{mode}-off{zone}", f"{mode}{zone}", f"walk{zone}", 0.5, None, "egress"))
        interactions.append((f"taxi-on{zone}", f"taxi-on{zone}", -random.uniform(0.2, 0.6)))
        interactions.append((f"taxi-on{zone}", f"taxi-off{zone}", random.uniform(0.1, 0.5)))
    ends = [(f"walk{i}", f"walk{j}") for i in range(19) for j in range(19) if i != j]
    demand = [(*ends[k], random.uniform(10, 50)) for k in random.permutation(342)[:pairs]]
    return {
        "links": pl.DataFrame(
            links,
            ["link_id", "from_node_id", "to_node_id", "cost", "capacity", "mode"],
            orient="row",
            infer_schema_length=None,
        ),
        "interactions": pl.DataFrame(
            interactions, ["capacity_link_id", "flow_link_id", "coefficient"], orient="row"
        ),
        "demand": pl.DataFrame(demand, ["origin", "destination", "volume"], orient="row"),
    }


def observed(tables, result):
    """The scenario from which `capacity fit` must find the interactions again."""
    is_pickup = pl.col("coefficient") < 0
    return distroute.Scenario(
        links=tables["links"],
        demand=tables["demand"],
        observed_routes=result.route_flows,
        observed_capacities=result.link_flows.select("link_id", "capacity"),
        free_entries=tables["interactions"].with_columns(
            prior=0.0, lower=-1.0 * is_pickup, upper=1.0 - is_pickup
        ),
    )


def large_case():
    seconds, _ = best_time(lambda: distroute.capacity_solve(LARGE, workers=0, **LARGE_SETTINGS))
    run = min(
        run_process(DISTROUTE, "capacity", "solve", LARGE, "--alpha", 0.5, "--rho", 1.2).seconds
        for _ in range(2)
    )
    row(
        "`large`: read, enumerate, solve and tabulate",
        "2 s",
        f"{seconds:.2f} s; {run:.1f} s as a new process",
    )


def manhattan_size():
    tables = manhattan()
    seconds, result = best_time(
        lambda: distroute.capacity_solve(distroute.Scenario(**tables), alpha=0.5, rho=1.5, workers=0)
    )
    size = (
        f"{result.network.node_count} nodes, {result.network.link_count} links, {result.path_count:,} routes"
    )
    row(
        f"Manhattan size ({size})",
        "1 s",
        f"{seconds:.2f} s, {result.status}, {result.binding_count} full links",
    )

    tables = manhattan(pairs=90)
    truth = distroute.capacity_solve(distroute.Scenario(**tables), alpha=0.5, rho=1.21, workers=0)
    seconds, fit = best_time(
        lambda: distroute.capacity_fit(observed(tables, truth), alpha=0.5, beta=1e4, workers=0), 1
    )
    row(
        f"fit: 19 links with 2 free entries each, {fit.path_count} routes",
        "handled",
        f"{seconds:.1f} s; objective {fit.objective:.3f} (true entries: "
        f"{tables['interactions']['coefficient'].abs().sum():.3f}), bound {fit.lower_bound:.3f}, "
        f"link flow error {fit.forward_link_flow_error:.1e}",
    )


def million_routes():
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "result"
        run = run_process(
            DISTROUTE, "capacity", "solve", LARGE, "--alpha", 0.5, "--rho", MILLION_RHO, "--out", out
        )
        summary = json.loads((out / "summary.json").read_text())
    row(
        f"{summary['path_count']:,} routes, solved and written by the command",
        "2 GB",
        f"{run.gigabytes:.2f} GB, {run.seconds:.1f} s, {summary['status']}",
    )


def refusal():
    def refused():
        try:
            distroute.capacity_solve(LARGE, rho=10, workers=0)
        except distroute.InputError as error:
            return error
        raise AssertionError("rho = 10 was accepted")

    row("refusing `large` at rho = 10", "quickly", f"{best_time(refused, 2)[0]:.2f} s")


def reference_milp():
    for step in (12000, 1000):
        case = DATA / "cases/multimodal/published"
        seconds, result = best_time(
            lambda case=case, step=step: distroute.multimodal(
                case, method="milp", max_links=6, time_step=step, workers=0
            ),
            2,
        )
        row(f"the reference MILP, time step {step}", "10 s", f"{seconds:.1f} s, {result.status}")


if __name__ == "__main__":
    header()
    for part in (large_case, manhattan_size, million_routes, refusal, reference_milp):
        part()
