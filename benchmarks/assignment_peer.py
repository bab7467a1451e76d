"""A distroute problem as an assignment of AequilibraE 2."""

import os
from unittest.mock import patch

import numpy as np

os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"


def solve(network, costs, demand, charge, gap, setting, timed):
    """The seconds of its iterations alone, without the building of its graph, and the link flows."""
    import pandas as pd
    from aequilibrae.matrix import from_dict
    from aequilibrae.routing import Network
    from aequilibrae.traffic import TrafficAssignment, TrafficClass
    from aequilibrae.traffic.linear_approximation import LinearApproximation
    from aequilibrae.traffic.vdf import bpr

    zones = np.unique([*demand.origin, *demand.destination, *np.flatnonzero(~network.through)])
    links = pd.DataFrame(
        {
            "link_id": np.arange(network.link_count) + 1,
            "a_node": network.tail + 1,
            "b_node": network.head + 1,
            "direction": 1,
            "modes": "c",
            # AequilibraE refuses zero free-flow times and powers below 1.
            "time": np.maximum(costs.free_flow_time, 1e-6),
            "power": np.maximum(costs.beta, 1.0),
            "b": costs.alpha,
            "capacity": costs.capacity,
            "charge": charge,
        }
    )
    trips = np.zeros((len(zones), len(zones)))
    trips[zones.searchsorted(demand.origin), zones.searchsorted(demand.destination)] = demand.volume
    cars = TrafficClass(
        mode="c",
        cost="time",
        demand=from_dict({"trips": trips}, zones + 1),
        fixed_cost_field="charge" if charge.any() else None,
        graph_options={"block_centroid_flows": not network.through.all()},
    )
    algorithm, conjugacy, cores = setting
    assignment = TrafficAssignment(
        network=Network(links, centroids=zones + 1),
        classes=[cars],
        time_field="time",
        capacity_field="capacity",
        vdf=bpr,
        name_mapping={"alpha": "b", "beta": "power"},
        algorithm=algorithm,
    )
    iterate, seconds = LinearApproximation.execute, []
    with patch.object(LinearApproximation, "execute", lambda its: seconds.append(timed(iterate, its)[0])):
        flows = assignment.execute(
            max_iterations=20_000, rgap=gap, cores=cores, bfw_conjugacy=conjugacy, log_specification=False
        )
    assert assignment.assignment.rgap <= gap
    return seconds[0], flows["PCE_tot"].reindex(links["link_id"], fill_value=0).to_numpy()
