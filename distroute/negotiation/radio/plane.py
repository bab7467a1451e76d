"""A scenario's coordinates on a plane whose distances are meters."""

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.io.coordinates import coordinate_system, coordinates_in_meters
from distroute.io.scenario import Scenario
from distroute.network.graph import Network

_STEP = 1e-3  # of a coordinate


class Plane:
    """Points are kept in the scenario's own system, so that those which are stored read back the same."""

    def __init__(self, scenario: Scenario, network: Network, technology: str):
        """Raises InputError unless every link's ends have coordinates in a known unit."""
        self._scenario, need = scenario, f"radio.technology = {technology} needs distances in meters"
        try:
            self.nodes = coordinates_in_meters(scenario)
        except InputError as error:
            raise InputError(f"{need}: {error}") from None
        ends = np.unique(np.r_[network.tail, network.head])
        if len(blank := ends[np.isnan(self.nodes[ends]).any(axis=1)]):
            others = f" and {len(blank) - 1:,} more have" if len(blank) > 1 else " has"
            raise InputError(
                f"{need}: node {network.node_ids[blank[0]]!r}{others} no coordinates; "
                "give x_coord and y_coord"
            )
        assert network.coordinates is not None
        self.coordinates, self.unit = network.coordinates, str(coordinate_system(scenario).unit)
        middle = np.median(self.coordinates[ends], axis=0, keepdims=True)
        moved = self.meters(middle + _STEP * np.eye(2)) - self.meters(middle)
        self.meters_a_unit: Floats = np.diag(moved) / _STEP  # along x and y

    def meters(self, points: Floats) -> Floats:
        return coordinates_in_meters(self._scenario, points)
