import numpy as np
import polars as pl

import distroute
from distroute import Scenario

PERFECT = {"load": [0], "distance": [1000], "delivered": [1]}


def points(key, places):
    x, y = np.transpose(places)
    return {key: [str(number + 1) for number in range(len(x))], "x_coord": x, "y_coord": y}


def two_roads(users, rsus=((0, 0),), *, betas=None, unit="meter", ends=((0, 0), (10_000, 0)), **tables):
    """One pair with two roads. `users` is their number, or their positions."""
    count = users if isinstance(users, int) else len(users)
    given = {
        "nodes": points("node_id", ends),
        "links": {
            "link_id": ["near", "far"],
            "from_node_id": ["1", "1"],
            "to_node_id": ["2", "2"],
            "free_flow_time": [10, 25],
            "capacity": [0.45 * count, count],
        },
        "users": {
            "user_id": [str(number + 1) for number in range(count)],
            "origin": ["1"] * count,
            "destination": ["2"] * count,
            "alpha": np.zeros(count),
            "beta": np.linspace(0.12, 0.24, count) if betas is None else betas,
        },
        "positions": None if isinstance(users, int) else points("user_id", users),
        "rsus": points("rsu_id", rsus) if isinstance(rsus, list | tuple) else rsus,
    }
    return Scenario(files={"coordinate_unit": unit} if unit else {}, **given | tables)


def over_radio(scenario, radio=(), **settings):
    radio = {"technology": "802.11p"} | dict(radio)
    return distroute.negotiate(scenario, **{"workers": 0, "value_of_time": 2, "radio": radio} | settings)


def cells_over_time(folder):
    """From a result's trace of messages: each moving user's cell and distance at each broadcast."""
    names = "seconds", "agent", "cell", "distance"
    records = [record for record in distroute.read_trace(folder) if "seconds" in record]
    return pl.concat([pl.DataFrame({name: record[name] for name in names}) for record in records]).unique(
        ["seconds", "agent"], maintain_order=True
    )
