"""Day-to-day pricing: the Braess network with 50, 200 and 1,000 travellers."""

import json
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import tomli_w

import distroute
from benchmarks.measure import DATA, DISTROUTE, best_time, header, row, run_process

SOLVE_ONLY = {"baselines": False, "mixing": False, "days": 0}


def load_case(name):
    cases = json.loads((DATA / "cases/pricing/cases.json").read_text())["cases"]
    case = next(case for case in cases if case["id"] == name)
    inputs = {key: case["inputs"][key] for key in ("n", "theta", "toll_levels")}
    return case["network"] | inputs, case["expected"]["optimal_tstt"]


def agreement(value, expected):
    error = abs(value / expected["value"] - 1)
    return f"{value:.6f}, {error:.0e} from the reference{'' if error <= expected['rtol'] else ' (TOO FAR)'}"


def two_hundred():
    settings, expected = load_case("braess_200")
    solve, result = best_time(partial(distroute.price, workers=0, **settings, **SOLVE_ONLY))
    whole, _ = best_time(partial(distroute.price, workers=0, **settings))
    figures = f"{solve:.2f} s; {whole:.2f} s with the alternatives, mixing and simulation"
    row("200 travellers, one core", "2 s", f"{figures}; {agreement(result.optimal_tstt, expected)}")


def thousand(folder, name, workers):
    """The whole command, from a cold start to the written result."""
    settings, expected = load_case(name)
    (folder / "scenario.toml").write_text(tomli_w.dumps({"price": settings}))
    run = run_process(DISTROUTE, "price", folder, "--workers", workers, "--out", folder / "result")
    assert run.exit_code == 0
    gain = json.loads((folder / "result/summary.json").read_text())["optimal_tstt"]
    return f"{run.seconds:.1f} s, {run.gigabytes:.2f} GB", agreement(gain, expected)


def refusal(folder):
    start = time.perf_counter()
    run = subprocess.run(
        [DISTROUTE, "price", folder, "--travellers", "100000"], capture_output=True, text=True
    )
    figures = f"exit {run.returncode} in {time.perf_counter() - start:.1f} s: {run.stderr.strip()}"
    row("100,000 travellers", "refused at once", figures)


def main():
    header()
    two_hundred()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for case in ("scaled", "oscillating"):
            figures = "; ".join(thousand(folder, f"braess_1000_{case}", 0))
            row(f"1,000 travellers, {case}: the whole command in one process", "60 s, 1 GB", figures)
        one, two = (thousand(folder, "braess_1000_scaled", workers)[0] for workers in (1, 2))
        row(
            "1,000 travellers, scaled: the whole command on Ray",
            "two workers beat one",
            f"one: {one}; two: {two}",
        )
        refusal(folder)


if __name__ == "__main__":
    main()
