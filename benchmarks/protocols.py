"""Both protocols side by side, and what consensus-admm must show: `python -m benchmarks.protocols`.

`--workers N` sets the cores (2 by default). `--steps` instead times local steps against their size.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time

import numpy as np
from threadpoolctl import threadpool_limits

import distroute
from benchmarks.measure import DATA, header, row
from distroute.negotiation.solvers.consensus_admm.agents import Copies, PairAgents, ReceivedConsensus
from distroute.negotiation.solvers.consensus_admm.copy_index import CopyIndexer
from distroute.negotiation.solvers.consensus_admm.envy import least_payments
from distroute.negotiation.solvers.consensus_admm.link_table import LinkTable
from distroute.negotiation.solvers.consensus_admm.present_users import PresentUsers
from tests.negotiation.solvers.consensus_admm.test_envy import linear_program, plain_envy, random_group

DEFAULT_FLOOR = distroute.ConsensusAdmm.Options().floor
CASES = {
    name: DATA / "cases/negotiation" / name for name in ("sioux-falls-362", "anaheim-995", "chicago-1932")
}


def compare(workers):
    """Print the table of both protocols, and return the results of consensus-admm."""
    header("case", "protocol", "status", "rounds", "seconds", "bytes per user", "real objective")
    results = {}
    with distroute.session(workers):
        for name, folder in CASES.items():
            for protocol, rounds in (("link-admm", 2000), ("consensus-admm", 1000)):
                result = results[name] = distroute.negotiate(folder, protocol=protocol, max_rounds=rounds)
                figures = f"{result.seconds:.1f}", f"{result.bytes_per_user:,.0f}", f"{result.objective:.4f}"
                row(name, protocol, result.status, result.rounds, *figures)
    return results


def show_case(name, result):
    known = json.loads((CASES[name] / "expected.json").read_text())["published_objective"]
    before, best = known["without_incentives"], known["best_known"]
    share = (before - result.history["published_objective"].to_numpy()) / (before - best)
    below, most = (1 + len(share) - np.argmin(np.r_[share[::-1], -1] > level) for level in (0, 0.9))
    row(f"{name}: below the no-incentive value from round", "200", below)
    row(f"{name}: at 90% of the best-known gain from round", "1,000", most)
    gain = (before - result.published_objective) / (before - best)
    row(f"{name}: share of that gain in the end", "90%", f"{gain:.1%} ({result.published_objective:.6f})")
    with tempfile.TemporaryDirectory() as folder:
        result.offers.write_csv(f"{folder}/offers.csv")
        command = [sys.executable, DATA / "tools/check_offers.py", CASES[name], f"{folder}/offers.csv"]
        verdict = json.loads(subprocess.run(command, capture_output=True, text=True).stdout)
    settled = f"{result.pooled_users} users pooled, {result.envy_payments:.3g} paid for envy"
    scores = f"J {result.unsettled_objective:.4f} before settlement; {result.local_copies:,} copies"
    row(
        f"{name}: independent audit",
        "valid",
        f"{'valid' if verdict['valid'] else 'INVALID'}; {settled}; {scores}",
    )


def show_envy(groups=1000):
    agreed, impossible, error = 0, 0, 0.0
    for seed in range(groups):
        envy = plain_envy(*random_group(seed))
        expected, (payments, cycle) = linear_program(envy), least_payments(envy)
        agreed += (expected is None) == (cycle is not None)
        impossible += expected is None
        error = error if expected is None else max(error, np.abs(payments - expected).max())
    found = f"{agreed} of {groups} agree, {impossible} have no payments; largest difference {error:.0e}"
    row("envy payments against a linear program", "agree", found)


def time_steps():
    """A user's step, for each quarter of a case's users by the number of their copies."""
    header("case", "copies a user", "links a user", "microseconds a step")
    for name, folder in CASES.items():
        problem = distroute.negotiate(folder, workers=0, max_rounds=1).problem
        indexer, everyone = CopyIndexer(problem), np.arange(len(problem.users))
        present_users = PresentUsers(problem, indexer.layout, everyone >= 0, DEFAULT_FLOOR)
        size = np.diff(indexer.build(np.arange(len(everyone) + 1), everyone).other_start)
        states = [
            present_users.preferences(),
            present_users.preferences(0.01 * (np.arange(problem.routes.route_count) % 2)),
        ]
        for users in np.array_split(size.argsort(), 4):
            index, each = indexer.build(np.arange(len(users) + 1), np.sort(users)), np.ones(len(users))
            beta = problem.users.beta[index.users]
            agents = PairAgents(
                index, LinkTable.of(problem), beta, problem.value_of_time, DEFAULT_FLOOR, travel=True
            )
            received = [
                ReceivedConsensus(f[index.copied][index.own], f[index.copied][index.others], each, 50 * each)
                for f in states
            ]
            penalties, copies = (
                agents.penalties(present_users.steepness(), each),
                Copies.at(index, received[0].own),
            )
            times = []
            for turn in range(20):
                start = time.process_time()
                agents.step(copies, penalties, received[turn % 2], each > 0)
                times.append(time.process_time() - start)
            figures = len(index.own) + len(index.others), len(index.links), np.median(times) * 1e6
            row(name, *(f"{figure / len(users):.{int(figure < 100 * len(users))}f}" for figure in figures))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--steps", action="store_true")
    arguments = parser.parse_args()
    if arguments.steps:
        with threadpool_limits(1):
            time_steps()
        return
    results = compare(arguments.workers)
    header()
    for name, result in results.items():
        show_case(name, result)
    show_envy()


if __name__ == "__main__":
    main()
