"""Whether `calibrate` finds hidden settings from noisy counts, and whether its intervals cover them.

python -m benchmarks.calibration demo tntp:Anaheim --seeds 20
"""

import time
from collections.abc import Mapping
from typing import Any
from unittest.mock import patch

import click
import numpy as np
import polars as pl

import distroute
from coordinator.jobs import calibrate as job
from distroute.io.network_frames import plain_frame
from distroute.negotiation.demo_city import generate_city

NOISE = 0.05


def counted(source: str, counts: pl.DataFrame | None = None) -> distroute.Scenario:
    if source != "demo":
        return distroute.Scenario(source, counts=counts)
    city = generate_city()
    return distroute.Scenario(**{name: plain_frame(city.table(name)) for name in city.given}, counts=counts)


def true_flows(source: str, hidden: Mapping[str, float], seed: int) -> pl.DataFrame:
    """The busier half of the links, at the hidden settings."""
    scenario = counted(source)
    nothing = {"link_id": scenario.table("links").labels("link_id").head(1), "incentive": [0.0]}
    links = distroute.evaluate(scenario, nothing, workers=0, seed=seed, **hidden).link_flows
    flow = pl.col("baseline_total_flow")
    return links.filter(flow >= flow.median()).select("link_id", count=flow)


@click.command()
@click.argument("sources", nargs=-1, required=True)
@click.option("--seeds", default=20)
@click.option(
    "--truth-seed", default=0, help="With another than 0, the counts are of other users and routes."
)
@click.option("--time-sensitivity", default=0.8)
@click.option("--demand-factor", default=1.12)
def main(sources: tuple[str, ...], seeds: int, truth_seed: int, **hidden: float) -> None:
    run_trial = job.run_trial
    for source in sources:
        truth = true_flows(source, hidden, truth_seed)
        known: dict[Any, job.Trial] = {}

        def remembered(values: dict[str, float], *common: Any, known: Any = known) -> job.Trial:
            """A trial does not depend on what was counted, so the seeds share those of the lattice."""
            if (key := tuple(values.items())) not in known:
                known[key] = run_trial(values, *common)
            return known[key]

        rows = []
        for seed in range(seeds):
            noise = 1 + NOISE * np.random.default_rng(seed).standard_normal(len(truth))
            begun = time.process_time()
            with patch.object(job, "run_trial", remembered):
                result = distroute.calibrate(
                    counted(source, truth.with_columns(count=truth["count"] * noise)), workers=0
                )
            rows.append(result.summary | {"seconds": time.process_time() - begun})
        print(
            f"{source}: {len(truth)} counts; the first seed took {rows[0]['trial_count']} trials "
            f"and {rows[0]['seconds']:.1f} CPU seconds"
        )
        for name, value in hidden.items():
            error = np.array([row[name] / value - 1 for row in rows])
            settled = [row for row in rows if name not in row["unsettled"]]
            covered = sum(row[f"{name}_low"] <= value <= row[f"{name}_high"] for row in settled)
            width = np.mean(
                [np.sqrt(row[f"{name}_high"] / row[f"{name}_low"]) - 1 for row in settled] or np.nan
            )
            print(
                f"  {name} {value:g}: mean error {error.mean():+.1%}, deviation {error.std():.1%}, worst "
                f"{np.abs(error).max():.1%}; intervals of ±{width:.1%} cover it in {covered} of {seeds}"
            )


if __name__ == "__main__":
    main()
