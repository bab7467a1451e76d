"""Random scenarios, and the model's matrices rebuilt from tables without the solver's code."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def flags(parameters):
    """A case's parameters as the command line takes them."""
    words = []
    for name, value in parameters.items():
        if value is not None:
            text = ",".join(map(str, value)) if isinstance(value, list) else value
            words += [f"--{name.replace('_', '-')}", text]
    return words


def within(value, tolerance):
    return pytest.approx(value, abs=tolerance, rel=0) if tolerance else value


def random_tables(seed, tightness=1.0):
    """A ring with chords: parallel links, free links, ties, zero capacities, interactions of both signs."""
    random = np.random.default_rng(seed)
    nodes = int(random.integers(4, 8))
    ring = np.arange(nodes)
    tail = np.r_[ring, random.integers(nodes, size=2 * nodes)]
    head = (tail + np.r_[np.ones(nodes, int), random.integers(1, nodes, size=2 * nodes)]) % nodes
    capacity = random.integers(0, 40, len(tail)) / tightness
    capacity[random.random(len(tail)) < 0.6] = np.nan
    capacity[0] = 30 / tightness
    limited = np.flatnonzero(np.isfinite(capacity))
    entries = np.unique(np.c_[random.choice(limited, 8), random.integers(len(tail), size=8)], axis=0)
    origin = random.permutation(nodes)[:3]
    return {
        "links": pl.DataFrame(
            {
                "link_id": np.arange(len(tail)),
                "from_node_id": tail,
                "to_node_id": head,
                "cost": random.integers(0, 6, len(tail)),
                "capacity": capacity,
            }
        ).fill_nan(None),
        "demand": pl.DataFrame(
            {
                "origin": origin,
                "destination": (origin + random.integers(1, nodes, size=3)) % nodes,
                "volume": random.uniform(5, 30, 3),
            }
        ),
        "interactions": pl.DataFrame(
            {
                "capacity_link_id": entries[:, 0],
                "flow_link_id": entries[:, 1],
                "coefficient": random.uniform(-0.5, 0.5, len(entries)),
            }
        ),
    }


def matrices(tables, routes):
    """For links numbered from 0: route costs, pair incidence, volumes, (I - F) A and the base capacities."""
    links = tables["links"]
    incidence = np.zeros((links.height, routes.height))
    for route, cell in enumerate(routes["link_ids"]):
        incidence[list(map(int, cell.split())), route] = 1
    usage = np.eye(links.height)
    for changed, cause, coefficient in tables["interactions"].iter_rows():
        usage[int(changed), int(cause)] -= coefficient
    ends = list(routes.select(pl.col("origin", "destination").cast(int)).iter_rows())
    by_pair = np.array([[pair == row[:2] for pair in ends] for row in tables["demand"].iter_rows()], float)
    limited = links["capacity"].is_not_null().to_numpy()
    cost, volume = links["cost"].to_numpy() @ incidence, tables["demand"]["volume"].to_numpy()
    return cost, by_pair, volume, (usage @ incidence)[limited], links["capacity"].to_numpy()[limited]
