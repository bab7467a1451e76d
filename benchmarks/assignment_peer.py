"""A distroute problem as an assignment of AequilibraE."""

import os

import numpy as np

os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"


def prepare(network, costs, demand, charge, algorithm, cores):
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    zones = np.unique([*demand.origin, *demand.destination, *np.flatnonzero(~network.through)])
    graph = Graph()
    graph.network = pd.DataFrame(
        {
            "link_id": np.arange(network.link_count) + 1,
            "a_node": network.tail + 1,
            "b_node": network.head + 1,
            "direction": 1,
            # AequilibraE refuses zero free-flow times and powers below 1.
            "time": np.maximum(costs.free_flow_time, 1e-6),
            "power": np.maximum(costs.beta, 1.0),
            "b": costs.alpha,
            "capacity": costs.capacity,
            "charge": charge,
        }
    )
    graph.prepare_graph(zones + 1)
    graph.set_graph("time")
    graph.set_skimming([])
    graph.set_blocked_centroid_flows(not network.through.all())

    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    matrix.index[:] = zones + 1
    matrix.matrices[:] = 0
    matrix.matrices[zones.searchsorted(demand.origin), zones.searchsorted(demand.destination), 0] = (
        demand.volume
    )
    matrix.computational_view(["trips"])

    cars = TrafficClass("cars", graph, matrix)
    if charge.any():
        cars.set_fixed_cost("charge")
    assignment = TrafficAssignment()
    assignment.set_classes([cars])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("time")
    assignment.set_cores(cores)  # first: the algorithm copies it when it is chosen
    assignment.set_algorithm(algorithm)
    return assignment
