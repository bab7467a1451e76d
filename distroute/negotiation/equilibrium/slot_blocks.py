"""A block of pairs in a peak: its routes are alternatives, and its links are cells."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Floats, Ints
from distroute.negotiation.equilibrium.blocks import PairBlock, rows_of_views
from distroute.negotiation.peak.incidence import Incidence
from distroute.negotiation.peak.schedule import Peak
from distroute.negotiation.problem import fixed_utility


@dataclass(frozen=True, eq=False)
class SlotBlock(PairBlock):
    """`routes` is (pairs, routes * slots): the places of the alternatives among the problem's offers.

    Which cells an alternative enters depends on their times. The methods of `PairBlock` take them as they
    were at the last `follow`, and at first on empty roads.
    """

    peak: Peak

    @classmethod
    def of(cls, block: PairBlock, peak: Peak) -> Self:
        given = {field.name: getattr(block, field.name) for field in fields(block)}
        places = block.routes[:, :, None] * peak.slots + np.arange(peak.slots)
        given["routes"] = places.reshape(len(block.pairs), -1)
        return cls(**given, peak=peak)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Pairs, routes and slots."""
        return len(self.pairs), self.routes.shape[1] // self.peak.slots, self.peak.slots

    @cached_property
    def _paths(self) -> tuple[Ints, Ints, Ints]:
        """Where each route starts, its links by their places among the block's own, and those links."""
        routes = self.route_set
        own, place = np.unique(routes.links, return_inverse=True)
        return routes.route_start, place, own

    @cached_property
    def links(self) -> Ints:
        """All cells of the links that the routes use."""
        return self.peak.cells_of(self._paths[2])

    @cached_property
    def fixed_utility(self) -> Floats:
        utility = np.zeros(self.shape[:2]) if self.route_utility is None else self.route_utility
        if self.source.path_size:
            utility = fixed_utility(
                self.route_set, utility.ravel(), self.source.path_size, self.source.link_length
            )
        return np.repeat(utility, self.peak.slots).reshape(self.routes.shape)

    def walk(self, own_time: Floats) -> Incidence:
        """The incidence at these times of the block's own cells."""
        cell_time = own_time.reshape(-1, self.peak.cells)
        return Incidence.walk(*self._paths[:2], cell_time, self.peak.slots, self.peak.slot)

    def follow(self, own_time: Floats) -> None:
        if vars(self).get("_followed") is not own_time:
            vars(self).update(_followed=own_time, _present=self.walk(own_time))

    @cached_property
    def _present(self) -> Incidence:
        return self.walk(self.source.free_flow_time[self.links])

    @property
    def incidence(self) -> csr_array:
        return self._present.matrix

    def route_terms(self, pairs: slice) -> tuple[Floats, Floats]:
        time = self.walk(self.source.free_flow_time[self.links]).time
        return self.fixed_utility[pairs], time.reshape(self.routes.shape)[pairs]

    def along_routes(self, link_values: Floats) -> Floats:
        return self._present.along(link_values[self.links]).reshape(self.routes.shape)

    def onto_links(self, route_values: Floats) -> Floats:
        return self._present.onto_links(route_values)


@dataclass(frozen=True, eq=False)
class Walks:
    """A block's incidence in each view. Values are (views, own cells) or (rows, routes, slots)."""

    block: SlotBlock
    views: Sequence[Incidence]

    @classmethod
    def at(cls, block: SlotBlock, own_time: Floats) -> Self:
        return cls(block, [block.walk(time) for time in own_time])

    @property
    def time(self) -> Floats:
        return self._as_rows([walk.time for walk in self.views])

    def along(self, cell_values: Floats) -> Floats:
        return self._as_rows(list(map(Incidence.along, self.views, cell_values)))

    def time_change(self, rise: Floats) -> Floats:
        return self._as_rows(list(map(Incidence.time_change, self.views, rise)))

    def onto(self, rows: Floats) -> Floats:
        return np.array(list(map(Incidence.onto_links, self.views, self.block.by_view(rows))))

    def onto_squared(self, rows: Floats) -> Floats:
        return np.array(list(map(Incidence.onto_squared, self.views, self.block.by_view(rows))))

    def flow_change(self, rise: Floats, flow: Floats, change: Floats) -> Floats:
        given = rise, self.block.by_view(flow), self.block.by_view(change)
        return np.array(list(map(Incidence.flow_change, self.views, *given)))

    def gradient(self, time_weight: Floats, flow: Floats, price: Floats) -> Floats:
        given = self.block.by_view(time_weight), self.block.by_view(flow), price
        return np.array(list(map(Incidence.gradient, self.views, *given)))

    def _as_rows(self, by_view: list[Floats]) -> Floats:
        return rows_of_views([values.reshape(self.block.shape) for values in by_view])
