"""link-admm: its gain on the reference cases, a round beside its floor, and the solve beside L-BFGS."""

import json
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
from numba import njit

import distroute
from benchmarks.central import Central
from benchmarks.measure import DATA, DISTROUTE, best_time, header, row, run_process

CASES = DATA / "cases" / "negotiation"
TNTP = DATA / "networks" / "tntp"
SIOUX_FALLS = TNTP / "SiouxFalls"
NETWORKS = {
    "SiouxFalls": "minutes",
    "Anaheim": "minutes",
    "Eastern-Massachusetts": "hours",
    "Berlin-Tiergarten": "minutes",
}


@njit(fastmath=True)
def logit_pass(start, beta, offer, time):
    """The floor: every user's logit shares, added up by route, and nothing else."""
    flow, share = np.zeros(offer.shape), np.empty(offer.shape[1])
    for pair in range(len(offer)):
        for user in range(start[pair], start[pair + 1]):
            best, total = -1e300, 0.0
            for p in range(len(share)):
                share[p] = offer[pair, p] - beta[user] * time[pair, p]
                best = max(best, share[p])
            for p in range(len(share)):
                share[p] = np.exp(share[p] - best)
                total += share[p]
            for p in range(len(share)):
                flow[pair, p] += share[p] / total
    return flow


def gains():
    header("case", "rounds", "share of the centralised gain", "with loss 0.2", "J, 10 starts", "best known J")
    for case in sorted(CASES.iterdir()):
        known = json.loads((case / "expected.json").read_text())
        plain, lossy, several = (
            distroute.negotiate(case, workers=0, **settings)
            for settings in ({}, {"radio": {"loss": 0.2}}, {"starts": 10, "tolerance": 1e-5})
        )
        baseline = plain.baseline_objective
        share = (baseline - plain.objective) / (baseline - known["objective_from_zero_start"])
        kept = (
            f"{(baseline - lossy.objective) / (baseline - plain.objective):.1%} of it, {lossy.rounds} rounds"
        )
        row(
            case.name,
            plain.rounds,
            f"{share:.4f}",
            kept,
            f"{several.objective:.6f}",
            known["best_known_objective"],
        )


def other_networks():
    """J is not convex: how often does one start end in a worse optimum than the centralised peer's?"""
    header("network", "rounds", "share of the centralised gain, by sample", "with 4 starts")
    for name, unit in NETWORKS.items():
        rounds, shares = [], {1: [], 4: []}
        for seed in range(3):
            settings = {"users": 1000, "time_unit": unit, "equity_weight": 1, "seed": seed, "workers": 0}
            pairs = distroute.negotiate(TNTP / name, max_rounds=1, **settings).route_flows
            busiest = (
                pairs.select("destination", "flow")
                .group_by("destination")
                .sum()
                .sort("flow", "destination")["destination"]
            )
            settings["sites"] = {"jobs": [busiest[-1 - seed]], "clinics": [busiest[-4 - seed]]}
            results = {
                starts: distroute.negotiate(TNTP / name, starts=starts, **settings) for starts in shares
            }
            central = min(value for _, value in Central(results[1].problem).solve(250))
            rounds.append(results[1].rounds)
            for starts, result in results.items():
                shares[starts].append(f"{(2 - result.objective) / (2 - central):.3f}")
        row(name, f"{min(rounds)} to {max(rounds)}", *map(", ".join, shares.values()))


def timed_solve(scenario, **settings):
    """From the baseline to the settled offers by route, which is what the peer delivers."""
    clock = {}
    result = distroute.negotiate(
        scenario, workers=0, progress=lambda stage, **_: clock.setdefault(stage, perf_counter()), **settings
    )
    return clock["auditing"] - clock["baseline"], result


def beside_central(name, scenario, **settings):
    """Each side's time to a share of link-admm's gain. In the last cell link-admm stops by itself."""
    whole, result = min((timed_solve(scenario, **settings) for _ in range(3)), key=lambda run: run[0])
    paths = [best_time(lambda: Central(result.problem).solve(60), repeats=1)[1] for _ in range(3)]
    cells = []
    for share in (0.99, 0.999, 1):
        target = result.objective + (1 - share) * (result.baseline_objective - result.objective)
        ours = whole
        for rounds in range(8, result.rounds) if share < 1 else ():
            close = (
                abs(result.history["objective"][rounds - 1] - result.objective) <= target - result.objective
            )
            if close and timed_solve(scenario, max_rounds=rounds, **settings)[1].objective <= target:
                ours = min(timed_solve(scenario, max_rounds=rounds, **settings)[0] for _ in range(3))
                break
        theirs = min(
            next((seconds for seconds, value in path if value <= target), path[-1][0]) for path in paths
        )
        over = "" if min(value for _, value in paths[0]) <= target else "over "
        cells.append(f"{over}{theirs / ours:.1f} ({ours:.2f} s, {theirs:.2f} s)")
    row(name, *cells)


def speed():
    header()
    with tempfile.TemporaryDirectory() as folder:
        whole = run_process(DISTROUTE, "negotiate", SIOUX_FALLS, "--out", Path(folder, "run"))
    assert whole.exit_code == 0
    row(
        "Sioux Falls, 360,600 users, whole command",
        "60 s, 2 GB",
        f"{whole.seconds:.1f} s, {whole.gigabytes:.2f} GB",
    )

    for workers in (0, 2):
        result = distroute.negotiate(SIOUX_FALLS, workers=workers)
        users = result.problem.users
        offer, time = (result.route_flows[name].to_numpy().reshape(-1, 3) for name in ("incentive", "time"))
        floor, _ = best_time(lambda: logit_pass(users.start, users.beta, offer, time), repeats=10)  # noqa: B023
        seconds = result.seconds_per_round["total"]
        figure = f"{seconds / floor:.1f} times: {1e3 * seconds:.1f} ms against {1e3 * floor:.1f} ms"
        row(f"Its round beside one compiled logit pass, `--workers {workers}`", "4 times or less", figure)

    header("times faster than L-BFGS (ours, its)", "to 99% of the gain", "to 99.9%", "to agreement")
    beside_central("Sioux Falls", SIOUX_FALLS)
    beside_central("Sioux Falls with sites", SIOUX_FALLS, sites={"jobs": [8], "clinics": [11]})
    for case in sorted(CASES.iterdir()):
        beside_central(f"`{case.name}`", case)


if __name__ == "__main__":
    for part in (gains, other_networks, speed):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
