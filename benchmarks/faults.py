"""Slow and lying parties, and the example protocols: `python -m benchmarks.faults [PART...]`.

The parts are `examples`, `quorum`, `rsu` and `beta`. No figure here depends on the machine.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

import distroute
from benchmarks.measure import DATA, header, row

EXAMPLES = Path(__file__).parents[1] / "examples/protocols"
PROTOCOLS = {
    "link-admm": "link-admm",
    "Gossip": f"{EXAMPLES}/gossip.py:Gossip",
    "MarginalPrices": f"{EXAMPLES}/marginal_prices.py:MarginalPrices",
}
SEEDS = range(5)
SLOW = {"slow_share": 0.1, "slow_seconds": 0.1}

sioux_falls = partial(distroute.negotiate, DATA / "cases/negotiation/sioux-falls-36060", workers=0)
town = partial(distroute.negotiate, EXAMPLES.parent / "rivertown", workers=0, rsus=10, max_rounds=300)


def gain(result):
    return result.baseline_objective - result.objective


def span(values, form):
    low, high = format(min(values), form), format(max(values), form)
    return low if low == high else f"{low} to {high}"


def examples():
    header("protocol", "rounds", "net saving", "kB a user")
    for name, protocol in PROTOCOLS.items():
        result = sioux_falls(protocol=protocol, equity_weight=0)
        row(name, result.rounds, f"{result.share_saved_net:.3%}", f"{result.bytes_per_user / 1e3:.0f}")


def quorum():
    header("slow agents", "quorum", "converged", "gain kept", "rounds", "simulated seconds")
    run = partial(distroute.demo, workers=0)
    calm = [run(seed=seed, radio={}) for seed in SEEDS]
    arms = {("none", 1): calm}
    for share in (1, 0.85):
        arms["10%", share] = [run(seed=seed, faults=SLOW, quorum=share) for seed in SEEDS]
    for (slow, share), results in arms.items():
        seconds = [result.simulated_seconds for result in results]
        row(
            slow,
            share,
            sum(result.converged for result in results),
            span([gain(one) / gain(other) for one, other in zip(results, calm, strict=True)], ".2%"),
            span([result.rounds for result in results], "d"),
            f"{np.mean(seconds):.2f} ({span(seconds, '.2f')})",
        )


def rsu():
    """The seed chooses the liar, and the users."""
    header("protocol", "gain lost", "runs that converged", "runs with another warning")
    runs = {name: partial(town, protocol=protocol) for name, protocol in PROTOCOLS.items()}
    # Under consensus-admm an RSU speaks only for sites, and its gain is in the published objective.
    runs["consensus-admm"] = partial(town, protocol="consensus-admm", users=40, sites={"jobs": ["Market"]})
    for name, run in runs.items():
        lost, converged, warned = [], 0, 0
        for seed in SEEDS:
            honest = run(seed=seed)
            lied = run(seed=seed, faults={"lying_share": 0.1, "lying_factor": 3})
            if lied.published_objective is None:
                lost.append(1 - gain(lied) / gain(honest))
            else:
                best = honest.baseline_published_objective - honest.published_objective
                lost.append((lied.published_objective - honest.published_objective) / best)
            converged += lied.converged
            warned += len(lied.warnings) - 1 > len(honest.warnings)
        row(name, ", ".join(f"{share:.0%}" for share in lost), converged, warned)


def lying(is_liar, factor):
    class Lying(distroute.Behaviour):
        def labels(self):
            return np.where(is_liar(self), "liar", "honest")

        def answer(self, offer, time):
            return self.logit(offer - np.where(is_liar(self), factor, 1) * self.beta * time)

    return Lying


def beta():
    """What the same users gain by stating another beta, over what they gain by stating their own."""
    header("who lies", "stated beta", "liars", "their gain by lying", "the others'", "net saving kept")
    run = partial(town, users=500, tolerance=1e-5, max_rounds=2000)
    groups = {f"user {n}": partial(_is_user, n) for n in (10, 150, 300)}
    groups |= {"30%": lambda users: users.draw("lies") < 0.3, "all": lambda users: users.draw("lies") < 1}
    for name, is_liar in groups.items():
        honest = run(behaviour=lying(is_liar, 1))
        for factor in (0.5, 2):
            lied = run(behaviour=lying(is_liar, factor))
            change = dict(
                zip(
                    lied.label_gains["label"],
                    lied.label_gains["gain"] - honest.label_gains["gain"],
                    strict=True,
                )
            )
            liars = lied.label_gains.filter(label="liar")["users"][0]
            kept = f"{lied.share_saved_net / honest.share_saved_net:.1%}"
            row(name, factor, liars, f"{change['liar']:+.5f}", f"{change.get('honest', 0):+.5f}", kept)


def _is_user(number, users):
    return users.number == number


def main():
    parts = {part.__name__: part for part in (examples, quorum, rsu, beta)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
