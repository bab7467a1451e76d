"""Nodes and directed links, as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints, members, offsets
from distroute.network.demand import pair_keys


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
    banned_turns: Ints | None = None  # (bans, 2): no route takes the second link straight after the first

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

    @cached_property
    def unlabelled(self) -> "Network":
        """For searches on workers: it is ready to search, and quick to send, which ids are not."""
        network = replace(
            self, node_ids=("",) * self.node_count, link_ids=("",) * self.link_count, coordinates=None
        )
        for searched in (network, network.reversed):
            _ = searched.expanded.leaving, searched.expanded.entering, searched.expanded.crossable
        return network

    @cached_property
    def reversed(self) -> "Network":
        """Every link turned round, so that its routes are this one's, read backwards."""
        bans = None if self.banned_turns is None else self.banned_turns[:, ::-1]
        return replace(self, tail=self.head, head=self.tail, banned_turns=bans)

    def turns(self) -> tuple[Ints, Ints]:
        """The link before and the link after each turn at a node that routes may cross, banned or not."""
        links = np.flatnonzero(self.through[self.head])
        start, nodes = self.leaving.start, self.head[links]
        return np.repeat(links, np.diff(start)[nodes]), self.leaving.links[members(start, nodes)]

    def is_banned(self, before: Ints, after: Ints) -> Flags:
        """Whether the turn from each link `before` onto its link `after` is banned."""
        if self.banned_turns is None:
            return np.zeros(len(before), dtype=bool)
        return np.isin(pair_keys(before, after), pair_keys(*self.banned_turns.T))

    @property
    def expanded(self) -> "Network":
        """The network that searches run on: it has no bans, and its routes are this one's legal routes.

        At a junction with a ban each link gets an end node of its own, and turn arcs of no cost join these
        where the turn is allowed. The junction itself stays, as a closed zone for the trips that start or end
        there. Nodes and links keep their numbers, and what is added comes after them.
        """
        return self if self.banned_turns is None else self._with_turn_arcs

    def expanded_cost(self, cost: Floats) -> Floats:
        """A link quantity on the expanded network: zero on the turn arcs."""
        return np.concatenate([cost, np.zeros(self.expanded.link_count - self.link_count)])

    @cached_property
    def _with_turn_arcs(self) -> "Network":
        before, after = self.turns()
        banned, split = self.is_banned(before, after), np.zeros(self.node_count, dtype=bool)
        split[self.head[before[banned]]] = True
        arriving, departing = np.flatnonzero(split[self.head]), np.flatnonzero(split[self.tail])
        tail, head, added = self.tail.astype(np.int64), self.head.astype(np.int64), len(arriving)
        head[arriving] = self.node_count + np.arange(added)
        tail[departing] = self.node_count + added + np.arange(len(departing))
        added += len(departing)
        allowed = split[self.head[before]] & ~banned
        arc_tail = np.concatenate([head[before[allowed]], head[arriving], self.tail[departing]])
        arc_head = np.concatenate([tail[after[allowed]], self.head[arriving], tail[departing]])
        return Network(
            self.node_ids + ("",) * added,
            self.link_ids + ("",) * len(arc_tail),
            np.concatenate([tail, arc_tail]),
            np.concatenate([head, arc_head]),
            np.concatenate([self.through & ~split, np.ones(added, dtype=bool)]),
        )

    def _star(self, ends: Ints) -> Star:
        return Star(offsets(np.bincount(ends, minlength=self.node_count)), np.argsort(ends, kind="stable"))
