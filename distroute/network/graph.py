"""Nodes and directed links, as arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints, offsets


class Star(NamedTuple):
    """The links at node n are `links[start[n]:start[n + 1]]`, in file order."""

    start: Ints
    links: Ints


@dataclass(frozen=True, eq=False)
class Network:
    """A directed multigraph. Ids are the user's labels; everything else is by position."""

    node_ids: tuple[str, ...]
    link_ids: tuple[str, ...]
    tail: Ints  # (links,)
    head: Ints  # (links,)
    through: Flags  # (nodes,) false for a zone that routes may start or end at but not cross
    coordinates: Floats | None = None  # (nodes, 2), NaN where unknown

    @property
    def node_count(self) -> int:
        return len(self.node_ids)

    @property
    def link_count(self) -> int:
        return len(self.link_ids)

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {label: index for index, label in enumerate(self.node_ids)}

    @cached_property
    def link_index(self) -> dict[str, int]:
        return {label: index for index, label in enumerate(self.link_ids)}

    @cached_property
    def leaving(self) -> Star:
        return self._star(self.tail)

    @cached_property
    def entering(self) -> Star:
        return self._star(self.head)

    @cached_property
    def crossable(self) -> Flags:
        """The nodes that a loop-free route can pass: open to through traffic, with several neighbours."""
        ends, others = np.concatenate([self.tail, self.head]), np.concatenate([self.head, self.tail])
        neighbour = np.zeros(self.node_count, others.dtype)
        neighbour[ends] = others
        return self.through & (np.bincount(ends, others != neighbour[ends], self.node_count) > 0)

    def _star(self, ends: Ints) -> Star:
        return Star(offsets(np.bincount(ends, minlength=self.node_count)), np.argsort(ends, kind="stable"))
