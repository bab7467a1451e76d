"""Assignment and route generation: precision, and speed beside SciPy, on one core."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import yen

import distroute
from benchmarks.measure import DATA, best_time, header, row
from distroute.assignment.problem import Problem
from distroute.assignment.reading import read_study
from distroute.assignment.settings import AssignSettings
from distroute.assignment.solvers.deterministic import solve_deterministic
from distroute.network.alternatives import shortest_routes

BEST_KNOWN = {
    "SiouxFalls": 4231335.287107440,
    "Anaheim": 1286032.171096,
    "Barcelona": 1265654.92203176,
    "Winnipeg": 827911.494629963,
    "Chicago-Sketch": 17313018.7387477,
    "Berlin-Center": None,
}


def read(name):
    settings = AssignSettings(distance_weight=0.04 if name == "Chicago-Sketch" else 0)
    return read_study(distroute.Scenario(DATA / "networks/tntp" / name), settings).problem


def precision(name, problem):
    seconds, solution = best_time(lambda: solve_deterministic(problem), 1)
    network, best = problem.network, BEST_KNOWN[name]
    nodes = np.concatenate([network.head, network.tail, problem.origin, problem.destination])
    imbalance = np.bincount(
        nodes, np.concatenate([solution.flow, -solution.flow, problem.volume, -problem.volume])
    )
    error = f"objective off by {abs(solution.objective / best - 1):.0e}, " if best else ""
    row(
        f"{name}: user equilibrium",
        "objective within 1e-9" if best else "converges",
        f"{error}gap {solution.relative_gap:.0e} in {seconds:.2f} s, "
        f"nodes balance to {abs(imbalance).max():.0e}",
    )


def tolls(name, problem):
    optimum = solve_deterministic(problem, optimum=True)
    toll = optimum.flow * problem.costs.slope(optimum.flow)
    users = replace(problem.classes[0], charge=problem.charge[0] + toll)
    flow = solve_deterministic(Problem(problem.network, problem.costs, (users,))).flow
    error = abs(flow @ (problem.costs.time(flow) + problem.charge[0]) / optimum.objective - 1)
    row(f"{name}: equilibrium under marginal tolls", "the optimum", f"total cost off by {error:.0e}")


def against_yen(name, problem):
    """SciPy takes one pair at a time, so it is timed on a sample. These networks have no closed zone."""
    network, cost, ends = problem.network, problem.costs.time(0.0), (problem.origin, problem.destination)
    ours, routes = best_time(lambda: shortest_routes(network, cost, *ends, 3))
    links = network.tail.astype(np.int32), network.head.astype(np.int32)
    graph = csr_array((np.maximum(cost, 1e-12), links), shape=(network.node_count,) * 2)
    sample = np.random.default_rng(0).permutation(routes.pair_count)[:1000]
    theirs, found = best_time(lambda: [yen(graph, ends[0][w], ends[1][w], 3) for w in sample], 1)
    assert np.allclose(np.concatenate(found), routes.take(sample).incidence @ cost)
    theirs *= routes.pair_count / len(sample)
    figure = f"{theirs / ours:.0f} times: {ours:.3f} s against {theirs:.2f} s (from {len(sample):,} pairs)"
    row(f"{name}: 3 routes for {routes.pair_count:,} pairs beside SciPy's `yen`", "5 times", figure)


def main():
    problems = {name: read(name) for name in BEST_KNOWN}
    solve_deterministic(problems["SiouxFalls"])  # loads the compiled kernels
    header()
    for name, problem in problems.items():
        precision(name, problem)
    for name in ("SiouxFalls", "Chicago-Sketch"):
        tolls(name, problems[name])
        against_yen(name, problems[name])
    berlin = problems["Berlin-Center"]
    cost = berlin.costs.time(0.0)
    seconds, _ = best_time(
        lambda: shortest_routes(berlin.network, cost, berlin.origin, berlin.destination, 3), 1
    )
    row(f"Berlin-Center: 3 routes for {len(berlin.volume):,} pairs", "seconds", f"{seconds:.1f} s")


if __name__ == "__main__":
    main()
