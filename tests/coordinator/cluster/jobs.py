"""One small job of each model, each large enough to be cut into several blocks."""

import hashlib
import shutil
from contextlib import ExitStack
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import polars as pl

import distroute
from distroute.negotiation import problem
from distroute.network import stored_routes
from tests.coordinator.cluster.hosts import ROOT

SIDE = 14

# Command, scenario and settings.
JOBS = {
    "negotiate": ("negotiate", "grid", {"users": 20_000, "max_rounds": 15}),
    "region": ("negotiate", "wide-grid", {"users": 20_000, "max_rounds": 8, "routes": 2}),
    "assign": ("assign", "grid", {"gap": 1e-9}),
    "price": (
        "price",
        "braess-pricing",
        {"travellers": 40, "delta": 20, "baselines": False, "mixing": False},
    ),
    "choice": ("choice_estimate", "trips", {"cross_validate": True, "splits": 6}),
    "capacity": ("capacity_fit", "nguyen-dupuis", {}),
    "multimodal": ("multimodal", "multimodal-city", {"method": "optimise", "starts": 6}),
}


def write_scenarios(folder):
    for name in ("braess-pricing", "nguyen-dupuis", "multimodal-city"):
        shutil.copytree(ROOT / "examples" / name, folder / name)
    write_grid(folder / "grid", SIDE)
    write_grid(folder / "wide-grid", 17)
    write_trips(folder / "trips")


def write_grid(folder, side):
    """A congested grid with a trip from every node."""
    random, nodes = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    ends = [(a, b) for lines in (nodes, nodes.T) for line in lines for a, b in pairwise(line)]
    tails, heads = np.array([*ends, *((b, a) for a, b in ends)]).T
    links = {"link_id": np.arange(len(tails)), "from_node_id": tails, "to_node_id": heads}
    links |= {"free_flow_time": random.uniform(1, 3, len(tails)), "capacity": 400.0}
    links |= {"bpr_alpha": 0.15, "bpr_beta": 4}
    origins = nodes.ravel()
    destinations = (origins + random.integers(1, nodes.size, nodes.size)) % nodes.size
    folder.mkdir()
    pl.DataFrame(links).write_csv(folder / "links.csv")
    pl.DataFrame({"origin": origins, "destination": destinations, "volume": 100}).write_csv(
        folder / "demand.csv"
    )


def write_trips(folder):
    """A small grid with trips drawn from a route choice model."""
    write_grid(folder, 4)
    (folder / "scenario.toml").write_text("[choice]\nbeta = {free_flow_time = -3.0}\n")
    drawn = distroute.choice_simulate(folder, beta={"free_flow_time": -1.5}, trips=300, workers=0)
    drawn.tables["trips"].write_csv(folder / "trips.csv")


def run_job(name, folder, **options):
    command, scenario, settings = JOBS[name]
    with ExitStack() as stack:
        if name == "region":  # these limits lie between the two grids, so a job beside it stays small
            stack.enter_context(patch.multiple(stored_routes, _LEAST_WORK=250_000, _PART_WORK=100_000))
            stack.enter_context(patch.object(problem, "_MANY_PAIRS", 250))
        return getattr(distroute, command)(folder / scenario, **settings, **options)


def answer(result):
    """Every figure and every cell of a result, but for those that tell how it was run."""

    of_the_run = "party_bytes", "wire_bytes", "coordinator_bytes_per_round", "warnings"

    def kept(names):
        return [name for name in names if "seconds" not in name and name not in of_the_run]

    figures = {name: result.summary[name] for name in kept(result.summary)}
    tables = {name: table.select(kept(table.columns)).write_json() for name, table in result.tables.items()}
    return figures | {name: hashlib.sha256(text.encode()).hexdigest() for name, text in tables.items()}
