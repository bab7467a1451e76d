"""link-admm: its gain on the reference cases, a round beside its floor, and the solve beside L-BFGS."""

import json
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter
from unittest.mock import patch

import numpy as np
import polars as pl
from numba import njit
from threadpoolctl import threadpool_limits

import distroute
from benchmarks.central import Central
from benchmarks.measure import DATA, DISTROUTE, best_time, header, row, run_process
from distroute.negotiation.demo_city import generate_city
from distroute.negotiation.users import responses

CASES = DATA / "cases" / "negotiation"
TNTP = DATA / "networks" / "tntp"
SIOUX_FALLS = TNTP / "SiouxFalls"
PAPERS_SCALE = {"logit_scale": 1}  # as in the reference cases
CITY = "the demo's city"
NETWORKS = {
    "SiouxFalls": "minutes",
    "Anaheim": "minutes",
    "Eastern-Massachusetts": "hours",
    "Berlin-Tiergarten": "minutes",
    CITY: "minutes",
}
TOLERANCES = (1e-8, 1e-5, 1e-4, 1e-3)  # of the peer's equilibria; it gets the one that suits it best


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


def generated():
    """J is not convex: how often does one start end in a worse optimum than the peer's?"""
    header("network", "rounds", "share of the peer's gain, by sample")
    for name, unit in NETWORKS.items():
        scenario, rounds, shares = TNTP / name if name != CITY else generate_city(), [], []
        for seed, equity_weight in enumerate((0.1, 0.1, 0.1, 1, 1)):
            settings = {"users": 1000, "time_unit": unit, "equity_weight": equity_weight, "seed": seed}
            flows = negotiate(scenario, max_rounds=1, **settings).route_flows
            visits = flows.select("destination", "flow").group_by("destination").sum()
            busiest = visits.sort(pl.col("flow").round(), "destination")["destination"]
            sites = {"jobs": [busiest[-1 - seed]], "clinics": [busiest[-4 - seed]]}
            result = distroute.negotiate(
                scenario, workers=0, sites=sites, max_detour=None, **settings | PAPERS_SCALE
            )
            baseline, peer = result.baseline_objective, Central(result.problem).solve(250)
            rounds.append(result.rounds)
            shares.append(
                f"{(baseline - result.objective) / (baseline - peer):.4f}{'' if result.converged else '?'}"
            )
        row(name, f"{min(rounds)} to {max(rounds)}", ", ".join(shares))


def negotiate(scenario, **settings):
    """On fixed route sets, as the peer has them."""
    return distroute.negotiate(scenario, workers=0, route_method="shortest", **settings | PAPERS_SCALE)


@contextmanager
def answers_counted():
    """Gives a clock that counts the users' logit answers, whoever asks for them."""
    kernel, count = responses._respond, [0]

    def counting(start, *arguments):
        count[0] += start[-1] - start[0]
        return kernel(start, *arguments)

    with patch.object(responses, "_respond", counting):
        yield lambda: count[0]


def our_cost(scenario, clock, **settings):
    """From the baseline to the exact equilibrium under the offers, which is what the peer delivers."""
    at = {}
    result = negotiate(scenario, progress=lambda stage, **_: at.setdefault(stage, clock()), **settings)
    return at["auditing"] - at["baseline"], result


def rounds_to(target, scenario, whole, **settings):
    """The fewest rounds after which the offers score `target` or better."""
    near = target + (whole.baseline_objective - target) / 10
    likely = (whole.history["objective"] <= near).arg_true() + 1
    tried = (n for n in likely if negotiate(scenario, max_rounds=n, **settings).objective <= target)
    return next(tried, whole.rounds)


def peers_cost(problem, target, clock, tolerance):
    """Likewise, up to the first evaluation that meets the target; infinite if there is none."""
    peer, begun = Central(problem, tolerance), clock()

    def watch(offers, value):
        if value <= target:
            raise StopIteration(offers)

    try:
        peer.solve(150, watch)
    except StopIteration as reached:
        if peer.exactly(reached.value) <= target + 1e-9:
            return clock() - begun
    return np.inf


def passes():
    header(
        "passes over users to 99% of the gain",
        "link-admm (rounds)",
        "peer, exact equilibria",
        "peer, rough ones",
    )
    for case in sorted(CASES.iterdir()):
        known, whole = json.loads((case / "expected.json").read_text()), negotiate(case)
        target = 0.01 * known["baseline_objective"] + 0.99 * known["objective_from_zero_start"]
        rounds, users = rounds_to(target, case, whole), whole.users
        with answers_counted() as clock:
            ours = our_cost(case, clock, max_rounds=rounds)[0]
            exact, *rough = (peers_cost(whole.problem, target, clock, tolerance) for tolerance in TOLERANCES)
        row(
            f"`{case.name}`",
            f"{ours / users:.0f} ({rounds})",
            f"{exact / users:.0f}",
            f"{min(rough) / users:.0f}",
        )


def beside_central(name, scenario, **settings):
    """Each side's time to a share of link-admm's gain. In the last cell link-admm stops by itself."""
    result, cells = negotiate(scenario, **settings), []
    for share in (0.99, 0.999, 1):
        target = result.objective + (1 - share) * (result.baseline_objective - result.objective)
        most = {"max_rounds": rounds_to(target, scenario, result, **settings)} if share < 1 else {}
        with threadpool_limits(1):
            ours = min(our_cost(scenario, perf_counter, **most, **settings)[0] for _ in TOLERANCES)
            theirs = min(
                peers_cost(result.problem, target, perf_counter, tolerance) for tolerance in TOLERANCES
            )
        cells.append(f"{theirs / ours:.1f} ({ours:.2f} s, {theirs:.2f} s)")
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
        result = distroute.negotiate(SIOUX_FALLS, workers=workers, route_method="shortest", **PAPERS_SCALE)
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
    for part in (gains, generated, passes, speed):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
