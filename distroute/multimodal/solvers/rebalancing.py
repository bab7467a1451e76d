"""Empty vehicles, which make up for the riders' one-way use of the roads."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack, vstack
from scipy.sparse.csgraph import connected_components

from distroute.arrays import Floats
from distroute.errors import NoSolutionError
from distroute.multimodal.problem import System
from distroute.numerics.linear_program import LinearProgram

_NAMED_NODES = 8


class VehicleBalance:
    """The rules that vehicles obey, over rider flows x and empty flows z on the road links alone.

    `balance @ (x + z) = 0`, and `zone_entries @ z <= zone_exits @ x`: an empty vehicle may enter a zone
    that is closed to through traffic only to fetch a rider.
    """

    def __init__(self, system: System):
        network, self.system = system.network, system
        links, shape = np.arange(len(system.roads)), (network.node_count, len(system.roads))
        entering, leaving = (
            csr_array((np.ones(len(links)), (end[system.roads], links)), shape=shape)
            for end in (network.head, network.tail)
        )
        self._inflow, self._adjacent = entering - leaving, leaving @ entering.T
        zones = np.flatnonzero(~network.through & (np.diff(entering.indptr) > 0))
        self.zone_entries, self.zone_exits = entering[zones], leaving[zones]

    @cached_property
    def balance(self) -> csr_array:
        """One row for each node but one of each connected part: that one follows from the others."""
        _, part = connected_components(self._adjacent, directed=False)
        return self._inflow[np.delete(np.arange(len(part)), np.unique(part, return_index=True)[1])]

    def violation(self, flow: Floats, empty: Floats) -> float:
        """The most by which flows on all links break a rule, in vehicles an hour."""
        x, z = flow[self.system.roads], empty[self.system.roads]
        crossing = self.zone_entries @ z - self.zone_exits @ x
        return float(max(np.abs(self._inflow @ (x + z)).max(), crossing.max(initial=0.0)))

    def min_cost_flow(self, flow: Floats, time: Floats) -> Floats | None:
        """The empty flows of least total time, on all links; None if the vehicles cannot return."""
        roads, empty = self.system.roads, np.zeros(len(flow))
        found = self._solve(flow, vstack([self._inflow, self.zone_entries]), time[roads])
        if found is None:
            return None
        empty[roads] = found
        return empty

    def imbalance_error(self, flow: Floats) -> NoSolutionError:
        """Name the nodes where vehicles pile up, however the rest are sent."""
        ids, roads = self.system.network.node_ids, len(self.system.roads)
        gaps = eye_array(len(ids) + self.zone_entries.shape[0], len(ids))
        matrix = hstack([vstack([self._inflow, self.zone_entries]), -gaps, gaps])
        # The small cost of driving keeps the surplus at the node where it arises.
        found = self._solve(flow, matrix, np.r_[np.full(roads, 0.1 / len(ids)), np.ones(2 * len(ids))])
        assert found is not None
        surplus, lack = (
            {ids[n]: float(part[n]) for n in np.argsort(-part, kind="stable") if part[n] > 1e-9 * part.max()}
            for part in found[roads:].reshape(2, -1)
        )
        at, to = (", ".join(list(nodes)[:_NAMED_NODES]) for nodes in (surplus, lack))
        return NoSolutionError(
            f"infeasible: {sum(surplus.values()):.4g} vehicles an hour are left at node {at} and wanted at "
            f"node {to}, and no road leads back. Empty vehicles use only links of mode 'mod'; add some",
            details={"surplus_vehicles": surplus, "missing_vehicles": lack},
        )

    def _solve(self, flow: Floats, matrix: csr_array, cost: Floats) -> Floats | None:
        unit = float(self.system.demand.volume.max()) / 1000
        x = flow[self.system.roads] / unit
        needed, fetched = -(self._inflow @ x), self.zone_exits @ x
        rows = np.r_[needed, np.full(len(fetched), -np.inf)], np.r_[needed, fetched]
        found = LinearProgram(matrix, rows, (np.zeros(len(cost)), np.full(len(cost), np.inf))).minimise(cost)
        return None if found.values is None else np.maximum(found.values, 0.0) * unit
