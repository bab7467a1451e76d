"""The moves that a traveller can make: from the end of a link, or an origin, onto a link."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Flags, Floats, Ints
from distroute.network.demand import pair_keys


@dataclass(frozen=True, eq=False)
class Moves:
    """A place is the end of a link (numbered as the link) or, after those, an origin node.

    Place k has moves `start[k]:start[k + 1]`, in the order of the links that they enter.
    """

    start: Ints  # (places + 1,)
    source: Ints  # (moves,) the place left
    target: Ints  # (moves,) the link entered
    head: Ints  # (links,)
    inward: Ints  # (moves,) in the order of the link entered

    @property
    def place_count(self) -> int:
        return len(self.start) - 1

    @property
    def link_count(self) -> int:
        return len(self.head)

    def find(self, places: Ints, links: Ints) -> Ints:
        """The move from each place onto each link; -1 where there is none."""
        keys, wanted = pair_keys(self.source, self.target), pair_keys(places, links)
        found = np.searchsorted(keys, wanted)
        return np.where(np.append(keys, -1)[found] == wanted, found, -1)

    def matrix(self, entries: Floats | Ints) -> csr_array:
        return csr_array((entries.astype(float), self.target, self.start), shape=(self.place_count,) * 2)

    def arriving(self, node: int) -> Flags:
        """The places where a trip to this node may stop."""
        stops = np.zeros(self.place_count, dtype=bool)
        stops[: self.link_count] = self.head == node
        return stops
