"""distroute beside other solvers: `python -m benchmarks.peers PEER [--cpu]`.

PEER is quantecon, clarabel, aequilibrae (on Winnipeg) or aequilibrae-chicago. A peer runs at the fastest of
several settings. Both sides are then called the same number of times, in turns, and each keeps its least
time. Our whole command is a new process that reads the files and writes the result with its report.
`--cpu` counts processor time in place of wall time, for a busy machine.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import tomli_w
from scipy.sparse import csr_array
from scipy.special import gammaln, softmax
from threadpoolctl import threadpool_limits

import distroute
from benchmarks import assignment_peer
from benchmarks.assignment import read
from benchmarks.measure import DATA, DISTROUTE, header, row
from benchmarks.mobility import LARGE, LARGE_SETTINGS
from benchmarks.pricing import SOLVE_ONLY, load_case
from distroute.assignment.solvers.deterministic import solve_deterministic
from distroute.capacity.problem import Problem, objective
from distroute.capacity.reading import read_supply
from distroute.capacity.settings import CapacitySettings
from distroute.capacity.solvers.dual_newton import solve_dual
from distroute.io.network_reader import read_demand
from distroute.network.enumeration import RouteSearch


def clock():
    return time.process_time() + sum(os.times()[2:4]) if "--cpu" in sys.argv else time.perf_counter()


def timed(function, *arguments, **keywords):
    start = clock()
    value = function(*arguments, **keywords)
    return clock() - start, value


def fastest(peer, settings):
    return min(settings, key=lambda setting: peer(setting)[0])


def compare(what, ours, peer, setting, command, repeats, tolerance):
    """`ours()` and `peer(setting)` give their seconds and their objective."""
    ours()  # loads the kernels
    with tempfile.TemporaryDirectory() as folder:
        words = list(map(str, (DISTROUTE, *command, "--workers", 0, "--out", Path(folder) / "result")))
        whole = partial(timed, subprocess.run, words, check=True, capture_output=True)
        turns = [(ours(), peer(setting), whole()) for _ in range(repeats)]
    solve, theirs, process = (min(turn[side][0] for turn in turns) for side in range(3))
    difference = abs(turns[0][0][1] / turns[0][1][1] - 1)
    assert difference < tolerance, f"{what}: the objectives differ by {difference:.1e}"
    times = (
        f"{theirs:.3g}",
        f"{solve:.3g}",
        f"{theirs / solve:.3g}",
        f"{process:.3g}",
        f"{theirs / process:.2g}",
    )
    row(what, setting, repeats, *times, f"{difference:.0e}")


def quantecon():
    """DiscreteDP has no average-cost solver, so it gets a discount near 1, and the 61 distinct actions."""
    from quantecon.markov import DiscreteDP

    settings, expected = load_case("braess_50")
    discount, n, links = 1 - 1e-7, settings["n"], settings["links"]

    def build():
        counts = np.array([(a, b, n - a - b) for a in range(n + 1) for b in range(n + 1 - a)], dtype=float)
        incidence = np.array([[link in route for link in links] for route in settings["routes"]], dtype=float)
        constant, slope = np.array(list(links.values())).T
        times = (constant + slope * (counts @ incidence)) @ incidence.T
        tolls = np.array([u for u in product(settings["toll_levels"], repeat=3) if min(u) == 0])
        logs = np.log(softmax(-settings["theta"] * (times[:, None] + tolls), axis=2))
        law = (logs.reshape(-1, 3) @ counts.T).reshape(len(counts), len(tolls), -1)
        law += gammaln(n + 1) - gammaln(counts + 1).sum(axis=1)
        np.exp(law, out=law)
        return DiscreteDP(-(law @ (counts * times).sum(axis=1)), law, discount)

    def gain(method, process=None):
        # This epsilon stops it at the span of values at which we stop.
        solved = (process or build()).solve(method, epsilon=1e-7 * expected["value"] / (1 - discount))
        return float(-solved.v.mean() * (1 - discount))

    def ours():
        return timed(lambda: distroute.price(workers=0, **settings, **SOLVE_ONLY).optimal_tstt)

    built = build()
    alone, with_matrices = partial(timed, gain, process=built), partial(timed, gain)
    alone("policy_iteration")  # compiles
    method = fastest(alone, ("policy_iteration", "modified_policy_iteration"))
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "scenario.toml").write_text(tomli_w.dumps({"price": settings | SOLVE_ONLY}))
        for what, peer in (("its solve alone", alone), ("with its matrices", with_matrices)):
            compare(
                f"Braess, 50 travellers: QuantEcon, {what}", ours, peer, method, ("price", folder), 5, 1e-5
            )


def clarabel():
    """The primal program, in units of the largest demand: unscaled, Clarabel fails on it."""
    import cvxpy as cp

    scenario = distroute.Scenario(LARGE)
    supply = read_supply(scenario, CapacitySettings())
    demand = read_demand(scenario, supply.network)
    routes = RouteSearch(supply.network, demand, supply.cost, 10**6).routes(LARGE_SETTINGS["rho"])
    problem = Problem(supply, demand, routes, LARGE_SETTINGS["alpha"])
    count, volume, unit = routes.route_count, demand.volume, demand.volume.max()
    flow, cost = cp.Variable(count), problem.alpha * (routes.incidence @ supply.cost)
    least = np.minimum.reduceat(cost, routes.pair_start[:-1])
    rules = [
        csr_array((np.ones(count), np.arange(count), routes.pair_start)) @ flow == volume / unit,
        (supply.usage @ routes.incidence.T) @ flow <= supply.base / unit,
    ]
    program = cp.Problem(cp.Minimize((cost - least[routes.pair]) @ flow - cp.sum(cp.entr(flow))), rules)
    data, chain, _ = program.get_problem_data(cp.CLARABEL)  # CVXPY's building is not timed

    def peer(setting):
        seconds, found = timed(chain.solve_via_data, program, data, solver_opts=dict(setting))
        value = unit * found.obj_val + volume @ (least + np.log(unit) - 1)
        return (seconds if str(found.status) == "Solved" else np.inf), value

    def ours():
        seconds, solution = timed(solve_dual, problem)
        return seconds, objective(problem, solution.route_flow)

    names = "direct_solve_method", "iterative_refinement_enable", "equilibrate_enable"
    choices = product(("qdldl", "faer"), (True, False), (True, False))
    setting = fastest(peer, [dict(zip(names, values, strict=True)) for values in choices])
    command = "capacity", "solve", LARGE, *(f"--{name}={value}" for name, value in LARGE_SETTINGS.items())
    compare(f"`large`, {count:,} routes: Clarabel", ours, peer, setting, command, 5, 1e-7)


def aequilibrae(name):
    problem = read(name)
    users, cores = problem.classes[0], sorted({1, os.cpu_count()})

    def peer(gap, setting):
        with warnings.catch_warnings(action="ignore"):
            given = problem.network, problem.costs, users.demand, users.charge
            seconds, flow = assignment_peer.solve(*given, gap, setting, timed)
        return seconds, problem.costs.integral(flow).sum() + users.charge @ flow

    def ours(gap):
        return timed(lambda: solve_deterministic(problem, gap=gap).objective)

    # Conjugate Frank-Wolfe and the number of cores are tried at the loose gap only.
    methods = ("bfw", "approximate"), ("bfw", "exact"), ("cfw", "approximate")
    loose = fastest(partial(peer, 1e-4), [(*method, count) for method, count in product(methods, cores)])
    tight = fastest(partial(peer, 1e-6), [(*method, loose[2]) for method in methods[:2]])
    weight = ["--distance-weight", 0.04] * (name == "Chicago-Sketch")
    for gap, setting, repeats in ((1e-4, loose, 3), (1e-6, tight, 2)):
        command = "assign", DATA / "networks/tntp" / name, "--gap", gap, *weight
        sides = partial(ours, gap), partial(peer, gap)
        compare(f"{name}, gap {gap:.0e}: AequilibraE", *sides, setting, command, repeats, 10 * gap)


if __name__ == "__main__":
    peers = {
        "quantecon": quantecon,
        "clarabel": clarabel,
        "aequilibrae": partial(aequilibrae, "Winnipeg"),
        "aequilibrae-chicago": partial(aequilibrae, "Chicago-Sketch"),
    }
    if len(sys.argv) < 2 or sys.argv[1] not in peers:
        sys.exit(__doc__)
    seconds = "peer, s", "our solve, s", "times as fast", "our whole command, s", "times as fast"
    header("case", "the peer's setting", "repeats", *seconds, "objectives differ by")
    with threadpool_limits(1, "blas"):
        peers[sys.argv[1]]()
