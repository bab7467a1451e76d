"""Small scenarios with a peak."""

import numpy as np
import polars as pl

import distroute

LINKS = [
    ("main", "a", "c", 6.0, 90.0),
    ("lane", "a", "b", 3.0, 240.0),
    ("bridge", "b", "c", 4.0, 66.0),
    ("hill", "d", "b", 5.0, 180.0),
    ("ring", "d", "c", 11.0, 54.0),
    ("gate", "c", "e", 2.0, 156.0),
]


def town(*, capacity=0.8, minute=1.0, **tables):
    """300 trips of four pairs, three of which have two routes."""
    columns = ["link_id", "from_node_id", "to_node_id", "free_flow_time", "capacity"]
    links = pl.DataFrame(LINKS, columns, orient="row")
    links = links.with_columns(pl.col("capacity") * capacity, pl.col("free_flow_time") * minute)
    nodes = {"node_id": list("abcde"), "x_coord": [0, 300, 600, 0, 800], "y_coord": [0, 200, 0, 400, 0]}
    demand = {"origin": list("adab"), "destination": list("ceec"), "volume": [105, 90, 60, 45]}
    given = {"links": links, "nodes": nodes} | ({} if "users" in tables else {"demand": demand})
    return distroute.Scenario(**given | tables, files={"coordinate_unit": "m"})


def listed(arrivals, beta=0.18):
    """A table of users who all travel from a to c."""
    ids = np.arange(len(arrivals))
    return {"user_id": ids, "origin": "a", "destination": "c", "beta": beta, "arrival_time": arrivals}


def negotiate(scenario=None, **settings):
    return distroute.negotiate(scenario or town(), **{"peak": True, "workers": 0} | settings)
